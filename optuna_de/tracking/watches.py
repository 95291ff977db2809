"""What is logged of one standalone run, and of one study."""

from __future__ import annotations

import hashlib
import json
import math
import threading
from collections.abc import Mapping
from typing import Any

from optuna import Study
from optuna.trial import FrozenTrial, TrialState

from optuna_de.core.records import Record, Setup, Status
from optuna_de.samplers.table import outcome
from optuna_de.samplers.trace import StudyTrace
from optuna_de.tracking.entities import metrics_of, record_metrics, setup_params
from optuna_de.tracking.writer import Destination, RunWriter

_TRIAL_TAG = "optuna_de.trial"
_DOUBLINGS = 12  # of a study's length, over which the second half of its points is spread


class RunWatch:
    """Logs a standalone run, spreading at most `max_points` generations over its budget."""

    def __init__(self, destination: Destination, setup: Setup, max_points: int) -> None:
        self.log = RunWriter(destination, setup.algorithm)
        self.log.log_params(setup_params(setup, "max_evals"))
        self.has_ended = False
        self._points_per_evaluation = (max_points - 2) / (setup.budget or 1)
        self._points = 0
        self._skipped: Record | None = None

    def __call__(self, record: Record) -> None:
        self._skipped = record
        if self._points <= self._points_per_evaluation * record["nfev"]:
            self.log.log_metrics(record_metrics(record))
            self._points, self._skipped = self._points + 1, None

    def end(self, best: Mapping[str, float], status: Status) -> None:
        if self.has_ended:
            return
        self.has_ended = True
        if self._skipped:
            self.log.log_metrics(record_metrics(self._skipped))
        self.log.log_best({name: x for name, x in best.items() if not math.isnan(x)})
        self.log.end(status)


def is_kept(generation: int, max_points: int) -> bool:
    """Thins a run of unknown length alike on every worker: whole at first, then ever sparser."""
    whole = max_points // 2
    if generation < whole:
        return True
    per_doubling = (max_points - whole - 2) / _DOUBLINGS

    def point(at: int) -> int:
        return math.floor(per_doubling * min(math.log2(max(at, 1) / whole), _DOUBLINGS))

    return point(generation) > point(generation - 1)


class StudyWatch:
    """Logs a study that has a trial. Every process that watches it writes to the same run."""

    def __init__(
        self, destination: Destination, study: Study, max_points: int, trial_runs: bool
    ) -> None:
        self.study = study
        self._trace = StudyTrace(study)
        self._max_points, self._trial_runs = max_points, trial_runs
        self._lock = threading.Lock()
        self._skipped: Record | None = None
        self._has_params = False
        # The name alone would confuse studies in different storages.
        started = next(
            (t.datetime_start for t in study.get_trials(False) if t.datetime_start), None
        )
        identity = hashlib.sha256(f"{study.study_name} {started}".encode()).hexdigest()
        is_named = not study.study_name.startswith("no-name-")
        name = study.study_name if is_named else type(study.sampler).__name__
        self.log = RunWriter(destination, name, identity)

    def update(self, told: FrozenTrial | None = None) -> None:
        """Logs what is new in the study. `told` is a trial that this process has just finished."""
        with self._lock:
            trials, records = self._trace.update(self.study)
            for trial in trials:
                if trial.state == TrialState.COMPLETE:
                    when = trial.datetime_complete
                    timestamp = int(when.timestamp() * 1000) if when else None
                    self.log.log_metrics(metrics_of(_values(trial), trial.number + 1, timestamp))
            self._log_records(records)
        if told and self._trial_runs:
            self._log_trial(told)

    def log_earlier_trials(self) -> None:
        if self._trial_runs:
            logged = self.log.children(_TRIAL_TAG)
            for trial in self._trace.history.finished:
                if str(trial.number) not in logged:
                    self._log_trial(trial)

    def end(self, status: Status, best: Mapping[str, Any] | None = None) -> None:
        if status == "interrupted":  # perhaps halfway through an update, so all is read again
            self._trace = StudyTrace(self.study)
        self.update()
        with self._lock:
            self._log_records(self._trace.closing_records())
            if self._skipped:
                self.log.log_metrics(record_metrics(self._skipped))
            self._log_params()
        history = self._trace.history
        trials = sorted(history.finished, key=lambda trial: trial.number)
        complete = [trial for trial in trials if trial.state == TrialState.COMPLETE]
        if complete and len(self.study.directions) == 1:
            winner = min(complete, key=lambda trial: outcome(trial, history.sign)[::-1])
            self.log.log_best(_plain(winner.params if best is None else best))
        self.log.submit(lambda run_id: self._write_table(run_id, trials))
        self.log.end(status)

    def _log_records(self, records: list[Record]) -> None:
        if len(self.study.directions) > 1:
            records = []
        for record in records:
            self._log_params()
            self._skipped = record
            if is_kept(int(record["generation"]), self._max_points):
                self.log.log_metrics(record_metrics(record))
                self._skipped = None

    def _log_params(self) -> None:
        # Not before the first generation ends: a size may depend on the space, found by then.
        if self._has_params:
            return
        self._has_params = True
        plan, dim = self._trace.plan, len(self._trace.history.table.space)
        params = {"algorithm": type(self.study.sampler).__name__}
        if plan:
            params = setup_params(plan.setup(dim), "n_trials")
        direction = ",".join(direction.name.lower() for direction in self.study.directions)
        self.log.log_params({**params, "direction": direction})

    def _log_trial(self, trial: FrozenTrial) -> None:
        tags = {_TRIAL_TAG: str(trial.number), "state": trial.state.name}
        status: Status = "failed" if trial.state == TrialState.FAIL else "finished"
        metrics = metrics_of(_values(trial), trial.number + 1)
        self.log.log_child(f"trial {trial.number}", trial.params, metrics, tags, status)

    def _write_table(self, run_id: str, trials: list[FrozenTrial]) -> None:
        """MLflow's table format. Its own `log_table` would append to a resumed run's table."""
        rows = [
            _plain(
                {"number": trial.number, "state": trial.state.name, **_values(trial)}
                | {"seconds": trial.duration.total_seconds() if trial.duration else None}
                | {f"params_{name}": value for name, value in trial.params.items()}
            )
            for trial in trials
        ]
        columns = list({column: None for row in rows for column in row})
        table = {"columns": columns, "data": [[row.get(c) for c in columns] for row in rows]}
        self.log.client.log_text(run_id, json.dumps(table), "trials.json")
        listing = json.dumps([{"path": "trials.json", "type": "table"}])
        self.log.client.set_tag(run_id, "mlflow.loggedArtifacts", listing, synchronous=True)


def _values(trial: FrozenTrial) -> dict[str, float]:
    values = trial.values or []
    return {"value" if len(values) == 1 else f"value_{i}": v for i, v in enumerate(values)}


def _plain(values: Mapping[str, Any]) -> dict[str, Any]:
    """Replaces what JSON cannot hold by its text."""

    def is_plain(value: object) -> bool:
        return isinstance(value, int | str | None) or (
            isinstance(value, float) and math.isfinite(value)
        )

    return {name: value if is_plain(value) else str(value) for name, value in values.items()}
