"""Moves points onto equalities and into narrow ranges, which no random step would stay in."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from optuna_de.core.arrays import Floats
from optuna_de.optimize.box import Box
from optuna_de.optimize.constraints import Limits

_EXACT = 1e-8  # far inside the tolerance, so that the polish's tiny steps are projected too
_STEP = 1e-7  # of the finite differences, as a share of the range
_MOST_STEPS = 40
_MOST_SETBACKS = 4


def projected(points: Floats, narrow: Sequence[Limits], box: Box) -> Floats:
    """The `points` after Gauss-Newton steps within the box. Integer variables do not move.

    A point that finds no way onto the constraints is left where it got to, and is infeasible.
    """
    if not len(box.continuous):
        return points
    offsets, slack = _offsets(narrow, points)
    goals = offsets.clip(-slack, slack)
    points, residuals = points.copy(), offsets - goals
    errors = np.abs(residuals).max(axis=1)
    jacobians = np.empty((*residuals.shape, len(box.continuous)))
    is_stale, setbacks = np.ones(len(points), bool), np.zeros(len(points), int)
    for _ in range(_MOST_STEPS):
        is_open = (errors > _EXACT) & np.isfinite(errors) & (setbacks < _MOST_SETBACKS)
        if not len(rows := is_open.nonzero()[0]):
            break
        if len(stale := (is_open & is_stale).nonzero()[0]):
            jacobians[stale] = _jacobians(points[stale], (goals + residuals)[stale], narrow, box)
        points[rows] = _stepped(points[rows], residuals[rows], jacobians[rows], box)
        residuals[rows] = _offsets(narrow, points[rows])[0] - goals[rows]
        before, errors = errors, np.abs(residuals).max(axis=1)
        # A Jacobian costs a call per variable, so it is kept for as long as it serves.
        is_stale = errors > 0.1 * before
        # Within the tolerance, a step that gains nothing has met the rounding errors.
        setbacks += (errors > 0.9 * before) * np.where(errors < 1.0, _MOST_SETBACKS, 1)
    return points


def _offsets(narrow: Sequence[Limits], points: Floats) -> tuple[Floats, Floats]:
    """`Limits.offsets` of several constraints, side by side."""
    offsets, slack = zip(*(limits.offsets(points) for limits in narrow), strict=True)
    return np.hstack(offsets), np.hstack(slack)


def _jacobians(points: Floats, offsets: Floats, narrow: Sequence[Limits], box: Box) -> Floats:
    """The slopes per whole range of each continuous variable, of shape (n, m, variables)."""
    slopes = []
    for column in box.continuous:
        low, high = box.low[column], box.high[column]
        inwards = np.where(points[:, column] < (low + high) / 2, _STEP, -_STEP)
        nudged = points.copy()
        nudged[:, column] += inwards * (high - low)
        slopes.append((_offsets(narrow, nudged)[0] - offsets) / inwards[:, None])
    return np.nan_to_num(np.stack(slopes, axis=-1), posinf=0.0, neginf=0.0)


def _stepped(points: Floats, residuals: Floats, jacobians: Floats, box: Box) -> Floats:
    """Takes the shortest step to the linearised constraints that pushes against no bound."""
    x, low, high = (array[..., box.continuous] for array in (points, box.low, box.high))
    is_free = np.ones(x.shape, bool)
    while True:
        inverses = np.linalg.pinv(jacobians * is_free[:, None, :])
        steps = -np.einsum("ijk,ik->ij", inverses, residuals) * is_free
        is_blocked = np.where(steps < 0, x <= low, (steps > 0) & (x >= high))
        if not is_blocked.any():
            points[:, box.continuous] = np.clip(x + steps * (high - low), low, high)
            return points
        is_free &= ~is_blocked
