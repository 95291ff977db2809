"""Keeps content on disk until its store takes it.

An entry is a folder that never changes: `run.json`, which is written last, beside the run's files.
"""

from __future__ import annotations

import json
import os
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from optuna_de.tracking.content.run import MODEL, Destination, Front, Row, RunContent
from optuna_de.tracking.content.text import digest
from optuna_de.tracking.files import read_files, write_files
from optuna_de.tracking.uris import address, sqlite_path

_FORMAT = 1
_INDEX, _REFUSED, _FILES = "run.json", "refused.json", "files"


def _folders(uri: str) -> Iterator[Path]:
    """Where a store's entries go. Each later one serves if the earlier cannot be written."""
    if path := sqlite_path(uri):
        yield path.parent / "unsent" / path.name
    name = digest(address(uri))[:16]
    state = os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state"
    yield Path(state, "optuna-de", "unsent", name)
    yield Path("mlruns", "unsent", name).absolute()


def keep(uri: str, destination: Destination, content: RunContent) -> Path | None:
    """The new entry, or `None` if no folder can be written."""
    index = {"format": _FORMAT, "destination": vars(destination), "content": _plain(content)}
    name = f"{time.strftime('%Y%m%d-%H%M%S', time.gmtime())}-{uuid.uuid4().hex[:8]}"
    for folder in _folders(uri):
        entry = folder / name
        try:
            entry.mkdir(mode=0o700, parents=True)
            write_files(content.files, entry / _FILES)
            (draft := entry / "draft").write_text(json.dumps(index), encoding="utf-8")
            draft.replace(entry / _INDEX)
        except OSError:
            shutil.rmtree(entry, ignore_errors=True)
        else:
            return entry
    return None


def entries(uri: str) -> list[Path]:
    """The oldest first."""
    found: list[Path] = []
    for folder in _folders(uri):
        with suppress(OSError):
            found += [index.parent for index in folder.glob(f"*/{_INDEX}")]
    return sorted(found, key=lambda entry: entry.name)


def load(entry: Path) -> tuple[Destination, RunContent]:
    """Raises OSError, ValueError, TypeError or KeyError if it is damaged or of a newer format."""
    files = read_files(entry / _FILES)  # first, since whoever removes it begins with the index
    index = json.loads((entry / _INDEX).read_bytes())
    if index["format"] > _FORMAT:
        raise ValueError(f"its format is {index['format']}: upgrade optuna-de to send it")
    return Destination(**index["destination"]), _content(index["content"], files)


def model_folder(entry: Path) -> Path:
    return entry / _FILES / MODEL


def remove(entry: Path) -> None:
    """A model stays, since the user was given its path."""
    with suppress(OSError):
        (entry / _INDEX).unlink()
    if not model_folder(entry).exists():
        shutil.rmtree(entry, ignore_errors=True)


def set_aside(entry: Path) -> None:
    """It stays for the user, and is not tried again."""
    with suppress(OSError):
        (entry / _INDEX).replace(entry / _REFUSED)


def _plain(content: RunContent) -> dict[str, Any]:
    fields = {name: value for name, value in vars(content).items() if name != "files"}
    return fields | {"children": [_plain(child) for child in content.children]}


def _content(plain: dict[str, Any], files: dict[str, bytes]) -> RunContent:
    typed: dict[str, Any] = {
        "metrics": [Row(*row) for row in plain["metrics"]],
        "front": plain["front"] and Front(*plain["front"]),
        "children": [_content(child, {}) for child in plain["children"]],
    }
    return RunContent(**plain | typed, files=files)
