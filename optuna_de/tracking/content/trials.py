"""What MLflow shows of one trial: its points in the study's run, and its own nested run."""

from __future__ import annotations

import math
from collections.abc import Mapping
from datetime import datetime
from numbers import Real
from typing import Any

from optuna.trial import FrozenTrial, TrialState

from optuna_de._support.credentials import unless_secret
from optuna_de.core.records import CANDIDATE_ATTR
from optuna_de.study.optuna_api import constraints_of
from optuna_de.tracking.content.run import Row, RunContent, metric_rows, now_ms
from optuna_de.tracking.content.text import as_params, as_tags

TRIAL_TAG = "optuna_de.trial"
_MOST_REPORTS = 500  # of one trial; more are thinned
_REPORT = "intermediate_value"


def shown_params(trial: FrozenTrial) -> Mapping[str, Any]:
    """A search's trial holds indices and quantiles, and beside them the estimator's values."""
    candidate = trial.user_attrs.get(CANDIDATE_ATTR)
    return candidate if isinstance(candidate, dict) else trial.params


def named_values(trial: FrozenTrial) -> dict[str, float]:
    values = trial.values or []
    return {"value" if len(values) == 1 else f"value_{i}": v for i, v in enumerate(values)}


def scalar_attrs(trial: FrozenTrial) -> dict[str, Any]:
    """The user attributes that are text or numbers, NumPy's and PyTorch's scalars included."""
    attrs = {
        str(name): value.item() if getattr(value, "shape", None) == () else value
        for name, value in trial.user_attrs.items()
    }
    return {k: unless_secret(k, v) for k, v in attrs.items() if isinstance(v, Real | str)}


def feasibility(trial: FrozenTrial) -> dict[str, bool]:
    """Nothing for a trial that stated no constraint."""
    stated = constraints_of(trial).values()
    return {"feasible": all(margin <= 0 for margin in stated)} if stated else {}


def margins(trial: FrozenTrial) -> dict[str, float]:
    return {f"constraints_{name}": margin for name, margin in constraints_of(trial).items()}


def end_ms(trial: FrozenTrial) -> int:
    """The timestamp of its rows, on which every worker and every resume agree."""
    return _milliseconds(trial.datetime_complete)


def _milliseconds(moment: datetime | None) -> int:
    return int(moment.timestamp() * 1000) if moment else now_ms()


def value_rows(trial: FrozenTrial) -> list[Row]:
    if trial.state != TrialState.COMPLETE:
        return []
    return metric_rows(named_values(trial) | feasibility(trial), trial.number + 1, end_ms(trial))


def begun_run(number: int) -> RunContent:
    """The nested run of a trial that is still running."""
    return RunContent(str(number), f"trial {number}", now_ms())


def trial_run(trial: FrozenTrial) -> RunContent:
    attrs, when = scalar_attrs(trial), end_ms(trial)
    texts = {f"user_attrs_{k}": v for k, v in attrs.items() if isinstance(v, str)}
    values = named_values(trial) | margins(trial)
    figures = {
        f"user_attrs_{name}" if name in (*values, _REPORT) else name: value
        for name, value in attrs.items()
        if not isinstance(value, str)
    }
    rows = metric_rows(figures | values, trial.number + 1, when)
    reports = sorted(trial.intermediate_values.items(), reverse=True)  # so that the last one stays
    for step, report in reversed(reports[:: math.ceil(len(reports) / _MOST_REPORTS) or 1]):
        rows += metric_rows({_REPORT: report}, step, when)
    return RunContent(
        str(trial.number),
        f"trial {trial.number}",
        _milliseconds(trial.datetime_start),
        params=as_params(shown_params(trial)),
        tags=dict(as_tags({"state": trial.state.name} | feasibility(trial) | texts)),
        metrics=rows,
        status="failed" if trial.state == TrialState.FAIL else "finished",
        end_ms=when,
    )
