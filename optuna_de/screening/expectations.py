"""What is expected of a tuning task before its own values say otherwise."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from optuna_de.core.arrays import Floats, Mask, fill_nan
from optuna_de.screening.belief import Belief, WeightedBelief
from optuna_de.screening.models.gp import PriorMean, Trend, flat

_LINEAR_WEIGHT = 0.5  # against 1 for a log range; a size or a share is often best at one end
_FADED = 28  # observations, by which the study's own values decide alone
_EDGE_MEAN = 1.4  # deviations of the process
_DEVIATION_DECAY = 0.7  # of the predicted deviation, per unit of nearness
# The deviations of a main effect's first harmonics, as of a Matérn 5/2 process of length 0.3.
_HARMONICS = np.array([0.77, 0.45, 0.24, 0.14])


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


def main_effects(numbers: Floats) -> Floats:
    """A Fourier basis for a sum of smooth curves, one of each of the columns of `numbers`.

    Much of a parameter's effect is the same whatever the others are, as in Duvenaud, Nickisch and
    Rasmussen's "Additive Gaussian Processes". So a trial also informs on distant points that share
    a value with it. The period is twice the range, which leaves its two ends unrelated.
    """
    phases = np.exp(1j * math.pi * fill_nan(numbers, 0.0))
    phases[np.isnan(numbers)] = 0.0  # an inactive parameter has no effect
    waves = np.repeat(phases[:, :, None], len(_HARMONICS), axis=2).cumprod(axis=2)
    waves *= _HARMONICS / math.sqrt(max(1, numbers.shape[1]))
    return waves.reshape(len(numbers), numbers.shape[1] * len(_HARMONICS)).view(float)


@dataclass(frozen=True)
class Expectations:
    """The parts of the value model's prior.

    Attributes:
        belief: What earlier studies expect of a point.
        edges: What is expected of the ends of the ranges, while that still counts.
        has_main_effects: Whether each number has one.
    """

    belief: Belief | None = None
    edges: Edges | None = None
    has_main_effects: bool = True

    def prior_mean(self, points: Floats, values: Floats, categorical: Mask) -> PriorMean:
        """For a model of these `points`, the first of which have these `values`."""
        believed = WeightedBelief(self.belief, points, values) if self.belief else flat

        def trend(points: Floats) -> Trend:
            mean, basis = believed(points)
            if self.edges:
                mean = mean + _EDGE_MEAN * self.edges.nearness(points)
            if self.has_main_effects:
                basis = np.concatenate([basis, main_effects(points[:, ~categorical])], axis=1)
            return Trend(mean, basis)

        return trend
