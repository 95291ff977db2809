"""What earlier studies say of the values, as the prior of the value model.

Each *base model* predicts a score for any point, with lower as better. Their weighted mean is the
prior mean of the Gaussian process, and each is one of its basis functions too, so that the values
can overrule it. The weights are by rank agreement, as in Feurer and others' "Practical Transfer
Learning for Bayesian Optimization".
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from optuna_de.core.arrays import Floats, Mask
from optuna_de.screening.models.gp import GaussianProcess, Trend
from optuna_de.screening.models.transforms import OutcomeTransform

BaseModel: TypeAlias = Callable[[Floats], Floats]
Belief: TypeAlias = Callable[[Floats], Floats]
"""Gives a column of scores for each base model."""

_FIRST_WEIGHT, _FIRST_TRIALS = 0.3, 4  # a base model starts as if so many trials had agreed so well
# The prior mean's slope per unit of score, and the standard deviations of that slope and of each
# base model's own. All are in deviations of the process.
_PULL, _COMMON_DOUBT, _OWN_DOUBT = 0.7, 0.6, 0.7


def source_model(genes: Floats, categorical: Mask, scores: Floats, is_rough: Mask) -> BaseModel:
    """A model of an earlier study's `scores`, in which the rows that are rough may count less."""
    fit, targets, outliers = None, OutcomeTransform.identity(scores), is_rough.astype(float)
    for _ in range(2):  # a refit takes only a few steps
        model = GaussianProcess(genes, targets, categorical, fit, refit=True, outliers=outliers)
        fit = model.fit
    return model.mean


def weights(scores: Floats, values: Floats) -> Floats:
    """How well each column of `scores` orders the `values`: a shrunk Kendall tau, from 0 to 1."""
    first, second = np.nonzero(values[:, None] < values)
    agreement = np.sign(scores[second] - scores[first]).sum(axis=0) / max(len(first), 1)
    count = max(len(values) - 1, 0)
    shrunk: Floats = (count * agreement + _FIRST_TRIALS * _FIRST_WEIGHT) / (count + _FIRST_TRIALS)
    return shrunk.clip(min=0.0)


class WeightedBelief:
    """A belief whose base models are weighed by the `values` of the first `known` genes."""

    def __init__(self, belief: Belief, known: Floats, values: Floats) -> None:
        self._belief, self._known, self._scores = belief, known, belief(known)
        own = weights(self._scores[: len(values)], values) + 1e-9
        self._shares, self._pull = own / own.sum(), _PULL * min(own.max() / _FIRST_WEIGHT, 1.0)

    def __call__(self, genes: Floats) -> Trend:
        scores = self._scores if genes is self._known else self._belief(genes)
        common = scores @ self._shares
        own = (scores - common[:, None]) * (_OWN_DOUBT * np.sqrt(self._shares))
        return Trend(self._pull * common, np.column_stack([_COMMON_DOUBT * common, own]))
