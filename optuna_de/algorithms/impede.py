"""IMPEDE (Bashir and others, "Improving Performance of Differential Evolution Using
Multi-Population Ensemble Concept"). Equation numbers are that paper's.

Our readings of the paper:

- Selection follows eq. 11; its Algorithm 3 has the inequality backwards.
- pn stays between 2 and N // 4.
- K, which it calls a constant between 0 and 1, is drawn uniformly for each child.
- Donors come from the group, and the best from the whole population.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optuna_de.algorithms.base import Algorithm, State
from optuna_de.core.arrays import Indices, Rng
from optuna_de.core.checks import check_integer, check_number
from optuna_de.core.operators import (
    Groups,
    binomial_crossover,
    current_to,
    draw_below,
    midpoint_repair,
)
from optuna_de.core.population import EvaluatedOffspring, Offspring, Population

RAND, TO_RAND, TO_BEST = range(3)  # eqs. 6, 7, 8


@dataclass(slots=True)
class IMPEDEState(State):
    group_count: int  # pn, before the last group is merged into another
    groups: Groups
    strategies: Indices  # of each group


def _regroup(population: Population, group_count: int, rng: Rng) -> IMPEDEState:
    # Each group needs a target and three donors, and the last needs another to join.
    group_count = max(2, min(group_count, len(population) // 4))
    labels = rng.permutation(len(population)) % group_count
    labels[labels == group_count - 1] = int(rng.random() * (group_count - 1))
    strategies = draw_below(3, group_count - 1, rng)
    return IMPEDEState(population, group_count, Groups.of(labels), strategies)


@dataclass(frozen=True, kw_only=True)
class IMPEDE(Algorithm[IMPEDEState]):
    """IMPEDE: random groups with random strategies, more of them while the mean improves.

    Args:
        population_size: 100 by default, and at least 8.
        f: The scale factor, 0.8 by default.
        cr: The crossover rate, 0.2 by default.
        groups: The first number of groups, pn, 4 by default.
    """

    name = "impede"

    f: float = 0.8
    cr: float = 0.2
    groups: int = 4

    def check(self) -> None:
        check_number("f", self.f, 0, 2)
        check_number("cr", self.cr, 0, 1)
        check_integer("groups", self.groups, 2)

    def smallest_size(self) -> int:
        return 8

    def start(self, population: Population, rng: Rng) -> IMPEDEState:
        return _regroup(population, self.groups, rng)

    def propose(self, state: IMPEDEState, targets: Indices, progress: float, rng: Rng) -> Offspring:
        x, count = state.population.genes, len(targets)
        strategy = state.strategies[state.groups.labels[targets]]
        f, cr = np.full(count, float(self.f)), np.full(count, float(self.cr))
        r1, r2, r3 = state.groups.draw_others(targets, 3, rng)
        base = np.where(strategy == RAND, r3, targets)  # in eq. 6 the base is its own guide
        guide = np.where(strategy == TO_BEST, state.population.best(), r3)
        k = np.where(strategy == TO_BEST, f, rng.random(count))
        mutants = current_to(x.take(base, 0), x.take(guide, 0), x.take(r1, 0), x.take(r2, 0), k, f)
        parents = x.take(targets, 0)
        genes = binomial_crossover(parents, mutants, cr, rng)
        return Offspring(targets, midpoint_repair(genes, parents), f, cr)

    def select(
        self, state: IMPEDEState, children: EvaluatedOffspring, progress: float, rng: Rng
    ) -> IMPEDEState:
        parents = state.population
        population = children.replace_parents(parents, children.beat(parents, ties=True))  # eq. 11
        # No member gets worse, so the mean of eq. 4 fell exactly when a child improved.
        mean_fell = children.beat(parents, ties=False).any()
        return _regroup(population, state.group_count + (1 if mean_fell else -1), rng)  # eq. 5

    def metrics(self, state: IMPEDEState) -> dict[str, float]:
        return {"group_count": state.group_count}
