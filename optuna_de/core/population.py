"""Evaluated points and their ranking. Nothing here changes an array in place."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from optuna_de.core.arrays import Floats, Indices, Mask

# Sums and differences of fitness stay finite below this.
LARGEST_FITNESS = 1e290


@dataclass(slots=True)
class Population:
    """Points of the unit cube, ranked by penalty and then by value, lower being better.

    A member's row is its slot. Methods return new populations.

    Attributes:
        genes: Shape (n, D), from 0 to 1.
        values: The objective's values, never NaN.
        penalties: 0 for a feasible point, the violation for an infeasible one, and infinite for a
            failed evaluation.
    """

    genes: Floats
    values: Floats
    penalties: Floats

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: Indices | Mask) -> Population:
        """The members in an array of `rows`, in that order, or those that a mask marks."""
        is_plain = isinstance(rows, np.ndarray) and rows.dtype.kind == "i"
        genes = self.genes.take(rows, 0) if is_plain else self.genes[rows]  # take() knows no masks
        return Population(genes, self.values[rows], self.penalties[rows])

    def joined(self, *others: Population) -> Population:
        """These members, followed by those of the `others`."""
        parts = (self, *others)
        return Population(
            np.concatenate([part.genes for part in parts]),
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.penalties for part in parts]),
        )

    def replaced(self, slots: Indices, newcomers: Population) -> Population:
        """A copy with the `newcomers` in the `slots`."""
        genes, values, penalties = self.genes.copy(), self.values.copy(), self.penalties.copy()
        genes[slots] = newcomers.genes
        values[slots] = newcomers.values
        penalties[slots] = newcomers.penalties
        return Population(genes, values, penalties)

    def has_penalties(self) -> bool:
        return bool(np.count_nonzero(self.penalties))

    def order(self) -> Indices:
        """Rows from best to worst; ties keep their order."""
        if self.has_penalties():
            return np.lexsort((self.values, self.penalties))
        return self.values.argsort(kind="stable")

    def best(self) -> int:
        """The row of the best member."""
        return int(self.order()[0] if self.has_penalties() else self.values.argmin())

    def is_plain(self) -> bool:
        """Whether the values alone rank the points, and are small enough to add up."""
        if not len(self.values) or self.has_penalties():
            return not len(self.values)
        sizes = np.abs(self.values)
        return bool(sizes.item(sizes.argmax()) < LARGEST_FITNESS)  # thrice as fast as max()

    def fitness(self) -> Floats:
        """One finite number per point in the order of the ranking, for rules that need amounts.

        It is the value itself, except that penalised and infinite points follow the worst other.
        """
        if self.is_plain():
            return self.values
        sound = (self.penalties == 0) & (self.values < np.inf)
        fitness = np.clip(self.values, -LARGEST_FITNESS, LARGEST_FITNESS)
        worst = fitness[sound].max() if sound.any() else 0.0
        spread = worst - fitness[sound].min() if sound.any() else 0.0
        rest = self.order()[np.count_nonzero(sound) :]
        fitness[rest] = worst + (spread or abs(worst) or 1.0) * np.linspace(0, 1, len(rest) + 1)[1:]
        return fitness


@dataclass(slots=True)
class Offspring:
    """Trial vectors that are yet to be evaluated. All that `select` learns of them is in here.

    Attributes:
        slots: The slot of each child's parent, which is `propose`'s `targets`.
        genes: Shape (n, D), from 0 to 1.
        f: Each child's scale factor. `propose` may give one number for all.
        cr: Each child's crossover rate, likewise.
        groups: Optionally an integer per child, such as its strategy or subpopulation.
    """

    slots: Indices
    genes: Floats
    f: Floats
    cr: Floats
    groups: Indices | None = None

    def take(self, rows: Indices) -> Offspring:
        """The children in these `rows`."""
        groups = None if self.groups is None else self.groups[rows]
        return Offspring(self.slots[rows], self.genes[rows], self.f[rows], self.cr[rows], groups)

    @staticmethod
    def unbred(genes: Floats) -> Offspring:
        """Points that no mutation made, so that they have no F or CR."""
        return Offspring(np.arange(len(genes)), genes, *np.full((2, len(genes)), np.nan))

    @staticmethod
    def joined(parts: Sequence[Offspring]) -> Offspring:
        """The children of all the `parts`, in order."""
        groups = [part.groups for part in parts if part.groups is not None]
        return Offspring(
            np.concatenate([part.slots for part in parts]),
            np.concatenate([part.genes for part in parts]),
            np.concatenate([part.f for part in parts]),
            np.concatenate([part.cr for part in parts]),
            np.concatenate(groups) if groups else None,
        )

    def scored(self, values: Floats, penalties: Floats) -> EvaluatedOffspring:
        """The same children, with a value and a penalty each."""
        groups = np.zeros(len(self.slots), np.intp) if self.groups is None else self.groups
        return EvaluatedOffspring(
            self.genes, values, penalties, self.slots, self.f, self.cr, groups
        )


@dataclass(slots=True)
class EvaluatedOffspring(Population):
    """Offspring with their values, as `select` gets them: a `Population` with a row per child.

    There is at most one child per slot, and under a sampler there may be none at all.

    Attributes:
        slots: The slot of each child's parent.
        f: Each child's scale factor.
        cr: Each child's crossover rate.
        groups: Each child's group, 0 if it was given none.
    """

    slots: Indices
    f: Floats
    cr: Floats
    groups: Indices

    def beat(self, parents: Population, *, ties: bool) -> Mask:
        """Which children are better than the holder of their slot, or as good if `ties`."""
        values = parents.values[self.slots]
        by_value = self.values <= values if ties else self.values < values
        if not (self.has_penalties() or parents.has_penalties()):
            return by_value
        penalties = parents.penalties[self.slots]
        return np.where(self.penalties == penalties, by_value, self.penalties < penalties)

    def replace_parents(self, parents: Population, winners: Mask | Indices) -> Population:
        """The population after the `winners`, a mask or rows, took their parents' slots."""
        rows = np.arange(len(self.slots))[winners]
        if len(rows) == 0:
            return parents
        return parents.replaced(self.slots[rows], self.take(rows))

    def gains(self, parents: Population) -> Floats:
        """How much lower each child's fitness is than its parent's."""
        if self.is_plain() and parents.is_plain():
            return parents.values[self.slots] - self.values
        no_genes = np.empty((0, 0))
        fitness = Population(
            no_genes,
            np.concatenate([parents.values[self.slots], self.values]),
            np.concatenate([parents.penalties[self.slots], self.penalties]),
        ).fitness()
        return fitness[: len(self)] - fitness[len(self) :]
