"""One run of CMA-ES in the unit cube, for `Auto`. Unlike crossover, it ignores rotation.

It follows Hansen, "The CMA Evolution Strategy: A Tutorial", with negative weights. Points come in
mirrored pairs and are reflected at the bounds, and the covariance is kept as its Cholesky factor.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.special import ndtri

from optuna_de.core.arrays import Floats, Indices, Rng
from optuna_de.core.measures import lengths
from optuna_de.core.population import Population

_NARROWEST = 1e-13  # genes have few digits left below this
_WIDEST = 2.0  # the mirror images then blur every slope


class _Rates(NamedTuple):
    weights: Floats  # by rank; the better half sums to 1, and the rest is negative
    c_sigma: float
    damping: float
    c_path: float
    c_one: float
    c_mu: float
    decay: float  # of the old covariance


@lru_cache(maxsize=32)
def _rates(size: int, dim: int) -> _Rates:
    good, bad = np.split(math.log((size + 1) / 2) - np.log(np.arange(1.0, size + 1)), 2)
    mass, bad_mass = (float(half.sum() ** 2 / (half @ half)) for half in (good, bad))
    c_sigma = (mass + 2) / (dim + mass + 5)
    damping = 1 + c_sigma + 2 * max(0.0, math.sqrt((mass - 1) / (dim + 1)) - 1)
    c_path = (4 + mass / dim) / (dim + 4 + 2 * mass / dim)
    c_one = 2 / ((dim + 1.3) ** 2 + mass)
    c_mu = min(1 - c_one, 2 * (mass - 1.75 + 1 / mass) / ((dim + 2) ** 2 + mass))
    against = min(1 + c_one / c_mu, 1 + 2 * bad_mass / (mass + 2), (1 - c_one - c_mu) / dim / c_mu)
    weights = np.concatenate([good / good.sum(), -against * bad / bad.sum()])
    return _Rates(weights, c_sigma, damping, c_path, c_one, c_mu, 1 - c_one - c_mu * weights.sum())


def sample_size(dim: int, evaluations: float) -> int:
    """The even number of points per generation with which a run takes about `evaluations`."""
    return 2 * (max(4 + int(3 * math.log(dim)), int(evaluations / (100 + 10 * dim))) // 2)


def _reflected(points: Floats) -> Floats:
    """The cube's image of points in a space that mirrors it at every wall."""
    genes: Floats = np.abs(points - 2.0 * np.rint(0.5 * points))
    return genes


@dataclass(slots=True)
class Gaussian:
    """The search distribution `mean + sigma * factor @ z`, and its next generation.

    It learns from the steps as drawn. Reflected ones lean inwards, and would shrink it before it
    reaches a minimum on a wall.
    """

    mean: Floats
    sigma: float
    factor: Floats
    path: Floats
    sigma_path: Floats
    age: int
    milestone: Floats  # the median point's penalty and value, when progress was last checked
    z: Floats
    genes: Floats

    @classmethod
    def around(cls, mean: Floats, factor: Floats, size: int, rng: Rng) -> Gaussian:
        still, drawn = np.zeros(len(mean)), _drawn(mean, 1.0, factor, size, rng)
        return cls(mean, 1.0, factor, still, still, 0, np.full(2, np.inf), *drawn)

    def updated(self, sample: Population, rng: Rng) -> Gaussian | None:
        """The distribution after its evaluated `genes`; `None` once it collapses or stagnates."""
        (size, dim), half, order = self.z.shape, len(self.z) // 2, sample.order()
        milestone = self.milestone
        if (self.age + 1) % (50 + 30 * dim // size) == 0:
            milestone = np.array([sample.penalties[order[half]], sample.values[order[half]]])
            if milestone.tolist() >= self.milestone.tolist():
                return None

        weights, c_sigma, damping, c_path, c_one, c_mu, decay = _rates(size, dim)
        z = self._normals(sample.genes).take(order, 0)
        y = z.dot(self.factor.T)
        step = weights[:half].dot(y[:half])
        # Mirrored points cancel, which would pass for a step size that is too large.
        by_row = np.zeros(size)
        by_row[order[:half]] = weights[:half]
        net = by_row[:half] - by_row[half:]
        mass = 1 / float(net.dot(net))

        sigma_path = math.sqrt(c_sigma * (2 - c_sigma) * mass) * weights[:half].dot(z[:half])
        sigma_path += (1 - c_sigma) * self.sigma_path
        expected = math.sqrt(dim) * (1 - 1 / (4 * dim) + 1 / (21 * dim**2))
        length = math.sqrt(sigma_path.dot(sigma_path)) / expected
        sigma = self.sigma * math.exp(min(1.0, c_sigma / damping * (length - 1)))
        path = (1 - c_path) * self.path
        if length < 1.4 + 2 / (dim + 1):
            path += math.sqrt(c_path * (2 - c_path) * mass) * step

        shares = c_mu * weights
        shares[half:] *= dim / ((z[half:] ** 2).sum(axis=1) + 1e-30)
        covariance = (decay * self.factor).dot(self.factor.T)
        covariance += (y.T * shares).dot(y)
        covariance += c_one * path * path[:, None]
        width = sigma * math.sqrt(max(sum(covariance.diagonal().tolist()), 0.0) / dim)
        # The transpose is in row order, as a checkpoint gives it back, so products round alike.
        upper, is_singular = dpotrf(covariance)
        if is_singular or not _NARROWEST < width < _WIDEST:
            return None
        factor, mean = upper.T, self.mean + self.sigma * step
        if np.count_nonzero(sides := np.floor(mean)):  # it turns into its mirror image in the cube
            signs = 1.0 - 2.0 * (sides % 2)
            mean, factor = _reflected(mean), factor * signs * signs[:, None]
            path, sigma_path = signs * path, signs * sigma_path
        drawn = _drawn(mean, sigma, factor, size, rng)
        return Gaussian(mean, sigma, factor, path, sigma_path, self.age + 1, milestone, *drawn)

    def with_margin(self, columns: Indices, levels: Floats) -> Gaussian:
        """Widened so that the genes in `columns`, of `levels` values each, still leave their value.

        Hamano and others, "CMA-ES with Margin": each side keeps a chance of 1 / (2 size dim) or
        more. Unlike theirs, the widening enters the covariance, so that the mean can follow.
        """
        size, dim = self.z.shape
        farthest = -ndtri(0.5 / (size * dim))
        mean, deviations = self.mean[columns], self.sigma * lengths(self.factor[columns])
        cells = np.minimum(np.floor(mean * levels), levels - 1)
        # A value at a wall goes on in its mirror image.
        low = (cells - (cells == 0)) / levels
        high = (cells + 1 + (cells == levels - 1)) / levels
        below, above = np.minimum(np.array([mean - low, high - mean]) / deviations, farthest)
        wider = (high - low) / (below + above)
        stretch, centre = np.ones(dim), self.mean.copy()
        stretch[columns], centre[columns] = wider / deviations, low + below * wider
        factor = self.factor * stretch[:, None]
        genes = _reflected(self.z.dot(self.sigma * factor.T) + centre)
        return replace(self, mean=centre, factor=factor, path=self.path * stretch, genes=genes)

    def _normals(self, genes: Floats) -> Floats:
        """`z`, unless a projection onto equalities has moved the points."""
        if genes.tobytes() == self.genes.tobytes():
            return self.z
        z: Floats = (genes - self.mean) / self.sigma @ dtrtri(self.factor, lower=True)[0].T
        longest = math.sqrt(len(self.mean)) + 3
        z *= longest / np.maximum(lengths(z), longest)[:, None]
        return z


def _drawn(
    mean: Floats, sigma: float, factor: Floats, size: int, rng: Rng
) -> tuple[Floats, Floats]:
    z = rng.standard_normal((size // 2, len(mean)))
    z = np.concatenate([z, -z])
    return z, _reflected(z.dot(sigma * factor.T) + mean)
