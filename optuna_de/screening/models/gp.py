"""The one Gaussian process, from genes to a transformed outcome."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np
from scipy.linalg import blas

from optuna_de.core.arrays import Floats, Indices, Mask
from optuna_de.screening.models.fitting import (
    Fit,
    inverse_factor,
    matern,
    refitted,
    unfitted_vector,
)
from optuna_de.screening.models.transforms import InputTransform, OutcomeTransform

_MOST_COLUMNS = 128

Transform = TypeVar("Transform", bound=OutcomeTransform)


class Trend(NamedTuple):
    """What is expected at some points before any is known, in deviations of the process.

    Attributes:
        mean: The prior mean at each point.
        basis: A column for each function of which a standard normal multiple is added.
    """

    mean: Floats
    basis: Floats


PriorMean: TypeAlias = Callable[[Floats], Trend]


def flat(points: Floats) -> Trend:
    return Trend(np.zeros(len(points)), points[:, :0])


class GaussianProcess(Generic[Transform]):
    """A Matérn 5/2 process with a length scale per parameter, and a constant added to its trend.

    Args:
        points: The known points, and then any pending ones, with NaN for inactive parameters. The
            pending ones are taken to turn out as predicted, which leaves less to gain near them.
        transform: Holds the known points' targets.
        categorical: The parameters whose genes are labels.
        fit: The last fit of the hyperparameters, or `None` for those of their prior.
        refit: Whether to improve on `fit`.
        outliers: Each known point's share of the extra noise.
        prior: Gives the trend at any points.

    Attributes:
        transform: With its likeliest candidate chosen.
        targets: Those of that candidate.
        fit: The hyperparameters in use.
        variance: The prior variance of the process.
        means: The posterior mean at each of the `points`.
        log_evidence: The log of the marginal likelihood, up to a constant.
    """

    def __init__(
        self,
        points: Floats,
        transform: Transform,
        categorical: Mask,
        fit: Fit | None = None,
        *,
        refit: bool = False,
        outliers: Floats | None = None,
        prior: PriorMean = flat,
    ) -> None:
        count = len(transform.targets)
        outliers = np.zeros(count) if outliers is None else outliers
        self.transform, self._prior = transform, prior
        self._columns = _informative_columns(points[:count], transform.targets[:, 0])
        known, trend = points[:count, self._columns], prior(points)
        self._inputs = inputs = InputTransform(known, categorical[self._columns])

        def condition(vector: Floats) -> None:
            self._stretch = np.exp(-vector[inputs.parameter_of])
            noise = np.full(len(points), math.exp(vector[-2]))
            noise[:count] += math.exp(vector[-1]) * outliers
            self._condition(self.scaled(points), trend, noise)

        vector = (
            np.append(fit.scales, fit.outlier_noise)
            if fit
            else unfitted_vector(points[:count], categorical)
        )
        entries = np.append(self._columns, [-2, -1])
        condition(vector[entries])
        if refit:
            data = inputs(known), inputs.parameter_of, self.targets, outliers, trend.basis[:count]
            vector[entries] = refitted(vector[entries], known, *data)
            condition(vector[entries])
        self.fit = Fit(vector[:-1], float(vector[-1]))

    def _condition(self, scaled: Floats, trend: Trend, noise: Floats) -> None:
        """Finds the posterior, with the constant, the variance and the transform at their best."""
        candidates = self.transform.targets
        self._scaled, self._basis, count = scaled, trend.basis, len(candidates)
        kernel = matern(scaled, scaled) + trend.basis @ trend.basis.T
        self._factor = inverse_factor(kernel.copy(), noise)
        factor = self._factor[:count, :count]
        ones = factor.sum(axis=1)
        whitened = factor @ np.column_stack([trend.mean[:count], candidates])
        levels = ones @ whitened / (ones @ ones)
        whitened -= np.outer(ones, levels)
        expected, whitened = whitened[:, 0], whitened[:, 1:]
        # The likeliest deviation s of the process solves n s² + agreement s - misfit = 0.
        misfits, agreements = (whitened * whitened).sum(axis=0), expected @ whitened
        deviations = (np.sqrt(agreements**2 + 4 * count * misfits) - agreements) / (2 * count)
        likelihoods = (
            self.transform.log_jacobians
            - count * np.log(deviations)
            + agreements / (2 * deviations)
        )
        chosen = int(likelihoods.argmax())

        self.transform = replace(self.transform, chosen=chosen)
        self.targets: Floats = candidates[:, chosen]
        self.log_evidence = float(likelihoods[chosen] + np.log(factor.diagonal()).sum())
        self._deviation = float(deviations[chosen])
        self.variance = self._deviation**2
        self._level = float(levels[1 + chosen] - self._deviation * levels[0])
        self._weights = (whitened[:, chosen] - self._deviation * expected) @ factor
        self.means = self._mean(kernel, trend)

    def coordinates(self, points: Floats) -> Floats:
        """The `points` after the input transform."""
        return self._inputs(points[:, self._columns])

    def scaled(self, points: Floats) -> Floats:
        """Their coordinates in units of the length scales."""
        return self.coordinates(points) * self._stretch

    def _kernel(self, points: Floats, trend: Trend) -> Floats:
        kernel = matern(self.scaled(points), self._scaled)
        if self._basis.shape[1]:
            kernel += trend.basis @ self._basis.T
        return kernel

    def _mean(self, kernel: Floats, trend: Trend) -> Floats:
        learnt: Floats = kernel[:, : len(self._weights)] @ self._weights
        return self._level + self._deviation * trend.mean + learnt

    def mean(self, points: Floats) -> Floats:
        """The posterior mean of each point's target."""
        trend = self._prior(points)
        return self._mean(self._kernel(points, trend), trend)

    def predict(self, points: Floats) -> tuple[Floats, Floats]:
        """The posterior mean and standard deviation of each point's target, without noise."""
        trend = self._prior(points)
        kernel = self._kernel(points, trend)
        mean, prior = self._mean(kernel, trend), 1.0 + (trend.basis * trend.basis).sum(axis=1)
        whitened = blas.dtrmm(1.0, self._factor, kernel.T, lower=True, overwrite_b=True)
        unexplained = np.maximum(prior - np.einsum("ij,ij->j", whitened, whitened), 1e-12)
        return mean, np.sqrt(self.variance * unexplained)

    def covariance(self, points: Floats, count: int) -> Floats:
        """The posterior covariance of the first `count` of the `points`, in rows, with all."""
        trend, scaled = self._prior(points), self.scaled(points)
        whitened = self._factor @ self._kernel(points, trend).T
        prior = matern(scaled[:count], scaled) + trend.basis[:count] @ trend.basis.T
        return self.variance * (prior - whitened[:, :count].T @ whitened)


def _informative_columns(points: Floats, targets: Floats) -> Indices:
    """All columns, or of a wide space those that correlate most with the targets."""
    if points.shape[1] <= _MOST_COLUMNS:
        return np.arange(points.shape[1])
    filled = np.nan_to_num(points, nan=0.5)
    filled -= filled.mean(axis=0)
    strength = np.abs(targets @ filled) / (np.linalg.norm(filled, axis=0) + 1e-12)
    return np.sort(strength.argsort(kind="stable")[-_MOST_COLUMNS:])
