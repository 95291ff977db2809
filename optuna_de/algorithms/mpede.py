"""MPEDE (Wu, Mallipeddi, Suganthan, Wang and Chen, "Differential evolution with
multi-population based ensemble of mutation strategies").

We draw donors from the group, and leave each strategy at least 4 members. The rest is as in the
authors' program:

- Each generation the overall best stands in for every group's worst member, as target, donor and
  pbest. That slot's child must beat the migrant, and its gain counts against the migrant's value.
- p is 0.04, the first reward goes to the pbest group, and the archive drops duplicates.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optuna_de.algorithms.base import Algorithm, State, group_metrics
from optuna_de.core.arrays import Floats, Indices, Rng
from optuna_de.core.checks import check_integer, check_number
from optuna_de.core.operators import (
    Groups,
    binomial_crossover,
    cauchy_f,
    current_to,
    draw_leaders,
    learn_group_means,
    midpoint_repair,
    migrate_elite,
    normal_cr,
    updated_archive,
    with_archive,
)
from optuna_de.core.population import EvaluatedOffspring, Offspring, Population

TO_PBEST, TO_RAND, RAND = range(3)


@dataclass(slots=True)
class MPEDEState(State):
    groups: Groups  # one per strategy
    archive: Floats
    mu_f: Floats
    mu_cr: Floats
    gains: Floats  # of each strategy since the reward was last given
    trials: Floats
    rewarded: int
    generation: int


def _unseen(archive: Floats, newcomers: Floats) -> Floats:
    """The `newcomers` that are no copy of an archived point, or of an earlier newcomer."""
    joined = np.concatenate([archive, newcomers])
    as_bytes = joined.view(f"V{joined.shape[1] * joined.itemsize}").ravel()
    firsts = np.unique(as_bytes, return_index=True)[1]
    return joined.take(np.sort(firsts[firsts >= len(archive)]), 0)


@dataclass(frozen=True, kw_only=True)
class MPEDE(Algorithm[MPEDEState]):
    """MPEDE: three strategies in three groups, and spare members for the one that gains most.

    As in the authors' program, the overall best migrates to each group, in place of its worst.

    Args:
        population_size: 250 by default, and at least 12.
        indicator_share: The share of the population that each strategy keeps, 0.2 by default.
        reward_period: The generations between two awards of the rest, 20 by default.
        p: The share of its group that pbest comes from, 0.04 by default.
        c: The learning rate of the means of F and CR, 0.1 by default.
    """

    name = "mpede"

    indicator_share: float = 0.2
    reward_period: int = 20
    p: float = 0.04
    c: float = 0.1

    def check(self) -> None:
        check_number("indicator_share", self.indicator_share, 0, 1 / 3)
        check_integer("reward_period", self.reward_period, 1)
        check_number("p", self.p, 0, 1)
        check_number("c", self.c, 0, 1)

    def smallest_size(self) -> int:
        return 12

    def default_size(self, dim: int) -> int:
        return 250

    @property
    def revision(self) -> int:
        return 1

    def _split(self, size: int, rewarded: int, rng: Rng) -> Groups:
        indicator = max(4, int(self.indicator_share * size))
        labels = rng.permutation(size) // indicator
        return Groups.of(np.where(labels < 3, labels, rewarded))

    def start(self, population: Population, rng: Rng) -> MPEDEState:
        groups = self._split(len(population), TO_PBEST, rng)
        means, zeros = np.full(3, 0.5), np.zeros(3)
        archive = population.genes[:0]
        return MPEDEState(population, groups, archive, means, means, zeros, zeros, TO_PBEST, 0)

    def propose(self, state: MPEDEState, targets: Indices, progress: float, rng: Rng) -> Offspring:
        members = migrate_elite(state.population, state.groups.labels, in_place_of="worst")
        x, groups, count = members.genes, state.groups, len(targets)
        own = groups.labels[targets]
        f = cauchy_f(state.mu_f[own], 0.1, count, rng)
        cr = np.where(own == TO_RAND, 1.0, normal_cr(state.mu_cr[own], 0.1, count, rng))
        r1, r2, r3 = groups.draw_others(targets, 3, rng)
        order = members.order()
        ranked = order[groups.labels[order] == TO_PBEST]
        guide = np.where(own == TO_PBEST, draw_leaders(ranked, self.p, count, rng), r3)
        or_archived = with_archive(r2, len(ranked), len(state.archive), len(x), rng)
        r2 = np.where(own == TO_PBEST, or_archived, r2)
        base = np.where(own == RAND, r3, targets)  # rand/1 is its own guide
        k = np.where(own == TO_PBEST, f, rng.random(count))
        pool, parents = np.concatenate([x, state.archive]), x.take(targets, 0)
        mutants = current_to(
            x.take(base, 0), x.take(guide, 0), x.take(r1, 0), pool.take(r2, 0), k, f
        )
        genes = binomial_crossover(parents, mutants, cr, rng)
        return Offspring(targets, midpoint_repair(genes, parents), f, cr, own)

    def select(
        self, state: MPEDEState, children: EvaluatedOffspring, progress: float, rng: Rng
    ) -> MPEDEState:
        parents = migrate_elite(state.population, state.groups.labels, in_place_of="worst")
        won = children.beat(parents, ties=False)
        rates = [(self.c, self.c)] * 3
        mu_f, mu_cr = learn_group_means(state.mu_f, state.mu_cr, children, won, rates)

        gains = state.gains + np.bincount(children.groups, children.gains(parents) * won, 3)[:3]
        trials = state.trials + np.bincount(children.groups, minlength=3)[:3]
        rewarded, generation = state.rewarded, state.generation + 1
        if generation % self.reward_period == 0:
            rewarded = int((gains / np.maximum(trials, 1)).argmax())
            gains = trials = np.zeros(3)

        replaced = parents.genes[children.slots[won & (children.groups == TO_PBEST)]]
        archive = updated_archive(
            state.archive, _unseen(state.archive, replaced), len(parents), rng
        )
        groups = self._split(len(parents), rewarded, rng)
        population = children.replace_parents(state.population, won)  # the migrants leave
        return MPEDEState(
            population, groups, archive, mu_f, mu_cr, gains, trials, rewarded, generation
        )

    def metrics(self, state: MPEDEState) -> dict[str, float]:
        means = group_metrics("group", {"mu_f": state.mu_f, "mu_cr": state.mu_cr})
        return {"rewarded_group": state.rewarded, **means}
