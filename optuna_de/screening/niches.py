"""Niching: the basins and the branches of a search, and which gets the next evaluation.

As in IMDE, which calls it a settlement, a niche breeds from its own members. As in DE-EDM, niches
are kept apart by a distance that shrinks: a point leads one if no better point lies within that
radius. A *branch* is a set of active parameters, and points of two branches are never neighbours.
The *incumbent* is the best point so far.
"""

from __future__ import annotations

import statistics
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from optuna_de.core.arrays import Floats, Indices, Mask
from optuna_de.screening.divergence import failed_values
from optuna_de.screening.models.fitting import Fit, squared_distances
from optuna_de.screening.models.transforms import InputTransform
from optuna_de.screening.observations import RECENT_ROWS, Observations

_CONVERGED = 5e-3  # of the typical gap between basins: the gain that is too little to stay for
_OPTIMISM = 3.0  # another niche may yet gain this many times the spread of its best members
_NICHE_MEMBERS = 4  # that it takes to judge one
_FIRST_LOCAL_STEP = 30
_PATIENCE = 24  # evaluations without a new best, after which polishing stops
_SHRINKING, _LEAST_RADIUS = 150, 0.5  # the radius falls by D_I over so many, down to this share
_SPREAD_POINTS = 10
_LARGEST_GAP = 0.9  # of the typical gap, for another niche in the incumbent's branch

# The cycle of steps while the incumbent's niche has much to gain; and after that, when no other
# niche may overtake it, when a basin may, and when a branch may.
_REFINING = ("incumbent", "wide")
_EXPLORING = ("incumbent", "blind", "distant")
_WITH_BASINS = ("incumbent", "rival", "rival")
_WITH_BRANCHES = ("incumbent", "rival", "rival", "rival", "rival", "rival")


class WholeSpace(NamedTuple):
    """A step that may go anywhere.

    Attributes:
        min_distance: How far it must keep from every point evaluated so far.
        ignores_values: Whether it goes to a new place whatever the values predict there.
    """

    min_distance: float = 0.0
    ignores_values: bool = False


class Niche(NamedTuple):
    """A step near the observation `leader`, with a local model.

    Attributes:
        radius: How far it may go. The incumbent's has none, and goes as far as its model's rows.
    """

    leader: int
    radius: float | None = None

    @property
    def scope(self) -> str:
        """The name under which its model's fit is stored."""
        return "home" if self.radius is None else "rival"


class Distances:
    """From the `past` genes, as a share of the cube's diagonal, weighted by what matters."""

    def __init__(self, past: Floats, categorical: Mask, fit: Fit | None) -> None:
        self._inputs = InputTransform(past, categorical)
        self._active = ~np.isnan(past)
        self._weights = np.exp(-fit.scales[:-1]) if fit else np.ones(past.shape[1])
        # Two choices are as far apart as 0.7 of a number's range.
        shares = (self._weights / (1 + categorical))[self._inputs.parameter_of]
        self._stretch = self._inputs.widths * np.sqrt(shares)
        self._points = self._inputs(past) * self._stretch

    def between(self, rows: Indices, genes: Floats | None = None) -> Floats:
        """A row for each of the past `rows`, to all past points or else to the `genes`."""
        points, active = self._points, self._active
        if genes is not None:
            points, active = self._inputs(genes) * self._stretch, ~np.isnan(genes)
        origin, own = self._points[rows[0]], self._active[rows]  # keeps the digits of near points
        squares = squared_distances(self._points[rows] - origin, points - origin)
        squares /= (own @ self._weights)[:, None] + 1e-100
        if not (own.all() and active.all()):
            squares[squared_distances(own * 1.0, active * 1.0) > 0.5] = np.inf
        return np.sqrt(squares, out=squares)

    def nearest(self, genes: Floats) -> Floats:
        """From each row of `genes` to the nearest past point."""
        nearest: Floats = self.between(np.arange(len(self._points)), genes).min(axis=0)
        return nearest


@dataclass(frozen=True)
class Niching:
    """Up to `k` settlements are held at a time, at first a distance `d_i` apart."""

    k: int = 2
    d_i: float = 0.3

    @classmethod
    def of(cls, settings: Mapping[str, float]) -> Self:
        """Takes whichever of the two a variant has among its `settings`."""
        return cls(int(settings.get("k", cls.k)), settings.get("d_i", cls.d_i))

    def radius(self, step: int) -> float:
        """DE-EDM's D_t, for a search whose end is unknown."""
        return self.d_i * max(_LEAST_RADIUS, 1 - step / _SHRINKING)

    def region(
        self, past: Observations, distances: Distances, step: int, has_converged: bool = False
    ) -> WholeSpace | Niche:
        """Where this `step` goes. Noisy values cannot show that the incumbent `has_converged`."""
        order = past.order()[: np.count_nonzero(past.penalties < np.inf)]
        if len(order) < 2 * _NICHE_MEMBERS:
            return WholeSpace()
        gaps, incumbent, radius = past.take(order).fitness(), int(order[0]), self.radius(step)
        gaps = gaps - gaps[0]
        if not gaps[len(gaps) // 2]:  # the best lies on a plateau, and marks no place
            return WholeSpace(min_distance=radius)
        apart = distances.between(order)
        in_branch = np.isfinite(apart[0, order])  # the incumbent's
        dim = int(np.count_nonzero(~np.isnan(past.points[incumbent])))
        typical, age = _typical_gap(gaps, apart[:, order] <= radius), len(past) - incumbent

        # Points that the user dictated, such as one setting with several seeds, agree anyway.
        may_leave = self.k > 1 and step >= min(len(past), _FIRST_LOCAL_STEP)
        leaves = may_leave and (has_converged or _has_converged(gaps[in_branch], typical, dim, age))
        if not leaves:
            has_enough = step >= _FIRST_LOCAL_STEP and np.count_nonzero(in_branch) >= dim + 3
            is_local = has_enough and _REFINING[step % len(_REFINING)] == "incumbent"
            return Niche(incumbent) if is_local else WholeSpace()

        # Another branch is one niche, whatever its size.
        radii = np.where(in_branch, radius, np.finfo(float).max)
        rivals = _rivals(gaps, apart <= radii[:, None], order, in_branch, typical)[: self.k - 1]
        cycle: tuple[str, ...] = _EXPLORING
        if len(rivals):
            cycle = _WITH_BASINS if in_branch[rivals].all() else _WITH_BRANCHES
        match cycle[step % len(cycle)]:
            case "incumbent":
                return Niche(incumbent) if age <= _PATIENCE else WholeSpace(radius / 2)
            case "blind":  # a narrow basin leaves no trace in the values around it
                return WholeSpace(radius, ignores_values=bool(radius))
            case "distant":
                return WholeSpace(radius)
        rival = rivals[(step - step // len(cycle)) % len(rivals)]  # they take turns
        return Niche(int(order[rival]), float(radii[rival]))


def _typical_gap(gaps: Floats, near: Mask) -> float:
    """The median gap of the points that DE-EDM's replacement would keep."""
    kept: list[int] = []
    is_taken = np.zeros(len(gaps), dtype=bool)
    while not is_taken[row := int(is_taken.argmin())] and len(kept) < _SPREAD_POINTS:
        kept.append(row)
        is_taken |= near[row]
        is_taken[row] = True
    spread = gaps[kept]
    return float(statistics.median(spread[~failed_values(spread)].tolist()))


def _has_converged(gaps: Floats, typical: float, dim: int, age: int) -> bool:
    """Whether the best few `gaps` agree, or the incumbent is old. More parameters take longer."""
    kth_best = gaps[3 + dim // 4 :][:1]
    has_stalled = age > min(_PATIENCE + 5 * dim, RECENT_ROWS)
    return has_stalled or bool((kth_best <= _CONVERGED * typical).any())


def _rivals(gaps: Floats, around: Mask, order: Indices, in_branch: Mask, typical: float) -> Indices:
    """The ranks of the leaders whose niches might overtake the incumbent, the likeliest first.

    `around` has a row for each rank, and marks the observations in its niche, failed ones too.
    """
    near = around[:, order]
    leaders = np.flatnonzero(~np.tril(near, -1).any(axis=1))[1:]
    is_kth_best = near[leaders].cumsum(axis=1) == _NICHE_MEMBERS
    is_young = around[leaders].sum(axis=1) < 2 * _NICHE_MEMBERS
    spreads = np.where(
        is_kth_best.any(axis=1),
        gaps[is_kth_best.argmax(axis=1)] - gaps[leaders],
        np.where(is_young, np.inf, 0.0),
    )
    bounds = gaps[leaders] - _OPTIMISM * spreads
    is_hopeful = (bounds < 0) & (spreads > _CONVERGED * typical)
    # A poor branch may be untuned. A poor place in this one is likelier a slope or a plateau.
    is_hopeful &= ~in_branch[leaders] | (gaps[leaders] < _LARGEST_GAP * typical)
    leaders, bounds = leaders[is_hopeful], bounds[is_hopeful]
    # Branches come first, as they are few and sure to differ.
    return leaders[np.where(in_branch[leaders], np.inf, bounds).argsort(kind="stable")]
