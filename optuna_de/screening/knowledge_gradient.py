"""How much one more noisy trial is expected to improve the setting that would be recommended.

After Frazier, Powell and Dayanik, "The Knowledge-Gradient Policy for Correlated Normal Beliefs".
A trial moves the mean of every setting by a multiple of one normal variable, and gains if another
setting then overtakes the leader. Only the likeliest such gain is counted, which has a closed form.
"""

from __future__ import annotations

import numpy as np

from optuna_de.core.arrays import Floats, Indices
from optuna_de.screening.acquisition import log_expected_improvement
from optuna_de.screening.noise import NoiseModel


class KnowledgeGradient:
    """In logs. The `candidates`, leader first, are places in the results of the `model`."""

    def __init__(self, model: NoiseModel, candidates: Indices) -> None:
        self._model, self._candidates = model, candidates
        self._points = model.smoother.results.points[candidates]
        self._leads = (model.means[candidates] - model.means[candidates[0]])[:, None]
        self._follows = model.follows[candidates, None]

    def of_new(self, points: Floats) -> Floats:
        """Of a trial of each of these settings, which may then be recommended itself."""
        model, count = self._model, len(self._candidates)
        mean, deviation = model.process.predict(points)
        shared = model.process.covariance(np.vstack([self._points, points]), count)[:, count:]
        own = deviation**2 + model.roughness**2
        moves = np.vstack([shared * self._follows, own]) / np.sqrt(own + model.noise**2)
        lead = mean - model.means[self._candidates[0]]
        return _best_gain(np.vstack([np.broadcast_to(self._leads, shared.shape), lead]), moves)

    def of_repeats(self) -> Floats:
        """Of another trial of each candidate."""
        model = self._model
        shared = model.process.covariance(self._points, len(self._points))
        shared *= self._follows * self._follows.T
        shared += np.diagflat(model.roughness**2 * self._follows)
        return _best_gain(self._leads, shared / np.sqrt(shared.diagonal() + model.noise**2))


def _best_gain(leads: Floats, moves: Floats) -> Floats:
    """Rows are settings, with the leader first, and columns are trials that might be made."""
    gains = log_expected_improvement(leads[1:], np.abs(moves[1:] - moves[0]) + 1e-12, 0.0)
    best: Floats = gains.max(axis=0, initial=-np.inf)
    return best
