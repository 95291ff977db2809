"""A study's params and metrics, which are the same for every worker and every resume."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from optuna import Study
from optuna.trial import FrozenTrial

from optuna_de.core.fronts import joined_front
from optuna_de.core.records import Record, Setup
from optuna_de.samplers.sampler import plan_of
from optuna_de.samplers.trace import StudyTrace
from optuna_de.study.metadata import KEY
from optuna_de.study.outcomes import by_arrival, outcome, signs_of
from optuna_de.tracking.content.run import HYPERVOLUME, Front, Row, metric_rows, now_ms, record_rows
from optuna_de.tracking.content.setup import setup_params
from optuna_de.tracking.content.text import digest
from optuna_de.tracking.content.trials import end_ms, shown_params, value_rows

_DOUBLINGS = 12  # of a study's length, over which the second half of its points is spread
_FIRST_RESULTS = 10  # whose common parameters name the problem


def _is_kept(position: int, max_points: int) -> bool:
    """Thins a run of unknown length alike on every worker: whole at first, then ever sparser."""
    whole = max_points // 2
    if position < whole:
        return True
    per_doubling = (max_points - whole - 2) / _DOUBLINGS

    def point(at: int) -> int:
        return math.floor(per_doubling * min(math.log2(max(at, 1) / whole), _DOUBLINGS))

    return point(position) > point(position - 1)


class StudyReading:
    """Reads each trial of a study once.

    Attributes:
        trials: The finished ones, by number.
        records: Those that are logged, by their step.
        rows: The points of all metrics but the hypervolume.
        best: The best feasible trial, if there is one objective.
    """

    def __init__(self, study: Study, max_points: int) -> None:
        self.study, self.trace = study, StudyTrace(study)
        self._max_points, self._signs = max_points, signs_of(study)
        self.has_front, self._metric_names = len(self._signs) > 1, study.metric_names
        self.trials: dict[int, FrozenTrial] = {}
        self.records: dict[int, Record] = {}
        self.rows: list[Row] = []
        self.best: FrozenTrial | None = None
        self._best_loss = math.inf
        self._feasible: list[FrozenTrial] = []  # if there are several objectives
        self._record_count = 0
        self._skipped: Record | None = None
        self._is_foreign = False  # whether another sampler than ours chose the latest trial
        self.update()

    def update(self) -> None:
        trials, records = self.trace.update(self.study)
        for trial in by_arrival(trials):
            self._add_trial(trial)
        self._add_records(records)

    def read_to_the_end(self) -> None:
        """With the generation under way, and the last record even if thinning passes over it."""
        self.update()
        self._add_records(self.trace.closing_records())
        if self._skipped:
            self._keep(self._skipped)

    def _add_trial(self, trial: FrozenTrial) -> None:
        self.trials[trial.number] = trial
        if trial.params and "fixed_params" not in trial.system_attrs:  # else none chose it
            self._is_foreign = KEY not in trial.system_attrs
        if self.has_front:
            if outcome(trial).is_feasible:
                self._feasible.append(trial)
        elif (loss := outcome(trial, self._signs[0]).feasible_value) < self._best_loss:
            self.best, self._best_loss = trial, loss
            # First, since the UI compares runs by their first metric.
            best = {"best_so_far": trial.values[0]}
            self.rows += metric_rows(best, len(self.trials), end_ms(trial))
        self.rows += value_rows(trial)

    def _add_records(self, records: Sequence[Record]) -> None:
        for record in records:
            self._skipped = record
            if _is_kept(self._record_count, self._max_points):
                self._keep(record)
            self._record_count += 1

    def _keep(self, record: Record) -> None:
        step, self._skipped = int(record["nfev"]), None
        self.records[step] = self.records.get(step, {}) | record
        own = {name: value for name, value in record.items() if name != HYPERVOLUME}
        self.rows += record_rows(own, self._time_of(step))

    def _time_of(self, step: int) -> int:
        return end_ms(self.trials[step - 1]) if step - 1 in self.trials else now_ms()

    def finished(self) -> list[FrozenTrial]:
        return [self.trials[number] for number in sorted(self.trials)]

    def param_names(self) -> set[str]:
        return {name for trial in self.finished() for name in shown_params(trial)}

    def pareto_front(self) -> list[FrozenTrial]:
        """The feasible trials that no other dominates, by their first objective."""
        results = sorted(self._feasible, key=lambda trial: (trial.values[0], trial.number))
        losses = self._signs * np.reshape([t.values for t in results], (-1, len(self._signs)))
        rows = joined_front(losses, np.arange(0), np.arange(len(results)))
        return [results[row] for row in sorted(rows)]

    def front(self) -> Front | None:
        """`None` until there are results enough for a reference."""
        if self.trace.front is None or self.trace.front.reference is None:
            return None
        signs = self._signs.tolist()
        names = set.intersection(*(set(trial.params) for trial in self._feasible[:_FIRST_RESULTS]))
        return Front(
            problem=digest(f"{signs} {self._metric_names} {sorted(names)}"),
            reference=self.trace.front.reference.tolist(),
            signs=signs,
            results=[(trial.number + 1, trial.values) for trial in self._feasible],
            steps=[(step, self._time_of(step)) for step in self.records],
        )

    def setup(self) -> Setup | None:
        """A study that is loaded without our sampler, or wraps it, still has it in its trials."""
        is_ours = plan_of(self.study.sampler) or not self._is_foreign
        return self.trace.setup(self.study) if is_ours else None

    def params(self, *, has_ended: bool) -> dict[str, Any]:
        params: dict[str, Any] = {"algorithm": type(self.study.sampler).__name__}
        if setup := self.setup():
            # A size may depend on the space, which the first generation finds.
            is_settled = has_ended or len(self.trials) >= setup.settings.get("population_size", 0)
            params = setup_params(setup if is_settled else replace(setup, settings={}), "n_trials")
        return params | {"direction": ",".join(way.name.lower() for way in self.study.directions)}
