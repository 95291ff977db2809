"""How large a table may be. Each reader counts as it goes, so that a refusal comes early."""

from __future__ import annotations

MAX_BYTES = 200 * 2**20
MAX_CELLS = 50_000_000
MAX_COLUMNS = 100_000
TEXT = "The file's text, unpacked,"


def check_bytes(size: int, what: str) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"{what} is over the limit of {MAX_BYTES >> 20} MB: use a part of it.")


def check_cells(count: int) -> None:
    if count > MAX_CELLS:
        raise ValueError(f"The table is over the limit of {MAX_CELLS:,} cells: use a part of it.")


def check_columns(count: int) -> None:
    if count > MAX_COLUMNS:
        raise ValueError(f"The table is over the limit of {MAX_COLUMNS:,} columns: use fewer.")
