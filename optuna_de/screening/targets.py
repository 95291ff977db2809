"""The output transform: from values and penalties to what the model is fitted to."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from optuna_de.core.arrays import Floats
from optuna_de.core.population import Population


def _merit(past: Population) -> Floats:
    """The values, plus twice the least multiple of the violations that keeps the best feasible.

    Unlike the ranking this has no cliff at a constraint's edge, where the optimum often lies.
    """
    values, feasible = replace(past, penalties=np.zeros(len(past))).fitness(), past.penalties == 0
    if feasible.all() or not feasible.any():
        return values if feasible.all() else past.penalties
    with np.errstate(over="ignore"):
        price = ((values[feasible].min() - values[~feasible]) / past.penalties[~feasible]).max()
        merit: Floats = np.minimum(values + 2 * np.clip(price, 0, 1e290) * past.penalties, 1e300)
    return merit


def warped_targets(past: Population) -> Floats:
    """Standardised logs of the gaps to the best, so that huge values do not drown small ones."""
    merit = _merit(past)
    gaps = merit - merit.min()
    positive = np.sort(gaps[gaps > 0])
    if len(positive) < 2:
        raise ValueError("The values tell too little apart.")
    logs = np.log1p(gaps / max(positive[(len(positive) - 1) // 2], positive[-1] * 1e-200))
    standardised: Floats = (logs - logs.mean()) / logs.std()
    return standardised
