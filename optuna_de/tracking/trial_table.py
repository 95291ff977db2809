"""Reads a run's `trials.json`, as any release has written it."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from optuna.trial import TrialState

from optuna_de.study.optuna_api import CONSTRAINT_PREFIX

Row: TypeAlias = dict[str, Any]

NONE_COLUMN = "none_params"  # an empty cell is otherwise a parameter that was not asked for


def rows_of(table: Any) -> list[Row]:
    rows = [dict(zip(table["columns"], cells, strict=True)) for cells in table["data"]]
    if any(isinstance(cell, list | dict) for row in rows for cell in row.values()):
        raise ValueError("a cell holds more than one value")
    return rows


def trials_of(rows: list[Row], objectives: int, is_old: bool) -> list[dict[str, Any]]:
    """The arguments of `create_trial` for each row."""
    guessed = _with_none(rows) if is_old and rows and NONE_COLUMN not in rows[0] else []
    trials = []
    for row in rows:
        state = TrialState[row["state"]]
        is_complete = state == TrialState.COMPLETE
        params = _filled(row, "params_")
        # A trial that ended early may not have come to ask.
        nones = json.loads(row.get(NONE_COLUMN) or "[]") + guessed * is_complete
        margins = _filled(row, "constraints_").items()
        step = row.get("last_step")
        trials.append(
            {
                "state": state,
                "values": _values(row, objectives) if is_complete else None,
                "params": params | {name: None for name in nones if name not in params},
                "user_attrs": _filled(row, "user_attrs_"),
                "system_attrs": {
                    CONSTRAINT_PREFIX + name: float(margin) for name, margin in margins
                },
                "intermediate_values": {} if step is None else {step: float(row["last_report"])},
            }
        )
    return trials


def mark_infeasible(
    rows: list[Row], directions: Sequence[str], front: list[Row], count: float
) -> None:
    """Of the first `count` trials, one that beats the feasible `front` cannot be feasible."""
    size = len(directions)
    signs = np.array([-1.0 if direction == "maximize" else 1.0 for direction in directions])
    best = signs * np.reshape([_values(row, size) for row in front], (-1, size))
    for row in rows:
        if row["state"] == "COMPLETE" and row["number"] < count:
            own = signs * _values(row, size)
            # Some stores keep a metric in single precision.
            is_matched = ((best <= own) | np.isclose(best, own, rtol=2e-7, atol=0)).all(axis=1)
            if np.isfinite(own).all() and not is_matched.any():
                row["constraints_0"] = 1.0


def _filled(row: Row, prefix: str) -> dict[str, Any]:
    return {
        column.removeprefix(prefix): cell
        for column, cell in row.items()
        if column.startswith(prefix) and cell is not None
    }


def _values(row: Row, objectives: int) -> list[float]:
    """An infinite one is written as text."""
    columns = ["value"] if objectives == 1 else [f"value_{axis}" for axis in range(objectives)]
    return [float(row[column]) for column in columns]


def _with_none(rows: list[Row]) -> list[str]:
    """The parameters whose empty cells mean `None`, in a table of release 0.1 or 0.2.

    The other kind is conditional: its cells are empty for certain values of another parameter.
    """
    columns = [column for column in rows[0] if column.startswith("params_")]
    rows = [row for row in rows if row["state"] == "COMPLETE"]

    def explains(switch: str, column: str) -> bool:
        gaps = defaultdict(set)
        for row in rows:
            gaps[row[switch]].add(row[column] is None)
        is_choice = 1 < len(gaps) <= max(len(rows) // 2, 2)
        return is_choice and all(len(kinds) == 1 for kinds in gaps.values())

    return [
        column.removeprefix("params_")
        for column in columns
        if any(row[column] is None for row in rows)
        and (
            all(row[column] is None for row in rows)
            or not any(explains(switch, column) for switch in columns if switch != column)
        )
    ]
