"""`trials.json`, a study's trials in MLflow's table format: how it is written and read."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any, TypeAlias

from optuna.trial import FrozenTrial, TrialState

from optuna_de._support.credentials import MASK, unless_secret
from optuna_de.study.optuna_api import CONSTRAINT_PREFIX
from optuna_de.tracking.content.text import as_json
from optuna_de.tracking.content.trials import (
    feasibility,
    margins,
    named_values,
    scalar_attrs,
    shown_params,
)

TableRow: TypeAlias = dict[str, Any]

TRIALS, FRONT = "trials.json", "front.json"
TABLE_FORMAT_TAG, TABLE_FORMAT = "optuna_de.table_format", 1
_NONES = "none_params"  # an empty cell is otherwise a parameter that was not asked for
_TUPLES = "tuple_params"  # whose own cells hold only their text


def table_file(trials: Sequence[FrozenTrial]) -> bytes:
    """MLflow's own `log_table` would append to a resumed run's table."""
    rows = [_row(trial) for trial in trials]
    found = {column: None for row in rows for column in row}
    # The mark stands beside the state, even if the first trial stated no constraint.
    columns = sorted(found, key=lambda column: column not in ("number", "state", "feasible"))
    data = [[row.get(column) for column in columns] for row in rows]
    return json.dumps({"columns": columns, "data": data}).encode()


def _row(trial: FrozenTrial) -> TableRow:
    params = {name: unless_secret(name, value) for name, value in shown_params(trial).items()}
    row: TableRow = {"number": trial.number, "state": trial.state.name}
    row |= feasibility(trial) | named_values(trial)
    row["seconds"] = None if trial.duration is None else trial.duration.total_seconds()
    for name, value in params.items():
        row[f"params_{name}"] = str(value) if isinstance(value, list | tuple | dict) else value
    row |= {f"user_attrs_{name}": value for name, value in scalar_attrs(trial).items()}
    row |= margins(trial)
    if trial.state == TrialState.PRUNED and (step := trial.last_step) is not None:
        row |= {"last_step": step, "last_report": trial.intermediate_values[step]}  # its rank
    row = dict(as_json(row))
    if nones := [name for name, value in params.items() if value is None]:
        row[_NONES] = json.dumps(as_json(nones))
    if tuples := {name: v for name, v in params.items() if isinstance(v, list | tuple)}:
        row[_TUPLES] = json.dumps(as_json(tuples))
    return row


def rows_of(file: bytes) -> list[TableRow]:
    table = json.loads(file)
    rows = [dict(zip(table["columns"], cells, strict=True)) for cells in table["data"]]
    if any(isinstance(cell, list | dict) for row in rows for cell in row.values()):
        raise ValueError("a cell holds more than one value")
    return rows


def trial_of(row: TableRow, objectives: int) -> dict[str, Any]:
    """The arguments of `create_trial`. A parameter whose value was masked is left out."""
    state, step = TrialState[row["state"]], row.get("last_step")
    columns = ["value"] if objectives == 1 else [f"value_{axis}" for axis in range(objectives)]
    params = {name: cell for name, cell in _filled(row, "params_").items() if cell != MASK}
    params |= dict.fromkeys(json.loads(row.get(_NONES) or "[]"))
    params |= {name: _as_tuple(v) for name, v in json.loads(row.get(_TUPLES) or "{}").items()}
    constraints = _filled(row, "constraints_")
    return {
        "state": state,
        # An infinite value is written as text.
        "values": [float(row[c]) for c in columns] if state == TrialState.COMPLETE else None,
        "params": params,
        "user_attrs": _filled(row, "user_attrs_"),
        "system_attrs": {CONSTRAINT_PREFIX + name: float(v) for name, v in constraints.items()},
        "intermediate_values": {} if step is None else {step: float(row["last_report"])},
    }


def _as_tuple(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_as_tuple, value))
    return str(value) if isinstance(value, dict) else value  # a choice must be hashable


def _filled(row: TableRow, prefix: str) -> dict[str, Any]:
    return {
        column.removeprefix(prefix): cell
        for column, cell in row.items()
        if column.startswith(prefix) and cell is not None
    }
