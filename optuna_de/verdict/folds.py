"""The verdict of a cross-validated search, whose candidates were scored on the same folds."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from optuna_de.core.arrays import Floats
from optuna_de.verdict.estimates import Estimate

_UNBOUNDED = ("mutual_info_score", "positive_likelihood_ratio")
_IN_CONTENTION = 1.645  # standard errors


class Untuned(NamedTuple):
    """The scores of the estimator's own settings, and those that had to move into the space."""

    scores: Floats
    moved: Mapping[str, Any]


@dataclass(frozen=True)
class PairedFolds:
    """What a search knows beyond its study.

    Attributes:
        scores: Each candidate's, by trial number, with NaN for the splits that it did not get.
        winner: The number of the trial that the search chose, which has a score on every split.
        params: Its parameters, as the estimator takes them.
        names: The estimator's name for each of the study's parameters.
        untuned: `None` if it was not scored.
        ceiling: The best score that there can be.
        test_ratio: The splits' test rows over their training rows; NaN if that is unknown.
    """

    scores: Mapping[int, Floats]
    winner: int
    params: Mapping[str, Any]
    names: Mapping[str, str]
    untuned: Untuned | None
    ceiling: float
    test_ratio: float

    def estimate(self) -> Estimate:
        """The winner's score on new rows. Splits that all score alike give no interval."""
        own = self.scores[self.winner]
        if not (np.ptp(own) and self.test_ratio > 0):
            return Estimate.unmeasured(self.winner, float(own.mean()))
        rivals, variance, bias = self._contest()
        deficit = np.nanmax([row.mean() for row in self.scores.values()]) - own.mean()
        bias = max(bias - deficit, 0.0)  # a winner that `refit` chose over the best had less luck
        # The winner's few scores can agree by chance, so the variance is pooled with its rivals'.
        rows = np.vstack([own, rivals[~np.isnan(rivals).any(axis=1)]])
        value, low, high = self._interval(own.mean() - bias, *_pooled_variance(rows), bias)
        noise = float(self._error(variance / 2, len(own)))
        return Estimate(self.winner, value, (low, min(high, self.ceiling)), noise)

    def gain(self) -> tuple[float, float, float] | None:
        """The winner's gain over the untuned model, and the ends of its 90% interval."""
        if self.untuned is None or not self.test_ratio > 0:
            return None
        gains = self.scores[self.winner] - self.untuned.scores
        _, variance, bias = self._contest()
        # Selection can explain a lead away, but cannot turn it into a loss.
        gain = gains.mean() - np.clip(gains.mean(), 0, bias)
        # A few gains can agree by chance, and the many rivals show how much they vary.
        return self._interval(gain, max(variance, gains.var(ddof=1)), len(gains) - 1, bias)

    def _error(self, variance: float, splits: Any) -> Any:
        """Of a mean over `splits` that share training rows, by Nadeau and Bengio."""
        return np.sqrt(variance * (1 / splits + self.test_ratio))

    def _interval(
        self, mean: float, variance: float, degrees: float, bias: float
    ) -> tuple[float, float, float]:
        """Student's, widened by half of the `bias`, which is itself only an estimate."""
        error = self._error(variance, len(self.scores[self.winner]))
        reach = math.hypot(stdtrit(degrees, 0.95) * error, bias / 2)
        return float(mean), float(mean - reach), float(mean + reach)

    def _contest(self) -> tuple[Floats, float, float]:
        """The rivals' scores, the variance of a lead on one split, and the selection bias.

        Rivals are the candidates that may be as good as the winner. If they are, the winner has
        the largest of their errors. Holding a split out of the choice would not measure that: the
        sampler has seen it, and its rows have trained the models of the other splits.
        """
        own, rows = self.scores[self.winner], np.array(list(self.scores.values()))
        rows = rivals = rows[np.nan_to_num(own - rows).any(axis=1)]  # the same model is no rival
        leads, counts = np.nanmean(own - rows, axis=1), (~np.isnan(rows)).sum(axis=1)
        # At worst two candidates' scores are independent. Splits that are hard for all overstate
        # that, so the second pass has the variance of the leads over the first one's rivals.
        variance = 2 * float(own.var(ddof=1))
        for _ in range(2):
            # The winner leads an equal rival by its own selection bias, on top of chance.
            margin = _expected_maximum(len(rivals) + 1) / math.sqrt(2) + _IN_CONTENTION
            is_rival = leads < margin * self._error(variance, counts)
            if not len(rivals := rows[is_rival]):
                return rivals, 0.0, 0.0
            if degrees := (counts[is_rival] - 1).sum():
                variance = np.nansum((own - rivals - leads[is_rival, None]) ** 2) / degrees
        bias = self._error(variance / 2, len(own)) * _expected_maximum(len(rivals) + 1)
        return rivals, variance, bias


def _expected_maximum(count: int) -> float:
    """Of so many standard normal variables, by Blom's approximation."""
    return float(ndtri((count - 0.375) / (count + 0.25)))


def _pooled_variance(rows: Floats) -> tuple[float, float]:
    """With Satterthwaite's degrees of freedom, to which rows that move together add none."""
    residuals, degrees = rows - rows.mean(axis=1, keepdims=True), rows.shape[1] - 1
    products = residuals.T @ residuals
    total = products.trace()
    return total / len(rows) / degrees, degrees / ((products / total) ** 2).sum()


def ceiling_of(scoring: object) -> float:
    """The best score of the scikit-learn scorer of this name. Any other scorer may have none."""
    if not isinstance(scoring, str) or scoring in _UNBOUNDED:
        return math.inf
    return 0.0 if scoring.startswith("neg_") else 1.0
