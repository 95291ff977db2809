"""What is expected of a tuning task before its own values say otherwise."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from optuna_de.core.arrays import Floats, Mask
from optuna_de.screening.models.gp import PriorMean, Trend, flat

_LINEAR_WEIGHT = 0.3  # against 1 for a log range; a size or a share is often best at one end
_FADED = 28  # observations, by which the study's own values decide alone
_EDGE_MEAN = 1.4  # deviations of the process
_DEVIATION_DECAY = 0.7  # of the predicted deviation, per unit of nearness
_BOWL = 0.5  # the weight of the quadratic trend
_ROWS_FOR_BOWL = 20  # with fewer, a good first step to a bound is mistaken for the trend


@dataclass(frozen=True)
class Edges:
    """People set a range so that both of its ends are too far, above all on a log scale.

    A Gaussian process is least sure at the edges of its space, and would spend its first trials
    there. So the edges are expected to be worse, and their uncertainty counts for less.

    Attributes:
        weights: Of each parameter's edges.
    """

    weights: Floats

    @classmethod
    def after(cls, count: int, is_log: Mask, categorical: Mask) -> Self | None:
        """The prior that is left after `count` observations, if any."""
        if count >= _FADED or categorical.all():
            return None
        weights = np.where(is_log, 1.0, _LINEAR_WEIGHT) * ~categorical
        return cls(weights * (1 - count / _FADED) / math.sqrt(np.count_nonzero(~categorical)))

    def nearness(self, points: Floats) -> Floats:
        """Next to 0 in the middle half of each range, and rising steeply towards its ends."""
        squares = (2 * points - 1) ** 2
        squares[np.isnan(squares)] = 0.0
        return (squares * squares) @ self.weights

    def discounts(self, points: Floats) -> Floats:
        """The factor by which each point's predicted deviation counts."""
        return np.exp(-_DEVIATION_DECAY * self.nearness(points))


def prior_mean(
    categorical: Mask, count: int, belief: PriorMean = flat, edges: Edges | None = None
) -> PriorMean:
    """What is expected of the values of a model that has `count` of them.

    Many parameters that each matter a little share a quadratic trend about the centre, where the
    kernel alone would take each for a slope towards a bound.
    """

    def trend(points: Floats) -> Trend:
        mean, basis = belief(points)
        if edges:
            mean = mean + _EDGE_MEAN * edges.nearness(points)
        if count >= _ROWS_FOR_BOWL:
            squares = 12.0 * (points[:, ~categorical] - 0.5) ** 2 - 1.0  # 0 on average
            squares[np.isnan(squares)] = 0.0
            bowl = _BOWL * (squares.sum(axis=1) / max(1, squares.shape[1]))
            basis = np.concatenate([basis, bowl[:, None]], axis=1)
        return Trend(mean, basis)

    return trend
