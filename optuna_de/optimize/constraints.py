"""The user's constraints, in SciPy's forms or as plain functions, and how far points break them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse import issparse

from optuna_de.core.arrays import Floats
from optuna_de.optimize.scores import checked_rows, summed_violations

Ranged: TypeAlias = LinearConstraint | NonlinearConstraint | Bounds
Constraint: TypeAlias = Callable[[Floats], Any] | Ranged

# Each is multiplied by the size of the limits, where that is larger than 1.
EQUALITY_TOLERANCE = 1e-6
_EQUAL = 1e-12  # limits this close differ by rounding
_LARGEST_COUNT = 1e12  # beyond it, a whole number may be one by rounding
_NARROW = 5e-3  # random steps seldom stay between limits this close


class Limits:
    """One constraint, as outputs that must lie between `low` and `high`."""

    def __init__(self, constraint: Constraint, vectorized: bool) -> None:
        if not (callable(constraint) or isinstance(constraint, Ranged)):
            raise TypeError(
                "constraints must be functions g(x) that are at most 0 where x is feasible, or "
                "SciPy's LinearConstraint, NonlinearConstraint or Bounds."
            )
        self._constraint, self._vectorized = constraint, vectorized
        self.low, self.high = _checked_limits(constraint)
        self.keeps_feasible = isinstance(constraint, Ranged) and np.any(constraint.keep_feasible)
        size = np.maximum(np.abs(np.where(np.isfinite(self.low), self.low, 0.0)), 1.0)
        self._unit, self._width = EQUALITY_TOLERANCE * size, self.high - self.low
        self.is_narrow = self._width <= _NARROW * size
        self._is_equality = self._width <= _EQUAL * size

    def scores(self, points: Floats) -> tuple[Floats, Floats]:
        """The points' violations, and a row for each of how far it is past each inequality."""
        outputs = self._outputs(points)
        return self._violations(points, outputs), self._inequalities(points, outputs)

    def _inequalities(self, points: Floats, outputs: Floats) -> Floats:
        if isinstance(self._constraint, LinearConstraint) and not issparse(self._constraint.A):
            # Row by row, so that the rounding does not depend on how workers split the points.
            outputs = (points[:, None] @ np.asarray(self._constraint.A).T)[:, 0]
        with np.errstate(invalid="ignore"):
            sides = np.hstack([self.low - outputs, outputs - self.high])
        is_limit = np.isfinite([self.low, self.high]) & ~self._is_equality
        return sides[:, np.broadcast_to(is_limit, (2, sides.shape[1] // 2)).ravel()]

    def _violations(self, points: Floats, outputs: Floats) -> Floats:
        with np.errstate(invalid="ignore"):  # an infinite output at an infinite limit is within it
            margins = np.fmax(self.low - outputs, outputs - self.high)
        tolerances = self._unit * self._is_equality
        if (tolerances > 0.5).any():  # which would let a count be off by 1
            is_count = (outputs == outputs.round()) & (np.abs(outputs) < _LARGEST_COUNT)
            tolerances = np.where(is_count, np.minimum(tolerances, 0.5), tolerances)
        if isinstance(self._constraint, LinearConstraint):
            sizes = abs(self._constraint.A)
            rounding = 4e-16 * points.shape[1] * np.asarray(sizes @ np.abs(points).T).T
            tolerances = np.maximum(tolerances, 10 * rounding * self._is_equality)
            if self.keeps_feasible:
                # The objective may add the same terms in another order, and land past the limit.
                # Round numbers are spared, since integers and the user's own points may lie on it.
                is_ragged = np.asarray(sizes @ (points != points.round(6)).T).T > 0
                margins += rounding * (is_ragged & ~self._is_equality)
        margins[margins <= tolerances] = 0.0
        return summed_violations(margins, len(points))

    def offsets(self, points: Floats) -> tuple[Floats, Floats]:
        """The narrow outputs' distances from the middle, and how far they may be, in tolerances."""
        outputs = self._outputs(points)
        rows = np.broadcast_arrays(self.is_narrow, self.low, self._width, self._unit, outputs[0])
        low, width, unit = (row[rows[0]] for row in rows[1:4])
        offsets = np.broadcast_to(outputs, (len(points), len(rows[0])))[:, rows[0]] - low
        return (offsets - width / 2) / unit, np.maximum(width / 2 / unit - 1e-3, 0.0)

    def _outputs(self, points: Floats) -> Floats:
        """A row for each point."""
        constraint = self._constraint
        if isinstance(constraint, Bounds):
            outputs = points
        elif isinstance(constraint, LinearConstraint):
            if constraint.A.shape[1] != points.shape[1]:
                raise ValueError(
                    f"A LinearConstraint has {constraint.A.shape[1]} columns: give it one for each "
                    f"of the {points.shape[1]} variables."
                )
            outputs = np.asarray((constraint.A @ points.T).T)
        else:
            function: Any = getattr(constraint, "fun", constraint)
            copies = points.copy()
            returned = function(copies) if self._vectorized else [_row(function(x)) for x in copies]
            outputs = checked_rows(returned, len(points))
        if len({outputs.shape[1], len(self.low)} - {1}) > 1:
            raise ValueError(
                f"A constraint has {len(self.low)} limits for {outputs.shape[1]} values: give one "
                "limit for each value, or one for all."
            )
        return outputs


def _row(returned: Any) -> Any:
    if returned is None:
        raise TypeError("A constraint must return real numbers, not None.")
    return np.ravel(returned)


def _checked_limits(constraint: Constraint) -> tuple[Floats, Floats]:
    given = (constraint.lb, constraint.ub) if isinstance(constraint, Ranged) else (-np.inf, 0.0)
    try:
        low, high = np.broadcast_arrays(*(np.array(limit, float).ravel() for limit in given))
        if ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
            return low, high
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"A constraint has lb={given[0]!r:.80} and ub={given[1]!r:.80}: give numbers with "
        "lb <= ub, and -np.inf or np.inf for an open side."
    )
