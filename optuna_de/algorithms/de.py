"""Classic DE (Storn and Price, "Differential Evolution")."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optuna_de.algorithms.base import Algorithm, State
from optuna_de.core.arrays import Indices, Rng
from optuna_de.core.checks import check_choice, check_number
from optuna_de.core.operators import CROSSOVERS, DONORS, REPAIRS, mutate
from optuna_de.core.population import Offspring


@dataclass(frozen=True, kw_only=True)
class DE(Algorithm[State]):
    """Classic Differential Evolution with a fixed F and CR.

    Args:
        population_size: 100 by default.
        strategy: "rand/1" (the default), "rand/2", "best/1", "best/2", "current-to-rand/1",
            "current-to-best/1" or "current-to-pbest/1".
        crossover: "bin" (binomial, the default) or "exp" (exponential).
        f: The scale factor, 0.5 by default.
        cr: The crossover rate, 0.9 by default.
        p: The share of the population that pbest comes from, 0.05 by default.
        repair: "midpoint" (the default) or "clip", for genes that leave the bounds.
    """

    name = "de"

    strategy: str = "rand/1"
    crossover: str = "bin"
    f: float = 0.5
    cr: float = 0.9
    p: float = 0.05
    repair: str = "midpoint"

    def check(self) -> None:
        check_choice("strategy", self.strategy, DONORS)
        check_choice("crossover", self.crossover, CROSSOVERS)
        check_choice("repair", self.repair, REPAIRS)
        check_number("f", self.f, 0, 2)
        check_number("cr", self.cr, 0, 1)
        check_number("p", self.p, 0, 1)

    def smallest_size(self) -> int:
        return max(4, DONORS[self.strategy] + 1)

    def propose(self, state: State, targets: Indices, progress: float, rng: Rng) -> Offspring:
        f, cr = np.full(len(targets), float(self.f)), np.full(len(targets), float(self.cr))
        parents = state.population.genes.take(targets, 0)
        mutants = mutate(self.strategy, state.population, targets, f, self.p, rng)
        genes = CROSSOVERS[self.crossover](parents, mutants, cr, rng)
        return Offspring(targets, REPAIRS[self.repair](genes, parents), f, cr)
