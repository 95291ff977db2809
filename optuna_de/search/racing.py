"""Decides after how many folds a candidate is hopeless."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence

import numpy as np

from optuna_de.core.arrays import Floats, Mask

_MARGIN = 0.5  # standard errors; a wider one rarely saves a winner, and costs many fits
_EARLY_SHARE = 0.2  # of the folds
_RECENT = 8  # the latest whole candidates, from which the noise is estimated


class Race:
    """Compares each candidate with the leader, fold by fold.

    Attributes:
        leader: The number of the best candidate that was scored on every fold.
    """

    def __init__(self, folds: int) -> None:
        self._folds = folds
        self.leader: int | None = None
        self._best = np.empty(0)
        self._recent: deque[Floats] = deque(maxlen=_RECENT)
        self._noise: float | None = None

    def enter(self, number: int, scores: Floats, order: Sequence[int]) -> None:
        """Takes note of a finished candidate, which has `scores` on the first folds in `order`."""
        if len(scores) < self._folds or not np.isfinite(scores).all():
            return
        scores = scores[np.argsort(order)]
        if self.leader is None:
            self.leader, self._best = number, scores
            self._noise = _deviation(scores)
            return
        if np.array_equal(scores, self._best):  # the same model says nothing of the noise
            return
        if scores.mean() > self._best.mean():
            self.leader, self._best, scores = number, scores, self._best
        self._recent.append(scores)
        self._noise = float(np.median([_deviation(self._best - other) for other in self._recent]))

    def stop_after(self, scores: Floats, order: Sequence[int]) -> int | None:
        """The fewest of these first folds that show a candidate to be hopeless, if any do."""
        if self._noise is None:
            return None
        scores = scores[: self._folds - 1]
        counts = np.arange(1, len(scores) + 1)
        with np.errstate(invalid="ignore"):
            behind = np.cumsum(self._best[list(order[: len(scores)])] - scores) / counts
        # The standard error of the mean of k of K gaps, as an estimate of the mean of all K.
        error = self._noise * np.sqrt(1 / counts - 1 / self._folds)
        # Many small folds give many chances to stop by bad luck, so the first need a wider margin.
        margin = _MARGIN * np.maximum(_EARLY_SHARE * self._folds / counts, 1)
        is_hopeless = ~(behind <= margin * error)  # so is a failed fit, whose score is NaN
        return int(is_hopeless.argmax()) + 1 if is_hopeless.any() else None

    def estimate(self, scores: Floats, order: Sequence[int]) -> float:
        """The mean over all folds, if the gap to the leader stayed as it is on the first."""
        own, folds = np.zeros(self._folds), list(order[: len(scores)])
        own[folds] = scores
        with np.errstate(invalid="ignore"):
            return float(completed(own, np.isin(np.arange(self._folds), folds), self._best).mean())


def completed(scores: Floats, was_run: Mask, leader: Floats) -> Floats:
    """By fold. One that was not run gets the `leader`'s score there, less the mean gap so far."""
    with np.errstate(invalid="ignore"):
        return np.where(was_run, scores, leader - (leader - scores)[was_run].mean())


def _deviation(values: Floats) -> float:
    return float(values.std(ddof=1)) if len(values) > 1 else 0.0
