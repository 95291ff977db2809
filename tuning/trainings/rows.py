"""A table's rows, split once for training, validation and the held-out test."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from sklearn.datasets import load_digits
from sklearn.preprocessing import StandardScaler

from tuning.searches import tables

_TRAINING, _VALIDATION, _HELD_OUT = 1000, 1000, 2000  # the most rows of each


class Rows(NamedTuple):
    x: np.ndarray
    y: np.ndarray


@dataclass(frozen=True)
class Split:
    """Standardised features. With no `classes` the target is a number, and standardised too."""

    training: Rows
    validation: Rows
    held_out: Rows
    classes: int

    def with_first(self, count: int) -> Split:
        """With only so many rows for training."""
        return replace(self, training=Rows(self.training.x[:count], self.training.y[:count]))


@cache
def split(table: str, wheels: Path) -> Split:
    x, y = load_digits(return_X_y=True) if table == "digits" else tables.load(table, wheels)
    has_classes = table == "digits" or tables.TABLES[table].task == "classification"
    order = np.random.default_rng(0).permutation(len(y))
    training, rest = np.split(order, [min(_TRAINING, len(y) // 2)])
    validation, rest = np.split(rest, [min(_VALIDATION, len(rest) // 2)])
    x = StandardScaler().fit(x[training]).transform(x).astype(np.float32)
    if not has_classes:
        y = ((y - y[training].mean()) / y[training].std()).astype(np.float32)
    parts = (Rows(x[rows], y[rows]) for rows in (training, validation, rest[:_HELD_OUT]))
    return Split(*parts, classes=int(y.max()) + 1 if has_classes else 0)
