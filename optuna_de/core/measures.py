"""The papers' measures of inequality and diversity."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from optuna_de.core.arrays import Floats

__all__ = [
    "closest_neighbour_distance",
    "dimension_wise_diversity",
    "exploration_percentages",
    "gini_index",
    "population_diversity",
]

# Pairwise distances are taken this many rows at a time, so memory stays linear in the population.
_BLOCK_ROWS = 256


def gini_index(values: ArrayLike) -> float:
    """The Gini index of `values` (IMDE, eq. 9): 0 if all are equal, 1 if one holds everything.

    It is NaN where it is undefined: for a negative or infinite value, or a sum of zero.

    Returns:
        The index.
    """
    ranked = np.array(values, dtype=float)
    ranked.sort()
    count = len(ranked)
    if not (count and ranked.item(0) >= 0 and 0 < ranked.item(-1) < math.inf):
        return math.nan
    ranked /= ranked.item(-1)  # so that sums cannot overflow
    all_y, total = _gini_weights(count).dot(ranked).tolist()
    # Eq. 9 with P_i = i / n, whose first n - 1 terms sum to (n - 1) / 2.
    return max(0.0, 1.0 - 2.0 * float(all_y / total) / (count - 1)) if count > 1 else 0.0


@lru_cache(maxsize=16)
def _gini_weights(count: int) -> Floats:
    """How often each sorted value occurs in the first n - 1 running sums, and in the total."""
    return np.array([np.arange(count - 1.0, -1.0, -1.0), np.ones(count)])


def dimension_wise_diversity(points: Floats) -> float:
    """The mean distance of the (n, D) `points` to each coordinate's median (IMDE, eqs. 6, 7).

    Returns:
        That distance, averaged over the coordinates.
    """
    columns = points.T.copy()
    columns.sort()
    # Distances to the median sum to the upper half minus the lower half.
    half = len(points) // 2
    gaps = columns[:, len(points) - half :] - columns[:, :half]
    return float(gaps.sum()) / points.size


def exploration_percentages(diversities: ArrayLike) -> tuple[Floats, Floats]:
    """Exploration and exploitation, in per cent, along a trace of `diversities`.

    Exploration is the diversity over the largest so far (IMDE, eq. 8); exploitation is the rest.

    Returns:
        The two percentages, each as long as the trace.
    """
    trace = np.asarray(diversities, dtype=float)
    largest = np.fmax.accumulate(trace)
    exploration = 100.0 * np.divide(trace, largest, out=np.zeros_like(trace), where=largest > 0)
    return exploration, 100.0 - exploration


def population_diversity(points: Floats) -> float:
    """MIDE's P_D (eqs. 17, 18): the `points`' mean distance to their centroid over their width.

    Args:
        points: An (n, D) array.

    Returns:
        That ratio.
    """
    width = float(_neighbour_distances(points, farthest=True).max())
    return float(lengths(points - points.mean(axis=0)).mean()) / width if width > 0 else 0.0


def closest_neighbour_distance(points: Floats) -> float:
    """The mean distance of the `points` to their closest neighbours, over √D (DE-EDM, eq. 4).

    Args:
        points: An (n, D) array.

    Returns:
        That distance, from 0 to 1 for points in the unit cube.
    """
    return float(_neighbour_distances(points, farthest=False).mean()) / math.sqrt(points.shape[1])


def lengths(vectors: Floats) -> Floats:
    squares: Floats = np.einsum("ij,ij->i", vectors, vectors)
    return np.sqrt(squares)


def distance_factors(points: Floats) -> tuple[Floats, Floats]:
    """Arrays such that `left[i] @ right[j]` is the squared distance between points i and j."""
    centred = points - points[0]  # keeps the digits of a converged population
    squares = np.einsum("ij,ij->i", centred, centred)[:, None]
    ones = np.ones_like(squares)
    return np.hstack([-2.0 * centred, squares, ones]), np.hstack([centred, ones, squares])


def _neighbour_distances(points: Floats, *, farthest: bool) -> Floats:
    left, right = distance_factors(points)
    neighbours = np.empty(len(points), dtype=np.intp)
    for start in range(0, len(points), _BLOCK_ROWS):
        rows = slice(start, start + _BLOCK_ROWS)
        squares = left[rows] @ right.T
        np.fill_diagonal(squares[:, start:], 0.0 if farthest else np.inf)
        neighbours[rows] = squares.argmax(axis=1) if farthest else squares.argmin(axis=1)
    return lengths(points - points[neighbours])
