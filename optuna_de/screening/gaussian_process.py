"""The posterior of a Gaussian process with a constant mean."""

from __future__ import annotations

import numpy as np
from scipy.linalg import blas

from optuna_de.core.arrays import Floats
from optuna_de.screening.kernel import inverse_factor, matern


class GaussianProcess:
    """The posterior given `targets` at `points`, whose coordinates are in units of their lengths.

    `pending` points are taken to turn out as predicted, which leaves less to gain near them.
    Far from all points the mean is that of the process, which discounts the cluster of good ones.
    If `hopeful` it is 0, the targets' plain mean, and so unexplored corners look better.

    Attributes:
        best: The lowest mean at any point, known or pending.
    """

    def __init__(
        self, points: Floats, targets: Floats, noise: float, pending: Floats, hopeful: bool
    ) -> None:
        self._points = np.concatenate([points, pending])
        kernel = matern(self._points, self._points)
        self._factor = inverse_factor(kernel.copy(), noise)
        factor = self._factor[: len(points), : len(points)]
        ones, whitened = factor.sum(axis=1), factor @ targets
        self._mean = 0.0 if hopeful else float(ones @ whitened / (ones @ ones))
        whitened -= self._mean * ones
        self._variance = float(whitened @ whitened) / len(points)
        self._weights = whitened @ factor
        self.best = self._mean + float((kernel[:, : len(points)] @ self._weights).min())

    def predict(self, points: Floats) -> tuple[Floats, Floats]:
        """The mean and the standard deviation at each point."""
        kernel = matern(points, self._points)
        mean = self._mean + kernel[:, : len(self._weights)] @ self._weights
        reach = blas.dtrmm(1.0, self._factor, kernel.T, lower=True, overwrite_b=True)
        unexplained = np.maximum(1.0 - np.einsum("ij,ij->j", reach, reach), 1e-12)
        return mean, np.sqrt(self._variance * unexplained)
