"""MLflow runs of earlier releases: how to find them, and what their tables leave unsaid.

Release 0.1 keyed a study's run by its start in the writer's time zone. The tables of 0.1 and 0.2
show neither constraints nor `None`. Up to 0.3, a campaign's description had no digest beside it.
"""

from __future__ import annotations

import hashlib
import json
import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime, timedelta
from typing import Any, TypeAlias

import numpy as np

Row: TypeAlias = dict[str, Any]

_ZONES = [timedelta(minutes=15 * n) for n in range(-26 * 4, 26 * 4 + 1)]  # between any two


def former_study_keys(name: str, start: datetime) -> list[str]:
    """Those under which release 0.1 may have logged the study. They are longer than today's."""
    texts = (f"{name} {start + shift}" for shift in _ZONES)
    return [hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest() for text in texts]


def is_former_description(text: str, key: str) -> bool:
    """Whether it is a campaign's own: one paragraph, and the link to its view."""
    return bool(re.fullmatch(rf".*\n\n\[.*\]\(.*viewStateShareKey={re.escape(key[:12])}\)", text))


def upgraded_tracker(pickled: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The attributes and the data of a tracker that 0.1 or 0.2 pickled without a version."""
    attributes = {name: value for name, value in pickled.items() if name != "_store"}
    data = {name.removeprefix("_"): value for name, value in attributes.items()}
    return attributes, {"is_sklearn_autolog": False} | data


def upgraded_table(
    rows: list[Row],
    tags: Mapping[str, str],
    directions: Sequence[str],
    best_feasible: Callable[[], tuple[list[Row], float]],
) -> list[Row]:
    """The `rows` of a run's trials.json, as they would be written today.

    Args:
        best_feasible: Reads the run's front or its best value, and the number of trials of which
            that is the best.
    """
    is_old = tags.get("version.optuna-de", "").startswith(("0.1.", "0.2."))
    if not rows or not is_old or "optuna_de.table_format" in tags:
        return rows
    # Release 0.3 may have resumed the run, and written these columns.
    if "feasible" not in rows[0]:
        _mark_infeasible(rows, directions, *best_feasible())
    if "none_params" not in rows[0]:
        names = _names_with_none(rows)
        for row in rows:
            if row["state"] == "COMPLETE":  # one that ended early may not have come to ask
                row["none_params"] = json.dumps([n for n in names if row[f"params_{n}"] is None])
    return rows


def _mark_infeasible(
    rows: list[Row], directions: Sequence[str], front: list[Row], count: float
) -> None:
    """Of the first `count` trials, one that beats the feasible `front` cannot be feasible."""
    size = len(directions)
    columns = ["value"] if size == 1 else [f"value_{axis}" for axis in range(size)]
    signs = np.array([-1.0 if direction == "maximize" else 1.0 for direction in directions])
    best = signs * np.reshape([float(row[c]) for row in front for c in columns], (-1, size))
    for row in rows:
        if row["state"] == "COMPLETE" and row["number"] < count:
            own = signs * [float(row[column]) for column in columns]
            # Some stores keep a metric in single precision.
            is_matched = ((best <= own) | np.isclose(best, own, rtol=2e-7, atol=0)).all(axis=1)
            if np.isfinite(own).all() and not is_matched.any():
                row["constraints_0"] = 1.0


def _names_with_none(rows: list[Row]) -> list[str]:
    """The parameters whose empty cells mean `None`.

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
