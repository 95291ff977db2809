"""A model of noisy values: each setting's true value, and how far a trial strays from it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from optuna_de.core.arrays import Floats, Indices, Mask
from optuna_de.screening.models.fitting import Fit
from optuna_de.screening.models.gp import GaussianProcess
from optuna_de.screening.models.transforms import LogGap

FEWEST_RESULTS = 10  # before a process is fitted
_OFFSETS = (1.0, 4.0, 30.0)  # milder than the surrogate's, as a lucky best value magnifies noise
_FEWEST_LEADERS, _LEADERS_SHARE = 8, 0.25
_GRID = np.linspace(-2.5, 2.5, 11)  # of log deviations, about a first estimate
# The log of the roughness over the noise, as expected of continuous and of discrete parameters. An
# integer or a choice can have an effect of its own, which no neighbour shows.
_SMOOTH, _ROUGH = -3.0, -0.5
_HIDDEN = 1.5  # times the variance of the noise


class Results(NamedTuple):
    """Trials with a value, each in a row of its own.

    Attributes:
        values: With lower as better.
        settings: For each trial, the place of the first one with the same parameters.
        is_extrapolated: Which values are only extrapolated, from a trial that was pruned.
    """

    points: Floats
    values: Floats
    settings: Indices
    is_extrapolated: Mask


class Smoother:
    """A Gaussian process of the `results`, which predicts each setting from all the others.

    Attributes:
        nugget: The deviation of what the process leaves unexplained, in targets.
        counts: For each trial, how many have its setting.
        observed: The mean of their targets.
        predicted: What the process expects of that setting without them.
        variances: Of that prediction, without the nugget.
    """

    def __init__(self, results: Results, process: GaussianProcess[LogGap], outliers: Floats):
        self.results, self.process = results, process
        self.nugget = math.sqrt(process.variance * math.exp(process.fit.scales[-1]))
        self.counts = self.total(np.ones(len(outliers)))
        self.observed = self.total(process.targets) / self.counts

        # Take each setting's own trials out of its posterior, as in leave-one-out validation.
        extra = process.variance * math.exp(process.fit.outlier_noise) * outliers
        weights = 1 / (self.nugget**2 + extra)
        mean, deviation = process.predict(results.points)
        precision = np.maximum(deviation**-2 - self.total(weights), 0.1 / process.variance)
        self.variances: Floats = 1 / precision
        pull = self.total(weights * (process.targets - mean))
        self.predicted: Floats = mean - self.variances * pull

    @classmethod
    def of(
        cls,
        results: Results,
        categorical: Mask,
        fit: Fit | None,
        *,
        refit: bool,
        pending: Floats | None = None,
        least_unit: float = 0.0,
    ) -> Smoother | None:
        """`None` if the values are too few, too much alike, or all extrapolated.

        It has no main effects, whose short waves would follow the noise. A `least_unit` makes a
        process for reading slopes: differences far below that unit count for little.
        """
        count, transform = len(results.values), LogGap.of(results.values, _OFFSETS, least_unit)
        if transform is None or count < FEWEST_RESULTS or not len(categorical):
            return None
        if results.is_extrapolated.all():
            return None
        outliers = np.maximum(transform.outlier_weights(), results.is_extrapolated)
        process = GaussianProcess(
            results.points if pending is None else np.concatenate([results.points, pending]),
            transform,
            categorical,
            fit,
            refit=refit,
            outliers=outliers,
        )
        return cls(results, process, outliers)

    def total(self, numbers: Floats) -> Floats:
        """For each trial, the sum of the `numbers` of all that have its setting."""
        settings = self.results.settings
        return np.bincount(settings, numbers)[settings].astype(float)


class NoiseModel:
    """Shrinks each setting's own mean towards what the other settings predict of it.

    A trial's target is the smooth process, plus its setting's *roughness*, plus *noise*. A repeat
    has the same roughness and new noise. Both are measured among the leading settings, since poor
    ones vary more, and the estimates average over the sizes that so few repeats leave possible.

    Args:
        discrete: Which parameters are integers or choices.

    Attributes:
        noise: Its deviation, in targets.
        roughness: Likewise.
        means: The true value of each trial's setting, in targets.
        deviations: How uncertain that is.
        own_weights: The weight in that value of the setting's own trials.
        follows: How far the value moves with the process, as opposed to its own roughness.
    """

    def __init__(self, smoother: Smoother, discrete: Mask) -> None:
        self.smoother, self.process = smoother, smoother.process
        self._leaders, misses = _leaders(smoother), smoother.observed - smoother.predicted
        # What the leaders share is no noise. A pruner lets the lucky finish, and stops the unlucky.
        offset = misses[self._leaders].mean()
        expected = _SMOOTH + (_ROUGH - _SMOOTH) * discrete.mean()
        noise, roughness, weights = _posterior(smoother, self._leaders, misses - offset, expected)

        prior, error = smoother.variances + roughness, noise / smoother.counts
        own = prior / (prior + error)
        means = smoother.predicted + own * misses
        self.means: Floats = weights @ means
        # As far as predictions rest on pruned trials, they may be off by all of that offset.
        bias = smoother.results.is_extrapolated.mean() * ((1 - own) * offset) ** 2
        self.deviations: Floats = np.sqrt(
            weights @ (own * error + bias + (means - self.means) ** 2)
        )
        self.noise = math.exp(weights @ np.log(noise[:, 0]) / 2)
        self.roughness = math.exp(weights @ np.log(roughness[:, 0]) / 2)
        self.own_weights: Floats = weights @ own
        self.follows: Floats = weights @ (error / (roughness + error))

    def hides_differences(self) -> bool:
        """Whether a leader's own trial says hardly more of it than the other settings do."""
        unknown = np.median(self.smoother.variances[self._leaders]) + self.roughness**2
        return bool(unknown < _HIDDEN * self.noise**2)


def _leaders(smoother: Smoother) -> Indices:
    """The first trials of the settings that are best, as predicted or as observed."""
    results = smoother.results
    firsts = np.unique(results.settings[~results.is_extrapolated])
    count = max(_FEWEST_LEADERS, int(_LEADERS_SHARE * len(firsts)))
    by_prediction = firsts[smoother.predicted[firsts].argsort(kind="stable")[:count]]
    by_value = firsts[smoother.observed[firsts].argsort(kind="stable")[: count // 2]]
    return np.union1d(by_prediction, by_value)


def _posterior(
    smoother: Smoother, leaders: Indices, misses: Floats, expected: float
) -> tuple[Floats, Floats, Floats]:
    """A column of variances of the noise, one of the roughness, and each row's probability.

    Args:
        misses: How far each setting's mean is from its prediction.
        expected: The log of the roughness over the noise, before any value is seen.
    """
    squares = smoother.total((smoother.process.targets - smoother.observed) ** 2)
    squares[squares < 1e-28] = 0.0  # of equal values, whose mean is rounded
    repeated = leaders if squares[leaders].any() else np.unique(smoother.results.settings)
    scatter = squares[repeated].sum()
    repeats = (smoother.counts[repeated] - 1).sum() if scatter else 0.0

    # The grids reach from what the repeats show to what the process leaves unexplained.
    nugget = math.log(smoother.nugget)
    measured = math.log(scatter / repeats) / 2 if repeats else nugget
    logs = np.union1d(measured + _GRID, nugget + _GRID)
    log_noise, log_roughness = (axis.reshape(-1, 1) for axis in np.meshgrid(logs, logs))
    cells = np.outer(np.gradient(logs), np.gradient(logs)).ravel()
    noise, roughness = np.exp(2 * log_noise), np.exp(2 * log_roughness)

    spread = smoother.variances[leaders] + roughness + noise / smoother.counts[leaders]
    log_density = -(np.log(spread) + misses[leaders] ** 2 / spread).sum(axis=1, keepdims=True) / 2
    log_density -= repeats * log_noise + scatter / (2 * noise)
    # Student's prior, whose tails give way to the measurements.
    log_density -= 2 * np.log1p((log_roughness - log_noise - expected) ** 2 / 3)
    weights = cells * np.exp(log_density - log_density.max()).ravel()
    likely = weights > 1e-4 * weights.max()
    return noise[likely], roughness[likely], weights[likely] / weights[likely].sum()
