"""The Matérn 5/2 kernel, on coordinates in units of their length scales."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import LinAlgError, lapack

from optuna_de.core.arrays import Floats

ROOT_5 = math.sqrt(5.0)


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
    """The inverse of the Cholesky factor of `kernel` plus `noise` on its diagonal."""
    kernel.flat[:: len(kernel) + 1] += noise
    factor, failure = lapack.dpotrf(kernel.T, lower=True, overwrite_a=True)
    if failure:
        raise LinAlgError("The kernel matrix is not positive definite.")
    inverse: Floats = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    return inverse
