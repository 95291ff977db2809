"""What the readers of every format are told, and what they return."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa

from optuna_de.core.arrays import Indices, Mask
from optuna_de.tables.cells import Column


@dataclass(frozen=True)
class Format:
    """What the user has said about a file. None leaves the matter to the reader."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    sheet: str | None = None


@dataclass
class RawTable:
    """A table's cells as the file has them.

    Attributes:
        lines: Where each row is, for messages. `place` is the word for that.
        row_names: The columns that the file itself marks as an index.
        notes: A line for each thing that was assumed or skipped.
    """

    columns: dict[str, Column]
    lines: Any
    place: str = "row"
    delimiter: str | None = None
    row_names: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.lines)

    def first(self, name: str, is_meant: Mask) -> str:
        """Points a message to the first of a column's cells that are meant."""
        row = int(is_meant.argmax())
        return f"{self.place} {self.lines[row]} has {shown(self.columns[name][row])}"

    def take(self, rows: Indices) -> Self:
        """The table of these rows, which are in order and distinct."""
        if len(rows) == len(self):
            return self
        chosen = pa.array(rows)
        columns = {name: column.take(chosen) for name, column in self.columns.items()}
        return replace(self, columns=columns, lines=self.lines[rows])

    def select(self, names: Iterable[str]) -> Self:
        return replace(self, columns={name: self.columns[name] for name in names})

    def sample(self, size: int = 500) -> Self:
        rows = np.random.default_rng(0).choice(len(self), min(size, len(self)), replace=False)
        return self.take(np.sort(rows))


def distinct_names(header: list[str], notes: list[str]) -> list[str]:
    """pandas names blank and repeated columns, so that its frames suit a saved model."""
    csv.writer(line := io.StringIO(), quoting=csv.QUOTE_ALL).writerow(header)
    names = list(pd.read_csv(io.StringIO(line.getvalue()), skip_blank_lines=False))
    renamed = [(old, new) for old, new in zip(header, names, strict=True) if old and old != new]
    notes += [f"A further column called {old!r} becomes {new!r}." for old, new in renamed]
    return names


def shown(cell: object) -> str:
    """A cell for a message: quoted, and cut short."""
    text = str(cell)
    return repr(text if len(text) <= 60 else f"{text[:57]}...")
