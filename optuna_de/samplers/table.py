"""A study's finished trials as arrays, indexed by trial number."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
from optuna.trial import FrozenTrial, TrialState

from optuna_de.core.arrays import Floats, Indices, fill_nan
from optuna_de.core.fronts import front_ranks, joined_front
from optuna_de.core.population import Population
from optuna_de.samplers.metadata import TrialMetadata
from optuna_de.samplers.optuna_private import fixed_params
from optuna_de.samplers.optuna_versions import constraints_of
from optuna_de.samplers.outcomes import outcome
from optuna_de.samplers.space import Space, stable_hash

_COLUMNS = (
    *("genes", "shown", "values", "penalties", "feasible_values", "objectives", "costs"),
    *("f", "cr", "groups", "finished", "retired", "pruned", "is_whole", "is_drawn"),
)
_LARGEST = 1e150  # of several objectives, so that products of two stay finite


def stated_cost(trial: FrozenTrial) -> float:
    """The trial's "cost" attribute, or NaN if that is no amount."""
    cost: Any = trial.user_attrs["cost"]
    with suppress(OverflowError):
        if isinstance(cost, Real) and 0 <= float(cost) < 1e300:
            return float(cost)
    return math.nan


def _cost(trial: FrozenTrial) -> float:
    """NaN unless the trial is complete, since one that was cut short would look cheap."""
    if trial.state != TrialState.COMPLETE:
        return math.nan
    if "cost" in trial.user_attrs:
        return stated_cost(trial)
    seconds = trial.duration.total_seconds() if trial.duration else 0.0
    return seconds if seconds > 0 else math.nan  # one that was added, not run, took no time


class Table:
    """Row n describes trial n once `finished[n]` is set.

    Attributes:
        shown: The genes of the trial's parameters, and NaN for those that it did not use.
        genes: The same without gaps. An inactive parameter keeps the gene that it was bred with,
            or a fixed random one.
        values: With `penalties`, they rank the population. `observer` tells the models more.
        f: NaN for a trial that is no child of a generation.
        is_drawn: Whether it was not bred at all.
        is_whole: Whether the space has all the parameters in which it had a choice.
        retired: Whether it has a value that can no longer occur, outside a new range or other than
            a `frozen` one. It then ranks as failed, and only `feasible_values` keeps its result.
        dependent: The parameters whose ranges depend on others.
        objectives: All of them, signed so that lower is better. `values` holds the first.
        front: With several objectives, the feasible rows that no other dominates.
    """

    def __init__(
        self, space: Space, signs: Floats, frozen: Mapping[str, Any], dependent: frozenset[str]
    ) -> None:
        self.space, self.signs, self.frozen, self.dependent = space, signs, frozen, dependent
        self.sign, self.has_front = float(signs[0]), len(signs) > 1
        self.objectives, self.costs = np.empty((0, len(signs))), np.empty(0)
        self.front = np.empty(0, dtype=np.intp)
        self.genes, self.shown = np.empty((0, len(space))), np.empty((0, len(space)))
        self.values, self.penalties, self.f, self.cr, self.feasible_values = np.empty((5, 0))
        self.groups = np.empty(0, dtype=np.intp)
        self.finished, self.retired, self.pruned = np.empty((3, 0), dtype=bool)
        self.is_whole, self.is_drawn = np.empty((2, 0), dtype=bool)
        self.trials: dict[int, FrozenTrial] = {}
        self.constraints: dict[int, Mapping[str, float]] = {}

    def reserve(self, count: int) -> None:
        """Makes room for `count` trials."""
        used = len(self.finished)
        if count <= used:
            return
        capacity = max(2 * count, 64)
        for name in _COLUMNS:
            old = getattr(self, name)
            room = np.zeros((capacity - used, *old.shape[1:]), dtype=old.dtype)
            setattr(self, name, np.concatenate([old, room]))
        for column, name in enumerate(self.space.names):
            spare = np.random.default_rng(stable_hash(name)).random(capacity)
            self.genes[used:, column] = spare[used:]

    def add(
        self, trials: Sequence[FrozenTrial], all_metadata: Sequence[TrialMetadata | None]
    ) -> Indices:
        """Enters finished trials, for which room is reserved, and returns their rows."""
        rows = np.array([trial.number for trial in trials], dtype=np.intp)
        retired = self._add_genes(rows, trials, all_metadata)
        outcomes = [outcome(trial, self.sign) for trial in trials]
        self.feasible_values[rows] = [each.feasible_value for each in outcomes]
        self.values[rows] = [each.value for each in outcomes]
        self.penalties[rows] = [each.penalty for each in outcomes]
        for name, value in self.frozen.items():
            retired += [i for i, t in enumerate(trials) if t.params.get(name, value) != value]
        self.retired[rows[retired]] = True
        self.values[rows[retired]] = self.penalties[rows[retired]] = math.inf
        origins = np.array(
            [self._origin(*pair) for pair in zip(trials, all_metadata, strict=True)], float
        )
        self.f[rows], self.cr[rows], self.groups[rows] = origins.T
        self.finished[rows], self.costs[rows] = True, [_cost(trial) for trial in trials]
        self.pruned[rows] = [trial.state == TrialState.PRUNED for trial in trials]
        self.is_whole[rows] = [self._is_whole(trial) for trial in trials]
        self.is_drawn[rows] = [not metadata or metadata.f is None for metadata in all_metadata]
        self.trials |= {trial.number: trial for trial in trials}
        self.constraints |= {t.number: stated for t in trials if (stated := constraints_of(t))}
        if self.has_front:
            self._add_objectives(rows, trials)
        return rows

    def _add_objectives(self, rows: Indices, trials: Sequence[FrozenTrial]) -> None:
        values = [trial.values or self.signs * np.inf for trial in trials]
        self.objectives[rows] = (self.signs * np.array(values)).clip(-_LARGEST, _LARGEST)
        self.front = joined_front(self.objectives, self.front, rows[self.penalties[rows] == 0])

    def _add_genes(
        self,
        rows: Indices,
        trials: Sequence[FrozenTrial],
        all_metadata: Sequence[TrialMetadata | None],
    ) -> list[int]:
        """Returns the places of the trials whose values have left the space."""
        space = self.space
        numbers = space.read([trial.params for trial in trials])
        planned = space.read_genes(
            [metadata.genes if metadata else {} for metadata in all_metadata]
        )
        shown = space.encode(numbers)
        outside = (numbers < space.low) | (numbers > space.high)
        # A value that a range has dropped for good says nothing of the range that is left. One
        # that was enqueued out of range joins at the nearest bound.
        retired = [
            row
            for row in np.flatnonzero(outside.any(axis=1)).tolist()
            if any(_was_in_range(trials[row], space.names[c]) for c in np.flatnonzero(outside[row]))
        ]
        shown[retired] = np.where(outside[retired], np.nan, shown[retired])
        planned[retired] = np.nan

        # The parameters are the truth; within an integer's cell the bred gene keeps its place.
        is_ordered_grid = space.discrete & ~space.categorical
        aimed = np.where(np.isnan(planned + shown), shown, space.snap(planned))
        is_kept = np.isnan(shown) | (is_ordered_grid & (aimed == shown) & ~np.isnan(planned))
        genes = np.where(is_kept, planned, shown)
        genes = fill_nan(genes, self.genes[rows])
        self.genes[rows] = np.where(space.categorical, space.snap(genes), genes)
        self.shown[rows] = shown
        return retired

    def _is_whole(self, trial: FrozenTrial) -> bool:
        unsearched = trial.distributions.keys() - self.space.distributions.keys()
        return all(trial.distributions[name].single() or name in self.frozen for name in unsearched)

    def _origin(
        self, trial: FrozenTrial, metadata: TrialMetadata | None
    ) -> tuple[float | None, ...]:
        """F, CR and the group. A retried or copied trial carries the metadata of another."""
        is_bred = fixed_params(trial).keys() <= self.frozen.keys()
        if metadata and metadata.generation and metadata.trial == trial.number and is_bred:
            return metadata.f, metadata.cr, metadata.group
        return math.nan, math.nan, 0

    def finished_between(self, first: int, stop: int) -> Indices:
        return first + self.finished[first:stop].nonzero()[0]

    def members(self, rows: Indices, genes: Floats | None = None) -> Population:
        genes = self.genes if genes is None else genes
        return Population(genes.take(rows, 0), self.values[rows], self.penalties[rows])

    def ranked(self, rows: Indices, needed: int) -> Population:
        """As `members`, but several objectives give way to ranks among these `rows`.

        The ranks tell the best `needed` rows apart, and the rest only by their front.
        """
        members = self.members(rows)
        if self.has_front:
            is_feasible, members.values = members.penalties == 0, np.zeros(len(rows))
            members.values[is_feasible] = front_ranks(self.objectives[rows[is_feasible]], needed)
        return members


def _was_in_range(trial: FrozenTrial, name: str) -> bool:
    own = trial.distributions[name]
    return bool(
        getattr(own, "low", math.inf) <= trial.params[name] <= getattr(own, "high", -math.inf)
    )
