"""Breeds many children, and ranks them by an acquisition function."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from optuna_de.core.arrays import Floats, Indices, Mask, Rng
from optuna_de.core.population import Brood, Population

_CHILDREN = 96  # per round
_ROUNDS = 3
_LONG_STEP_SHARE = 0.3
_LONGEST_STEP = 30.0  # times the bred one
_REDRAW_RATE = 0.05
Breed = Callable[[Population, Indices], Brood]
"""Breeds one child for each of some slots of a population."""


def widen(genes: Floats, parents: Floats, categorical: Mask, rng: Rng) -> None:
    """Lengthens some children's steps and redraws a few genes, in place.

    A small population contracts faster than it moves, and its differences cannot revive a gene
    that all members agree on.
    """
    is_long = rng.random(len(genes)) < _LONG_STEP_SHARE
    extra = is_long * (_LONGEST_STEP ** rng.random(len(genes)) - 1.0)
    genes += (genes - parents) * (extra[:, None] * ~categorical)
    genes.clip(0.0, 1.0, out=genes)
    redrawn = rng.random(genes.shape) < min(_REDRAW_RATE, 1 / genes.shape[1])
    genes[redrawn] = rng.random(np.count_nonzero(redrawn))


def ranked_children(
    population: Population, breed: Breed, acquisition: Callable[[Floats], Floats] | None, rng: Rng
) -> Brood:
    """Children from the most to the least promising, or in random order without an `acquisition`.

    Better members breed more often. Between rounds, the most promising children stand in for
    the population, so the variant's own operators climb the model.
    """
    size = len(population)
    brood = breed(population, population.order()[(rng.random(_CHILDREN) ** 2 * size).astype(int)])
    if acquisition is None:
        return brood
    scores = acquisition(brood.genes)
    for _ in range(_ROUNDS - 1):
        costs, distinct = np.unique(-scores, return_index=True)
        rows = np.arange(size) % len(distinct)
        stand_ins = Population(brood.genes[distinct[rows]], costs[rows], np.zeros(size))
        more = breed(stand_ins, np.arange(_CHILDREN) % size)
        brood, scores = (
            Brood.joined([brood, more]),
            np.concatenate([scores, acquisition(more.genes)]),
        )
    return brood.take((-scores).argsort(kind="stable"))
