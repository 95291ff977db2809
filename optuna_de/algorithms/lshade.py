"""L-SHADE (Tanabe and Fukunaga, "Improving the Search Performance of SHADE Using Linear
Population Size Reduction"). The archive takes replaced parents."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from optuna_de.algorithms.base import Algorithm, State
from optuna_de.algorithms.jade import pbest_offspring
from optuna_de.core.arrays import Floats, Indices, Rng
from optuna_de.core.checks import check_integer, check_number
from optuna_de.core.operators import (
    cauchy_f,
    draw_below,
    lehmer_mean,
    normal_cr,
    scheduled_size,
    shrunk,
    updated_archive,
)
from optuna_de.core.population import EvaluatedOffspring, Offspring, Population

# The paper's terminal value: a memory cell that holds it gives CR = 0 from then on.
TERMINAL = -np.inf


@dataclass(slots=True)
class LSHADEState(State):
    archive: Floats
    memory_f: Floats
    memory_cr: Floats
    next_cell: int


@dataclass(frozen=True, kw_only=True)
class LSHADE(Algorithm[LSHADEState]):
    """L-SHADE: JADE's mutation, a memory of successful F and CR, and a shrinking population.

    Args:
        population_size: The first size, 18 per dimension by default.
        min_population_size: The size at the end of the budget, 4 by default.
        memory_size: The number of remembered (F, CR) pairs, 6 by default.
        p: The share of the population that pbest comes from, 0.11 by default.
        archive_rate: The archive's capacity per member, 2.6 by default.
    """

    name = "lshade"
    scheduled = True
    tuning_defaults: ClassVar[Mapping[str, Any]] = {"min_population_size": 8}

    min_population_size: int = 4
    memory_size: int = 6
    p: float = 0.11
    archive_rate: float = 2.6

    def check(self) -> None:
        check_integer("min_population_size", self.min_population_size, 4)
        check_integer("memory_size", self.memory_size, 1)
        check_number("p", self.p, 0, 1)
        check_number("archive_rate", self.archive_rate, 0)

    def default_size(self, dim: int) -> int:
        return 18 * dim

    def start(self, population: Population, rng: Rng) -> LSHADEState:
        memory = np.full(self.memory_size, 0.5)
        return LSHADEState(population, population.genes[:0], memory, memory, next_cell=0)

    def propose(self, state: LSHADEState, targets: Indices, progress: float, rng: Rng) -> Offspring:
        cells = draw_below(self.memory_size, len(targets), rng)
        f = cauchy_f(state.memory_f[cells], 0.1, len(targets), rng)
        cr = normal_cr(state.memory_cr[cells], 0.1, len(targets), rng)
        return pbest_offspring(state.population, state.archive, targets, f, cr, self.p, rng)

    def select(
        self, state: LSHADEState, children: EvaluatedOffspring, progress: float, rng: Rng
    ) -> LSHADEState:
        parents = state.population
        memory_f, memory_cr, cell = state.memory_f, state.memory_cr, state.next_cell
        won = children.beat(parents, ties=False).nonzero()[0]
        gains = children.gains(parents)[won]
        if np.count_nonzero(gains):
            memory_f, memory_cr = memory_f.copy(), memory_cr.copy()
            memory_f[cell] = lehmer_mean(children.f[won], gains)
            if memory_cr[cell] != TERMINAL:
                memory_cr[cell] = lehmer_mean(children.cr[won], gains) or TERMINAL
            cell = (cell + 1) % self.memory_size

        size = scheduled_size(self.size(parents.genes.shape[1]), self.min_population_size, progress)
        population = shrunk(
            children.replace_parents(parents, children.beat(parents, ties=True)), size
        )
        replaced = parents.genes.take(children.slots[won], 0)
        archive = updated_archive(state.archive, replaced, round(self.archive_rate * size), rng)
        return LSHADEState(population, archive, memory_f, memory_cr, cell)

    def metrics(self, state: LSHADEState) -> dict[str, float]:
        return {
            "mu_f": sum(state.memory_f.tolist()) / self.memory_size,
            "mu_cr": sum(max(cr, 0.0) for cr in state.memory_cr.tolist()) / self.memory_size,
            "archive_size": len(state.archive),
        }
