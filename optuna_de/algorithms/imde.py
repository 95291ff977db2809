"""IMDE (Ramos-Michel and others, "Improving metaheuristic algorithm design through inequality and
diversity analysis"). Equation numbers are that paper's.

Our readings of the paper:

- The start is uniform, where it says "normally distributed over the search space".
- A settlement with fewer than 4 members takes the nearest spare ones.
- The relative diversity is the settlement's over the sum of all first diversities, capped at 1.
- CR is random where the Gini index "cannot be calculated". Eq. 9 gives a number for negative values
  too, so we take that to mean an index above 1, or values that sum to 0. The paper's tables agree:
  Schwefel 2.26 ends at -12,500 ± 68 there, at -12,560 here, and at -11,430 if any negative value
  makes CR random; Styblinski-Tang at -1,170 and -1,175 (the experiment `imde_negative`).
- Crossover always takes one gene from the mutant, so a CR of 0 changes one gene at a time.
- Genes that leave the box are clipped.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.cluster.vq import ClusterError, kmeans2, vq

from optuna_de.algorithms.base import Algorithm, State, agree, group_metrics
from optuna_de.core.arrays import Floats, Indices, Rng
from optuna_de.core.checks import check_choice, check_integer
from optuna_de.core.measures import dimension_wise_diversity, gini_index, lengths
from optuna_de.core.operators import Groups, binomial_crossover, clip_repair, one_difference
from optuna_de.core.population import EvaluatedOffspring, Offspring, Population

SMALLEST_SETTLEMENT = 4  # a target and the three donors of rand/1


@dataclass(slots=True)
class IMDEState(State):
    """Each array has one entry per settlement, and F and CR are the next generation's."""

    settlements: Groups
    first_diversity: float  # summed over the settlements
    diversity: Floats
    gini: Floats
    lowest_f: Floats
    f: Floats
    cr: Floats


def settle(genes: Floats, k: int, rng: Rng) -> Indices:
    """Each member's settlement by k-means (eq. 5), with small ones topped up from nearby."""
    centres = genes[rng.choice(len(genes), k, replace=False)]
    try:
        centres, found = kmeans2(genes, centres, iter=20, minit="matrix", missing="raise")
    except ClusterError:  # duplicate members left a cluster empty
        found = vq(genes, centres)[0]
    labels: Indices = found.astype(np.intp)
    for settlement, centre in enumerate(centres):
        while (sizes := np.bincount(labels, minlength=k))[settlement] < SMALLEST_SETTLEMENT:
            spare = sizes[labels] > SMALLEST_SETTLEMENT
            labels[np.where(spare, lengths(genes - centre), np.inf).argmin()] = settlement
    return labels


def signed_gini(values: Floats) -> float:
    """Eq. 9 for values of any sign: below 0 if their sum is, and NaN if it is 0."""
    lowest = values.item(values.argmin())
    if lowest >= 0:
        return gini_index(values)
    # A shift leaves the differences in eq. 9 as they are, and changes only the sum that divides.
    gaps, total = values - lowest, float(values.sum())
    if not total:
        return math.nan
    return gini_index(gaps) * float(gaps.sum()) / total if gaps.any() else 0.0


@dataclass(frozen=True, kw_only=True)
class IMDE(Algorithm[IMDEState]):
    """IMDE: k settlements evolve apart, with F set by diversity and CR by the Gini index.

    Args:
        population_size: 50 by default, and at least 4 per settlement.
        k: The number of settlements, 2 by default.
        gini: "raw" (the default) takes the index of the objective's values, as published.
            "shifted" takes it of `f - min f`, so that the objective's offset does not matter.
        dither: "settlement" (the default) draws one F per settlement and generation, as
            published. "child" draws one per child.
    """

    name = "imde"
    tuning_defaults: ClassVar[Mapping[str, Any]] = {"gini": "shifted", "dither": "child"}

    k: int = 2
    gini: str = "raw"
    dither: str = "settlement"

    def check(self) -> None:
        check_integer("k", self.k, 1)
        check_choice("gini", self.gini, ("raw", "shifted"))
        check_choice("dither", self.dither, ("settlement", "child"))
        size = 50 if self.population_size is None else self.population_size
        check_integer("population_size", size, SMALLEST_SETTLEMENT)
        if size < self.smallest_size():
            raise ValueError(
                f"k={self.k} settlements need {self.smallest_size()} members, but population_size "
                f"is {size}. Raise population_size, or lower k to {size // SMALLEST_SETTLEMENT}."
            )

    def smallest_size(self) -> int:
        return SMALLEST_SETTLEMENT * self.k

    def default_size(self, dim: int) -> int:
        return 50

    @property
    def revision(self) -> int:
        return int(self.gini == "raw")  # the correction concerns negative values alone

    def niching(self) -> dict[str, float]:
        return {"k": self.k}

    def inequality(self, fitness: Floats) -> float:
        """A settlement's Gini index (eq. 9)."""
        return signed_gini(fitness) if self.gini == "raw" else gini_index(fitness - fitness.min())

    def _survey(
        self, population: Population, settlements: Groups, first: float | None, rng: Rng
    ) -> IMDEState:
        fitness, members = population.fitness(), settlements.split()
        diversity = np.array([dimension_wise_diversity(population.genes[m]) for m in members])
        first = float(diversity.sum()) if first is None else first
        gini = np.array([self.inequality(fitness[m]) for m in members])
        lowest_f = np.minimum(diversity / (first or math.inf), 1.0)
        f = lowest_f + (1.0 - lowest_f) * rng.random(self.k)  # eq. 12
        # Section III-F: an index up to 1 is CR, and else eq. 13 holds. Below 0, CR acts as 0 does.
        cr = np.where(gini <= 1.0, np.maximum(gini, 0.0), 0.1 + 0.4 * rng.random(self.k))
        return IMDEState(population, settlements, first, diversity, gini, lowest_f, f, cr)

    def start(self, population: Population, rng: Rng) -> IMDEState:
        return self._survey(population, Groups.of(settle(population.genes, self.k, rng)), None, rng)

    def propose(self, state: IMDEState, targets: Indices, progress: float, rng: Rng) -> Offspring:
        x, own = state.population.genes, state.settlements.labels[targets]
        f, cr = state.f[own], state.cr[own]
        if self.dither == "child":
            f = 1.0 - (1.0 - state.lowest_f[own]) * rng.random(len(targets))
        p, q, r = x.take(state.settlements.draw_others(targets, 3, rng), 0)
        parents = x.take(targets, 0)
        genes = binomial_crossover(parents, one_difference(p, q, r, f), cr, rng)  # eqs. 2, 3
        return Offspring(targets, clip_repair(genes, parents), f, cr)

    def select(
        self, state: IMDEState, children: EvaluatedOffspring, progress: float, rng: Rng
    ) -> IMDEState:
        won = children.beat(state.population, ties=True)  # eq. 4
        population = children.replace_parents(state.population, won)
        return self._survey(population, state.settlements, state.first_diversity, rng)

    def should_stop(self, state: IMDEState, tol: float) -> bool:
        """Settlements never mix, so each need only agree within."""
        return all(agree(state.population.take(rows), tol) for rows in state.settlements.split())

    def metrics(self, state: IMDEState) -> dict[str, float]:
        traces = {
            "diversity": state.diversity,
            "gini": state.gini,
            "f": state.f,
            "cr": state.cr,
            "size": state.settlements.sizes,
        }
        return group_metrics("settlement", traces)
