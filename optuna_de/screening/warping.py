"""Input warping: the scale on which each parameter is modelled and bred, learnt from the values.

A rate may act by its log though it was given a linear range, and choices that are numbers may act
by their order. Each parameter has a few candidate warps, and takes the likeliest.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from optuna_de.core.arrays import Floats, Indices, Mask


class Warp(Protocol):
    """A map of one gene onto the unit interval, and back."""

    @property
    def log_odds(self) -> float:
        """Of this warp against none, before any value is seen."""

    def forward(self, genes: Floats) -> Floats: ...

    def backward(self, warped: Floats) -> Floats: ...


@dataclass(frozen=True)
class LogWarp:
    """A log scale over `span` nats, which magnifies the low end, or the high one if negative."""

    span: float
    log_odds: float

    def forward(self, genes: Floats) -> Floats:
        return np.log1p(genes * math.expm1(self.span)) / self.span

    def backward(self, warped: Floats) -> Floats:
        return (np.expm1(warped * self.span) / math.expm1(self.span)).clip(0.0, 1.0)


@dataclass(frozen=True)
class OrderWarp:
    """Puts the cells of a categorical's gene in the order of their `ranks`."""

    ranks: tuple[int, ...]
    log_odds: float

    def forward(self, genes: Floats) -> Floats:
        return self._moved(genes, np.array(self.ranks))

    def backward(self, warped: Floats) -> Floats:
        return self._moved(warped, np.argsort(self.ranks))

    @staticmethod
    def _moved(genes: Floats, places: Indices) -> Floats:
        cells = np.minimum(np.nan_to_num(genes) * len(places), len(places) - 1).astype(np.intp)
        return np.where(np.isnan(genes), np.nan, (places[cells] + 0.5) / len(places))


@dataclass(frozen=True)
class Warping:
    """A warp for some of the columns.

    Attributes:
        options: The candidate warps of each column, by name.
        chosen: The name of the warp of each column that has one.
        choices: The columns that are categorical without a warp.
    """

    options: Sequence[Mapping[str, Warp]]
    chosen: Mapping[int, str]
    choices: Mask

    @staticmethod
    def none(categorical: Mask) -> Warping:
        return Warping([], {}, categorical)

    @property
    def categorical(self) -> Mask:
        """The columns whose warped genes are labels."""
        labels = self.choices.copy()
        labels[list(self.chosen)] = False
        return labels

    def forward(self, genes: Floats) -> Floats:
        warped = genes.copy()
        for column, name in self.chosen.items():
            warped[..., column] = self.options[column][name].forward(genes[..., column])
        return warped

    def backward(self, warped: Floats) -> Floats:
        genes = warped.copy()
        for column, name in self.chosen.items():
            genes[..., column] = self.options[column][name].backward(warped[..., column])
        return genes

    def changed(self, column: int, name: str | None) -> Warping:
        """With another warp for one column, or with none."""
        return replace(self, chosen={c: n for c, n in {**self.chosen, column: name}.items() if n})

    def log_odds(self) -> float:
        """Of these warps against none, before any value is seen."""
        return sum(
            self.options[column][name].log_odds for column, name in sorted(self.chosen.items())
        )

    def log_odds_of(self, column: int, name: str | None) -> float:
        """Those of a change."""
        new, old = (
            self.options[column][n].log_odds if n else 0.0 for n in (name, self.chosen.get(column))
        )
        return new - old
