"""Saved views of the MLflow UI: which runs a link lists, and the charts that it opens."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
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


@dataclass(frozen=True)
class View:
    """Charts of a run's children.

    Attributes:
        highest_first: The metric that orders the runs; else their names do.
        params: Shows only the children that have these.
    """

    name: str
    charts: Sequence[Chart]
    highest_first: str | None = None
    params: Mapping[str, str] = field(default_factory=dict)

    def plain(self) -> dict[str, Any]:
        """Its name and its state in the UI. The filter still lacks the parent, which has no id."""
        section = {"uuid": "optuna-de", "name": "Comparison", "display": True, "columns": 1}
        placed = {"metricSectionId": section["uuid"], "isGenerated": False, "deleted": False}
        charts = [{**c, **placed, "uuid": f"optuna-de-{i}"} for i, c in enumerate(self.charts)]
        order = self.highest_first
        state = {
            "searchFilter": self._filter(),
            # Sorted by anything but their start, runs are not folded under their parent.
            "orderByKey": f"metrics.`{order}`" if order else "tags.`mlflow.runName`",
            "orderByAsc": not order,
            "runsHiddenMode": "SHOW_ALL",
            "isAccordionReordered": True,
            "compareRunSections": [section],
            "compareRunCharts": charts,
        }
        return {"name": storable(self.name), "state": state}

    def _filter(self) -> str:
        conditions = []
        for key, value in self.params.items():
            # The filter has no escapes, so a wildcard stands in for what could end the string.
            pattern = re.sub(r"""['"\\`]""", "_", storable(value))
            conditions.append(f"params.{key} {'=' if pattern == value else 'LIKE'} '{pattern}'")
        return " and ".join(conditions)


def saved_view(plain: Mapping[str, Any], parent_id: str, created_ms: int) -> str:
    """As the UI saves it in a tag of the experiment."""
    conditions = [plain["state"]["searchFilter"], f"tags.`{PARENT_TAG}` = '{parent_id}'"]
    state = plain["state"] | {"searchFilter": " and ".join(filter(None, conditions))}
    return json.dumps({"name": plain["name"], "createdAt": created_ms, "state": json.dumps(state)})
