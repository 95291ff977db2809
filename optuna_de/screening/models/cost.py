"""The cost model: what an evaluation will take, in logs."""

from __future__ import annotations

import math

import numpy as np

from optuna_de.core.arrays import Floats, Mask
from optuna_de.screening.models.fitting import inverse_factor, matern
from optuna_de.screening.models.transforms import InputTransform

FEWEST_COSTS = 3
_OVERHEAD = 0.03  # of the mean cost, so that no evaluation looks free
_TREND, _NOISE = 2.0, 0.05  # variances, as shares of the Matérn kernel's


class CostModel:
    """A Gaussian process with a linear trend, since sizes and counts multiply a cost.

    Args:
        genes: The evaluations, with NaN where a parameter is inactive.
        costs: Theirs, in any unit, with some above 0.
        categorical: The parameters whose genes are labels.
    """

    def __init__(self, genes: Floats, costs: Floats, categorical: Mask) -> None:
        self._inputs = InputTransform(genes, categorical)
        self._stretch = self._inputs.widths / math.sqrt(genes.shape[1])
        self._points = self._inputs(genes) * self._stretch
        shares = costs / costs.max()
        logs = np.log(shares + _OVERHEAD * shares.mean())
        factor = inverse_factor(self._kernel(self._points), np.full(len(logs), _NOISE))
        self._weights = factor.T @ (factor @ (logs - logs.mean()))

    def _kernel(self, points: Floats) -> Floats:
        return matern(points, self._points) + _TREND * points @ self._points.T

    def log_cost(self, genes: Floats) -> Floats:
        """For each row, up to a constant."""
        logs: Floats = self._kernel(self._inputs(genes) * self._stretch) @ self._weights
        return logs
