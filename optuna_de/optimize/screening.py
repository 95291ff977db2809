"""Screening for `minimize` and `Optimizer`."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from optuna_de._support.blas import one_blas_thread
from optuna_de.algorithms import contract
from optuna_de.algorithms.base import Algorithm, State
from optuna_de.core.arrays import Floats, Indices, Rng
from optuna_de.core.population import Offspring, Population
from optuna_de.optimize.box import Box
from optuna_de.screening.evidence import Evidence
from optuna_de.screening.hyperparameters import Fit
from optuna_de.screening.observations import Observations
from optuna_de.screening.picking import Parts, Screen
from optuna_de.screening.settlements import WIDE, Scope
from optuna_de.screening.surrogate import ModelParts, ValueModel, without_divergence
from optuna_de.screening.training_set import rows_to_keep


@dataclass(slots=True)
class Memory:
    """The evaluations that the models read, of `count` in all, and the wide model's fit to them."""

    past: Population
    count: int
    fit: Fit | None


def _snapped(genes: Floats, box: Box) -> Floats:
    return box.encode(box.decode(genes))


def remembered(memory: Memory | None, scored: Population, box: Box) -> Memory:
    """The memory after one more generation."""
    fresh = Population(_snapped(scored.genes, box), scored.values, scored.penalties)
    past = memory.past.joined(fresh) if memory else fresh
    count, fit = (memory.count, memory.fit) if memory else (0, None)
    past, count = past.take(rows_to_keep(past)), count + len(fresh)
    with one_blas_thread(), suppress(ValueError):
        numeric = np.zeros(box.dim, dtype=bool)
        seen = without_divergence(Observations.of(past), ModelParts())
        model = ValueModel(seen, past.genes[:0], numeric, fit, ModelParts(), refit=True)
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

    screen, past = Screen.for_settings(algorithm.niching(), Parts()), memory.past
    fits: dict[Scope, Fit] = {WIDE: memory.fit} if memory.fit else {}
    evidence = Evidence(
        memory.count,
        memory.count,
        Observations.of(past),
        past.genes,
        past.genes[:0],
        fits,
        categorical=np.zeros(box.dim, dtype=bool),
        switches=targets[:0],
        pinned=np.full(box.dim, np.nan),
        show=partial(_snapped, box=box),
    )
    picks, seen = [], {genes.tobytes() for genes in past.genes}
    for _ in targets:
        children = screen.ranked(evidence, state.population, breed, rng)
        shown = _snapped(children.genes, box)
        row = next((row for row, genes in enumerate(shown) if genes.tobytes() not in seen), 0)
        picks.append(children.take(np.array([row])))
        seen.add(shown[row].tobytes())
        # No value comes in before the generation ends, so one fit of each model will do.
        fits |= evidence.new_fits
        evidence = replace(
            evidence,
            number=evidence.number + 1,
            turn=evidence.turn + 1,
            new_fits={},
            pending=np.vstack([evidence.pending, shown[row]]),
            fits={scope: replace(fit, number=evidence.number + 1) for scope, fit in fits.items()},
        )
    return replace(Offspring.joined(picks), slots=targets)
