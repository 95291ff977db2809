"""Acquisition functions: how much an evaluation promises, on a log scale."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ndtr

from optuna_de.core.arrays import Floats
from optuna_de.screening.surrogate import Surrogate

_RISK_WEIGHT = 40.0


def log_expected_improvement(model: Surrogate, genes: Floats) -> Floats:
    """The log of the expected improvement, lowered where evaluations tend to fail."""
    mean, deviation, risk = model.predict(genes)
    z = (model.best - mean) / deviation
    near = np.maximum(z, -30.0)  # beyond this the formula underflows, and only order matters
    gain = near * ndtr(near) + np.exp(-near * near / 2) / math.sqrt(2 * math.pi)
    scores: Floats = np.log(deviation * gain) + (z - near) - _RISK_WEIGHT * risk
    return scores
