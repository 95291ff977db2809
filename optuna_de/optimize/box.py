"""The user's bounds, and the map between them and the unit cube."""

from __future__ import annotations

from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds

from optuna_de.core.arrays import Floats, Indices

BoundsLike: TypeAlias = "Bounds | ArrayLike"

# The polish crosses one range of so many integers, but would zigzag among several, and so leaves
# those to CMA-ES.
_FINE = 5_000


def _limits(bounds: BoundsLike) -> tuple[Floats, Floats]:
    try:
        pairs = np.column_stack([bounds.lb, bounds.ub]) if isinstance(bounds, Bounds) else bounds
        low, high = np.array(pairs, dtype=float, ndmin=1).T
        if not len(low):
            raise ValueError
    except (TypeError, ValueError):
        raise ValueError(
            "bounds must be one (low, high) pair per variable, such as [(-5, 5), (0, 1)], or a "
            "scipy.optimize.Bounds."
        ) from None
    for index, (a, b) in enumerate(zip(low.tolist(), high.tolist(), strict=True)):
        if not np.isfinite(b - a):
            raise ValueError(f"bounds[{index}] is ({a:g}, {b:g}): give a finite range to search.")
        if a > b:
            raise ValueError(f"bounds[{index}] is reversed: write ({b:g}, {a:g}), low then high.")
    return low.copy(), high.copy()


class Box:
    """Checked bounds. Each value of an integer variable gets an equal share of its gene."""

    def __init__(self, bounds: BoundsLike, integrality: ArrayLike | None = None) -> None:
        low, high = _limits(bounds)
        self.dim = len(low)
        flags = np.asarray(False if integrality is None else integrality)
        if flags.shape not in ((), (self.dim,)) or not np.isin(flags, (0, 1)).all():
            raise ValueError(
                f"integrality must hold True or False for each of {self.dim} variables."
            )
        self.integers = np.flatnonzero(np.broadcast_to(flags, self.dim))
        low[self.integers] = np.ceil(low[self.integers])
        high[self.integers] = np.floor(high[self.integers])
        if (low > high).any():
            raise ValueError(f"bounds[{(low > high).argmax()}] holds no integer: widen it.")
        self.low, self.high, self._width = low, high, high - low
        self._width[self.integers] += 1.0
        self.continuous = np.setdiff1d(np.flatnonzero(high > low), self.integers)
        self._tiled = np.empty((3, 0, self.dim))

    @cached_property
    def discrete(self) -> Indices:
        """The integer variables with several values, but no more than a gene can tell apart."""
        widths = self._width[self.integers]
        return self.integers[(widths > 1) & (widths < 1e14)]

    @property
    def levels(self) -> Floats:
        """How many values each of the `discrete` variables has."""
        return self._width[self.discrete]

    @cached_property
    def coarse(self) -> Indices:
        """The `discrete` variables in which a walk from one value to the next gets somewhere."""
        is_fine = self.levels >= _FINE
        return self.discrete[~is_fine] if is_fine.sum() > 1 else self.discrete

    def decode(self, genes: Floats) -> Floats:
        width, low, high = self._rows(len(genes))
        points = genes * width
        points += low
        if len(self.integers):
            points[..., self.integers] = np.floor(points[..., self.integers])
        return np.minimum(points, high, out=points)

    def _rows(self, count: int) -> tuple[Floats, Floats, Floats]:
        """The width and the bounds as (count, D) arrays, which NumPy need not broadcast."""
        if count > self._tiled.shape[1]:
            self._tiled = np.repeat(np.array([self._width, self.low, self.high])[:, None], count, 1)
        return self._tiled[0, :count], self._tiled[1, :count], self._tiled[2, :count]

    def encode(self, points: Floats) -> Floats:
        offsets = points - self.low
        offsets[..., self.integers] += 0.5
        return offsets / np.where(self._width > 0, self._width, 1.0)

    def snap(self, genes: Floats) -> Floats:
        """The genes of the points that these give."""
        return self.encode(self.decode(genes))

    def checked_guesses(self, x0: ArrayLike | None) -> Floats:
        """`x0` as an (n, D) array of points inside the box."""
        points = np.empty((0, self.dim)) if x0 is None else np.array(x0, dtype=float, ndmin=2)
        if points.shape[1:] != (self.dim,):
            raise ValueError(f"x0 must have shape ({self.dim},) or (n, {self.dim}), as the bounds.")
        points[:, self.integers] = np.round(points[:, self.integers])
        outside = ~((points >= self.low) & (points <= self.high)).all(axis=0)
        if outside.any():
            raise ValueError(f"x0 lies outside bounds[{outside.argmax()}]: move it or widen them.")
        return points
