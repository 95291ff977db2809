"""What is logged of one standalone run, and of one study."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from optuna import Study
from optuna.trial import FrozenTrial

from optuna_de.core.records import Record, Setup, Status
from optuna_de.samplers.trace import StudyTrace
from optuna_de.tracking.children import Children
from optuna_de.tracking.entities import setup_params
from optuna_de.tracking.fronts import log_front
from optuna_de.tracking.identity import Identity
from optuna_de.tracking.names import run_name, study_name
from optuna_de.tracking.picture import log_picture
from optuna_de.tracking.report import log_report
from optuna_de.tracking.runs import Destination
from optuna_de.tracking.trials import (
    TRIAL_TAG,
    ValueLog,
    as_child,
    improvements,
    log_tables,
    shown_params,
    trial_name,
)
from optuna_de.tracking.writer import RunWriter
from optuna_de.verdict.summary import Summary

_DOUBLINGS = 12  # of a study's length, over which the second half of its points is spread


class StandaloneLogger:
    """Logs a standalone run, spreading at most `max_points` generations over its budget."""

    def __init__(self, destination: Destination, setup: Setup, max_points: int) -> None:
        self.writer = RunWriter(destination, run_name(setup), Identity.unique())
        self.writer.log_params(setup_params(setup, "max_evals"))
        self.has_ended = False
        self._points_per_evaluation = (max_points - 2) / (setup.budget or 1)
        self._kept: list[Record] = []
        self._skipped: Record | None = None

    def __call__(self, record: Record) -> None:
        self._skipped = record
        if len(self._kept) <= self._points_per_evaluation * record["nfev"]:
            self.writer.log_record(record)
            self._kept.append(record)
            self._skipped = None

    def end(self, best: Mapping[str, float], status: Status) -> None:
        if not self.has_ended:
            self.queue_end(best, status)
            self.writer.flush()

    def queue_end(self, best: Mapping[str, float], status: Status) -> None:
        self.has_ended = True
        if self._skipped:
            self.writer.log_record(self._skipped)
            self._kept.append(self._skipped)
        self.writer.log_best({name: x for name, x in best.items() if not math.isnan(x)})
        log_picture(self.writer, self._kept, "evaluations")
        self.writer.end(status)


def is_kept(generation: int, max_points: int) -> bool:
    """Thins a run of unknown length alike on every worker: whole at first, then ever sparser."""
    whole = max_points // 2
    if generation < whole:
        return True
    per_doubling = (max_points - whole - 2) / _DOUBLINGS

    def point(at: int) -> int:
        return math.floor(per_doubling * min(math.log2(max(at, 1) / whole), _DOUBLINGS))

    return point(generation) > point(generation - 1)


class StudyLogger:
    """Logs a study that has a trial. Every process that logs it writes to the same run."""

    def __init__(
        self, destination: Destination, study: Study, max_points: int, trial_runs: bool
    ) -> None:
        self.study = study
        self._trace = StudyTrace(study)
        self._max_points, self._trial_runs = max_points, trial_runs
        self._lock = threading.Lock()
        self._skipped: Record | None = None
        self._has_params = self._has_reference = False
        self._kept: dict[float, Record] = {}  # by their trial count
        trials, records = self._trace.update(study)
        name = study_name(study, self._trace.plan)
        # MLflow's names for a search's winner are params, which a resumed search could not change.
        identity = Identity.unique() if destination.fills_parent else Identity.of_study(study)
        self.writer = RunWriter(destination, name, identity)
        self._values = ValueLog(self.writer, len(study.directions), self._trace.history.sign)
        self._children = Children(self.writer, TRIAL_TAG, may_exist=False)
        self._begun: set[int] = set()  # the trials whose runs the objective has opened
        self._values.add(trials)
        self._log_records(records)

    def update(self, told: FrozenTrial | None = None) -> None:
        """Logs what is new in the study. `told` is a trial that this process has just finished."""
        with self._lock:
            trials, records = self._trace.update(self.study)
            self._values.add(trials)
            self._log_records(records)
        if told and (self._trial_runs or told.number in self._begun):
            self._begun.discard(told.number)
            self._children.log(as_child(told))

    def trial_run_id(self, number: int) -> str | None:
        self._begun.add(number)
        return self._children.begin(str(number), trial_name(number))

    def log_earlier_trials(self) -> None:
        if self._trial_runs:
            children = Children(self.writer, TRIAL_TAG, may_exist=True)
            for trial in self._trace.history.finished:
                children.log(as_child(trial))

    def end(
        self,
        status: Status,
        best: Mapping[str, Any] | None = None,
        summarize: Callable[[], Summary] | None = None,
    ) -> None:
        """Queues the last writes. A search has its own `best` parameters and its own summary."""
        if status == "interrupted":  # perhaps halfway through an update, so all is read again
            self._trace = StudyTrace(self.study)
        self.update()
        with self._lock:
            self._log_records(self._trace.closing_records())
            if self._skipped:
                self._log_record(self._skipped)
            self._log_params()
        # Optuna calls no callback for a trial whose exception ends the study.
        for trial in self.study.get_trials(deepcopy=False) if self._begun else ():
            if trial.number in self._begun:
                self._children.log(as_child(trial))
        history = self._trace.history
        trials = sorted(history.finished, key=lambda trial: trial.number)
        records = list(self._kept.values())
        if len(self.study.directions) == 1:
            improved = [trial for _, trial in improvements(trials, history.sign)]
            if best is None and improved:
                best = shown_params(improved[-1])
            if best is not None:
                self.writer.log_best(best)
            log_report(self.writer, summarize or partial(Summary, self.study))
            # A generation's record is too coarse for the picture of the best value.
            records = [record | {"best_value": math.nan} for record in records]
            records += [{"nfev": t.number + 1, "best_value": t.values[0]} for t in improved]
            if improved and improved[-1] is not trials[-1]:
                records.append({**records[-1], "nfev": trials[-1].number + 1})
        if self._trace.front:
            log_front(self.writer, self.study, trials, history.signs)
        else:
            log_tables(self.writer, {"trials.json": trials})
        log_picture(self.writer, records, "trials")
        self.writer.end(status)

    def _log_record(self, record: Record) -> None:
        self.writer.log_record(record)
        self._kept[record["nfev"]] = record

    def _log_records(self, records: list[Record]) -> None:
        front = self._trace.front
        if front and front.reference is not None and not self._has_reference:
            self._has_reference = True
            self.writer.log_params({"hypervolume_reference": front.reference.tolist()})
        for record in records:
            self._log_params()
            self._skipped = record
            if is_kept(int(record["generation"]), self._max_points):
                self._log_record(record)
                self._skipped = None

    def _log_params(self) -> None:
        # Not before the first generation ends: a size may depend on the space, found by then.
        if self._has_params:
            return
        self._has_params = True
        plan, dim = self._trace.plan, len(self._trace.history.space)
        params = {"algorithm": type(self.study.sampler).__name__}
        if plan:
            params = setup_params(plan.setup(dim), "n_trials")
        direction = ",".join(direction.name.lower() for direction in self.study.directions)
        self.writer.log_params({**params, "direction": direction})
