"""Fits the kernel by its marginal likelihood, under normal priors.

The *scales* are the log of each length, followed by the log of the noise's share of the variance.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from optuna_de.core.arrays import Floats, Indices, Mask
from optuna_de.screening.features import Features
from optuna_de.screening.kernel import ROOT_5, inverse_factor, squared_distances

_LENGTH_LIMITS, _NOISE_LIMITS = (-4.0, 6.0), (-14.0, 1.0)
_FIT_STEPS = 10  # few will do, as each fit starts from the last
_ROWS_TO_ROTATE = 4  # per numeric parameter, before their correlations are worth trying


@dataclass(slots=True)
class Fit:
    """The scales for all parameters, and whether they apply to rotated features."""

    scales: Floats
    rotated: bool


def prior_scales(dim: int) -> Floats:
    """The likeliest scales before any data. Distances grow as √dim, and so do the lengths."""
    return np.append(np.full(dim, math.log(0.3 * math.sqrt(dim))), -6.0)


def fit_loss(
    scales: Floats, points: Floats, owners: Indices, targets: Floats
) -> tuple[float, Floats]:
    """The negative log posterior of `scales` and its gradient, at the best mean and variance."""
    z = points * (ROOT_5 * np.exp(-scales[owners]))
    r = np.sqrt(squared_distances(z, z))
    decay, noise = np.exp(-r), math.exp(scales[-1])
    slope = (1.0 + r) * decay
    factor = inverse_factor(slope + r * r * decay / 3.0, noise)
    inverse = factor.T @ factor
    ones = inverse.sum(axis=1)
    residuals = targets - ones @ targets / ones.sum()
    weights = inverse @ residuals
    variance = float(residuals @ weights) / len(z)
    value = len(z) * math.log(variance) / 2 - np.log(factor.diagonal()).sum()

    inverse -= np.outer(weights, weights / variance)
    slope *= inverse
    by_coordinate = ((z * z).T @ slope.sum(axis=1) - (z * (slope @ z)).sum(axis=0)) / 3.0
    gradient = np.append(
        np.bincount(owners, by_coordinate, len(scales) - 1), noise * inverse.trace() / 2
    )
    # Normal priors: deviation 1 for each log length, and 3 for the log noise.
    offsets = scales - prior_scales(len(scales) - 1)
    pull = np.append(offsets[:-1], offsets[-1] / 9.0)
    return float(value + offsets @ pull / 2), gradient + pull


def fit_scales(
    points: Floats, owners: Indices, targets: Floats, start: Floats
) -> tuple[float, Floats]:
    """The loss and the scales after a few steps from `start` towards the most probable ones."""
    fitted = minimize(
        fit_loss,
        start,
        (points, owners, targets),
        method="L-BFGS-B",
        jac=True,
        bounds=[_LENGTH_LIMITS] * (len(start) - 1) + [_NOISE_LIMITS],
        options={"maxiter": _FIT_STEPS, "maxfun": _FIT_STEPS + 2, "ftol": 1e-4},
    )
    return float(fitted.fun), fitted.x


def refitted(last: Fit, genes: Floats, categorical: Mask, targets: Floats) -> Fit:
    """The better of an upright and a rotated fit; the one like `last` starts from it."""
    can_rotate = 1 < np.count_nonzero(~categorical) <= len(genes) / _ROWS_TO_ROTATE
    afresh = np.append(prior_scales(len(categorical))[:-1], last.scales[-1])
    fits = []
    for rotated in (False, True) if can_rotate else (False,):
        features = Features(genes, categorical, rotated)
        start = last.scales if rotated == last.rotated else afresh
        loss, scales = fit_scales(features(genes), features.owners, targets, start)
        fits.append((loss, Fit(scales.round(3), rotated)))
    return min(fits, key=lambda pair: pair[0])[1]
