"""Acquisition functions: how much an evaluation promises, on a log scale."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ndtr

from optuna_de.core.arrays import Floats
from optuna_de.screening.surrogate import Surrogate

_CAUTION = 3.0  # the power of the chance to succeed; at 1, most trials near an edge fail
_LEAST_CHANCE, _VETO = 0.3, 1000.0


def log_expected_improvement(model: Surrogate, genes: Floats, augmented: bool = False) -> Floats:
    """The log of the expected improvement, lowered where evaluations tend to fail.

    If `augmented`, it is also lowered where noise outweighs the model's doubt, so that one more
    value would tell little (Huang, Allen, Notz and Zeng, "Global Optimization of Stochastic
    Black-Box Systems via Sequential Kriging Meta-Models").
    """
    mean, deviation, log_feasibility = model.predict(genes)
    z = (model.best - mean) / deviation
    near = np.maximum(z, -30.0)  # beyond this the formula underflows, and only order matters
    gain = near * ndtr(near) + np.exp(-near * near / 2) / math.sqrt(2 * math.pi)
    scores: Floats = np.log(deviation * gain) + (z - near) + _CAUTION * log_feasibility
    # Where nothing is left to gain, the least hope past an edge would outweigh any caution.
    scores -= _VETO * np.maximum(1 - np.exp(log_feasibility) / _LEAST_CHANCE, 0)
    if augmented:
        total = np.hypot(deviation, model.noise)
        scores += np.log(deviation * deviation / (total * (total + model.noise)))
    return scores
