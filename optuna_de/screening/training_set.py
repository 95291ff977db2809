"""The rows and columns that the model reads, so that its cost is bounded."""

from __future__ import annotations

import numpy as np

from optuna_de.core.arrays import Floats, Indices
from optuna_de.core.population import Population

RECENT_ROWS = 100  # of any outcome, for the classifier and the settlements
BEST_ROWS = 75
_LATEST_ROWS = 25  # so that the model also learns from its mistakes
_MAX_COLUMNS = 128


def informative_rows(past: Population) -> Indices:
    """The best and the latest rows of `past`, which is in order of time."""
    order, first_latest = past.order(), max(0, len(past) - _LATEST_ROWS)
    best = np.sort(order[order < first_latest][:BEST_ROWS])
    return np.concatenate([best, np.arange(first_latest, len(past))])


def rows_to_keep(past: Population) -> Indices:
    """The rows of `past` that any later model could read."""
    sound = np.flatnonzero(past.penalties < np.inf)
    latest = np.arange(len(past))[-RECENT_ROWS:]
    return np.union1d(sound[informative_rows(past.take(sound))], latest)


def informative_columns(genes: Floats, targets: Floats) -> Indices:
    """All columns, or of a wide space those that correlate most with the targets."""
    if genes.shape[1] <= _MAX_COLUMNS:
        return np.arange(genes.shape[1])
    filled = np.nan_to_num(genes, nan=0.5)
    filled -= filled.mean(axis=0)
    strength = np.abs(targets @ filled) / (np.linalg.norm(filled, axis=0) + 1e-12)
    return np.sort(strength.argsort(kind="stable")[-_MAX_COLUMNS:])
