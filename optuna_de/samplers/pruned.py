"""What pruned trials tell the screening model.

An early value says little of the final one, and the best settings are often slow starters. So the
model takes a pruned trial for a failure, but for a cheap one, which is worth risking again nearby.
"""

from __future__ import annotations

import numpy as np

from optuna_de.core.arrays import Indices
from optuna_de.core.population import Population
from optuna_de.samplers.table import Table, is_pruned
from optuna_de.screening.surrogate import FEWEST_ROWS

_STAKE = 1 / 3  # what a pruned trial wastes, where a crash wastes 1


def past_and_stake(table: Table, rows: Indices) -> tuple[Population, float]:
    """The `rows` as the model reads them, and what a failure among them wastes on average."""
    past = table.members(rows, table.shown)
    pruned, sound = is_pruned(past.penalties), past.penalties < np.inf
    if not pruned.any():
        return past, 1.0
    if np.count_nonzero(sound & ~pruned) < FEWEST_ROWS and not table.has_front:
        # Too few values for a model, so it learns how far trials get, and how well.
        _, ranks = np.unique(np.c_[past.penalties, past.values][sound], axis=0, return_inverse=True)
        past.values[sound], past.penalties[pruned] = ranks.ravel(), 0.0
        return past, 1.0
    past.values[pruned] = past.penalties[pruned] = np.inf
    return past, float(np.where(pruned, _STAKE, 1.0)[past.penalties > 0].mean())
