"""All that a variant of your own needs: the interface, populations and operators.

Variants minimise in the unit cube. Arrays of genes have a row per individual, and F and CR are
one number, or one per row.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from optuna_de.algorithms.base import Algorithm, State
from optuna_de.core import operators
from optuna_de.core.arrays import Floats, Indices, Rng
from optuna_de.core.checks import check_choice
from optuna_de.core.operators import cauchy_f, lehmer_mean, normal_cr
from optuna_de.core.population import EvaluatedOffspring, Offspring, Population

__all__ = [
    "Algorithm",
    "EvaluatedOffspring",
    "Offspring",
    "Population",
    "State",
    "binomial_crossover",
    "cauchy_f",
    "draw_donors",
    "exponential_crossover",
    "lehmer_mean",
    "midpoint_repair",
    "mutate",
    "normal_cr",
]


def _per_row(name: str, rate: ArrayLike, rows: int) -> Floats:
    rates = np.asarray(rate, dtype=float).ravel()
    if len(rates) not in (1, rows):
        raise ValueError(f"{name} must be one number or {rows}, one per row, not {len(rates)}.")
    return np.resize(rates, rows)


def _check_room(population: Population, count: int) -> None:
    if len(population) <= count:
        raise ValueError(
            f"{count} donors and a target need {count + 1} members, not {len(population)}: raise "
            f"population_size, and have the variant's smallest_size() return {count + 1}."
        )


def draw_donors(population: Population, targets: Indices, count: int, rng: Rng) -> Indices:
    """Draws the random members r1, r2, ... of a mutation.

    Args:
        population: The members to draw from.
        targets: The slots of the target vectors.
        count: The donors per target, which differ from each other and from it.
        rng: The generator that the variant was given.

    Returns:
        Slots, of shape (count, len(targets)).

    Example:
        >>> import numpy as np
        >>> members = Population(np.eye(4), np.arange(4.0), np.zeros(4))
        >>> r1, r2, r3 = draw_donors(members, np.array([2]), 3, np.random.default_rng(0))
        >>> sorted([r1.item(), r2.item(), r3.item()])
        [0, 1, 3]
    """
    _check_room(population, count)
    return operators.draw_others(len(population), targets, count, rng)


def mutate(
    strategy: str,
    population: Population,
    targets: Indices,
    f: ArrayLike,
    rng: Rng,
    *,
    p: float = 0.05,
) -> Floats:
    """Makes mutant vectors by one of the classic strategies.

    Args:
        strategy: "rand/1", "rand/2", "best/1", "best/2", "current-to-rand/1", "current-to-best/1"
            or "current-to-pbest/1".
        population: The members that serve as donors.
        targets: The slots of the target vectors.
        f: The scale factor.
        rng: The generator that the variant was given.
        p: The share of the population that pbest comes from, which is at least two members.

    Returns:
        One mutant per target. It may lie outside the unit cube.
    """
    check_choice("strategy", strategy, operators.DONORS)
    _check_room(population, operators.DONORS[strategy])
    return operators.mutate(strategy, population, targets, _per_row("f", f, len(targets)), p, rng)


def binomial_crossover(parents: Floats, mutants: Floats, cr: ArrayLike, rng: Rng) -> Floats:
    """Takes each gene from the mutant with probability CR, and one gene in any case.

    Args:
        parents: The genes of the target vectors.
        mutants: Their mutants.
        cr: The crossover rate.
        rng: The generator that the variant was given.

    Returns:
        The trial vectors.
    """
    parents, mutants = np.asarray(parents, dtype=float), np.asarray(mutants, dtype=float)
    return operators.binomial_crossover(parents, mutants, _per_row("cr", cr, len(parents)), rng)


def exponential_crossover(parents: Floats, mutants: Floats, cr: ArrayLike, rng: Rng) -> Floats:
    """Takes one run of the mutant's genes, which wraps around and goes on with probability CR.

    Args:
        parents: The genes of the target vectors.
        mutants: Their mutants.
        cr: The crossover rate.
        rng: The generator that the variant was given.

    Returns:
        The trial vectors.
    """
    return operators.exponential_crossover(parents, mutants, _per_row("cr", cr, len(parents)), rng)


def midpoint_repair(genes: Floats, parents: Floats) -> Floats:
    """Moves each gene that left the unit cube halfway between the parent's gene and the bound.

    Args:
        genes: The trial vectors.
        parents: The genes of their target vectors.

    Returns:
        A repaired copy.

    Example:
        >>> import numpy as np
        >>> midpoint_repair(np.array([[-0.3, 0.7, 1.2]]), np.full((1, 3), 0.5))
        array([[0.25, 0.7 , 0.75]])
    """
    return operators.midpoint_repair(np.array(genes, dtype=float), parents)
