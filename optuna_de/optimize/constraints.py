"""The user's constraints, in SciPy's forms or as plain functions, and how far points break them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from optuna_de.core.arrays import Floats
from optuna_de.optimize.scores import checked_rows, summed_violations

Ranged: TypeAlias = LinearConstraint | NonlinearConstraint | Bounds
Constraint: TypeAlias = Callable[[Floats], Any] | Ranged

EQUALITY_TOLERANCE = 1e-6  # times the right-hand side, where that is larger than 1


def checked_constraints(constraints: Constraint | Sequence[Constraint] | None) -> list[Constraint]:
    given = () if constraints is None else constraints
    listed = list(given) if isinstance(given, Sequence) else [given]
    if not all(callable(c) or isinstance(c, Ranged) for c in listed):
        raise TypeError(
            "constraints must be functions g(x) that are at most 0 where x is feasible, or "
            "SciPy's LinearConstraint, NonlinearConstraint or Bounds."
        )
    return listed


def keeps_feasible(constraint: Constraint) -> bool:
    return isinstance(constraint, Ranged) and bool(np.any(constraint.keep_feasible))


def has_equality(constraint: Constraint) -> bool:
    return isinstance(constraint, Ranged) and bool(np.equal(constraint.lb, constraint.ub).any())


def _outputs(constraint: Constraint, points: Floats, vectorized: bool) -> Floats:
    """A row for each point."""
    if isinstance(constraint, Bounds):
        return points
    if isinstance(constraint, LinearConstraint):
        return np.asarray((constraint.A @ points.T).T)
    function: Any = getattr(constraint, "fun", constraint)
    copies = points.copy()
    returned = function(copies) if vectorized else [np.ravel(function(x)) for x in copies]
    return checked_rows(returned, len(points))


def _tolerances(constraint: Ranged) -> Floats:
    is_equality = np.equal(constraint.lb, constraint.ub)
    return np.where(is_equality, EQUALITY_TOLERANCE * np.maximum(np.abs(constraint.lb), 1.0), 0.0)


def violations_of(constraints: Sequence[Constraint], points: Floats, vectorized: bool) -> Floats:
    """The summed violation of every constraint at each of the `points`."""
    total = np.zeros(len(points))
    for constraint in constraints:
        margins = _outputs(constraint, points, vectorized)
        if isinstance(constraint, Ranged):
            margins = np.maximum(constraint.lb - margins, margins - constraint.ub)
            margins[margins <= _tolerances(constraint)] = 0.0
        total += summed_violations(margins, len(points))
    return total


def residuals_of(equalities: Sequence[Ranged], points: Floats, vectorized: bool) -> Floats:
    """By how many tolerances each of the `points` misses each equality, with its sign."""
    columns = []
    for constraint in equalities:
        misses = _outputs(constraint, points, vectorized) - constraint.lb
        tolerances = np.broadcast_to(_tolerances(constraint), misses.shape[1])
        columns.append(misses[:, tolerances > 0] / tolerances[tolerances > 0])
    return np.hstack(columns)
