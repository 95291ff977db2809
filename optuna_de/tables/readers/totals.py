"""Finds the row of totals with which a spreadsheet often ends."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from optuna_de.core.arrays import Floats
from optuna_de.tables.cells import MISSING, Column, as_texts
from optuna_de.tables.numbers import read_numbers
from optuna_de.tables.raw import RawTable

_TAIL_ROWS = 20
_ROUNDING = 5e-3  # a sheet sums exact values, and shows rounded ones


def without_totals(table: RawTable) -> RawTable:
    """The table without its last row of numbers, if they sum the rows above in any language."""
    for decimal in ".," if len(table) > 3 else "":
        if (row := _row_of_totals(list(table.columns.values()), decimal)) is not None:
            table.notes.append(f"Left out line {table.lines[row]}: it sums the rows above.")
            return table.take(np.delete(np.arange(len(table)), row))
    return table


def _row_of_totals(columns: list[Column], decimal: str) -> int | None:
    def numbers(column: Column) -> Floats:
        return np.nan_to_num(read_numbers(column, decimal, MISSING)[0])

    # The last rows of all columns at once, which spares most columns a reading of their own.
    tails = pa.concat_arrays([as_texts(column[-_TAIL_ROWS:]) for column in columns])
    tail = numbers(tails).reshape(len(columns), -1)
    if not (place := max(np.flatnonzero(tail.any(axis=0)), default=0)):
        return None
    row = len(columns[0]) - tail.shape[1] + int(place)
    largest = np.flatnonzero(np.abs(tail[:, place]) > 0.9 * np.abs(tail[:, :place].sum(axis=1)))
    if not any(_ends_in_sum(numbers(columns[index][: row + 1])) for index in largest):
        return None
    # One column of many can add up by chance. Some columns of a true row are averaged.
    filled = [numbers(columns[index][: row + 1]) for index in np.flatnonzero(tail[:, place])]
    agreeing = sum(
        np.isclose(values[-1], [values[:-1].sum(), values[:-1].mean()], rtol=_ROUNDING).any()
        for values in filled
    )
    return row if agreeing >= len(filled) / 3 else None


def _ends_in_sum(values: Floats) -> bool:
    terms, last = values[:-1], values[-1]
    if np.count_nonzero(terms) < 3 or abs(last) <= (largest := np.abs(terms).max()):
        return False
    # In a series that doubles, each value is close to the sum of those before it.
    return bool(np.isclose(last, terms.sum(), rtol=_ROUNDING if abs(last) > 3 * largest else 1e-9))
