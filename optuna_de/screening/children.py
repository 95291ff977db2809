"""Breeds many children, and ranks them by an acquisition function."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from optuna_de.core.arrays import Floats, Indices, Mask, Rng
from optuna_de.core.population import Offspring, Population
from optuna_de.screening.domain import Domain
from optuna_de.screening.observations import Observations
from optuna_de.screening.surrogate import Fits, Modeller

ROUNDS = 4
_CHILDREN = 96  # per round
_REDRAWN = 0.6  # the share of the children in which some genes are drawn afresh
_REDRAW_RATE, _MOST_REDRAWS = 0.15, 2.0  # per gene, and per child on average
_OVERSHOOT = 0.1  # past each bound, so that a bound itself is drawn now and then

Breed: TypeAlias = Callable[[Population, Indices], Offspring]
"""The variant's mutation and crossover: one child for each of some slots of a population."""


class Picked(NamedTuple):
    """Children from the most to the least promising, and the fits that were made for them."""

    children: Offspring
    fits: Fits


@dataclass(frozen=True)
class Screening:
    """All that the choice of one evaluation starts from."""

    domain: Domain
    past: Observations
    modeller: Modeller
    parents: Population
    breed: Breed
    rng: Rng

    def ranked(
        self,
        acquisition: Callable[[Floats], Floats],
        rounds: int = ROUNDS,
        *,
        redrawn: float = _REDRAWN,
        is_scattered: bool = False,
    ) -> Offspring:
        """Children in the order of the `acquisition`, a log gain of their points, per cost.

        Better parents breed more often. Between rounds, the most promising children stand in for
        the parents, so the variant's own operators climb the acquisition function.

        Args:
            redrawn: The share of the children in which some genes are drawn afresh.
            is_scattered: Whether every other child is a uniform random point.
        """
        domain, rng, size = self.domain, self.rng, len(self.parents)
        free = np.isnan(domain.pinned)

        def scored(parents: Population, slots: Indices) -> tuple[Offspring, Floats]:
            children = self.breed(parents, slots)
            redraw_genes(children.genes, redrawn, domain.categorical, rng)
            np.copyto(children.genes, domain.pinned, where=~free)
            if is_scattered:
                children.genes[::2, free] = rng.random(children.genes[::2, free].shape)
            points = domain.points(children.genes)
            return children, self.modeller.per_cost(acquisition(points), points)

        ranks = (rng.random(_CHILDREN) ** 2 * size).astype(int)
        children, scores = scored(self.parents, self.parents.order()[ranks])
        for _ in range(rounds - 1):
            costs, distinct = np.unique(-scores, return_index=True)
            rows = np.arange(size) % len(distinct)
            stand_ins = Population(children.genes[distinct[rows]], costs[rows], np.zeros(size))
            more, their_scores = scored(stand_ins, np.arange(_CHILDREN) % size)
            children, scores = Offspring.joined([children, more]), np.append(scores, their_scores)
        return children.take((-scores).argsort(kind="stable"))


def redraw_genes(genes: Floats, share: float, categorical: Mask, rng: Rng) -> None:
    """Redraws a few genes of a `share` of the children, in place.

    DE's differences cannot change a gene on which all members agree.
    """
    count, dim = genes.shape
    rates = (rng.random((count, 1)) < share) * min(_REDRAW_RATE, _MOST_REDRAWS / dim)
    rows, columns = (rng.random(genes.shape) < rates).nonzero()
    overshoot = _OVERSHOOT * ~categorical[columns]
    genes[rows, columns] = (rng.random(len(rows)) * (1 + 2 * overshoot) - overshoot).clip(0.0, 1.0)
