"""Finds the table among a file's rows: its header, its body, and what is neither."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable
from itertools import product, repeat

import numpy as np
import pandas as pd

from optuna_de._support.wording import announce
from optuna_de.core.arrays import Floats
from optuna_de.tables.cells import MISSING, TEXT, name_key
from optuna_de.tables.numbers import is_number, read_numbers
from optuna_de.tables.raw import check_limits, distinct_names

Head = dict[int, list[str]]  # rows by the line on which they start
_HEAD_ROWS, _HEAD_CELLS, _TAIL_ROWS = 200, 50_000, 20
_ROUNDING = 5e-3  # a sheet sums exact values, and shows rounded ones


def head_of(rows: Iterable[tuple[int, list[str]]]) -> Head:
    """The first rows that hold anything, trimmed."""
    head: Head = {}
    for line, row in rows:
        check_limits(columns=len(row))
        if any(cells := [cell.strip() for cell in row]):
            head[line] = cells
        if len(head) >= np.clip(_HEAD_CELLS // (len(row) + 1), 6, _HEAD_ROWS):
            break
    return head


def usual_width(rows: Iterable[list[str]]) -> tuple[int, int]:
    """The commonest number of cells in a row, and how many rows have it."""
    widths = Counter(len(row) for row in rows if len(row) > 1)
    return widths.most_common(1)[0] if widths else (1, 0)


def lines_naming(head: Head, names: Collection[str]) -> list[int]:
    """The lines that have most of `names` among other cells, fullest first."""
    keys = set(map(name_key, names))
    found = {cell for cell in set().union(*head.values()) if name_key(cell) in keys}
    merits = {n: (len(found & set(row)), sum(map(bool, row))) for n, row in head.items()}
    # A name alone is a title, unless it stands beside the unnamed index of a frame of one column.
    titles = {n for n, row in head.items() if merits[n][1] == 1 and (row[0] or row[2:])}
    named = [line for line in head if merits[line][0] and line not in titles]
    return sorted(named, key=merits.__getitem__, reverse=True)


def first_full_line(head: Head) -> int:
    filled = {line: sum(map(bool, row)) for line, row in head.items()}
    return next(line for line in head if filled[line] > max(filled.values()) / 2)


def _looks_like_data(head: Head, line: int, names: Collection[str]) -> bool:
    """Whether most of the row's cells, and all that name a column, are numbers or recur below."""
    header, keys = head[line], set(map(name_key, names))
    whole = [float(cell) for cell in header if cell.isdecimal()]
    if len(whole) >= max(2, len(header) - 1) and (np.diff(whole) > 0).all():
        return False  # years, or the 0, 1, 2 of an unnamed frame
    below = {pair for row in head.values() if row != header for pair in enumerate(row)}
    alike = [(cell, is_number(cell) or (i, cell) in below) for i, cell in enumerate(header) if cell]
    is_named = any(name_key(cell) in keys for cell, is_alike in alike if not is_alike)
    return not is_named and sum(is_alike for _, is_alike in alike) > len(alike) / 2


def _header(head: Head, names: Collection[str], has_header: bool | None) -> tuple[int, list[str]]:
    """The fullest row with any of `names`, or else the first well-filled one, with its line."""
    if has_header is False:  # numbers stand in for the names
        width = usual_width(head.values())[0]
        full = [line for line, row in head.items() if len(row) >= width]
        line = next((n for n in full if head[n][0].partition(" ")[0] != "#"), full[0])
        return line, [str(index + 1) for index in range(width)]
    named = [n for n in lines_naming(head, names)[:1] if not _looks_like_data(head, n, names)]
    line = named[0] if named else first_full_line(head)
    if not (named or has_header) and _looks_like_data(head, line, names):
        raise ValueError(
            f"Line {line} looks like data, not like column names: pass --no-header, which names "
            f"the columns 1 to {len(head[line])}, or --header if these are their names."
        )
    return line, head[line]


def too_long(line: int) -> ValueError:
    return ValueError(
        f"Line {line} has more cells than the table has columns: name every column, quote cells "
        "that hold the separator, or name it with --delimiter."
    )


def _lines_holding(grid: pd.DataFrame, cells: Iterable[str], lines: pd.Index) -> pd.Index:
    """Narrows the lines column by column, so that most columns are never looked at."""
    for place, cell in zip(grid, cells, strict=False):
        if len(lines):
            lines = lines[np.array(grid[place].loc[lines].str.strip() == cell, dtype=bool)]
    return lines


def find_table(
    grid: pd.DataFrame, head: Head, names: Collection[str], has_header: bool | None
) -> pd.DataFrame:
    """The rows below the header, without empty ones, repeated headers and totals."""
    if not head:
        raise ValueError("The table is empty: it needs a header and rows.")
    line, header = _header(head, names, has_header)
    if line != min(head):
        announce(f"The table starts on line {line}; what is above it was skipped.")
    lines = grid.index[grid.index >= line if has_header is False else grid.index > line]
    for skipped in [repeat("")] if has_header is False else [repeat(""), header]:
        lines = lines.difference(_lines_holding(grid, skipped, lines))
    body = grid.loc[lines]
    # R writes no name above its row names, which are distinct.
    is_wider = usual_width(row for n, row in head.items() if n > line)[0] == len(header) + 1
    if is_wider and (body[len(header)].str.strip() != "").any() and body[0].is_unique:
        announce("The rows have one cell more than the header: the first is their name.")
        header, body.attrs["row_names"] = ["", *header], ["Unnamed: 0"]
    fitting = _lines_holding(body.iloc[:, len(header) :], repeat(""), lines)
    if len(fitting) < len(lines):
        raise too_long(lines.difference(fitting)[0])
    table = body.iloc[:, : len(header)].set_axis(distinct_names(header), axis=1)
    for step, decimal in product([1, -1], ".,") if len(table) > 3 else ():
        if totals := _totals(table, step, decimal):
            announce(f"Left out line {totals}: it sums the other rows.")
            return table.drop(index=totals)
    return table


def _totals(table: pd.DataFrame, step: int, decimal: str) -> int | None:
    """A line near the end that sums the rows before it. A `step` of -1 reads upwards."""

    def numbers(column: pd.Series) -> Floats:
        return np.nan_to_num(read_numbers(column, decimal, MISSING)[0])

    # The last rows of all columns at once, which spares most columns a reading of their own.
    end = table.tail(_TAIL_ROWS) if step == 1 else table.head(_TAIL_ROWS)
    tail = numbers(pd.Series(end.to_numpy().ravel(), dtype=TEXT)).reshape(end.shape)[::step]
    row = max(largest := abs(tail).argmax(axis=0))
    count, is_large = len(table) - len(end) + row + 1, abs(tail[row]) > abs(tail[:row].sum(0)) / 2
    # A few rows often add up by chance, so of those only the last is suspected.
    is_suspect = len(table) > _TAIL_ROWS or (step == 1 and not tail[row + 1 :].any())
    suspects = table.columns[is_suspect & is_large & (largest == row)]
    if not any(_ends_in_sum(numbers(table[name])[::step][:count]) for name in suspects):
        return None
    # One column of many can add up by chance. Some columns of a true row are averaged.
    filled = [numbers(table[name])[::step][:count] for name in table.columns[tail[row] != 0]]
    agree = [np.isclose(v[-1], [v[:-1].sum(), v[:-1].mean()], _ROUNDING).any() for v in filled]
    return int(end.index[::step][row]) if np.mean(agree) >= 1 / 3 else None


def _ends_in_sum(values: Floats) -> bool:
    terms, last = values[:-1], values[-1]
    if np.count_nonzero(terms) < 3 or abs(last) <= (largest := np.abs(terms).max()):
        return False
    # In a series that doubles, each value is close to the sum of those before it.
    return bool(np.isclose(last, terms.sum(), rtol=_ROUNDING if abs(last) > 3 * largest else 1e-9))
