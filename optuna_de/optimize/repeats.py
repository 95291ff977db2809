"""Remembers the points that a run with integers has scored, and finds untried ones near them."""

from __future__ import annotations

import math
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from optuna_de.core.arrays import Floats, Indices, Mask, Rng
from optuna_de.core.operators import steps_of_any_scale
from optuna_de.optimize.box import Box

Digests: TypeAlias = NDArray[np.uint64]

_MOST_REMEMBERED = 250_000  # each generation copies them, and a longer run has a cheap objective
_TRIES = 8  # at each distance


def _digests(points: Floats) -> Digests:
    """A hash of each point. Checkpoints store them, so it must not change."""
    bits = (points + 0.0).view(np.uint64)  # the sum turns -0 into 0
    bits += np.arange(1, points.shape[-1] + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB, 1):  # after SplitMix64
        bits ^= bits >> np.uint64(31)
        bits *= np.uint64(factor)
    digests: Digests = bits.sum(axis=-1, dtype=np.uint64)
    return digests


def _is_in(digests: Digests, tried: Digests) -> Mask:
    if not len(tried):
        return np.zeros(digests.shape, bool)
    is_in: Mask = tried.take(tried.searchsorted(digests), mode="clip") == digests
    return is_in


def with_tried(tried: Digests, points: Floats) -> Digests:
    """The sorted digests of the `tried` points and of these."""
    if len(tried) > _MOST_REMEMBERED:
        tried = tried[:0]
    digests = _digests(points)
    fresh = np.fromiter(set(digests[~_is_in(digests, tried)].tolist()), np.uint64)
    return np.sort(np.concatenate([tried, fresh]), kind="stable")  # which merges in linear time


def is_untried(points: Floats, tried: Digests) -> Mask:
    """Which points are neither `tried` nor the same as an earlier one of them."""
    digests = _digests(points)
    order, is_new = digests.argsort(kind="stable"), ~_is_in(digests, tried)
    is_new[order[1:]] &= digests[order[1:]] != digests[order[:-1]]
    return is_new


def _with_a_real_stepped(points: Floats, box: Box, rng: Rng) -> Floats:
    """The steps turn back at the bounds."""
    at = np.arange(len(points)), rng.choice(box.continuous, len(points))
    genes = box.encode(points)
    genes[at] = 1 - np.abs(1 - np.abs(genes[at] + steps_of_any_scale(len(points), rng)))
    points = points.copy()
    points[at] = box.decode(genes)[at]
    return points


def move_repeats(genes: Floats, points: Floats, tried: Digests, box: Box, rng: Rng) -> int:
    """Moves the `points` that were scored before, and their `genes`, in place, and counts them."""
    if len(rows := (~is_untried(points, tried)).nonzero()[0]):
        untried = _made_untried(points, rows, tried, box, rng)
        is_moved = untried != points
        genes[is_moved], points[:] = box.encode(untried)[is_moved], untried
    return len(rows)


def _made_untried(points: Floats, rows: Indices, tried: Digests, box: Box, rng: Rng) -> Floats:
    """The points, with these `rows` moved to near untried places: in the integers, else a real."""
    columns, levels = box.discrete, box.levels
    size = math.inf if len(box.continuous) else math.prod(levels.tolist())
    if size <= len(tried):
        return points
    points, tried, distance = points.copy(), with_tried(tried, points), 1
    while len(rows) and distance <= levels.sum():
        shape = len(rows), _TRIES
        steps = rng.multinomial(distance, np.full(len(columns), 1 / len(columns)), shape)
        steps *= rng.integers(2, size=steps.shape) * 2 - 1
        near = points[rows, None].repeat(_TRIES, 1)
        near[..., columns] = (near[..., columns] + steps).clip(box.low[columns], box.high[columns])
        picks = near[np.arange(len(rows)), _is_in(_digests(near), tried).argmin(axis=1)]
        is_found = is_untried(picks, tried)
        points[rows[is_found]], rows = picks[is_found], rows[~is_found]
        tried, distance = with_tried(tried, picks), math.ceil(1.4 * distance)
    if len(rows) and len(box.continuous):
        points[rows] = _with_a_real_stepped(points[rows], box, rng)
    elif len(rows) and size < 4 * len(tried):  # chance would miss the last few
        free = np.tile(box.low, (int(size), 1))
        free[:, columns] += np.indices(levels.astype(int).tolist()).reshape(len(columns), -1).T
        free = free[~_is_in(_digests(free), tried)]
        for row in rows[: len(free)]:
            nearest = np.abs(free - points[row]).sum(axis=1).argmin()
            points[row], free = free[nearest], np.delete(free, nearest, 0)
    return points
