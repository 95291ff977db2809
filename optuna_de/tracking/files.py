"""A run's artifacts in memory: the content of each file, by its path."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path


def read_files(folder: Path, prefix: str = "") -> dict[str, bytes]:
    """Without what a link leads to outside the folder."""
    root = folder.resolve()
    paths = [p for p in folder.rglob("*") if p.is_file() and p.resolve().is_relative_to(root)]
    return {Path(prefix, path.relative_to(folder)).as_posix(): path.read_bytes() for path in paths}


def write_files(files: Mapping[str, bytes], folder: Path) -> None:
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
