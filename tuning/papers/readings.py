"""Readings of the papers that were tried and not adopted."""

from __future__ import annotations

import numpy as np

from optuna_de import EMPADE, IMDE
from optuna_de.algorithms.empade import EMPADEState
from optuna_de.algorithms.imde import IMDEState
from optuna_de.benchmarks import Problem
from optuna_de.core.arrays import Floats, Indices, Rng
from optuna_de.core.measures import gini_index
from optuna_de.core.operators import binomial_crossover, clip_repair, migrate_elite, one_difference
from optuna_de.core.population import Offspring, Population


class EMPADEWithoutMigration(EMPADE):
    """The thirds share their best only by drawing donors from the whole population."""

    def sharing(self, state: EMPADEState) -> Population:
        return state.population


class EMPADEMigratingToWorst(EMPADE):
    """MPEDE's elite migration: the overall best stands in for each third's worst member."""

    def sharing(self, state: EMPADEState) -> Population:
        return migrate_elite(state.population, state.groups, in_place_of="worst")


class IMDEUnsignedGini(IMDE):
    """The index "cannot be calculated" with any negative value, so eq. 13 draws CR."""

    def inequality(self, fitness: Floats) -> float:
        return gini_index(fitness)


class IMDEFromBest(IMDE):
    """The base vector is the settlement's best, which section III-C computes and never uses."""

    def propose(self, state: IMDEState, targets: Indices, progress: float, rng: Rng) -> Offspring:
        x, values, settlements = state.population.genes, state.population.values, state.settlements
        own = settlements.labels[targets]
        bests = np.array([members[values[members].argmin()] for members in settlements.split()])
        f, cr, parents = state.f[own], state.cr[own], x[targets]
        q, r = x[settlements.draw_others(targets, 2, rng)]
        genes = binomial_crossover(parents, one_difference(x[bests[own]], q, r, f), cr, rng)
        return Offspring(targets, clip_repair(genes, parents), f, cr)


def _weighted_squares(x: Floats) -> Floats:
    return ((np.arange(1.0, x.shape[1] + 1) * x) ** 2).sum(axis=1)


# The classic suite takes the paper's "Schwefel2" for Schwefel 1.2, which is not separable.
SEPARABLE_SCHWEFEL2 = Problem(
    "schwefel2_separable", _weighted_squares, [(-100, 100)] * 30, optimum=0.0
)
