"""Screening for the standalone drivers."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from optuna_de.algorithms.base import Algorithm, State
from optuna_de.core.arrays import Floats, Indices, Rng
from optuna_de.core.population import Brood, Population
from optuna_de.optimize.box import Box
from optuna_de.screening.acquisition import log_expected_improvement
from optuna_de.screening.blas import one_blas_thread
from optuna_de.screening.children import ranked_children, widen
from optuna_de.screening.hyperparameters import Fit
from optuna_de.screening.surrogate import Surrogate
from optuna_de.screening.training_set import rows_to_keep


@dataclass(slots=True)
class Memory:
    """The evaluations that the model reads, of `count` in all, and its fit to them."""

    past: Population
    count: int
    fit: Fit | None


def _snapped(genes: Floats, box: Box) -> Floats:
    return box.encode(box.decode(genes))


def _model(memory: Memory, pending: Floats, refit: bool) -> Surrogate | None:
    categorical, age = np.zeros(pending.shape[1], dtype=bool), memory.count + len(pending)
    try:
        return Surrogate(memory.past, pending, categorical, memory.fit, refit=refit, age=age)
    except ValueError:
        return None


def remembered(memory: Memory | None, scored: Population, box: Box) -> Memory:
    """The memory after one more generation."""
    fresh = Population(_snapped(scored.genes, box), scored.values, scored.penalties)
    past = memory.past.joined(fresh) if memory else fresh
    count, fit = (memory.count, memory.fit) if memory else (0, None)
    memory = Memory(past.take(rows_to_keep(past)), count + len(fresh), fit)
    with one_blas_thread():
        model = _model(memory, past.genes[:0], refit=True)
    return replace(memory, fit=model.fit) if model else memory


def screened_brood(
    algorithm: Algorithm[Any],
    state: State,
    targets: Indices,
    progress: float,
    memory: Memory,
    box: Box,
    rng: Rng,
) -> Brood:
    """For each target the most promising of many children, given those picked before it."""

    def breed(population: Population, slots: Indices) -> Brood:
        brood = algorithm.propose(replace(state, population=population), slots, progress, rng)
        widen(brood.genes, population.genes[slots], np.zeros(box.dim, bool), rng)
        return brood

    def pick(pending: Floats) -> Brood:
        model = _model(memory, pending, refit=False)
        score = (
            (lambda genes: log_expected_improvement(model, _snapped(genes, box))) if model else None
        )
        children = ranked_children(state.population, breed, score, rng)
        seen = {genes.tobytes() for genes in (*memory.past.genes, *pending)}
        is_new = (genes.tobytes() not in seen for genes in _snapped(children.genes, box))
        return children.take(np.array([next((row for row, new in enumerate(is_new) if new), 0)]))

    picks: list[Brood] = []
    pending = np.empty((len(targets), box.dim))
    with one_blas_thread():
        for row in range(len(targets)):
            picks.append(pick(pending[:row]))
            pending[row] = _snapped(picks[-1].genes, box)[0]
    return replace(Brood.joined(picks), slots=targets)
