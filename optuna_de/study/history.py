"""The one reader of a study: each finished trial becomes a row of some arrays, once."""

from __future__ import annotations

import math
from bisect import bisect_left, insort
from collections.abc import Iterable, Mapping, Sequence
from operator import attrgetter
from typing import Any

import numpy as np
from optuna import Study
from optuna.trial import FrozenTrial, TrialState

from optuna_de.core.arrays import Indices, Mask, fill_nan
from optuna_de.core.fronts import front_ranks, joined_front
from optuna_de.core.population import Population
from optuna_de.screening.divergence import ORDINARY_RESULTS, typical_of
from optuna_de.screening.models.fitting import Fit
from optuna_de.study.metadata import TrialMetadata, read_metadata
from optuna_de.study.optuna_api import constraints_of, fixed_params
from optuna_de.study.outcomes import cost_of, outcome, signs_of
from optuna_de.study.ranges import Layout, Ranges
from optuna_de.study.space import Space, point_keys, stable_hash

_COLUMNS = (
    *("genes", "points", "keys", "values", "penalties", "feasible_values", "objectives", "costs"),
    *("f", "cr", "groups", "is_finished", "retired", "pruned", "is_in_space", "is_drawn"),
)
_LARGEST = 1e150  # of several objectives, so that products of two stay finite
_number = attrgetter("number")


class StudyHistory:
    """What the trials of one study say. It depends on them alone, not on when they were read.

    Row n of each array describes trial n once `is_finished[n]` is set. All rows are made anew,
    with a new `space`, when a range changes or a parameter is frozen or freed.

    Args:
        is_bounded: Whether to search only some of a study's names, if it has very many.
        heeds_frozen: Whether a frozen parameter retires the trials that have other values.

    Attributes:
        count: The number of trials, finished or not.
        finished: The finished trials in the order of reading, on which no choice may depend.
        trials: The same by number.
        running: The running trials, with their metadata.
        points: The genes of a trial's parameters, and NaN for those that it did not use.
        genes: The same without gaps. An inactive parameter keeps the gene that it was bred with,
            or a fixed random one.
        keys: The same number for trials with the same point.
        replicates: The rows of each key in order, less the retired ones.
        shared: Those of the `replicates` that have several rows.
        objectives: All of them, signed so that lower is better. `values` holds the first.
        penalties: With `values`, they rank the population.
        front: With several objectives, the feasible rows that no other dominates.
        f: NaN for a trial that is no child of a generation.
        is_drawn: Whether it was not bred at all.
        is_in_space: Whether the space has all the parameters in which it had a choice.
        retired: Whether it has a value that can no longer occur, outside a new range or other than
            a frozen one. It then ranks as failed, and only `feasible_values` keeps its result.
        bred: The sorted numbers of the trials that we bred.
        fits: The last fit of each model.
        plan: The last stored plan, as (trial number, plan).
        warps: The last stored warps, likewise.
        weights: The sources' weights, by the number of the trial that stored them.
        starts: The keys of the guesses that were tried.
    """

    def __init__(self, study: Study, is_bounded: bool = False, heeds_frozen: bool = True) -> None:
        self.is_bounded, self._heeds_frozen = is_bounded, heeds_frozen
        self.signs = signs_of(study)
        self.sign, self.has_front = float(self.signs[0]), len(self.signs) > 1
        self.count = 0
        self.finished: list[FrozenTrial] = []
        self.trials: dict[int, FrozenTrial] = {}
        self.constraints: dict[int, Mapping[str, float]] = {}
        self.running: list[tuple[FrozenTrial, TrialMetadata | None]] = []
        self.bred: list[int] = []
        self.fits: dict[str, Fit] = {}
        self.plan: tuple[int, dict[str, Any]] = (-1, {})
        self.warps: tuple[int, dict[str, str]] = (-1, {})
        self.weights: dict[int, list[float]] = {}
        self.starts: set[int] = set()
        self.ranges = Ranges(self.sign)
        self._enqueued: list[int] = []
        self._open: list[int] = []
        self._clear(Layout({}, {}, frozenset()))

    def update(self, study: Study) -> None:
        """Catches up with the study."""
        fresh, running = self._unread(study.get_trials(deepcopy=False))
        self.running = [(trial, self._read_metadata(trial)) for trial in running]
        all_metadata = [self._read_metadata(trial) for trial in fresh]
        for trial, metadata in zip(fresh, all_metadata, strict=True):
            self.ranges.see(trial, (metadata and metadata.held) or ())
        known = len(self.finished)
        self.finished += fresh
        self.trials |= {trial.number: trial for trial in fresh}
        self.constraints |= {t.number: stated for t in fresh if (stated := constraints_of(t))}

        names = self.ranges.bounded_names(self.finished, self.count) if self.is_bounded else None
        layout = self.ranges.layout(names, running)
        if not self._heeds_frozen:
            layout = layout._replace(frozen={})
        if layout != self.layout:
            self._clear(layout)
            all_metadata = [*map(read_metadata, self.finished[:known]), *all_metadata]
            fresh = self.finished
        self._reserve(self.count + 1)
        if fresh:
            self._add(fresh, all_metadata)

    def rows_after(self, read: int) -> Indices:
        """The rows of the finished trials, less the first so many that were `read`."""
        return np.array([trial.number for trial in self.finished[read:]], dtype=np.intp)

    def finished_between(self, first: int, stop: int) -> Indices:
        return first + self.is_finished[first:stop].nonzero()[0]

    def members(self, rows: Indices) -> Population:
        return Population(self.genes.take(rows, 0), self.values[rows], self.penalties[rows])

    def ranked(self, rows: Indices, needed: int) -> Population:
        """As `members`, but several objectives give way to ranks among these `rows`.

        The ranks tell the best `needed` rows apart, and the rest only by their front.
        """
        members = self.members(rows)
        if self.has_front:
            is_feasible, members.values = members.penalties == 0, np.zeros(len(rows))
            members.values[is_feasible] = front_ranks(self.objectives[rows[is_feasible]], needed)
        return members

    def is_complete(self) -> Mask:
        """Which rows ran to their end, within the present ranges, and gave a finite value."""
        return self.is_finished & ~self.pruned & (self.values < np.inf)

    def typical_value(self) -> float:
        """The median of the first complete trials not enqueued; minus infinity without any."""
        is_ordinary = self.is_complete()
        is_ordinary[self._enqueued] = False
        first = self.values[is_ordinary][:ORDINARY_RESULTS].clip(-_LARGEST, _LARGEST)
        return float(typical_of(first)) if len(first) else -math.inf

    def step(self, number: int) -> int:
        """The number less the enqueued trials and guesses before it, which shift no schedule."""
        earlier = bisect_left(self._enqueued, number)
        return number if self._enqueued[earlier : earlier + 1] == [number] else number - earlier

    def last_values(self, names: Iterable[str]) -> dict[str, Any]:
        """Of each parameter, that in the latest finished trial whose branch has it."""
        uses = ((name, self.ranges.last_use(name)) for name in names)
        return {name: self.trials[row].params[name] for name, row in uses if row is not None}

    def _unread(self, trials: list[FrozenTrial]) -> tuple[list[FrozenTrial], list[FrozenTrial]]:
        """Those that have finished since the last call, and those that are running."""
        count = max(self.count, trials[-1].number + 1 if trials else 0)
        unread = [_find(trials, number) for number in self._open]
        unread += trials[bisect_left(trials, self.count, key=_number) :]
        present = [trial for trial in unread if trial is not None]
        fresh = [trial for trial in present if trial.state.is_finished()]
        # A database can show a trial before an earlier one, so a missing number stays open too.
        self._open = sorted({*self._open, *range(self.count, count)} - set(map(_number, fresh)))
        self.count = count
        return fresh, [trial for trial in present if trial.state == TrialState.RUNNING]

    def _read_metadata(self, trial: FrozenTrial) -> TrialMetadata | None:
        metadata, number = read_metadata(trial), trial.number
        if fixed_params(trial) or (metadata and metadata.start is not None):
            _include(self._enqueued, number)
        if metadata is None or metadata.trial != number:
            return metadata
        if metadata.generation:
            _include(self.bred, number)
        for scope in metadata.fits or ():
            if scope not in self.fits or number > self.fits[scope].number:
                self.fits[scope] = metadata.fit(scope)
        if metadata.warps is not None and number > self.warps[0]:
            self.warps = (number, metadata.warps)
        if metadata.weights:
            self.weights[number] = metadata.weights
        if metadata.start is not None:
            self.starts.add(metadata.start)
        if metadata.plan and number > self.plan[0]:
            self.plan = (number, metadata.plan)
        return metadata

    def _clear(self, layout: Layout) -> None:
        self.layout, self.space = layout, Space(layout.distributions)
        self.genes, self.points = np.empty((2, 0, len(self.space)))
        self.objectives = np.empty((0, len(self.signs)))
        self.values, self.penalties, self.feasible_values = np.empty((3, 0))
        self.costs, self.f, self.cr = np.empty((3, 0))
        self.groups, self.front = np.empty((2, 0), dtype=np.intp)
        self.is_finished, self.retired, self.pruned = np.empty((3, 0), dtype=bool)
        self.is_in_space, self.is_drawn = np.empty((2, 0), dtype=bool)
        self.keys = np.empty(0, dtype=np.uint64)
        self.replicates: dict[int, list[int]] = {}
        self.shared: dict[int, list[int]] = {}

    def _reserve(self, count: int) -> None:
        """Makes room for `count` trials."""
        used = len(self.is_finished)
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

    def _add(
        self, trials: Sequence[FrozenTrial], all_metadata: Sequence[TrialMetadata | None]
    ) -> None:
        rows = np.array([trial.number for trial in trials], dtype=np.intp)
        retired = self._add_genes(rows, trials, all_metadata)
        outcomes = [outcome(trial, self.sign) for trial in trials]
        self.feasible_values[rows] = [each.feasible_value for each in outcomes]
        self.values[rows] = [each.value for each in outcomes]
        self.penalties[rows] = [each.penalty for each in outcomes]
        for name, value in self.layout.frozen.items():
            retired += [i for i, t in enumerate(trials) if t.params.get(name, value) != value]
        self.retired[rows[retired]] = True
        self.values[rows[retired]] = self.penalties[rows[retired]] = math.inf
        origins = np.array(
            [self._origin(*pair) for pair in zip(trials, all_metadata, strict=True)], float
        )
        self.f[rows], self.cr[rows], self.groups[rows] = origins.T
        self.is_finished[rows], self.costs[rows] = True, [cost_of(trial) for trial in trials]
        self.pruned[rows] = [trial.state == TrialState.PRUNED for trial in trials]
        self.is_in_space[rows] = [self._is_in_space(trial) for trial in trials]
        self.is_drawn[rows] = [not metadata or metadata.f is None for metadata in all_metadata]
        self.keys[rows] = point_keys(self.points[rows])
        current = rows[~self.retired[rows]]
        for row, key in zip(current.tolist(), self.keys[current].tolist(), strict=True):
            insort(same := self.replicates.setdefault(key, []), row)
            if len(same) > 1:
                self.shared[key] = same
        if self.has_front:
            self._add_objectives(rows, trials)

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
        points = space.encode(numbers)
        outside = (numbers < space.low) | (numbers > space.high)
        # A value that a range has dropped for good says nothing of the range that is left. One
        # that was enqueued out of range joins at the nearest bound.
        retired = [
            row
            for row in np.flatnonzero(outside.any(axis=1)).tolist()
            if any(_was_in_range(trials[row], space.names[c]) for c in np.flatnonzero(outside[row]))
        ]
        points[retired] = np.where(outside[retired], np.nan, points[retired])
        planned[retired] = np.nan

        # The parameters are the truth; within an integer's cell the bred gene keeps its place.
        is_ordered_grid = space.discrete & ~space.categorical
        aimed = np.where(np.isnan(planned + points), points, space.snap(planned))
        is_kept = np.isnan(points) | (is_ordered_grid & (aimed == points) & ~np.isnan(planned))
        genes = np.where(is_kept, planned, points)
        genes = fill_nan(genes, self.genes[rows])
        self.genes[rows] = np.where(space.categorical, space.snap(genes), genes)
        self.points[rows] = points
        return retired

    def _is_in_space(self, trial: FrozenTrial) -> bool:
        unsearched = trial.distributions.keys() - self.space.distributions.keys()
        unsearched -= self.layout.frozen.keys()
        return all(trial.distributions[name].single() for name in unsearched)

    def _origin(
        self, trial: FrozenTrial, metadata: TrialMetadata | None
    ) -> tuple[float | None, ...]:
        """F, CR and the group. A retried or copied trial carries the metadata of another."""
        is_bred = fixed_params(trial).keys() <= self.layout.frozen.keys()
        if metadata and metadata.generation and metadata.trial == trial.number and is_bred:
            return metadata.f, metadata.cr, metadata.group
        return math.nan, math.nan, 0


def _was_in_range(trial: FrozenTrial, name: str) -> bool:
    own = trial.distributions[name]
    return bool(
        getattr(own, "low", math.inf) <= trial.params[name] <= getattr(own, "high", -math.inf)
    )


def _include(numbers: list[int], number: int) -> None:
    place = bisect_left(numbers, number)
    if numbers[place : place + 1] != [number]:
        numbers.insert(place, number)


def _find(trials: list[FrozenTrial], number: int) -> FrozenTrial | None:
    place = bisect_left(trials, number, key=_number)
    return trials[place] if place < len(trials) and trials[place].number == number else None
