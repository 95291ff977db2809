"""Ranking by several objectives, all minimised: by front, then by hypervolume contribution."""

from __future__ import annotations

import math
from functools import cache

import moocore
import numpy as np

from optuna_de.core.arrays import Floats, Indices

_MARGIN = 1.1  # the reference point, where a front spans 0 to 1
_MOST_EXACT = 3  # objectives; past that the cost of exact volumes explodes with a front's size
_RAYS = 256
_BULK = 32  # of a front, one point in so many is removed at a time


def joined_front(objectives: Floats, front: Indices, newcomers: Indices) -> Indices:
    """The sorted rows of the `front` and the `newcomers` that no other of them dominates."""
    if len(newcomers) == 1:  # the usual case, at a cost that is linear in the front
        old, new = objectives[front], objectives[newcomers]
        is_no_worse, is_no_better = (old <= new).all(axis=1), (old >= new).all(axis=1)
        if (is_no_worse & ~is_no_better).any():
            return front
        return np.sort(np.append(front[is_no_worse | ~is_no_better], newcomers))
    rows = np.union1d(front, newcomers)
    return rows[moocore.is_nondominated(objectives[rows], keep_weakly=True)] if len(rows) else rows


def hypervolume(front: Floats, reference: Floats, units: Floats) -> float:
    """What the points dominate, up to the `reference`.

    Past four objectives it is an estimate, which needs `units` that make them alike in size.
    """
    if not len(front := front[(front < reference).all(axis=1)]):
        return 0.0
    if len(reference) <= _MOST_EXACT + 1:
        return float(moocore.hypervolume(front, ref=reference))
    scaled = (front - reference) / units
    share = moocore.hv_approx(scaled, ref=np.zeros(len(units)), nsamples=2**12)
    return float(share) * math.prod(units.tolist())


def front_ranks(objectives: Floats, needed: int) -> Floats:
    """Each row's front, from 0, plus up to a half for adding little to that front's volume.

    Only the fronts that hold the best `needed` rows are ordered within.
    """
    if not len(objectives):
        return np.zeros(0)
    fronts = moocore.pareto_rank(objectives)
    fronts -= fronts.min()
    ranks: Floats = fronts.astype(float)
    for front in range(np.sort(fronts)[:needed][-1] + 1):
        if len(rows := np.flatnonzero(fronts == front)) > 1:
            shares = _contributions_when_removed(objectives[rows])
            ranks[rows] += (1 - shares / shares.max()) / 2
    return ranks


def _contributions_when_removed(front: Floats) -> Floats:
    """The least contributor goes first, so that two close points do not both count for nothing."""
    gaps = front - front.min(axis=0)
    points = gaps / np.where(gaps.any(axis=0), gaps.max(axis=0), 1.0)
    is_exact = front.shape[1] <= _MOST_EXACT
    measured = points if is_exact else _reaches(points)
    shares, left, last = np.empty(len(front)), np.arange(len(front)), 0.0
    while len(left):
        own = _exact(measured[left]) if is_exact else _estimated(measured[left])
        order, count = own.argsort(kind="stable"), max(1, len(left) // _BULK)
        shares[left[order[:count]]] = last = max(last, own[order[0]])
        left = left[np.sort(order[count:])]
    return shares


def _exact(points: Floats) -> Floats:
    contributions: Floats = moocore.hv_contributions(points, ref=_MARGIN)
    return contributions


@cache
def _rays(count: int) -> Floats:
    rays = np.abs(np.random.default_rng(0).standard_normal((count, _RAYS)))
    units: Floats = rays / np.linalg.norm(rays, axis=0)
    return units


def _reaches(points: Floats) -> Floats:
    """The volume that each point dominates around each ray from the reference point.

    A front's hypervolume is the mean over rays of the largest of these (Deng and Zhang,
    "Approximating Hypervolume and Hypervolume Contributions Using Polar Coordinate").
    """
    lengths = ((_MARGIN - points)[:, :, None] / _rays(points.shape[1])).min(axis=1)
    volumes: Floats = (lengths / lengths.max()) ** points.shape[1]
    return volumes


def _estimated(reaches: Floats) -> Floats:
    second, first = np.partition(np.vstack([reaches, np.zeros(_RAYS)]), -2, axis=0)[-2:]
    return np.bincount(reaches.argmax(axis=0), first - second, len(reaches)).astype(float)
