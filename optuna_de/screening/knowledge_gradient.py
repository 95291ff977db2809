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


def log_knowledge_gradient(model: NoiseModel, candidates: Indices, points: Floats) -> Floats:
    """Of a trial of each of the new `points`, which may then be recommended itself.

    The `candidates`, leader first, are places in the results of the `model`.
    """
    known, count = model.smoother.results.points[candidates], len(candidates)
    mean, deviation = model.process.predict(points)
    shared = model.process.covariance(np.vstack([known, points]), count)[:, count:]
    own = deviation**2 + model.roughness**2
    # A row for each candidate and a last one for the new point, and a column for each trial.
    means = np.vstack([np.broadcast_to(model.means[candidates, None], shared.shape), mean])
    moves = np.vstack([shared * model.follows[candidates, None], own])
    moves /= np.sqrt(own + model.noise**2)
    spreads = np.abs(moves[1:] - moves[0]) + 1e-12
    best: Floats = log_expected_improvement(means[1:] - means[0], spreads, 0.0).max(axis=0)
    return best
