"""Breeds many children, and ranks them by an acquisition function."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from optuna_de.core.arrays import Floats, Indices, Mask, Rng
from optuna_de.core.population import Offspring, Population

_CHILDREN = 96  # per round
ROUNDS = 4
_REDRAW_RATE, _MOST_REDRAWS = 0.15, 2.0  # per gene, and per child on average
_OVERSHOOT = 0.3  # past each bound, where the best setting of a parameter often is
Breed = Callable[[Population, Indices], Offspring]
"""Breeds one child for each of some slots of a population."""


def redraw_genes(genes: Floats, share: float, categorical: Mask, rng: Rng) -> None:
    """Redraws a few genes of a `share` of the children, in place.

    DE's differences cannot change a gene on which all members agree.
    """
    count, dim = genes.shape
    rates = (rng.random((count, 1)) < share) * min(_REDRAW_RATE, _MOST_REDRAWS / dim)
    rows, columns = (rng.random(genes.shape) < rates).nonzero()
    overshoot = _OVERSHOOT * ~categorical[columns]
    genes[rows, columns] = (rng.random(len(rows)) * (1 + 2 * overshoot) - overshoot).clip(0.0, 1.0)


def ranked_children(
    population: Population,
    breed: Breed,
    acquisition: Callable[[Floats], Floats] | None,
    rng: Rng,
    rounds: int = ROUNDS,
) -> Offspring:
    """Children from the most to the least promising, or in random order without an `acquisition`.

    Better members breed more often. Between rounds, the most promising children stand in for
    the population, so the variant's own operators climb the model.
    """
    size = len(population)
    offspring = breed(
        population, population.order()[(rng.random(_CHILDREN) ** 2 * size).astype(int)]
    )
    if acquisition is None:
        return offspring
    scores = acquisition(offspring.genes)
    for _ in range(rounds - 1):
        costs, distinct = np.unique(-scores, return_index=True)
        rows = np.arange(size) % len(distinct)
        stand_ins = Population(offspring.genes[distinct[rows]], costs[rows], np.zeros(size))
        more = breed(stand_ins, np.arange(_CHILDREN) % size)
        offspring, scores = (
            Offspring.joined([offspring, more]),
            np.concatenate([scores, acquisition(more.genes)]),
        )
    return offspring.take((-scores).argsort(kind="stable"))
