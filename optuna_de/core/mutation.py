"""Mutations. Vectors are (n, D) arrays, and F and K hold one factor per row."""

from __future__ import annotations

import numpy as np

from optuna_de.core.arrays import Floats, Indices, Rng
from optuna_de.core.donors import draw_leaders, draw_others
from optuna_de.core.population import Population

# How many distinct members other than the target each strategy reads.
DONORS = {
    "rand/1": 3,
    "rand/2": 5,
    "best/1": 2,
    "best/2": 4,
    "current-to-rand/1": 3,
    "current-to-best/1": 2,
    "current-to-pbest/1": 2,
}


def one_difference(base: Floats, a: Floats, b: Floats, f: Floats) -> Floats:
    """base + F (a - b): rand/1 and best/1."""
    mutants = a - b
    mutants *= f[:, None]
    mutants += base
    return mutants


def two_differences(base: Floats, a: Floats, b: Floats, c: Floats, d: Floats, f: Floats) -> Floats:
    """base + F (a - b) + F (c - d): rand/2 and best/2."""
    return one_difference(one_difference(base, a, b, f), c, d, f)


def current_to(x: Floats, guide: Floats, a: Floats, b: Floats, k: Floats, f: Floats) -> Floats:
    """x + K (guide - x) + F (a - b): current-to-rand/1, -best/1 and -pbest/1."""
    if k is not f:
        return one_difference(one_difference(x, guide, x, k), a, b, f)
    towards = a - b  # a shared factor saves a pass
    towards += guide
    return one_difference(x, towards, x, f)


def mutate(
    strategy: str, population: Population, targets: Indices, f: Floats, p: float, rng: Rng
) -> Floats:
    """One mutant per target by a strategy of `DONORS`; `p` is pbest's share of the population."""
    x = population.genes
    r = x.take(draw_others(len(x), targets, DONORS[strategy], rng), 0)
    if strategy == "rand/1":
        return one_difference(r[0], r[1], r[2], f)
    if strategy == "rand/2":
        return two_differences(r[0], r[1], r[2], r[3], r[4], f)
    if strategy == "current-to-rand/1":
        return current_to(x[targets], r[2], r[0], r[1], rng.random(len(targets)), f)
    if strategy == "current-to-pbest/1":
        pbest = x[draw_leaders(population.order(), p, len(targets), rng)]
        return current_to(x[targets], pbest, r[0], r[1], f, f)
    best = x[population.best()]
    if strategy == "best/1":
        return one_difference(best, r[0], r[1], f)
    if strategy == "best/2":
        return two_differences(best, r[0], r[1], r[2], r[3], f)
    return current_to(x[targets], best, r[0], r[1], f, f)


def steps_of_any_scale(count: int, rng: Rng) -> Floats:
    """Steps of 0.001 to 1 times a gene's range, either way: the next basin may lie at any scale."""
    draws = rng.uniform(-1.0, 1.0, count)
    steps: Floats = np.copysign(1e-3**draws**2, draws)
    return steps
