"""Where children may go, and the point at which each would be evaluated."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from optuna_de.core.arrays import Floats, Indices, Mask, fill_nan
from optuna_de.screening.warping import Warping

_MOST_SWITCHES = 32  # the parameters with the fewest values are tried as switches
_INACTIVE = -1.0


class Grid(Protocol):
    def snap(self, genes: Floats) -> Floats:
        """The same genes for all that give the same parameters."""


class Conditions:
    """Finds, for each conditional parameter, a discrete one whose value alone switches it off."""

    def __init__(self, points: Floats, discrete: Mask) -> None:
        active = ~np.isnan(points)
        unexplained = active.any(axis=0) & ~active.all(axis=0)
        # A switch's column, its known values, and the parameters that each value switches off.
        self._rules: list[tuple[int, Floats, Mask]] = []
        if not unexplained.any():
            return
        switches = np.where(active, points, _INACTIVE)
        values = {
            column: np.unique(switches[:, column]) for column in np.flatnonzero(discrete).tolist()
        }
        # A switch is in use more often than what it switches, so this puts parents first.
        uses = active.sum(axis=0)
        for column in sorted(values, key=lambda c: (-uses[c], len(values[c])))[:_MOST_SWITCHES]:
            has_value = (switches[:, column] == values[column][:, None]).astype(float)
            on, off = has_value @ active > 0, has_value @ ~active > 0
            explained = unexplained & (uses < uses[column]) & ~(on & off).any(axis=0)
            if explained.any():
                self._rules.append((column, values[column], off & explained))
                unexplained &= ~explained

    @property
    def switches(self) -> Indices:
        return np.array([column for column, _, _ in self._rules], dtype=np.intp)

    def masked(self, points: Floats) -> Floats:
        """A copy of `points` with NaN for the genes that are known to be switched off."""
        masked = points.copy()
        for column, values, off in self._rules:
            has_value = np.nan_to_num(masked[:, column], nan=_INACTIVE)[:, None] == values
            masked[has_value.astype(float) @ off > 0] = np.nan
        return masked


@dataclass(frozen=True)
class Domain:
    """The unit cube of warped genes, in which children are bred and modelled.

    Attributes:
        pinned: The warped genes that are settled already, and NaN for the rest.
        branch: A point whose active parameters every child is taken to have, if any.
    """

    grid: Grid
    warping: Warping
    conditions: Conditions
    pinned: Floats
    branch: Floats | None = None

    @property
    def categorical(self) -> Mask:
        return self.warping.categorical

    def points(self, genes: Floats) -> Floats:
        """The `genes` on their grid, with NaN for the parameters that would be inactive."""
        snapped = self.grid.snap(self.warping.backward(genes))
        points = self.warping.forward(self.conditions.masked(snapped))
        if self.branch is None:
            return points
        return np.where(np.isnan(self.branch), np.nan, fill_nan(points, self.branch))
