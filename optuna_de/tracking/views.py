"""Saved views of the MLflow UI: which runs a link lists, and the charts that it opens."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

from optuna_de.tracking.content.run import PARENT_TAG
from optuna_de.tracking.content.text import storable

VIEW_TAG = "mlflow.sharedViewState."  # of an experiment, with the view's key after it
Chart = dict[str, Any]


def line_chart(metric: str, *, log: bool = False) -> Chart:
    axes = {"scaleType": "log" if log else "linear", "xAxisKey": "step"}
    looks = {"lineSmoothness": 0, "displayPoints": False}
    return {"type": "LINE", "metricKey": metric, **looks, **axes}


def bar_chart(metric: str) -> Chart:
    return {"type": "BAR", "metricKey": metric}


def parallel_chart(params: Sequence[str], metric: str) -> Chart:
    return {"type": "PARALLEL", "selectedParams": list(params), "selectedMetrics": [metric]}


def view_of(
    name: str, charts: Sequence[Chart], *, highest_first: str = "", problem: str = ""
) -> dict[str, Any]:
    """Charts of a run's children. The filter still lacks their parent, which has no id yet.

    Args:
        highest_first: The metric that orders the runs; else their names do.
        problem: Shows only the children with this param.
    """
    section = {"uuid": "optuna-de", "name": "Comparison", "display": True, "columns": 1}
    placed = {"metricSectionId": section["uuid"], "isGenerated": False, "deleted": False}
    # The filter has no escapes, so a wildcard stands in for what could end the string.
    pattern = re.sub(r"""['"\\`]""", "_", storable(problem))
    condition = f"params.problem {'=' if pattern == problem else 'LIKE'} '{pattern}'"
    state = {
        "searchFilter": condition if problem else "",
        # Sorted by anything but their start, runs are not folded under their parent.
        "orderByKey": f"metrics.`{highest_first}`" if highest_first else "tags.`mlflow.runName`",
        "orderByAsc": not highest_first,
        "runsHiddenMode": "SHOW_ALL",
        "isAccordionReordered": True,
        "compareRunSections": [section],
        "compareRunCharts": [c | placed | {"uuid": f"optuna-de-{i}"} for i, c in enumerate(charts)],
    }
    return {"name": storable(name), "state": state}


def saved_view(view: Mapping[str, Any], parent_id: str, created_ms: int) -> str:
    """As the UI saves it in a tag of the experiment."""
    conditions = [view["state"]["searchFilter"], f"tags.`{PARENT_TAG}` = '{parent_id}'"]
    state = view["state"] | {"searchFilter": " and ".join(filter(None, conditions))}
    return json.dumps({"name": view["name"], "createdAt": created_ms, "state": json.dumps(state)})
