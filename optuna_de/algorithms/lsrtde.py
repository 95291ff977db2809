"""L-SRTDE (Stanovov and Semenkin, "Success Rate-based Adaptive Differential Evolution L-SRTDE
for CEC 2024 Competition"), with the two operators that its successors added as settings.

Targets are drawn with replacement from a ring of the latest successes, and a child that is no worse
than its target overwrites the ring's next place. Our choices:

- A whole generation is bred before any child enters the ring, and donors need not differ.
- A generation without a gain leaves the memories alone.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from optuna_de.algorithms.base import Algorithm, State
from optuna_de.core.arrays import Floats, Indices, Rng
from optuna_de.core.checks import check_integer, check_number
from optuna_de.core.operators import cauchy_f, draw_below, lehmer_mean, scheduled_size, shrunk
from optuna_de.core.population import EvaluatedOffspring, Offspring, Population

_MEMORY_SIZE = 5
_JITTER_SCALE = 5e-4


@dataclass(slots=True)
class LSRTDEState(State):
    """`population` holds the best points found, best first, and `recent` the latest successes."""

    recent: Population  # a ring
    next_place: int
    success_rate: float
    memory_f: Floats
    memory_cr: Floats
    next_cell: int


def _to_pbest(state: LSRTDEState, count: int, rng: Rng) -> tuple[Floats, Floats, Floats]:
    """The points p + a - b that the targets move towards, with their F and CR."""
    top, recent, rate = state.population.genes, state.recent, state.success_rate
    size = len(top)
    draws = rng.random((4, count))
    draws[1] = np.log1p(draws[1] * math.expm1(-3.0)) / -3.0  # weighs a by exp(-3 rank / N)
    draws *= [[max(2, int(0.7 * size * math.exp(-7.0 * rate)))], [size], [size], [_MEMORY_SIZE]]
    p, a, b, cells = draws.astype(np.intp)
    goals = top.take(p, 0)
    goals += recent.genes.take(recent.order()[a], 0)
    goals -= top.take(b, 0)
    f, cr = rng.standard_normal((2, count))
    return goals, 0.4 + 0.25 * math.tanh(5.0 * rate) + 0.02 * f, state.memory_cr[cells] + 0.05 * cr


def _ordered(
    state: LSRTDEState, count: int, progress: float, rng: Rng
) -> tuple[Floats, Floats, Floats]:
    """As `_to_pbest`, with best + middle - worst of three donors."""
    size, both = len(state.recent), state.population.joined(state.recent)
    draws = 1.0 - np.sqrt(1.0 - rng.random((3, count)))  # weighs each by N - rank
    draws *= [[max(2, int(0.17 * size * (1 - progress / 2)))], [size], [size]]
    donors, order = draws.astype(np.intp), both.order()
    donors[1] = order[order >= size][donors[1]]  # the second comes from `recent`
    best, middle, worst = order[np.sort(order.argsort()[donors], axis=0)]
    goals = both.genes.take(best, 0)
    goals += both.genes.take(middle, 0)
    goals -= both.genes.take(worst, 0)
    cells = draw_below(_MEMORY_SIZE + 1, count, rng)  # the extra cell holds 0.9
    f, cr = np.concatenate([state.memory_f, [0.9], state.memory_cr, [0.9]]).reshape(2, -1)[:, cells]
    return goals, cauchy_f(f, 0.1, count, rng), cr + 0.1 * rng.standard_normal(count)


@dataclass(frozen=True, kw_only=True)
class LSRTDE(Algorithm[LSRTDEState]):
    """L-SRTDE: the share of children that succeed sets F and the greed of the mutation.

    Args:
        population_size: The first size, 20 per dimension by default.
        min_population_size: The size at the end of the budget, 4 by default.
        ordered_from: The share of the budget from which children take RDE26's mutation, with
            three donors ordered by value. It is 1, never, by default; RDE26 has 0.6.
        jitter: The share of children whose uncrossed genes get a little Cauchy noise. It is 0 by
            default; RDE26 has 0.02.
    """

    name = "lsrtde"
    scheduled = standalone = True

    min_population_size: int = 4
    ordered_from: float = 1.0
    jitter: float = 0.0

    def check(self) -> None:
        check_integer("min_population_size", self.min_population_size, 4)
        check_number("ordered_from", self.ordered_from, 0, 1)
        check_number("jitter", self.jitter, 0, 1)

    def default_size(self, dim: int) -> int:
        return 20 * dim

    def start(self, population: Population, rng: Rng) -> LSRTDEState:
        ranked, memory = population.take(population.order()), np.ones(_MEMORY_SIZE)
        return LSRTDEState(ranked, ranked, 0, 0.5, memory, memory, 0)

    def propose(self, state: LSRTDEState, targets: Indices, progress: float, rng: Rng) -> Offspring:
        """As many children as `targets`, whose own targets are drawn from the ring."""
        count, (size, dim) = len(targets), state.recent.genes.shape
        if progress > self.ordered_from and self.ordered_from < 1:
            genes, f, cr = _ordered(state, count, progress, rng)
        else:
            genes, f, cr = _to_pbest(state, count, rng)
        slots = draw_below(size, count, rng)
        parents = state.recent.genes.take(slots, 0)
        crossed = (rng.random((count, dim)) < cr[:, None]).astype(float)
        crossed[np.arange(count), draw_below(dim, count, rng)] = 1.0
        genes -= parents
        genes *= f[:, None]
        genes *= crossed
        genes += parents
        if shaken := rng.binomial(count, self.jitter):  # the rows are in random order already
            noise = np.tan(np.pi * rng.random((shaken, dim)))
            genes[:shaken] += _JITTER_SCALE * noise * (1.0 - crossed[:shaken])
        outside = ((genes < 0.0) | (genes > 1.0)).ravel().nonzero()[0]
        genes.put(outside, rng.random(len(outside)))
        return Offspring(slots, genes, f, crossed @ np.ones(dim) / dim)  # the realised CR

    def select(
        self, state: LSRTDEState, children: EvaluatedOffspring, progress: float, rng: Rng
    ) -> LSRTDEState:
        top, recent, place = state.population, state.recent, state.next_place
        memory_f, memory_cr, cell = state.memory_f, state.memory_cr, state.next_cell
        won = children.beat(recent, ties=True).nonzero()[0]
        if np.count_nonzero(gains := children.gains(recent)[won]):
            memory_f, memory_cr = memory_f.copy(), memory_cr.copy()
            memory_f[cell] = lehmer_mean(children.f[won], gains)
            memory_cr[cell] = (memory_cr[cell] + lehmer_mean(children.cr[won], gains)) / 2
            cell = (cell + 1) % _MEMORY_SIZE
        successes = children.take(won)
        recent = recent.replaced(np.arange(place, place + len(won)) % len(recent), successes)
        place = (place + len(won)) % len(recent)
        size = scheduled_size(self.size(top.genes.shape[1]), self.min_population_size, progress)
        top = top.joined(successes)
        top, recent = top.take(top.order()[: min(size, len(recent))]), shrunk(recent, size)
        rate = len(won) / max(len(children), 1)
        return LSRTDEState(top, recent, place % len(recent), rate, memory_f, memory_cr, cell)

    def metrics(self, state: LSRTDEState) -> dict[str, float]:
        return {
            "success_rate": state.success_rate,
            "mu_cr": sum(state.memory_cr.tolist()) / _MEMORY_SIZE,
        }
