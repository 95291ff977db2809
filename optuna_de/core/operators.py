"""The operators of Differential Evolution, in the order of a generation.

Vectors are (n, D) arrays in the unit cube. F, K and CR hold one number per row.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np

from optuna_de.core.arrays import Floats, Indices, Mask, Rng
from optuna_de.core.measures import distance_factors
from optuna_de.core.population import EvaluatedOffspring, Population

_MIGRATING_GROUPS = 3  # in EMPADE and in MPEDE
_BLOCK = 64  # candidates that niching decides at a time: their conflicts fit one machine word each


# --- Donors: the random members that a mutation reads ---


def draw_below(limits: int | Indices, count: int, rng: Rng) -> Indices:
    """`count` uniform integers under `limits`; up to twice as fast as `rng.integers`."""
    return (rng.random(count) * limits).astype(np.intp)


@cache
def _steps(count: int) -> Floats:
    return np.arange(1.0, count + 1)[:, None]


def draw_others(size: int | Indices, targets: Indices, count: int, rng: Rng) -> Indices:
    """A (count, n) array whose column i has distinct members of range(size), none targets[i]."""
    remaining = size - _steps(count)
    picks = (rng.random((count, len(targets))) * remaining).astype(np.intp)
    # Each pick counts among those still free, so it steps over every earlier one.
    for row in range(count - 2, -1, -1):
        later = picks[row + 1 :]
        later += later >= picks[row]
    picks += picks >= targets
    return picks


def with_archive(
    donors: Indices, among: int | Indices, archived: int, first: int, rng: Rng
) -> Indices:
    """Widens a second donor, drawn from `among` members, to the archived rows from `first` on."""
    rows = draw_below(among - 2 + archived, len(donors), rng)  # less the target and the first donor
    return np.where(rows < archived, rows + first, donors)


def draw_leaders(order: Indices, share: float, count: int, rng: Rng) -> Indices:
    """`count` members from the first `share` of `order`, which is at least two of them."""
    return order[draw_below(max(2, round(share * len(order))), count, rng)]


@dataclass(slots=True)
class Groups:
    """A partition of the slots: `members` lists group 0, then group 1, and so on."""

    labels: Indices
    members: Indices
    positions: Indices  # of each slot within its group
    sizes: Indices
    starts: Indices

    @classmethod
    def of(cls, labels: Indices) -> Groups:
        members = labels.argsort(kind="stable")
        sizes = np.bincount(labels)
        starts = sizes.cumsum() - sizes
        positions = np.empty_like(members)
        positions[members] = np.arange(len(labels))
        return cls(labels, members, positions - starts[labels], sizes, starts)

    def split(self) -> list[Indices]:
        spans = zip(self.starts.tolist(), self.sizes.tolist(), strict=True)
        return [self.members[start : start + size] for start, size in spans]

    def draw_others(self, targets: Indices, count: int, rng: Rng) -> Indices:
        """As `draw_others`, from each target's own group."""
        own = self.labels[targets]
        picks = draw_others(self.sizes[own], self.positions[targets], count, rng)
        donors: Indices = self.members[self.starts[own] + picks]
        return donors


# --- Mutation ---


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


# --- Crossover, which takes at least one gene from the mutant ---


def binomial_crossover(parents: Floats, mutants: Floats, cr: Floats, rng: Rng) -> Floats:
    """Takes each gene from the mutant with probability CR."""
    count, dim = parents.shape
    crossed = rng.random((count, dim)) < cr[:, None]
    crossed[np.arange(count), draw_below(dim, count, rng)] = True
    # This is np.where(crossed, mutants, parents) without its mispredicted branches. For 100 points
    # in 30-D at CR = 0.5 it takes 4 microseconds in place of 12, of a generation's 100 or so.
    bits = parents.view(np.int64) ^ mutants.view(np.int64)
    bits *= crossed
    bits ^= parents.view(np.int64)
    return bits.view(np.float64)


def exponential_crossover(parents: Floats, mutants: Floats, cr: Floats, rng: Rng) -> Floats:
    """Takes one run of genes, wrapping around, that goes on with probability CR."""
    count, dim = parents.shape
    goes_on = rng.random((count, dim - 1)) < cr[:, None]
    lengths = 1 + np.logical_and.accumulate(goes_on, axis=1).sum(axis=1)
    offsets = (np.arange(dim) - draw_below(dim, count, rng)[:, None]) % dim
    return np.where(offsets < lengths[:, None], mutants, parents)


CROSSOVERS = {"bin": binomial_crossover, "exp": exponential_crossover}


# --- Repair, which brings children back into the unit cube, in place ---


def clip_repair(children: Floats, parents: Floats) -> Floats:
    """Moves a gene that left the cube onto the bound."""
    return children.clip(0.0, 1.0, out=children)


def midpoint_repair(children: Floats, parents: Floats) -> Floats:
    """Moves a gene that left the cube halfway between the parent's gene and the bound."""
    outside = ((children < 0.0) | (children > 1.0)).ravel().nonzero()[0]
    if len(outside):
        children.put(outside, (parents.take(outside) + (children.take(outside) > 1.0)) / 2)
    return children


REPAIRS = {"clip": clip_repair, "midpoint": midpoint_repair}


# --- Adaptation: F and CR are drawn around means, which are learnt from the successes ---


def cauchy_f(location: float | Floats, scale: float, count: int, rng: Rng) -> Floats:
    """Draws scale factors as JADE does: Cauchy, given that they are positive, and capped at 1.

    Args:
        location: The distribution's centre, one or one per draw.
        scale: Its width, usually 0.1.
        count: The number of draws.
        rng: The generator to draw from.

    Returns:
        `count` values of F.
    """
    # Inverting the positive part of the distribution equals redrawing, without the loop.
    angles = np.pi / 2 - np.arctan2(scale, -location) * rng.random(count)
    f: Floats = np.minimum(location + scale * np.tan(angles), 1.0)
    return f


def normal_cr(mean: float | Floats, scale: float, count: int, rng: Rng) -> Floats:
    """Draws crossover rates as JADE does: normal, and clipped to [0, 1].

    Args:
        mean: The distribution's centre, one or one per draw.
        scale: Its standard deviation, usually 0.1.
        count: The number of draws.
        rng: The generator to draw from.

    Returns:
        `count` values of CR.
    """
    return (mean + scale * rng.standard_normal(count)).clip(0.0, 1.0)


def lehmer_mean(values: Floats, weights: Floats | None = None) -> float:
    """The mean by which JADE and SHADE learn F. It leans to the larger values.

    Args:
        values: An array, such as the successful F.
        weights: One per value, such as the gains; equal by default.

    Returns:
        Σ w v² / Σ w v, or 0 if there is no positive value.
    """
    weighted = values if weights is None else weights * values
    total = float(weighted.sum())
    return float(weighted.dot(values)) / total if total > 0 else 0.0


def moving_average(mean: float, observed: float, rate: float) -> float:
    return (1.0 - rate) * mean + rate * observed


def learn_means(
    mu_f: float, mu_cr: float, f: Floats, cr: Floats, rate: float
) -> tuple[float, float]:
    """JADE's update from the successful `f` and `cr`; no success leaves the means alone."""
    if not len(f):
        return mu_f, mu_cr
    mean_cr = float(cr.sum()) / len(cr)
    return moving_average(mu_f, lehmer_mean(f), rate), moving_average(mu_cr, mean_cr, rate)


def learn_group_means(
    mu_f: Floats,
    mu_cr: Floats,
    children: EvaluatedOffspring,
    won: Mask,
    rates: Sequence[tuple[float, float]],
) -> tuple[Floats, Floats]:
    """JADE's update for each group, from the children that `won`, at its rates for F and for CR."""
    mu_f, mu_cr = mu_f.copy(), mu_cr.copy()
    winning_groups = np.where(won, children.groups, -1)
    for group, (f_rate, cr_rate) in enumerate(rates):
        rows = (winning_groups == group).nonzero()[0]
        if len(rows):
            mean_cr = float(children.cr[rows].sum()) / len(rows)
            mu_f[group] = moving_average(mu_f.item(group), lehmer_mean(children.f[rows]), f_rate)
            mu_cr[group] = moving_average(mu_cr.item(group), mean_cr, cr_rate)
    return mu_f, mu_cr


# --- Survival: archives, shrinking populations, migration and niching ---


def updated_archive(archive: Floats, newcomers: Floats, capacity: int, rng: Rng) -> Floats:
    """The archive with the `newcomers`, trimmed at random to `capacity`."""
    joined = np.concatenate([archive, newcomers])
    if len(joined) > capacity:
        # Kept rows from beyond the capacity fill the places of dropped ones, and no others move.
        order = rng.random(len(joined)).argpartition(capacity)
        kept, dropped = order[:capacity], order[capacity:]
        joined[dropped[dropped < capacity]] = joined.take(kept[kept >= capacity], 0)
    return joined[:capacity]


def scheduled_size(first: int, last: int, share: float) -> int:
    """The population size `share` of the way from `first` to `last`; it never grows."""
    return int(first + (min(first, last) - first) * min(share, 1.0) + 0.5)


def fittest_slots(population: Population, size: int) -> Indices:
    """The slots of the best `size` members, in slot order."""
    return np.sort(population.order()[:size])


def shrunk(population: Population, size: int) -> Population:
    """The population without its worst members beyond `size`."""
    return (
        population if size >= len(population) else population.take(fittest_slots(population, size))
    )


def migrate_elite(
    population: Population, groups: Indices, in_place_of: Literal["best", "worst"]
) -> Population:
    """The population in which the best member stands in for each group's best or worst.

    `groups` has each slot's group, 0, 1 or 2. Children are bred from this population and judged
    against it, but a slot whose child loses keeps its own member.
    """
    order = population.order()
    # Of the slots that are written to one group's place, the last stays.
    ranked = order[::-1] if in_place_of == "best" else order
    hosts = order[:1].repeat(_MIGRATING_GROUPS)
    hosts.put(groups[ranked], ranked)
    rows = np.arange(len(order))
    rows[hosts] = order[0]
    return population.take(rows)


def spread_survivors(ranked: Floats, count: int, radius: float) -> Indices:
    """The rows of `count` survivors among the points `ranked` from best to worst.

    This is DE-EDM's Algorithm 1. A point survives unless it is closer than `radius`, a share of the
    cube's diagonal, to a better survivor. Places left over go, one by one, to the point farthest
    from every survivor.
    """
    if radius <= 0:
        return np.arange(count)
    left, right = distance_factors(ranked)
    limit = radius**2 * ranked.shape[1]  # eq. 4, squared
    survivors: list[int] = []
    undecided = np.arange(len(ranked))
    while len(undecided) and len(survivors) < count:
        block, undecided = undecided[:_BLOCK], undecided[_BLOCK:]
        accepted = block[_first_come(left.take(block, 0) @ right.take(block, 0).T < limit)]
        survivors += accepted.tolist()
        squares = left.take(accepted, 0) @ right.take(undecided, 0).T
        undecided = undecided[squares.min(axis=0) >= limit]

    if len(survivors) < count:
        columns = right.T.copy()
        nearest = (left[survivors] @ columns).min(axis=0)
        nearest[survivors] = -np.inf
        while len(survivors) < count:
            farthest = int(nearest.argmax())
            survivors.append(farthest)
            np.minimum(nearest, left[farthest].dot(columns), out=nearest)
            nearest[farthest] = -np.inf
    return np.array(survivors[:count])


def _first_come(conflicts: Mask) -> list[int]:
    """Takes the rows in order, skipping those in conflict with one already taken."""
    padded = np.zeros((len(conflicts), _BLOCK), dtype=bool)
    padded[:, : len(conflicts)] = conflicts
    taken, blocked = [], 0
    for row, bits in enumerate(np.packbits(padded, bitorder="little").view("<u8").tolist()):
        if not blocked >> row & 1:
            taken.append(row)
            blocked |= bits
    return taken
