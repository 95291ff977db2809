"""The verdict of a cross-validated search, whose candidates were scored on the same folds."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from optuna_de.core.arrays import Floats
from optuna_de.verdict.estimates import Estimate

_LEADERS = 8  # the best candidates, among which the noise is measured
_UNBOUNDED = ("mutual_info_score", "positive_likelihood_ratio")


class Untuned(NamedTuple):
    """The scores of the estimator's own settings, and those that had to move into the space."""

    scores: Floats
    moved: Mapping[str, Any]


@dataclass(frozen=True)
class PairedFolds:
    """What a search knows beyond its study.

    Attributes:
        scores: By trial number, those of each candidate that has a finite one on every fold.
        winner: The number of the trial that the search chose.
        params: Its parameters, as the estimator takes them.
        names: The estimator's name for each of the study's parameters.
        untuned: `None` if it was not scored.
        ceiling: The best score that there can be.
    """

    scores: Mapping[int, Floats]
    winner: int
    params: Mapping[str, Any]
    names: Mapping[str, str]
    untuned: Untuned | None
    ceiling: float = math.inf

    def fair_scores(self) -> Floats:
        """On each fold, the score of the candidate that the other folds would have chosen.

        The winner's own are the best of many. These owe nothing to luck on their fold.
        """
        own, table = self.scores[self.winner], np.array(list(self.scores.values()))
        if own.sum() < table.sum(axis=1).max() - 1e-12 * np.abs(own).sum():  # `refit` chose it
            return own
        elsewhere = table.sum(axis=1, keepdims=True) - table
        is_chosen = np.isclose(elsewhere, elsewhere.max(axis=0), rtol=1e-12, atol=0)
        fair: Floats = (table * is_chosen).sum(axis=0) / is_chosen.sum(axis=0)
        return fair

    def estimate(self) -> Estimate:
        """With lower as better. The noise is that of a mean score, less what all folds share."""
        mean, low, high = _mean_and_interval(-self.fair_scores())
        table = np.unique(np.array(list(self.scores.values())), axis=0)
        best = table[table.mean(axis=1).argsort()[-_LEADERS:]]
        variances = (best[:-1] - best[-1]).var(axis=1, ddof=1) / (2 * table.shape[1])
        noise = math.sqrt(np.median(variances)) if len(variances) else 0.0
        return Estimate(self.winner, mean, (max(low, -self.ceiling), high), noise)

    def gain(self) -> tuple[float, float, float] | None:
        """Over the untuned model, with its 90% interval."""
        if self.untuned is None:
            return None
        return _mean_and_interval(self.fair_scores() - self.untuned.scores)


def ceiling_of(scoring: object) -> float:
    """The best score of the scikit-learn scorer of this name. Any other scorer may have none."""
    if not isinstance(scoring, str) or scoring in _UNBOUNDED:
        return math.inf
    return 0.0 if scoring.startswith("neg_") else 1.0


def _mean_and_interval(scores: Floats) -> tuple[float, float, float]:
    """Folds share training rows, which Nadeau and Bengio's corrected variance allows for."""
    count, mean = len(scores), float(scores.mean())
    error = math.sqrt(scores.var(ddof=1) * (1 / count + 1 / (count - 1)))
    reach = float(stdtrit(count - 1, 0.95)) * error
    return mean, mean - reach, mean + reach
