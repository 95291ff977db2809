"""What the readers of every format are told, and what they return."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa

from optuna_de.core.arrays import Indices
from optuna_de.tables.cells import Column, from_pandas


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

    @classmethod
    def of_frame(cls, frame: pd.DataFrame) -> Self:
        return cls({name: from_pandas(frame[name]) for name in frame}, np.arange(len(frame)) + 1)

    def __len__(self) -> int:
        return len(self.lines)

    def where(self, row: int) -> str:
        return f"{self.place} {self.lines[row]}"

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
    """Names blank and repeated columns as pandas does, so that its frames suit a saved model."""
    names = [name or f"Unnamed: {index}" for index, name in enumerate(header)]
    taken, copies = set(names), dict[str, int]()
    for index, name in enumerate(names):
        if name not in copies:
            copies[name] = 0
            continue
        while names[index] in taken:
            copies[name] += 1
            names[index] = f"{name}.{copies[name]}"
        taken.add(names[index])
        notes.append(f"Column {index + 1} repeats the name {name!r}, so it is {names[index]!r}.")
    return names


def shown(cell: object) -> str:
    """A cell for a message: quoted, and cut short."""
    text = str(cell)
    return repr(text if len(text) <= 60 else f"{text[:57]}...")
