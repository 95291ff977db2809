"""Finds the table among a file's rows: its header, its body, and what is neither."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable

import numpy as np
import pyarrow.compute as pc

from optuna_de.core.arrays import Indices, Mask
from optuna_de.tables import limits
from optuna_de.tables.cells import Column, as_mask, name_key
from optuna_de.tables.numbers import is_number
from optuna_de.tables.raw import RawTable, distinct_names

Row = tuple[int, list[str]]  # with the line on which it starts
_HEAD_ROWS, _HEAD_CELLS = 200, 50_000


def head_of(rows: Iterable[Row]) -> list[Row]:
    """The first rows that hold anything, trimmed."""
    head: list[Row] = []
    size = 0
    for line, row in rows:
        if any(cells := [cell.strip() for cell in row]):
            limits.check_columns(len(cells))
            head.append((line, cells))
            size += len(cells)
            if len(head) == _HEAD_ROWS or (size > _HEAD_CELLS and len(head) > 5):
                break
    return head


def usual_width(head: list[Row]) -> tuple[int, int]:
    """The commonest number of cells in a row, and how many rows have it."""
    widths = Counter(len(row) for _, row in head if len(row) > 1)
    return widths.most_common(1)[0] if widths else (1, 0)


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def rows_naming(head: list[Row], names: Collection[str]) -> list[int]:
    """The positions of the rows that have most of `names` among other cells, fullest first."""
    keys = set(map(name_key, names))
    found = {cell for cell in {c for _, row in head for c in row} if name_key(cell) in keys}
    merits = [(len(found.intersection(row)), _filled(row)) for _, row in head]
    # A name alone is a title, unless it stands beside the unnamed index of a frame of one column.
    alone = {i for i, (_, row) in enumerate(head) if merits[i][1] == 1 and (row[0] or row[2:])}
    named = [i for i, (count, _) in enumerate(merits) if count and i not in alone]
    return sorted(named, key=merits.__getitem__, reverse=True)


def first_full_row(head: list[Row]) -> int:
    filled = [_filled(row) for _, row in head]
    return next(index for index, count in enumerate(filled) if count > max(filled) / 2)


def _looks_like_data(head: list[Row], position: int, names: Collection[str]) -> bool:
    """Whether most of the row's cells, and all that name a column, are numbers or recur below."""
    header, keys = head[position][1], set(map(name_key, names))
    others = [row for _, row in head if row != header]
    whole = [float(cell) for cell in header if cell.isdecimal()]
    if len(whole) >= max(2, len(header) - 1) and (np.diff(whole) > 0).all():
        return False  # years, or the 0, 1, 2 of an unnamed frame
    alike = {
        index: is_number(cell) or any(row[index : index + 1] == [cell] for row in others)
        for index, cell in enumerate(header)
        if cell
    }
    named = [is_alike for index, is_alike in alike.items() if name_key(header[index]) in keys]
    return all(named) and sum(alike.values()) > len(alike) / 2


def _numbered_columns(head: list[Row], notes: list[str]) -> Row:
    """Names for a table that has none, as if they stood on the line above its first row."""
    width = usual_width(head)[0]
    full = [(line, row) for line, row in head if len(row) >= width]
    line = next((n for n, row in full if row[0].partition(" ")[0] != "#"), full[0][0])
    if line != head[0][0]:
        notes.append(f"The rows start on line {line}; what is above it was skipped.")
    return line - 1, [str(index + 1) for index in range(width)]


def _header(head: list[Row], names: Collection[str], is_sure: bool, notes: list[str]) -> Row:
    """The fullest row with any of `names`, or else the first well-filled one."""
    first = first_full_row(head)
    position = next(iter(rows_naming(head, names)), first)
    if position > first and _looks_like_data(head, position, names):
        position = first
    line, header = head[position]
    if not is_sure and _looks_like_data(head, position, names):
        raise ValueError(
            f"Line {line} looks like data, not like column names: pass --no-header, which names "
            f"the columns 1 to {len(header)}, or --header if these are their names."
        )
    if position:
        notes.append(f"The header is on line {line}; what is above it was skipped.")
    return line, header


def too_long(line: int) -> ValueError:
    return ValueError(
        f"Line {line} has more cells than the table has columns: name every column, quote cells "
        "that hold the separator, or name it with --delimiter."
    )


def _rows_equal_to(columns: list[Column], cells: list[str]) -> Mask:
    """Narrows the rows column by column, so that most columns are never looked at."""
    rows, is_equal = np.arange(len(columns[0])), np.zeros(len(columns[0]), dtype=bool)
    for column, cell in zip(columns, cells, strict=False):
        if len(rows):
            left = column if len(rows) == len(column) else column.take(rows)
            rows = rows[as_mask(pc.equal(pc.utf8_trim_whitespace(left), cell))]
    is_equal[rows] = True
    return is_equal


def _longer_rows(columns: list[Column], width: int, rows: Indices) -> Indices:
    extra = columns[width:]
    return rows[~_rows_equal_to(extra, [""] * len(extra))[rows]] if extra else rows[:0]


def find_table(
    columns: list[Column],
    lines: Indices,
    head: list[Row],
    names: Collection[str],
    has_header: bool | None,
    notes: list[str],
) -> RawTable:
    """The rows below the header, without empty ones and repeated headers."""
    if not head:
        raise ValueError("The table is empty: it needs a header and rows.")
    is_row, row_names = ~_rows_equal_to(columns, [""] * len(columns)), []
    if has_header is False:
        line, header = _numbered_columns(head, notes)
    else:
        line, header = _header(head, names, bool(has_header), notes)
        is_row &= ~_rows_equal_to(columns, header)
    rows = np.flatnonzero(is_row & (lines > line))
    # R writes no name above its row names, which are distinct.
    width = usual_width([row for row in head if row[0] > line])[0]
    is_wider = width == len(header) + 1 and len(_longer_rows(columns, len(header), rows))
    if is_wider and len(columns[0].take(rows).unique()) == len(rows):
        notes.append("The rows have one cell more than the header: the first is their name.")
        header, row_names = ["", *header], ["Unnamed: 0"]
    if len(overlong := _longer_rows(columns, len(header), rows)):
        raise too_long(lines[overlong[0]])
    named = dict(zip(distinct_names(header, notes), columns, strict=False))
    return RawTable(named, lines, "line", row_names=row_names, notes=notes).take(rows)
