"""JADE (Zhang and Sanderson, "JADE: Adaptive Differential Evolution with Optional External
Archive")."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optuna_de.algorithms.base import Algorithm, State
from optuna_de.core.arrays import Floats, Indices, Rng
from optuna_de.core.checks import check_choice, check_number
from optuna_de.core.operators import (
    binomial_crossover,
    cauchy_f,
    current_to,
    draw_leaders,
    draw_others,
    learn_means,
    midpoint_repair,
    normal_cr,
    updated_archive,
    with_archive,
)
from optuna_de.core.population import EvaluatedOffspring, Offspring, Population


@dataclass(slots=True)
class JADEState(State):
    archive: Floats
    mu_f: float
    mu_cr: float


def pbest_offspring(
    population: Population,
    archive: Floats,
    targets: Indices,
    f: Floats,
    cr: Floats,
    p: float,
    rng: Rng,
) -> Offspring:
    """current-to-pbest/1/bin, with the second difference reaching into the archive."""
    x = population.genes
    parents = x.take(targets, 0)
    pbest = x.take(draw_leaders(population.order(), p, len(targets), rng), 0)
    r1, r2 = draw_others(len(x), targets, 2, rng)
    r2 = with_archive(r2, len(x), len(archive), len(x), rng)
    pool = np.concatenate([x, archive])
    mutants = current_to(parents, pbest, x.take(r1, 0), pool.take(r2, 0), f, f)
    genes = binomial_crossover(parents, mutants, cr, rng)
    return Offspring(targets, midpoint_repair(genes, parents), f, cr)


@dataclass(frozen=True, kw_only=True)
class JADE(Algorithm[JADEState]):
    """JADE: current-to-pbest/1, with F and CR learnt from the children that succeed.

    Args:
        population_size: 100 by default.
        p: The share of the population that pbest comes from, 0.05 by default.
        c: The learning rate of the means of F and CR, 0.1 by default.
        archive: Whether replaced parents serve as donors, False by default.
    """

    name = "jade"

    p: float = 0.05
    c: float = 0.1
    archive: bool = False

    def check(self) -> None:
        check_number("p", self.p, 0, 1)
        check_number("c", self.c, 0, 1)
        check_choice("archive", self.archive, (False, True))

    def start(self, population: Population, rng: Rng) -> JADEState:
        return JADEState(population, population.genes[:0], mu_f=0.5, mu_cr=0.5)

    def propose(self, state: JADEState, targets: Indices, progress: float, rng: Rng) -> Offspring:
        f = cauchy_f(state.mu_f, 0.1, len(targets), rng)
        cr = normal_cr(state.mu_cr, 0.1, len(targets), rng)
        return pbest_offspring(state.population, state.archive, targets, f, cr, self.p, rng)

    def select(
        self, state: JADEState, children: EvaluatedOffspring, progress: float, rng: Rng
    ) -> JADEState:
        parents, archive = state.population, state.archive
        won = children.beat(parents, ties=False)
        if self.archive:
            archive = updated_archive(
                archive, parents.genes[children.slots[won]], len(parents), rng
            )
        means = learn_means(state.mu_f, state.mu_cr, children.f[won], children.cr[won], self.c)
        return JADEState(children.replace_parents(parents, won), archive, *means)

    def metrics(self, state: JADEState) -> dict[str, float]:
        return {"mu_f": state.mu_f, "mu_cr": state.mu_cr, "archive_size": len(state.archive)}
