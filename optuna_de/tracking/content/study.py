"""The content of a study's run, which is the same for every worker and every resume."""

from __future__ import annotations

import math
import threading
import uuid
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

from optuna import Study
from optuna.trial import FrozenTrial

from optuna_de.core.records import Record, Setup, Status
from optuna_de.legacy.runs import former_study_keys
from optuna_de.samplers.sampler import plan_of
from optuna_de.samplers.trace import StudyTrace
from optuna_de.study.metadata import KEY
from optuna_de.study.outcomes import by_arrival, outcome, signs_of
from optuna_de.tracking.content.fronts import HYPERVOLUME, problem_of
from optuna_de.tracking.content.run import (
    Front,
    Row,
    RunContent,
    metric_rows,
    now_ms,
    record_rows,
)
from optuna_de.tracking.content.setup import setup_params, study_name
from optuna_de.tracking.content.text import as_params, digest, storable
from optuna_de.tracking.content.trials import TRIAL_TAG, begun_run, end_ms, trial_run, value_rows

_DOUBLINGS = 12  # of a study's length, over which the second half of its points is spread
_ZONE_MINUTES = 15  # time zones differ by multiples of this


def study_key(name: str, start: datetime | None) -> str:
    """By its name and its start, since the name alone would confuse different storages."""
    if start is None:
        return digest(name)
    # Optuna's times have no zone: a database gives the reader's, a pickle the writer's. What
    # is left over the quarter hour is the same in all, and is unique if it has microseconds.
    past_quarter = f"{start.minute % _ZONE_MINUTES}:{start.second}.{start.microsecond}"
    moment = past_quarter if start.microsecond else start.astimezone(UTC).isoformat()
    return digest(f"{name} {moment}")


def is_kept(position: int, max_points: int) -> bool:
    """Thins a run of unknown length alike on every worker: whole at first, then ever sparser."""
    whole = max_points // 2
    if position < whole:
        return True
    per_doubling = (max_points - whole - 2) / _DOUBLINGS

    def point(at: int) -> int:
        return math.floor(per_doubling * min(math.log2(max(at, 1) / whole), _DOUBLINGS))

    return point(position) > point(position - 1)


class StudyContent:
    """Reads each trial of a study once. Any thread may ask for the content, which reads none.

    Args:
        is_resumable: False gives each call a run of its own.

    Attributes:
        trials: The finished ones, by number.
        records: Those that are logged, by their step.
        improvements: Each feasible trial that beat all that had ended before it.
    """

    def __init__(
        self, study: Study, name: str | None, max_points: int, trial_runs: bool, is_resumable: bool
    ) -> None:
        self.study, self._max_points, self._trial_runs = study, max_points, trial_runs
        self._lock = threading.RLock()
        self._children: dict[int, RunContent] = {}  # by their trial's number
        self._has_run_trials = False
        self._is_foreign = False  # whether another sampler than ours chose the latest trial
        self._forget()
        self.update()
        self._add_children(self.finished())
        starts = (trial.datetime_start for trial in study.get_trials(deepcopy=False))
        start = next(filter(None, starts), None)
        self._start = RunContent(
            study_key(study.study_name, start) if is_resumable else uuid.uuid4().hex,
            storable(name or study_name(study, self._trace.plan)),
            now_ms(),
            former_study_keys(study.study_name, start) if is_resumable and start else (),
            child_tag=TRIAL_TAG,
        )

    def _forget(self) -> None:
        self._trace = StudyTrace(self.study)
        self.trials: dict[int, FrozenTrial] = {}
        self.records: dict[int, Record] = {}
        self.improvements: list[FrozenTrial] = []
        self._record_count, self._skipped = 0, list[Record]()
        self._rows: list[Row] = []
        self._problem: str | None = None
        self._results: list[tuple[int, Sequence[float]]] = []
        self._measured: list[tuple[int, int]] = []

    def update(self, told: FrozenTrial | None = None) -> None:
        """Reads what is new in the study. `told` is a trial that this process has just finished."""
        with self._lock:
            trials, records = self._trace.update(self.study)
            for trial in by_arrival(trials):
                self._add_trial(trial)
            self._add_records(records)
            if not self._problem and self._trace.front and self._trace.front.reference is not None:
                self._problem = problem_of(self.study, list(self.trials.values()))
            if told:
                # Other workers' trials are left to them until the end, so that none is made twice.
                self._add_children([told])
                self._has_run_trials = True

    def finished(self) -> list[FrozenTrial]:
        with self._lock:
            return [self.trials[number] for number in sorted(self.trials)]

    def begin_trial(self, number: int) -> str:
        """Adds the nested run of a running trial, and returns its label."""
        with self._lock:
            return self._children.setdefault(number, begun_run(number)).key

    def so_far(self, status: Status | None = None) -> RunContent:
        with self._lock:
            setup = self._setup()
            return replace(
                self._start,
                params=as_params(self._params(setup, has_ended=status is not None)),
                # A loaded study has Optuna's default sampler, whichever ran it.
                shows_changes=self._has_run_trials or setup is not None,
                metrics=self._rows.copy(),
                front=self._front(),
                children=list(self._children.values()),
                revision=len(self.trials),
                status=status,
                end_ms=now_ms(),
            )

    def ended(self, status: Status) -> RunContent:
        """With the generation under way, and every trial's nested run."""
        with self._lock:
            if status == "interrupted":  # perhaps halfway through an update, so all is read again
                self._forget()
            self.update()
            self._add_records(self._trace.closing_records())
            for record in self._skipped:
                self._keep(record)
            # Optuna calls no callback for a trial whose exception ends the study.
            self._add_children(self.finished())
            return self.so_far(status)

    def _add_trial(self, trial: FrozenTrial) -> None:
        self.trials[trial.number] = trial
        if trial.params and "fixed_params" not in trial.system_attrs:  # else none chose it
            self._is_foreign = KEY not in trial.system_attrs
        if len(self.study.directions) > 1:
            if outcome(trial).is_feasible:
                self._results.append((trial.number + 1, trial.values))
        elif self._improves(trial):
            self.improvements.append(trial)
            # First, since the UI compares runs by their first metric.
            best = {"best_so_far": trial.values[0]}
            self._rows += metric_rows(best, len(self.trials), end_ms(trial))
        self._rows += value_rows(trial)

    def _improves(self, trial: FrozenTrial) -> bool:
        (sign,) = signs_of(self.study)
        best = sign * self.improvements[-1].values[0] if self.improvements else math.inf
        return bool(outcome(trial, sign).feasible_value < best)

    def _add_children(self, trials: Sequence[FrozenTrial]) -> None:
        for trial in trials:
            known = self._children.get(trial.number)
            if (known is None and self._trial_runs) or (known and known.status is None):
                self._children[trial.number] = trial_run(trial)

    def _add_records(self, records: Sequence[Record]) -> None:
        for record in records:
            self._skipped = [record]
            if is_kept(self._record_count, self._max_points):
                self._keep(record)
            self._record_count += 1

    def _keep(self, record: Record) -> None:
        step, self._skipped = int(record["nfev"]), []
        when = end_ms(self.trials[step - 1]) if step - 1 in self.trials else now_ms()
        self.records[step] = self.records.get(step, {}) | record
        self._rows += record_rows({k: v for k, v in record.items() if k != HYPERVOLUME}, when)
        self._measured.append((step, when))

    def _front(self) -> Front | None:
        reference = self._trace.front.reference if self._trace.front else None
        if reference is None or self._problem is None:
            return None
        signs, results = signs_of(self.study).tolist(), self._results.copy()
        return Front(self._problem, reference.tolist(), signs, results, self._measured.copy())

    def _setup(self) -> Setup | None:
        """A study that is loaded without our sampler, or wraps it, still has it in its trials."""
        is_ours = plan_of(self.study.sampler) or not self._is_foreign
        return self._trace.setup(self.study) if is_ours else None

    def _params(self, setup: Setup | None, has_ended: bool) -> dict[str, Any]:
        params: dict[str, Any] = {"algorithm": type(self.study.sampler).__name__}
        if setup:
            # A size may depend on the space, which the first generation finds.
            is_settled = has_ended or len(self.trials) >= setup.settings.get("population_size", 0)
            params = setup_params(setup if is_settled else replace(setup, settings={}), "n_trials")
        return params | {"direction": ",".join(way.name.lower() for way in self.study.directions)}
