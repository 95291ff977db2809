"""EMPADE (Bao, Chen, Pang and Wang, "An Adaptive Differential Evolution Based on
Multi-subpopulation for Global Optimization"). Equation numbers are that paper's.

The equations are garbled in our copy, so this is a reconstruction:

- Eqs. 2 and 3 are read as exp(QF / DS) / 2 and exp(QF DS) / 2. They are learning rates, capped at
  1, towards the Lehmer mean of successful F and the mean of successful CR. As plain factors they
  drive CR to 0 more often, which is far worse on CEC 2014 F1 and F4, and better on F10.
- DS is a third's share of the mean distances to the centroids, and QF its share of the best values.
  Both are 1/3 where an amount is not positive.
- The overall best replaces each third's best for one generation only, as in MPEDE's migration. On
  six functions that lies on average 0.7 of the paper's deviations from its means. Replacing the
  worst lies at 0.9, which five runs cannot tell from it, and no migration at 1.8 (the experiment
  `empade_readings`).
- Donors, pbest and pbad come from the whole population.
- The middle third has no crossover, and does not use the archive.
- F is Cauchy and CR normal, both with scale 0.1.
- Replaced parents enter one archive, trimmed at random to N.
- N falls with the square of the progress, and the worst members go, where the text has poor ones
  "randomly selected and removed".
- For the paper's EMPADE 1 and 2 we assume JADE's adaptation.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np

from optuna_de.algorithms.base import Algorithm, State, group_metrics
from optuna_de.core.arrays import Floats, Indices, Rng
from optuna_de.core.checks import check_choice, check_integer, check_number
from optuna_de.core.measures import lengths
from optuna_de.core.operators import (
    binomial_crossover,
    cauchy_f,
    current_to,
    draw_leaders,
    draw_others,
    learn_group_means,
    midpoint_repair,
    migrate_elite,
    normal_cr,
    scheduled_size,
    shrunk,
    updated_archive,
    with_archive,
)
from optuna_de.core.population import EvaluatedOffspring, Offspring, Population

NEAR, MIDDLE, FAR = range(3)
_JADE_RATE = 0.1


@dataclass(slots=True)
class EMPADEState(State):
    """The last four arrays have one entry per group."""

    groups: Indices  # of each slot
    archive: Floats
    mu_f: Floats
    mu_cr: Floats
    diversity_share: Floats  # DS
    fitness_share: Floats  # QF


@lru_cache(maxsize=4)
def _thirds(size: int) -> tuple[Indices, Floats]:
    """The group of each place in a ranking, and a diagonal of 1 over each group's size."""
    groups = np.arange(size) * 3 // size
    return groups, np.diag(1.0 / np.bincount(groups))


def split_by_distance(population: Population) -> Indices:
    """Each member's third of the population, from the nearest to the best to the farthest."""
    distances = lengths(population.genes - population.genes[population.best()])
    groups = np.empty(len(population), dtype=np.intp)
    groups[distances.argsort(kind="stable")] = _thirds(len(groups))[0]
    return groups


def _shares(amounts: Floats) -> Floats:
    a, b, c = amounts.tolist()
    return amounts / (a + b + c) if min(a, b, c) > 0 else np.full(3, 1 / 3)


def _regroup(population: Population, archive: Floats, mu_f: Floats, mu_cr: Floats) -> EMPADEState:
    groups = split_by_distance(population)
    averaging = _thirds(len(groups))[1].take(groups, 1)
    centroids = averaging @ population.genes
    diversities = averaging @ lengths(population.genes - centroids.take(groups, 0))
    bests = np.full(3, np.inf)
    np.minimum.at(bests, groups, population.fitness())
    return EMPADEState(
        population, groups, archive, mu_f, mu_cr, _shares(diversities), _shares(bests)
    )


@dataclass(frozen=True, kw_only=True)
class EMPADE(Algorithm[EMPADEState]):
    """EMPADE: members near the best move outwards, and those far from it move inwards.

    Args:
        population_size: The first size, 9 per dimension by default, and at least 6.
        min_population_size: The size at the end of the budget, 15 by default.
        p: The share of the population that pbest and pbad come from, 0.11 by default.
        strategy: The paper's ablation; 3, the default, is all of EMPADE. 1 has the three groups
            with JADE's F and CR, and 2 adds the shrinking population.
    """

    name = "empade"
    scheduled = True
    tuning_defaults: ClassVar[Mapping[str, Any]] = {"min_population_size": 8}

    min_population_size: int = 15
    p: float = 0.11
    strategy: int = 3

    def check(self) -> None:
        check_integer("min_population_size", self.min_population_size, self.smallest_size())
        check_number("p", self.p, 0, 1)
        check_choice("strategy", self.strategy, (1, 2, 3))

    def smallest_size(self) -> int:
        return 6  # a group of one has no diversity

    def default_size(self, dim: int) -> int:
        return max(9 * dim, self.min_population_size)

    @property
    def revision(self) -> int:
        return 1

    def sharing(self, state: EMPADEState) -> Population:
        """Algorithm I, step 5a: the overall best stands in for each group's own."""
        return migrate_elite(state.population, state.groups, in_place_of="best")

    def start(self, population: Population, rng: Rng) -> EMPADEState:
        return _regroup(population, population.genes[:0], np.full(3, 0.5), np.full(3, 0.5))

    def propose(self, state: EMPADEState, targets: Indices, progress: float, rng: Rng) -> Offspring:
        members = self.sharing(state)
        x, own, count = members.genes, state.groups[targets], len(targets)
        is_near, is_middle = own == NEAR, own == MIDDLE
        f = cauchy_f(state.mu_f[own], 0.1, count, rng)
        cr = np.where(is_middle, 1.0, normal_cr(state.mu_cr[own], 0.1, count, rng))
        k = rng.random(count)
        r1, r2, r3 = draw_others(len(x), targets, 3, rng)
        r2 = np.where(is_middle, r2, with_archive(r2, len(x), len(state.archive), len(x), rng))
        # NEAR is current-to-pbad/1 (eq. 1), MIDDLE current-to-rand/1 and FAR current-to-pbest/1.
        places = draw_leaders(np.arange(len(x)), self.p, count, rng)
        leaders = members.order()[np.where(is_near, -1 - places, places)]
        guide = np.where(is_middle, r3, leaders)
        pool, parents = np.concatenate([x, state.archive]), x.take(targets, 0)
        factors = np.where(is_middle, k, f), np.where(is_near, k, f)
        mutants = current_to(parents, x.take(guide, 0), x.take(r1, 0), pool.take(r2, 0), *factors)
        genes = binomial_crossover(parents, mutants, cr, rng)
        return Offspring(targets, midpoint_repair(genes, parents), f, cr, own)

    def _rates(self, ds: float, qf: float) -> tuple[float, float]:
        """The factors of eqs. 2 and 3, taken as the learning rates of F and CR."""
        if self.strategy < 3:
            return _JADE_RATE, _JADE_RATE
        f_rate = math.exp(qf / ds) / 2 if qf < ds * math.log(2) else 1.0
        return f_rate, min(math.exp(qf * ds) / 2, 1.0)

    def select(
        self, state: EMPADEState, children: EvaluatedOffspring, progress: float, rng: Rng
    ) -> EMPADEState:
        parents = self.sharing(state)
        won = children.beat(parents, ties=False)
        shares = zip(state.diversity_share.tolist(), state.fitness_share.tolist(), strict=True)
        rates = [self._rates(ds, qf) for ds, qf in shares]
        mu_f, mu_cr = learn_group_means(state.mu_f, state.mu_cr, children, won, rates)

        population = children.replace_parents(state.population, children.beat(parents, ties=True))
        if self.strategy > 1:  # eq. 4
            first = self.size(parents.genes.shape[1])
            population = shrunk(
                population, scheduled_size(first, self.min_population_size, progress**2)
            )
        archive = updated_archive(
            state.archive, parents.genes.take(children.slots[won], 0), len(population), rng
        )
        return _regroup(population, archive, mu_f, mu_cr)

    def metrics(self, state: EMPADEState) -> dict[str, float]:
        traces = {
            "mu_f": state.mu_f,
            "mu_cr": state.mu_cr,
            "diversity_share": state.diversity_share,
            "fitness_share": state.fitness_share,
        }
        return group_metrics("group", traces)
