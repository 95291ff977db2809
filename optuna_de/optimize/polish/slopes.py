"""The linear model of a problem around one point, and the shortest steps that it allows."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import nnls

from optuna_de.core.arrays import Floats, Indices, Mask
from optuna_de.core.measures import lengths
from optuna_de.core.population import Population
from optuna_de.optimize.polish.bfgs import FORWARD_STEP


@dataclass(slots=True)
class Scored(Population):
    """Points with a row of `inequalities` each, which are met where they are at most 0."""

    inequalities: Floats

    def take(self, rows: Indices | Mask) -> Scored:
        return Scored(
            self.genes[rows], self.values[rows], self.penalties[rows], self.inequalities[rows]
        )

    def standing(self) -> tuple[float, float]:
        """The first point's penalty and value, by which it ranks."""
        return self.penalties.item(0), self.values.item(0)


def shortest_step(normals: Floats, limits: Floats) -> tuple[Floats, Floats] | None:
    """The shortest v with `normals @ v <= limits`, and its multipliers; `None` if there is none.

    Lawson and Hanson, "Solving Least Squares Problems", chapter 23.
    """
    if (limits >= 0).all():
        return np.zeros(normals.shape[1]), np.zeros(len(limits))
    sizes = np.maximum(lengths(normals), 1e-150)
    scale = -(limits / sizes).min()
    system = -np.column_stack([normals, limits / scale]) / sizes[:, None]
    goal = np.append(np.zeros(normals.shape[1]), 1.0)
    try:
        weights, residual = nnls(system.T, goal, maxiter=10 * len(system))
    except (RuntimeError, ValueError):  # it cycled, or something has overflowed
        return None
    if not residual > 1e-7:
        return None
    multipliers = weights * scale / residual**2 / sizes
    step = -multipliers @ normals
    return (step, multipliers) if np.isfinite(step).all() else None


def elastic_step(normals: Floats, limits: Floats, root: Floats) -> tuple[Floats, Floats] | None:
    """`shortest_step` as `root @ v`, where the constraints are relaxed if they leave no room.

    That is common: `x <= 9 * switch` leaves x only its bound of 0 while the switch is off. The
    bounds, which are the last rows, are relaxed most, as clipping then lands exactly on them.
    """
    normals = normals @ root
    if not (solved := shortest_step(normals, limits)):
        slack = -block_diag(
            np.full((len(limits) - 2 * len(root), 1), 1e-5), np.eye(2 * len(root)) / 100
        )
        solved = shortest_step(np.hstack([normals, slack * lengths(normals)[:, None]]), limits)
    return solved and (root @ solved[0][: root.shape[1]], solved[1])


@dataclass(slots=True)
class Slopes:
    """The derivatives at a point, along the directions in `basis` that equalities leave free."""

    gradient: Floats
    jacobian: Floats
    basis: Floats

    @classmethod
    def around(cls, at: Scored, probes: Scored, columns: Indices) -> Slopes:
        """By least squares, since a probe may have been moved onto equalities, or be missing."""
        rises = np.column_stack([probes.values - at.values, probes.inequalities - at.inequalities])
        left, sizes, right = np.linalg.svd((probes.genes - at.genes)[:, columns], False)
        rank = np.count_nonzero(sizes > 1e-3 * FORWARD_STEP)
        basis, rises[~np.isfinite(rises)] = right[:rank].T, 0.0
        slopes = basis @ (left[:, :rank].T @ rises / sizes[:rank, None])
        return cls(slopes[:, 0].copy(), slopes[:, 1:].T.copy(), basis.copy())

    def distance(self, point: Scored) -> float:
        """Roughly how far outside the point lies, in whatever units the inequalities are."""
        excess = np.maximum(point.inequalities[0], 0.0)
        return float(np.sum(excess / lengths(self.jacobian), where=excess != 0))

    def linearized(self, x: Floats, inequalities: Floats, room: float) -> tuple[Floats, Floats]:
        """The inequalities and then the bounds on a step from x, as `normals @ step <= limits`."""
        sizes, identity = lengths(self.jacobian), np.eye(len(x))
        limits = np.where(np.isfinite(inequalities), -inequalities - room * sizes, math.inf)
        limits = np.minimum(limits, 2 * len(x) * sizes)  # which no step within the cube reaches
        return np.vstack([self.jacobian, identity, -identity]), np.concatenate([limits, 1 - x, x])
