"""Where evaluations succeed: a Gaussian process classifier, by Laplace's approximation."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import LinAlgError, lapack
from scipy.special import expit, log_expit

from optuna_de.core.arrays import Floats, Mask
from optuna_de.screening.models.fitting import matern, squared_distances

# Lengths per √coordinates, with amplitudes from a vague edge to a sharp one. An edge such as a
# memory limit is nearly flat; the short length is for a narrow region of success.
_KERNELS = ((2.0, (1e2, 1e4, 1e6)), (0.3, (10.0,)))
_NEWTON_STEPS = 12
_RANDOM_FAILURE_PENALTY = 12.0  # nats if all were to fail; chance seldom strikes most trials
_FAILURE_RADIUS = 0.7  # of the distance to the nearest success, within which a failure counts
RECENT_FAILURE = 12  # evaluations, for which a failure rules its place out
_OLD_FAILURE_LOG_WEIGHT = math.log(0.5)
_LARGEST_DEFICIT = 3.0  # nats behind the best evidence, past which no sharper edge is tried


class Classifier:
    """Learns from `points` in order of time, of which some, but not all, have `failed`.

    Failures that strike at random say little of their neighbours. So the classifier is used only
    if its evidence beats that of a constant rate. But a point that is much nearer to a failure than
    to any success is always doubted, or else a failure, which gives the model no value, would be
    tried again and again. A failure that is no longer among the latest points only halves the
    chance there, so that no place is written off by chance.
    """

    def __init__(self, points: Floats, failed: Mask) -> None:
        self._points, self._failed, self._stretch = points, failed, 1.0
        self._origin = points[-1]  # keeps the digits of near points
        self._is_recent = np.flatnonzero(failed) >= len(failed) - RECENT_FAILURE
        self._weights: Floats | None = None
        count, rate = len(points), float(failed.mean())
        best = count * (rate * math.log(rate) + (1 - rate) * math.log1p(-rate))
        best -= math.log(count) / 2 + _RANDOM_FAILURE_PENALTY * rate**2
        signs = np.where(failed, -1.0, 1.0)
        for length, amplitudes in _KERNELS:
            stretch = 1 / (length * math.sqrt(points.shape[1]))
            kernel, logits = matern(points * stretch, points * stretch), np.zeros(count)
            last = -math.inf
            for amplitude in amplitudes:
                logits, weights, evidence = _laplace(amplitude * kernel, signs, logits)
                if evidence > best:
                    best, self._stretch, self._weights = evidence, stretch, amplitude * weights
                elif evidence < max(last, best - _LARGEST_DEFICIT):
                    break
                last = evidence

    def log_probability(self, points: Floats) -> Floats:
        """Of success at each point, up to a constant."""
        squares = squared_distances(points - self._origin, self._points - self._origin)
        to_success = squares[:, ~self._failed].min(axis=1, keepdims=True) + 1e-100
        doubts = np.log((squares[:, self._failed] + 1e-100) / to_success / _FAILURE_RADIUS**2)
        lasting = doubts[:, ~self._is_recent].clip(_OLD_FAILURE_LOG_WEIGHT, 0.0).sum(axis=1)
        logs: Floats = np.minimum(doubts[:, self._is_recent].min(axis=1, initial=0.0), lasting)
        if self._weights is not None:
            logits = matern(points * self._stretch, self._points * self._stretch) @ self._weights
            logs = np.minimum(logs, log_expit(logits))
        return logs


def _laplace(kernel: Floats, signs: Floats, logits: Floats) -> tuple[Floats, Floats, float]:
    """The posterior's mode by Newton's method from `logits`, its weights and its log evidence."""
    for _ in range(_NEWTON_STEPS):
        misses = expit(-signs * logits)
        curvature = misses * (1 - misses)
        root, aim = np.sqrt(curvature), curvature * logits + signs * misses
        system = kernel * root * root[:, None]
        system.flat[:: len(system) + 1] += 1
        factor, solved, failure = lapack.dposv(system.T, root * (kernel @ aim), lower=True)
        if failure:
            raise LinAlgError("The classifier's matrix is not positive definite.")
        weights = aim - root * solved
        logits = kernel @ weights
        if np.abs(expit(-signs * logits) - misses).max() < 0.02:
            break
    fit = log_expit(signs * logits).sum() - weights @ logits / 2
    return logits, weights, float(fit - np.log(factor.diagonal()).sum())
