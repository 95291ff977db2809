"""Screening for `minimize` and `Optimizer`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from optuna_de._support.blas import one_blas_thread
from optuna_de.algorithms import contract
from optuna_de.algorithms.base import Algorithm, State
from optuna_de.core.arrays import Indices, Rng
from optuna_de.core.population import Offspring, Population
from optuna_de.optimize.box import Box
from optuna_de.screening.children import Screening
from optuna_de.screening.domain import Conditions, Domain
from optuna_de.screening.models.fitting import Fit
from optuna_de.screening.niches import Niching
from optuna_de.screening.observations import Observations, rows_to_keep
from optuna_de.screening.pick import pick
from optuna_de.screening.surrogate import WIDE, Fits, Modeller, value_model
from optuna_de.screening.warping import Warping


@dataclass(slots=True)
class Memory:
    """The evaluations that the models read, of `count` in all, and the wide model's fit to them."""

    past: Population
    count: int
    fit: Fit | None


def remembered(memory: Memory | None, scored: Population, box: Box) -> Memory:
    """The memory after one more generation."""
    fresh = Population(box.snap(scored.genes), scored.values, scored.penalties)
    past = memory.past.joined(fresh) if memory else fresh
    count, fit = (memory.count, memory.fit) if memory else (0, None)
    past, count = past.take(rows_to_keep(past)), count + len(fresh)
    with one_blas_thread():
        seen = Observations.of(past).without_divergence()
        if model := value_model(seen, np.zeros(box.dim, dtype=bool), fit, refit=True):
            fit = replace(model.fit, number=count)
    return Memory(past, count, fit)


def screened_offspring(
    algorithm: Algorithm[Any],
    state: State,
    targets: Indices,
    progress: float,
    memory: Memory,
    box: Box,
    rng: Rng,
) -> Offspring:
    """For each target the most promising of many children, given those picked before it."""

    def breed(population: Population, slots: Indices) -> Offspring:
        return contract.propose(
            algorithm, replace(state, population=population), slots, progress, rng
        )

    past, none = Observations.of(memory.past), np.zeros(box.dim, dtype=bool)
    unconditional = Conditions(past.points[:0], none)
    domain = Domain(box, Warping.none(none), unconditional, np.full(box.dim, np.nan))
    niching, pending = Niching.of(algorithm.niching()), past.points[:0]
    fits: Fits = {WIDE: memory.fit} if memory.fit else {}
    picks, seen = [], {genes.tobytes() for genes in past.genes}
    for number in range(memory.count, memory.count + len(targets)):
        # No value comes in before the generation ends, so one fit of each model will do.
        fits = {scope: replace(fit, number=number) for scope, fit in fits.items()}
        modeller = Modeller(number, len(past), none, pending, fits)
        screening = Screening(domain, past, modeller, state.population, breed, rng)
        with one_blas_thread():
            children, new_fits = pick(screening, niching, number)
        points = box.snap(children.genes)
        row = next((row for row, point in enumerate(points) if point.tobytes() not in seen), 0)
        picks.append(children.take(np.array([row])))
        seen.add(points[row].tobytes())
        fits, pending = fits | new_fits, np.vstack([pending, points[row]])
    return replace(Offspring.joined(picks), slots=targets)
