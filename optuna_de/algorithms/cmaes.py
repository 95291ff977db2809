"""One run of CMA-ES in the unit cube, for `Auto`. Unlike crossover, it ignores rotation.

It follows Hansen, "The CMA Evolution Strategy: A Tutorial", with negative weights. Points come in
mirrored pairs, and the covariance is kept as its Cholesky factor.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from optuna_de.core.arrays import Floats, Rng
from optuna_de.core.population import Population

_NARROWEST = 1e-13  # genes have few digits left below this


class _Rates(NamedTuple):
    weights: Floats  # by rank; the better half sums to 1, and the rest is negative
    c_sigma: float
    damping: float
    c_path: float
    c_one: float
    c_mu: float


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
    return _Rates(weights, c_sigma, damping, c_path, c_one, c_mu)


def sample_size(dim: int, evaluations: float) -> int:
    """The even number of points per generation with which a run takes about `evaluations`."""
    return 2 * (max(4 + int(3 * math.log(dim)), int(evaluations / (100 + 10 * dim))) // 2)


@dataclass(slots=True)
class Gaussian:
    """The search distribution: `mean + sigma * factor @ z`, for a standard normal z."""

    size: int
    mean: Floats
    sigma: float
    factor: Floats
    path: Floats
    sigma_path: Floats
    age: int
    milestone: Floats  # the median point's penalty and value, when progress was last checked

    @classmethod
    def around(cls, mean: Floats, factor: Floats, size: int) -> Gaussian:
        still = np.zeros(len(mean))
        return cls(size, mean, 1.0, factor, still, still, 0, np.full(2, np.inf))

    def sample(self, rng: Rng) -> Floats:
        """A generation, reflected into the cube at its walls."""
        steps = rng.standard_normal((self.size // 2, len(self.mean))) @ (self.sigma * self.factor.T)
        genes = np.abs(np.concatenate([steps, -steps]) + self.mean)
        return np.maximum(np.minimum(genes, 2.0 - genes), 0.0)

    def updated(self, sample: Population) -> Gaussian | None:
        """The distribution after its evaluated `sample`; `None` once it collapses or stagnates."""
        dim, half, order = len(self.mean), self.size // 2, sample.order()
        milestone = self.milestone
        if (self.age + 1) % (50 + 30 * dim // self.size) == 0:
            milestone = np.array([sample.penalties[order[half]], sample.values[order[half]]])
            if milestone.tolist() >= self.milestone.tolist():
                return None

        weights, c_sigma, damping, c_path, c_one, c_mu = _rates(self.size, dim)
        y = (sample.genes.take(order, 0) - self.mean) / self.sigma
        z = y @ dtrtri(self.factor, lower=True)[0].T
        squares = np.einsum("ij,ij->i", z, z) + 1e-30
        # A bound or a constraint can move a point far from where it was drawn.
        trust = np.minimum((math.sqrt(dim) + 3) ** 2 / squares[:half], 1.0)
        pulls = weights[:half] * np.sqrt(trust)
        step = pulls @ y[:half]
        # Mirrored points cancel, which would pass for a step size that is too large.
        by_row = np.zeros(self.size)
        by_row[order[:half]] = weights[:half]
        net = by_row[:half] - by_row[half:]
        mass = 1 / float(net @ net)

        sigma_path = math.sqrt(c_sigma * (2 - c_sigma) * mass) * (pulls @ z[:half])
        sigma_path += (1 - c_sigma) * self.sigma_path
        length = math.sqrt(sigma_path @ sigma_path / dim) / (1 - 1 / (4 * dim) + 1 / (21 * dim**2))
        sigma = self.sigma * math.exp(min(1.0, c_sigma / damping * (length - 1)))
        path = (1 - c_path) * self.path
        if length < 1.4 + 2 / (dim + 1):
            path += math.sqrt(c_path * (2 - c_path) * mass) * step

        shares = c_mu * weights * np.concatenate([trust, dim / squares[half:]])
        covariance = (1 - c_one - c_mu * weights.sum()) * (self.factor @ self.factor.T)
        covariance += c_one * path * path[:, None] + (y.T * shares) @ y
        factor, is_singular = dpotrf(covariance, lower=True)
        if is_singular or not _NARROWEST < sigma * math.sqrt(covariance.trace() / dim) < 10:
            return None
        mean = self.mean + self.sigma * step
        # In row order, as a checkpoint gives it back, so that products round alike.
        factor = np.ascontiguousarray(factor)
        return Gaussian(self.size, mean, sigma, factor, path, sigma_path, self.age + 1, milestone)
