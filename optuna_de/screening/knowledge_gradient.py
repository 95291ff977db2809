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
    """In logs. The `candidates`, leader first, are rows of the `model` with these `genes`."""

    def __init__(self, model: NoiseModel, candidates: Indices, genes: Floats) -> None:
        self._model, self._candidates, self._genes = model, candidates, genes
        self._leads = (model.means[candidates] - model.means[candidates[0]])[:, None]
        self._follows = 1 - model.trust[candidates, None]  # how far each moves with the process

    def of_new(self, genes: Floats) -> Floats:
        """Of a trial of each of these settings, which may then be recommended itself."""
        model, count = self._model, len(self._candidates)
        mean, deviation = model.predict(genes)
        shared = model.covariance(np.vstack([self._genes, genes]), count)[:, count:] * self._follows
        own = deviation**2 + (1 - model.luck) * model.nugget**2
        moves = np.vstack([shared, own]) / np.hypot(deviation, model.nugget)
        lead = mean - model.means[self._candidates[0]]
        return _best_gain(np.vstack([np.broadcast_to(self._leads, shared.shape), lead]), moves)

    def of_repeats(self) -> Floats:
        """Of another trial of each candidate."""
        model = self._model
        shared = model.covariance(self._genes, len(self._genes)) * self._follows * self._follows.T
        np.fill_diagonal(shared, model.deviations[self._candidates] ** 2)
        moves = shared / np.sqrt(shared.diagonal() + model.luck * model.nugget**2)
        return _best_gain(self._leads, moves)


def _best_gain(leads: Floats, moves: Floats) -> Floats:
    """Rows are settings, with the leader first, and columns are trials that might be made."""
    gains = log_expected_improvement(leads[1:], np.abs(moves[1:] - moves[0]) + 1e-12, 0.0)
    best: Floats = gains.max(axis=0, initial=-np.inf)
    return best
