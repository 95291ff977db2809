"""MIDE (Gupta and others, "Multiple Elite Individual Guided Piecewise Search-Based Differential
Evolution"). Equation numbers are that paper's, and line numbers its Algorithm 1's.

Our readings of the paper:

- It never gives g_L. Successful F and CR accumulate over a piece.
- Eq. 8 has a typo; `weighted_centre` has our weights.
- Eq. 9 uses the current N, and ties in success go to the fitter member.
- Success counts are also cleared with each piece, as in eq. 10; Algorithm 1 omits that.
- The archive is read as it stood at the generation's start, and the population stands in while it
  is empty.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from optuna_de.algorithms.base import Algorithm, State
from optuna_de.core.arrays import Floats, Indices, Rng
from optuna_de.core.checks import check_choice, check_integer, check_number
from optuna_de.core.measures import population_diversity
from optuna_de.core.operators import (
    binomial_crossover,
    cauchy_f,
    current_to,
    draw_below,
    draw_others,
    fittest_slots,
    learn_means,
    midpoint_repair,
    moving_average,
    normal_cr,
    scheduled_size,
)
from optuna_de.core.population import EvaluatedOffspring, Offspring, Population


@dataclass(slots=True)
class MIDEState(State):
    archive: Population  # the rejected children of this piece
    streaks: Indices  # S_i
    mu_f: float
    mu_cr: float
    successes: Floats  # S_F and S_CR of this piece, as their count, ΣF, ΣF² and ΣCR
    generation: int
    # Eq. 17 compares all pairs, which costs half a generation, so it is taken once per piece.
    p_d: float = math.nan


def weighted_centre(population: Population, leaders: Indices) -> Floats:
    """Eq. 8: the leaders' centre, each weighted by its lead over the population's worst."""
    fitness = population.fitness()
    weights = fitness.max() - fitness[leaders]
    total = weights.sum()
    centre: Floats = (
        (weights / total) @ population.genes[leaders] if total > 0 else population.genes[leaders[0]]
    )
    return centre


@dataclass(frozen=True, kw_only=True)
class MIDE(Algorithm[MIDEState]):
    """MIDE: a weighted centre of the elite guides a search that starts afresh in each piece.

    Args:
        population_size: The first size, 100 by default.
        min_population_size: The size at the end of the budget, 4 by default.
        g_l: The generations in one piece, 20 by default.
        c: The learning rate of the means of F and CR, 0.1 by default.
        strategy: The paper's ablation; 5, the default, is all of MIDE. 1 has a random guide and
            JADE's F and CR, 2 adds the weighted centre, 3 the successful leaders and the
            archive, 4 MIDE's own F and CR, and 5 the shrinking population.
    """

    name = "mide"
    scheduled = True
    tuning_defaults: ClassVar[Mapping[str, Any]] = {"min_population_size": 8}

    min_population_size: int = 4
    g_l: int = 20
    c: float = 0.1
    strategy: int = 5

    def check(self) -> None:
        check_integer("min_population_size", self.min_population_size, 4)
        check_integer("g_l", self.g_l, 1)
        check_number("c", self.c, 0, 1)
        check_choice("strategy", self.strategy, (1, 2, 3, 4, 5))

    def start(self, population: Population, rng: Rng) -> MIDEState:
        streaks = np.zeros(len(population), dtype=np.intp)
        archive, p_d = population.take(streaks[:0]), population_diversity(population.genes)
        return MIDEState(population, archive, streaks, 0.5, 0.5, np.zeros(4), 0, p_d)

    def propose(self, state: MIDEState, targets: Indices, progress: float, rng: Rng) -> Offspring:
        x, count = state.population.genes, len(targets)
        scale = 0.5 if self.strategy >= 4 and not state.successes[0] else 0.1
        f = cauchy_f(state.mu_f, scale, count, rng)  # eq. 11
        cr = normal_cr(state.mu_cr, scale, count, rng)  # eq. 14
        m = max(1, int(len(x) / 2 - (len(x) / 2 - 1) * progress))  # eq. 9
        order = state.population.order()
        guide = weighted_centre(state.population, order[:m])
        if self.strategy >= 3:
            by_success = order[(-state.streaks[order]).argsort(kind="stable")]
            x_v = x.take(by_success[draw_below(m, count, rng)], 0)
            pool = state.archive.genes if len(state.archive) else x
            x_r = pool.take(draw_below(len(pool), count, rng), 0)
        else:
            x_v, x_r, random_guide = x.take(draw_others(len(x), targets, 3, rng), 0)
            guide = random_guide if self.strategy == 1 else guide
        parents = x.take(targets, 0)
        mutants = current_to(parents, guide, x_v, x_r, f, f)  # eq. 7
        genes = binomial_crossover(parents, mutants, cr, rng)
        return Offspring(targets, midpoint_repair(genes, parents), f, cr)

    def select(
        self, state: MIDEState, children: EvaluatedOffspring, progress: float, rng: Rng
    ) -> MIDEState:
        won = children.beat(state.population, ties=False)  # line 33
        population, streaks = children.replace_parents(state.population, won), state.streaks.copy()
        streaks[children.slots] = (streaks[children.slots] + 1) * won  # eq. 10
        archive = state.archive.joined(children.take((~won).nonzero()[0]))
        f, cr = children.f[won], children.cr[won]
        successes = state.successes + np.array([len(f), f.sum(), f @ f, cr.sum()])

        size = scheduled_size(
            self.size(children.genes.shape[1]), self.min_population_size, progress
        )
        if self.strategy == 5 and size < len(population):  # eq. 16
            kept = fittest_slots(population, size)
            population, streaks = population.take(kept), streaks[kept]

        generation, mu_f, mu_cr = state.generation + 1, state.mu_f, state.mu_cr
        new_piece = generation % self.g_l == 0
        if new_piece:  # lines 5 to 9
            archive, streaks = archive.take(archive.order()[:1]), np.zeros_like(streaks)
            successes = np.zeros(4)
        count, f_sum, f_squares, cr_sum = successes.tolist()
        if self.strategy < 4:
            mu_f, mu_cr = learn_means(mu_f, mu_cr, f, cr, self.c)
        elif f_sum:  # eqs. 12, 13, 15
            mu_f = moving_average(mu_f, f_squares / f_sum, self.c)
            mu_cr = moving_average(mu_cr, cr_sum / count, self.c)
        elif not new_piece:
            mu_f, mu_cr = 1.0 - mu_f, 1.0 - mu_cr
        p_d = population_diversity(population.genes) if new_piece else state.p_d
        return MIDEState(population, archive, streaks, mu_f, mu_cr, successes, generation, p_d)

    def metrics(self, state: MIDEState) -> dict[str, float]:
        return {
            "mu_f": state.mu_f,
            "mu_cr": state.mu_cr,
            "archive_size": len(state.archive),
            "p_d": state.p_d,
        }
