"""A run's artifacts in memory, and where they go if the store does not take them."""

from __future__ import annotations

import tempfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

Files = Mapping[str, bytes]
"""The content of each file, by its path among the run's artifacts."""


def read_files(folder: Path, prefix: str = "") -> Files:
    paths = [path for path in folder.rglob("*") if path.is_file()]
    return {Path(prefix, path.relative_to(folder)).as_posix(): path.read_bytes() for path in paths}


def write_files(files: Files, folder: Path) -> None:
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


def keep_locally(files: Files, name: str) -> Path | None:
    """The folder that now holds them; `None` if no folder can be written."""
    fallback = Path(tempfile.gettempdir(), f"optuna-de-unsent-{name}")
    for folder in (Path("mlruns", "unsent", name), fallback):
        with suppress(OSError):
            write_files(files, folder)
            return folder.absolute()
    return None
