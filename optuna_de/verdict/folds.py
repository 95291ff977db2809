"""The verdict of a cross-validated search, whose candidates were scored on the same folds."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from optuna_de.core.arrays import Floats, Mask
from optuna_de.verdict.estimates import Estimate

_UNBOUNDED = ("mutual_info_score", "positive_likelihood_ratio")
_IN_CONTENTION = 1.645  # standard errors behind the winner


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
        variance, maximum = self._contest()
        noise = self._noise(variance)
        deficit = np.nanmax([row.mean() for row in self.scores.values()]) - own.mean()
        # A winner that `refit` chose over the best mean has had less luck.
        bias = max(noise * maximum - deficit, 0.0)
        value, low, high = self._interval(own.mean() - bias, own.var(ddof=1), bias)
        return Estimate(self.winner, value, (low, min(high, self.ceiling)), noise)

    def gain(self) -> tuple[float, float, float] | None:
        """The winner's gain over the untuned model, and the ends of its 90% interval."""
        if self.untuned is None or not self.test_ratio > 0:
            return None
        gains = self.scores[self.winner] - self.untuned.scores
        variance, maximum = self._contest()
        # A few gains can agree by chance, and the many contenders show how much they vary.
        variance = max(variance, gains.var(ddof=1))
        bias = self._noise(variance) * maximum
        # Selection can explain a lead away, but cannot turn it into a loss.
        return self._interval(gains.mean() - np.clip(gains.mean(), 0, bias), variance, bias)

    def _interval(self, mean: float, variance: float, bias: float) -> tuple[float, float, float]:
        """Student's, with Nadeau and Bengio's variance for splits that share training rows."""
        count, value = len(self.scores[self.winner]), float(mean)
        error = math.sqrt(variance * (1 / count + self.test_ratio))
        # The bias is right if the contenders are all equally good, and 0 if the winner is best.
        reach = math.hypot(float(stdtrit(count - 1, 0.95)) * error, bias)
        return value, value - reach, value + reach

    def _contest(self) -> tuple[float, float]:
        """The variance of two contenders' difference on a split, and the winner's selection bias.

        That bias, in deviations, is the expected maximum of one normal variable for each contender.
        Holding a split out of the choice would not do: the sampler has seen it, and with repeated
        or shuffled splits its rows are in the others.
        """
        own = self.scores[self.winner]
        leads = own - np.array(list(self.scores.values()))
        leads = leads[np.nan_to_num(leads).any(axis=1)]  # the same model is no rival
        counts = np.count_nonzero(~np.isnan(leads), axis=1)
        means = np.nansum(leads, axis=1) / counts

        def contenders(variance: float) -> Mask:
            errors = np.sqrt(variance * (1 / counts + self.test_ratio))
            is_close: Mask = means < _IN_CONTENTION * errors
            return is_close

        # At worst two good candidates' scores are independent. Splits that are hard or easy for
        # all overstate that. The scatter of the leads does not, but a race cuts off its tail.
        most = variance = 2 * float(own.var(ddof=1))
        if degrees := int((counts - 1).sum()):
            variance = min(most, 2 * float(np.nansum((leads - means[:, None]) ** 2)) / degrees)
        if not (near := contenders(variance)).any():
            return 0.0, 0.0
        # If those in contention are equally good, the winner's leads are all noise, even on the
        # one split that most have had.
        variance = min(most, float(np.nanmean(leads[near] ** 2)))
        size = np.count_nonzero(contenders(variance)) + 1
        maximum = float(ndtri((size - 0.375) / (size + 0.25)))  # Blom's approximation
        return variance, maximum

    def _noise(self, variance: float) -> float:
        """Of one mean score, if two candidates' scores on a split differ with this `variance`."""
        return math.sqrt(variance / 2 * max(self.test_ratio, 1 / len(self.scores[self.winner])))


def ceiling_of(scoring: object) -> float:
    """The best score of the scikit-learn scorer of this name. Any other scorer may have none."""
    if not isinstance(scoring, str) or scoring in _UNBOUNDED:
        return math.inf
    return 0.0 if scoring.startswith("neg_") else 1.0
