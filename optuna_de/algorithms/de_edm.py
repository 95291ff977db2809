"""DE-EDM (Chacón Castillo and Segura, "Differential Evolution with Enhanced Diversity
Maintenance"). Equation numbers are that paper's.

Where the paper and its authors' program differ, or leave a choice:

- D_t reaches 0 at 0.95 of the budget, as in the paper; the program gets there at 0.909.
- CR is normal around 0.2 or 0.9, as in the paper; the program has 0.1 for the first.
- F's scale is half the progress, as in section 4 and the program; the paper's list of settings
  does not halve it.
- As in the program, a child meets only the elite of its slot, and elites keep their order.
- The pool keeps duplicates, such as a child that has just become an elite. While D_t is above 0 a
  copy is too close to survive on merit; after that, copies can fill several places.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optuna_de.algorithms.base import Algorithm, State
from optuna_de.core.arrays import Indices, Rng
from optuna_de.core.checks import check_number
from optuna_de.core.measures import closest_neighbour_distance
from optuna_de.core.operators import (
    binomial_crossover,
    cauchy_f,
    midpoint_repair,
    mutate,
    normal_cr,
    spread_survivors,
)
from optuna_de.core.population import EvaluatedOffspring, Offspring, Population


@dataclass(slots=True)
class DEEDMState(State):
    elites: Population
    d_t: float


@dataclass(frozen=True, kw_only=True)
class DEEDM(Algorithm[DEEDMState]):
    """DE-EDM: survivors keep a distance from each other that shrinks with the budget.

    Args:
        population_size: 250 by default.
        d_i: The first such distance, D_I, as a share of the box's diagonal; 0.3 by default.
    """

    name = "de-edm"
    scheduled = True

    d_i: float = 0.3

    def check(self) -> None:
        check_number("d_i", self.d_i, 0)

    def default_size(self, dim: int) -> int:
        return 250

    def niching(self) -> dict[str, float]:
        return {"d_i": self.d_i}

    def start(self, population: Population, rng: Rng) -> DEEDMState:
        return DEEDMState(population, elites=population, d_t=float(self.d_i))

    def propose(self, state: DEEDMState, targets: Indices, progress: float, rng: Rng) -> Offspring:
        count = len(targets)
        cr = normal_cr(np.where(rng.random(count) <= 0.5, 0.2, 0.9), 0.1, count, rng)  # eq. 5
        f = cauchy_f(0.5, 0.5 * progress, count, rng)
        parents = state.population.genes.take(targets, 0)
        mutants = mutate("rand/1", state.population, targets, f, 0.0, rng)  # eq. 1
        genes = binomial_crossover(parents, mutants, cr, rng)
        return Offspring(targets, midpoint_repair(genes, parents), f, cr)

    def select(
        self, state: DEEDMState, children: EvaluatedOffspring, progress: float, rng: Rng
    ) -> DEEDMState:
        d_t = max(0.0, self.d_i * (1.0 - progress / 0.95))
        elites = children.replace_parents(state.elites, children.beat(state.elites, ties=True))
        pool = state.population.joined(children, elites)  # Algorithm 1
        order = pool.order()
        survivors = spread_survivors(pool.genes.take(order, 0), len(elites), d_t)
        return DEEDMState(pool.take(order[survivors]), elites, d_t)

    def metrics(self, state: DEEDMState) -> dict[str, float]:
        return {"d_t": state.d_t, "dcn": closest_neighbour_distance(state.population.genes)}
