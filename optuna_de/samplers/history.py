"""Reads each finished trial of a study once."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterable
from operator import attrgetter
from typing import Any

import numpy as np
from optuna import Study
from optuna.trial import FrozenTrial, TrialState

from optuna_de.core.arrays import Indices
from optuna_de.samplers.focus import Focus
from optuna_de.samplers.frozen import FrozenParameters
from optuna_de.samplers.metadata import TrialMetadata, read_metadata
from optuna_de.samplers.optuna_private import fixed_params
from optuna_de.samplers.outcomes import signs_of
from optuna_de.samplers.ranges import Ranges
from optuna_de.samplers.space import Space
from optuna_de.samplers.table import Table
from optuna_de.screening.hyperparameters import Fit
from optuna_de.screening.settlements import Scope

_number = attrgetter("number")


class History:
    """What the trials of one study say. It depends on them alone, not on when they were read.

    Attributes:
        is_focused: Whether the space is bounded, as under the tuning preset.
        table: The finished trials. A new table takes its place when the space changes, or
            a parameter is frozen or thawed.
        count: The number of trials, finished or not.
        finished: The finished trials in the order of reading, on which no choice may depend.
        running: The running trials, with their metadata.
        bred: The sorted numbers of the trials that we bred.
        fits: The last fit of each screening model.
        plan: The last stored plan, as (trial number, plan).
        warps: The last stored warps, likewise.
        weights: The sources' weights, by the number of the trial that stored them.
        starts: The keys of the guesses that were tried.
    """

    def __init__(self, study: Study, is_focused: bool = False) -> None:
        self.is_focused = is_focused
        signs = signs_of(study)
        self.table, self.sign = Table(Space({}), signs, {}, frozenset()), float(signs[0])
        self.count = 0
        self.finished: list[FrozenTrial] = []
        self.running: list[tuple[FrozenTrial, TrialMetadata | None]] = []
        self.bred: list[int] = []
        self.fits: dict[Scope, Fit] = {}
        self.plan: tuple[int, dict[str, Any]] = (-1, {})
        self.warps: tuple[int, dict[str, str]] = (-1, {})
        self.weights: dict[int, list[float]] = {}
        self.starts: set[int] = set()
        self._enqueued: list[int] = []
        self._open: list[int] = []
        self.ranges = Ranges()
        self._frozen, self._focus = FrozenParameters(), Focus(self.sign)

    def update(self, study: Study) -> Indices:
        """Catches up with the study, and returns the rows that are new to `table`."""
        trials = study.get_trials(deepcopy=False)
        count = max(self.count, trials[-1].number + 1 if trials else 0)
        unread = [_find(trials, number) for number in self._open]
        unread += trials[bisect_left(trials, self.count, key=_number) :]
        present = [trial for trial in unread if trial is not None]
        fresh = [trial for trial in present if trial.state.is_finished()]
        # A database can show a trial before an earlier one, so a missing number stays open too.
        self._open = sorted({*self._open, *range(self.count, count)} - set(map(_number, fresh)))
        self.count = count
        self.finished += fresh
        running = [trial for trial in present if trial.state == TrialState.RUNNING]
        self.running = [(trial, self._note(trial)) for trial in running]

        all_metadata = [self._note(trial) for trial in fresh]
        self.ranges.see(fresh)
        self._frozen.see(fresh, all_metadata)
        self._focus.see(fresh)
        focus = (
            self._focus.names(self.finished, len(self.ranges), count) if self.is_focused else None
        )
        distributions = self.ranges.distributions(focus, running)
        dependent = self.ranges.dependent(distributions)
        frozen = self._frozen.values(running)
        table = self.table
        if (distributions, frozen, dependent) != (
            table.space.distributions,
            table.frozen,
            table.dependent,
        ):
            self.table = Table(Space(distributions), table.signs, frozen, dependent)
            earlier = self.finished[: len(self.finished) - len(fresh)]
            fresh, all_metadata = self.finished, [*map(read_metadata, earlier), *all_metadata]
        self.table.reserve(count + 1)
        if not fresh:
            return np.empty(0, dtype=np.intp)
        return self.table.add(fresh, all_metadata)

    def turn(self, number: int) -> int:
        """The number less the enqueued trials before it, which must not shift periodic steps."""
        earlier = bisect_left(self._enqueued, number)
        return number if self._enqueued[earlier : earlier + 1] == [number] else number - earlier

    def last_values(self, names: Iterable[str]) -> dict[str, Any]:
        """Of each parameter, that in the latest finished trial whose branch has it."""
        return {name: self.table.trials[n].params[name] for name, n in self.ranges.last_uses(names)}

    def _note(self, trial: FrozenTrial) -> TrialMetadata | None:
        metadata, number = read_metadata(trial), trial.number
        if fixed_params(trial):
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


def _include(numbers: list[int], number: int) -> None:
    place = bisect_left(numbers, number)
    if numbers[place : place + 1] != [number]:
        numbers.insert(place, number)


def _find(trials: list[FrozenTrial], number: int) -> FrozenTrial | None:
    place = bisect_left(trials, number, key=_number)
    return trials[place] if place < len(trials) and trials[place].number == number else None
