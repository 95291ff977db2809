"""What MLflow shows of a study's trials: their values, their nested runs and their table."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import groupby
from numbers import Real
from typing import Any

from mlflow.entities import Metric, Run, RunTag
from optuna.trial import FrozenTrial, TrialState

from optuna_de.core.records import CANDIDATE_ATTR
from optuna_de.study.optuna_api import constraints_of
from optuna_de.study.outcomes import outcome
from optuna_de.tracking.children import Child
from optuna_de.tracking.entities import BATCH_SIZE, LONGEST_TAG, as_json, as_text, metrics_of
from optuna_de.tracking.trial_table import NONE_COLUMN
from optuna_de.tracking.writer import RunWriter

TRIAL_TAG = "optuna_de.trial"
_LOGGED_TAG = "optuna_de.logged_trials"  # as in "0-499,501-620"
_MOST_REPORTS = 500  # of one trial; more are thinned
_BEST, _REPORT = "best_so_far", "intermediate_value"


def shown_params(trial: FrozenTrial) -> Mapping[str, Any]:
    """A search's trial holds indices and quantiles, and beside them the estimator's values."""
    candidate = trial.user_attrs.get(CANDIDATE_ATTR)
    return candidate if isinstance(candidate, dict) else trial.params


def improvements(
    trials: Sequence[FrozenTrial], sign: float, known: float | None = None
) -> Iterator[tuple[int, FrozenTrial]]:
    """Each feasible trial that beats the earlier ones and a `known` value, with its count."""
    best = math.inf if known is None else sign * known
    for count, trial in enumerate(trials, start=1):
        if (loss := outcome(trial, sign).feasible_value) < best:
            best = loss
            yield count, trial


def _values(trial: FrozenTrial) -> dict[str, float]:
    values = trial.values or []
    return {"value" if len(values) == 1 else f"value_{i}": v for i, v in enumerate(values)}


def _figures(trial: FrozenTrial) -> dict[str, Any]:
    """The numeric user attributes, NumPy's and PyTorch's scalars included."""
    scalars = {
        str(name): value.item() if getattr(value, "shape", None) == () else value
        for name, value in trial.user_attrs.items()
    }
    return {name: value for name, value in scalars.items() if isinstance(value, Real)}


def _texts(trial: FrozenTrial) -> dict[str, str]:
    return {f"user_attrs_{k}": v for k, v in trial.user_attrs.items() if isinstance(v, str)}


def _feasibility(trial: FrozenTrial) -> dict[str, bool]:
    """Nothing for a trial that stated no constraint."""
    margins = constraints_of(trial).values()
    return {"feasible": all(margin <= 0 for margin in margins)} if margins else {}


def _margins(trial: FrozenTrial) -> dict[str, float]:
    return {f"constraints_{name}": margin for name, margin in constraints_of(trial).items()}


def _reports(trial: FrozenTrial) -> list[Metric]:
    """Thinned from the end, so that the last one stays."""
    reports = sorted(trial.intermediate_values.items(), reverse=True)
    kept = reports[:: math.ceil(len(reports) / _MOST_REPORTS) or 1][::-1]
    return [m for step, value in kept for m in metrics_of({_REPORT: value}, step)]


def trial_name(number: int) -> str:
    return f"trial {number}"


def as_child(trial: FrozenTrial) -> Child:
    values, reports = _values(trial) | _margins(trial), _reports(trial)
    taken = {*values, *(metric.key for metric in reports)}
    figures = {f"user_attrs_{k}" if k in taken else k: v for k, v in _figures(trial).items()}
    tags = as_text({"state": trial.state.name} | _feasibility(trial) | _texts(trial))
    return Child(
        str(trial.number),
        trial_name(trial.number),
        as_text(shown_params(trial)),
        metrics_of(figures | values, trial.number + 1) + reports,
        {key: text[:LONGEST_TAG] for key, text in tags.items()},
        "failed" if trial.state == TrialState.FAIL else "finished",
    )


def log_tables(writer: RunWriter, tables: Mapping[str, Sequence[FrozenTrial]]) -> None:
    """In MLflow's table format. Its own `log_table` would append to a resumed run's table."""
    files = {}
    for name, trials in tables.items():
        rows = [_row(trial) for trial in trials]
        found = {column: None for row in rows for column in row}
        # The mark stands beside the state, even if the first trial stated no constraint.
        columns = sorted(found, key=lambda column: column not in ("number", "state", "feasible"))
        table = {"columns": columns, "data": [[row.get(c) for c in columns] for row in rows]}
        files[name] = json.dumps(table).encode()
    listing = json.dumps([{"path": name, "type": "table"} for name in tables])
    writer.log_files(" and ".join(tables), files, {"mlflow.loggedArtifacts": listing})


def _row(trial: FrozenTrial) -> dict[str, Any]:
    duration = trial.duration
    return as_json(
        {"number": trial.number, "state": trial.state.name}
        | _feasibility(trial)
        | _values(trial)
        | {"seconds": None if duration is None else duration.total_seconds()}
        | {f"params_{name}": value for name, value in shown_params(trial).items()}
        | {f"user_attrs_{name}": value for name, value in _figures(trial).items()}
        | _texts(trial)
        | _margins(trial)
        | _last_report(trial)
        | _nones(trial)
    )


def _last_report(trial: FrozenTrial) -> dict[str, float]:
    """By which a pruned trial ranks."""
    if trial.state != TrialState.PRUNED or (step := trial.last_step) is None:
        return {}
    return {"last_step": step, "last_report": trial.intermediate_values[step]}


def _nones(trial: FrozenTrial) -> dict[str, str]:
    names = [name for name, value in shown_params(trial).items() if value is None]
    return {NONE_COLUMN: json.dumps(names)} if names else {}


class ValueLog:
    """Logs each trial's value once, whichever worker sees it and however often a study resumes.

    A tag lists the trials that are written, so that nobody has to read their values back.
    """

    def __init__(self, writer: RunWriter, objectives: int, sign: float) -> None:
        self._writer, self._sign = writer, sign
        self._keys = ["value"] if objectives == 1 else [f"value_{i}" for i in range(objectives)]
        self._unsent: list[FrozenTrial] = []

    def add(self, trials: Sequence[FrozenTrial]) -> None:
        if trials:
            self._unsent += trials
            self._writer.submit("the trials' values", self._write, key=self)

    def _write(self, run_id: str) -> None:
        writer, size = self._writer, max(1, (BATCH_SIZE - 1) // (len(self._keys) + 2))
        trials = self._unsent.copy()
        count = len(trials)
        while trials:
            with writer.destination.store.lock(writer.identity.key):
                logged = self._logged(run := writer.client.get_run(run_id))
                trials = [trial for trial in trials if trial.number not in logged]
                if not trials:
                    break
                batch, trials = trials[:size], trials[size:]
                metrics = self._improvements(run, batch, len(logged))
                metrics += [metric for trial in batch for metric in _value_metrics(trial)]
                listed = as_ranges(logged.union(trial.number for trial in batch))
                tag = RunTag(_LOGGED_TAG, listed if len(listed) <= LONGEST_TAG else "")
                with writer.dropping_if_refused("some of the trials' values"):
                    writer.client.log_batch(run_id, metrics, tags=[tag], synchronous=True)
        del self._unsent[:count]

    def _improvements(self, run: Run, batch: Sequence[FrozenTrial], logged: int) -> list[Metric]:
        """The UI compares runs by their first metric, which must not be the last trial's value."""
        latest = run.data.metrics
        if len(self._keys) > 1:
            return []
        # A run of version 0.1 has only `best_value`, which its last record brought up to date.
        known = latest.get(_BEST, latest.get("best_value") if "value" in latest else None)
        metrics = []
        for count, trial in improvements(batch, self._sign, known):
            metrics += metrics_of({_BEST: trial.values[0]}, logged + count, _end_ms(trial))
        return metrics

    def _logged(self, run: Run) -> set[int]:
        if listed := run.data.tags.get(_LOGGED_TAG):
            return from_ranges(listed)
        return {  # a run of version 0.1, or a list with too many gaps for a tag
            metric.step - 1
            for key in run.data.metrics.keys() & self._keys
            for metric in self._writer.client.get_metric_history(run.info.run_id, key)
        }


def _value_metrics(trial: FrozenTrial) -> list[Metric]:
    """With the trial's own time, the store sees a value that is sent twice as one."""
    if trial.state != TrialState.COMPLETE:
        return []
    return metrics_of(_values(trial) | _feasibility(trial), trial.number + 1, _end_ms(trial))


def _end_ms(trial: FrozenTrial) -> int | None:
    return int(trial.datetime_complete.timestamp() * 1000) if trial.datetime_complete else None


def as_ranges(numbers: Iterable[int]) -> str:
    stretches = groupby(enumerate(sorted(numbers)), lambda pair: pair[1] - pair[0])
    listed = (list(pairs) for _, pairs in stretches)
    return ",".join(f"{pairs[0][1]}-{pairs[-1][1]}" for pairs in listed)


def from_ranges(text: str) -> set[int]:
    ends = (stretch.split("-") for stretch in text.split(","))
    return {number for first, last in ends for number in range(int(first), int(last) + 1)}
