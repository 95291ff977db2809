"""The Matérn 5/2 kernel, and the fit of its length scales and the noise to some targets.

The optimizer's vector holds logs: a length per parameter, the noise, and the outliers' extra noise.
Noise is a share of the process's variance.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError, lapack
from scipy.optimize import minimize

from optuna_de.core.arrays import Floats, Indices, Mask

ROOT_5 = math.sqrt(5.0)
_LENGTH_LIMITS = (-4.0, 6.0)
_NOISE_LIMITS = [(-14.0, 1.0), (-14.0, 3.0)]
_FIT_STEPS = 6  # few will do, as each fit starts from the last

_PRIOR_LENGTH, _FRESH_LENGTH = 0.85, 0.3  # per √(active parameters), as distances grow with that
_UNFITTED_LENGTH, _UNFITTED_NOISE = 0.7, -4.0
_CHOICE_LENGTH = 1.5  # times that of a number
_PRIOR_NOISE, _FRESH_NOISE = -6.0, -8.0
_PRIOR_OUTLIER_NOISE = -4.0
# Prior variances: of the lengths' mean, of each length about that mean, and of the two noises.
_MEAN_VARIANCE, _LENGTH_VARIANCE, _NOISE_VARIANCE = 0.5, 1.0, 9.0
_DEGREES = 4  # of Student's t, whose heavy tails let a few parameters matter far more than the rest


@dataclass(slots=True)
class Fit:
    """The fitted part of a model.

    Attributes:
        scales: The log length of each parameter, and then the log noise.
        outlier_noise: The log of the extra noise of the worst value.
        number: The evaluation for which it was made.
    """

    scales: Floats
    outlier_noise: float = _PRIOR_OUTLIER_NOISE
    number: int = -1


def squared_distances(a: Floats, b: Floats) -> Floats:
    squares = (-2.0 * a) @ b.T
    squares += (a * a).sum(axis=1)[:, None]
    squares += (b * b).sum(axis=1)
    return np.abs(squares, out=squares)


def matern(a: Floats, b: Floats) -> Floats:
    """(1 + r + r² / 3) exp(-r), where r is √5 times the distance."""
    r = np.sqrt(squared_distances(a * ROOT_5, b * ROOT_5))
    kernel = r * (1.0 / 3.0)
    kernel += 1.0
    kernel *= r
    kernel += 1.0
    kernel *= np.exp(np.negative(r, out=r), out=r)
    return kernel


def inverse_factor(kernel: Floats, noise: Floats) -> Floats:
    """The inverse Cholesky factor of `kernel`, which is overwritten, plus a diagonal `noise`."""
    kernel.flat[:: len(kernel) + 1] += noise
    factor, failure = lapack.dpotrf(kernel.T, lower=True, overwrite_a=True)
    if failure:
        raise LinAlgError("The kernel matrix is not positive definite.")
    inverse: Floats = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    return inverse


def prior_vector(genes: Floats, length: float = _PRIOR_LENGTH) -> Floats:
    """The likeliest vector before the targets of the `genes` are seen."""
    active = max(1.0, np.count_nonzero(~np.isnan(genes)) / len(genes))
    lengths = np.full(genes.shape[1], math.log(length * math.sqrt(active)))
    return np.append(lengths, [_PRIOR_NOISE, _PRIOR_OUTLIER_NOISE])


def unfitted_vector(genes: Floats, categorical: Mask) -> Floats:
    """For a model without a fit, whose trials do better to vary numbers than to try each choice."""
    vector = prior_vector(genes, _UNFITTED_LENGTH)
    vector[-2] = _UNFITTED_NOISE
    vector[:-2] += math.log(_CHOICE_LENGTH) * categorical
    return vector


def negative_log_likelihood(
    vector: Floats,
    points: Floats,
    parameter_of: Indices,
    targets: Floats,
    outliers: Floats,
    trend_kernel: Floats,
) -> tuple[float, Floats]:
    """Its value and its gradient, at the best mean and variance."""
    z = points * (ROOT_5 * np.exp(-vector[parameter_of]))
    r = np.sqrt(squared_distances(z, z))
    decay, noise, extra = np.exp(-r), math.exp(vector[-2]), math.exp(vector[-1]) * outliers
    slope = (1.0 + r) * decay
    factor = inverse_factor(slope + r * r * decay / 3.0 + trend_kernel, noise + extra)
    inverse = factor.T @ factor
    ones = inverse.sum(axis=1)
    residuals = targets - ones @ targets / ones.sum()
    weights = inverse @ residuals
    variance = float(residuals @ weights) / len(z)
    value = len(z) * math.log(variance) / 2 - np.log(factor.diagonal()).sum()

    inverse -= np.outer(weights, weights / variance)
    slope *= inverse
    by_coordinate = ((z * z).T @ slope.sum(axis=1) - (z * (slope @ z)).sum(axis=0)) / 3.0
    gradient = np.bincount(parameter_of, by_coordinate, len(vector)).astype(float, copy=False)
    gradient[-2:] = noise * inverse.trace() / 2, extra @ inverse.diagonal() / 2
    return float(value), gradient


def negative_log_prior(offsets: Floats) -> tuple[float, Floats]:
    """Its value and its gradient, for a vector that is `offsets` away from `prior_vector`."""
    count, noises = len(offsets) - 2, offsets[-2:]
    mean = offsets[:-2].sum() / count
    spread, width = offsets[:-2] - mean, _DEGREES * _LENGTH_VARIANCE
    value = (_DEGREES + 1) * np.log1p(spread * spread / width).sum()
    value += mean * mean / _MEAN_VARIANCE + noises @ noises / _NOISE_VARIANCE
    gradient = (_DEGREES + 1) * spread / (width + spread * spread)
    gradient += (mean / _MEAN_VARIANCE - gradient.sum()) / count
    return float(value) / 2, np.concatenate([gradient, noises / _NOISE_VARIANCE])


def refitted(
    last: Floats,
    genes: Floats,
    points: Floats,
    parameter_of: Indices,
    targets: Floats,
    outliers: Floats,
    basis: Floats,
) -> Floats:
    """A better vector than the `last`, for `genes` whose coordinates are these `points`.

    It takes a few steps from `last`, and as many from short lengths and little noise, which gets
    out of a fit that calls everything noise.
    """
    prior, fresh = prior_vector(genes), prior_vector(genes, _FRESH_LENGTH)
    fresh[-2:] = _FRESH_NOISE
    data = points, parameter_of, targets, outliers, basis @ basis.T

    def loss(vector: Floats) -> tuple[float, Floats]:
        value, gradient = negative_log_likelihood(vector, *data)
        prior_value, prior_gradient = negative_log_prior(vector - prior)
        return value + prior_value, gradient + prior_gradient

    bounds = [_LENGTH_LIMITS] * genes.shape[1] + _NOISE_LIMITS
    options = {"maxiter": _FIT_STEPS, "maxfun": _FIT_STEPS + 2, "ftol": 1e-4}
    fits = [
        minimize(loss, start, method="L-BFGS-B", jac=True, bounds=bounds, options=options)
        for start in (last, fresh)
    ]
    best: Floats = min(fits, key=lambda fit: fit.fun).x.round(3)
    return best
