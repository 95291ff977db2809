"""Our variants by name, and others as a user writes them, from `optuna_de.extending` alone."""

from dataclasses import dataclass

import numpy as np

import optuna_de
from optuna_de import IMDE
from optuna_de.extending import (
    Algorithm,
    Offspring,
    State,
    binomial_crossover,
    midpoint_repair,
    mutate,
)

_PUBLIC = [getattr(optuna_de, name) for name in optuna_de.__all__ if name.isupper()]
WITH_SAMPLER = {v.name: v for v in _PUBLIC if f"{v.__name__}Sampler" in optuna_de.__all__}
VARIANTS = {variant.name: variant for variant in [*_PUBLIC, optuna_de.Auto]}


@dataclass
class Counting(State):
    wins: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Dithering(Algorithm):
    """Its F may be negative, its `k` counts nothing, and `select` works in place."""

    k: float = 0.5
    rates: tuple = (0.1, 0.9)

    def default_size(self, dim):
        return 12

    def start(self, population, rng):
        return Counting(population, np.zeros(len(population)))

    def propose(self, state, targets, progress, rng):
        f, cr = rng.normal(self.k, 0.5, len(targets)), rng.choice(self.rates)
        parents = state.population.genes[targets]
        genes = binomial_crossover(
            parents, mutate("rand/1", state.population, targets, f, rng), cr, rng
        )
        return Offspring(targets, midpoint_repair(genes, parents), f, cr)

    def select(self, state, children, progress, rng):
        won = children.beat(state.population, ties=False)
        state.wins[children.slots] += won
        state.population = children.replace_parents(state.population, won)
        return state

    def metrics(self, state):
        return {"wins": state.wins.sum()}


class Twin(IMDE):
    pass


class Halving(IMDE):
    def propose(self, *arguments):
        offspring = super().propose(*arguments)
        offspring.genes /= 2
        return offspring
