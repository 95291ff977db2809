"""Where evaluations tend to fail."""

from __future__ import annotations

import numpy as np

from optuna_de.core.arrays import Floats, Mask
from optuna_de.screening.kernel import squared_distances


class FailureRisk:
    """How much nearer a point is to a failure than to a success, as far as that has told."""

    def __init__(self, points: Floats, failed: Mask) -> None:
        self._points, self._failed = points, failed
        squares = squared_distances(points, points)
        np.fill_diagonal(squares, 1e30)
        foretold = self._nearness(squares)
        # Failures that strike at random say nothing of their neighbours.
        self._trust = max(0.0, foretold[failed].mean() - foretold[~failed].mean())

    def _nearness(self, squares: Floats) -> Floats:
        to_success, to_failure = (
            squares[:, kind].min(axis=1) for kind in (~self._failed, self._failed)
        )
        nearness: Floats = to_success / (to_success + to_failure + 1e-30)
        return nearness

    def __call__(self, points: Floats) -> Floats:
        return self._trust * self._nearness(squared_distances(points, self._points))
