"""`RunContent`: all that an MLflow run should hold, whatever the store has of it so far."""

from __future__ import annotations

import sys
import time
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from optuna_de.core.fronts import hypervolume, joined_front
from optuna_de.core.records import Record, Status
from optuna_de.tracking.content.text import as_tags, json_file, safe_key

PARENT_TAG = "mlflow.parentRunId"
PAGE = "summary.html"  # which a run's link opens
MODEL = "model"  # the folder of a logged model
HYPERVOLUME = "hypervolume"
_MOST_OBJECTIVES = 31  # of which moocore can measure a volume


class Row(NamedTuple):
    """A point of a metric. A SQL store keeps one copy of rows that are equal in all four."""

    key: str
    step: int
    value: float
    timestamp: int


class Front(NamedTuple):
    """What the metric `hypervolume` is computed from, once the store has named the reference.

    Attributes:
        problem: A digest. The runs of an experiment that have the same one share a reference.
        reference: The run's own choice, which holds if it is the first of them.
        signs: -1 for each objective that is maximized, else 1.
        results: The step and the values of each feasible trial.
        steps: Each step at which to measure, with its timestamp.
    """

    problem: str
    reference: Sequence[float]
    signs: Sequence[float]
    results: Sequence[tuple[int, Sequence[float]]]
    steps: Sequence[tuple[int, int]]

    def rows(self, reference: Sequence[float], stored: Container[int]) -> list[Row]:
        """The hypervolume at each step that is not `stored`."""
        wanted = sorted((step, when) for step, when in self.steps if step not in stored)
        if not wanted or len(self.signs) > _MOST_OBJECTIVES:
            return []
        signs, results = np.array(self.signs), sorted(self.results)
        steps = np.array([step for step, _ in results])
        losses = signs * np.clip([values for _, values in results], -1e300, 1e300)
        corner = signs * reference
        rows, members, seen, volume = [], np.arange(0), 0, 0.0
        for step, when in wanted:
            count = int(steps.searchsorted(step, side="right"))
            newcomers = seen + np.flatnonzero((losses[seen:count] < corner).all(axis=1))
            if len(newcomers):
                members = joined_front(losses, members, newcomers)
                front = losses[members]
                # An estimate is good only in a box that the front fills, however far it has moved.
                volume = hypervolume(front, corner, (corner - front).max(axis=0))
            rows += metric_rows({HYPERVOLUME: volume}, step, when)
            seen = count
        return rows


@dataclass
class RunContent:
    """Its texts are ready to store, and hold no secret. Once handed over, it is never changed.

    Attributes:
        key: A digest by which workers, retries and later programs find the same run. A child has
            its label here, which tells it from its siblings.
        former_keys: Those under which the run may have been stored instead.
        shows_changes: Whether a param that differs from the stored one, which cannot change, is
            shown as the tag `latest.<param>`.
        tags: They replace the stored ones, and `None` deletes one.
        child_tag: The tag that holds each child's label.
        files: By their path among the artifacts. `tables` names those in MLflow's table format.
        view: A saved view of the children. The description ends with the text of a link to it.
        revision: Content never replaces the tags, description or files of a higher revision.
        status: `None` while the run goes on.
    """

    key: str
    name: str
    start_ms: int
    former_keys: Sequence[str] = ()
    params: Mapping[str, str] = field(default_factory=dict)
    shows_changes: bool = True
    tags: dict[str, str | None] = field(default_factory=dict)
    metrics: Sequence[Row] = ()
    front: Front | None = None
    children: Sequence[RunContent] = ()
    child_tag: str = ""
    files: dict[str, bytes] = field(default_factory=dict)
    tables: Sequence[str] = ()
    description: str | None = None
    view: Mapping[str, Any] | None = None
    revision: int = 0
    status: Status | None = None
    end_ms: int = 0

    def ended(self, status: Status) -> RunContent:
        return replace(self, status=status, end_ms=now_ms())

    def add_setting(self, kind: str, setting: Mapping[str, Any], names: Iterable[str] = ()) -> None:
        """As a file and as tags, which unlike params can change when a study goes on.

        An earlier setting may have had other parameters, so the tags of all other `names` go.
        """
        stale = dict.fromkeys(as_tags(dict.fromkeys(names), f"{kind}."))
        self.tags |= stale | as_tags(setting, f"{kind}.")
        self.files[f"{kind}_params.json"] = json_file(setting)


@dataclass(frozen=True)
class Destination:
    """Where in its store a run goes.

    Attributes:
        experiment: Its name, unless `experiment_id` is given.
        tags: The user's, and where the run came from. None replaces a tag that the run has.
        fills_parent: Whether to write to the parent itself, unless it already holds a run of ours.
    """

    experiment: str | None
    experiment_id: str | None
    parent_id: str | None = None
    tags: Mapping[str, str] = field(default_factory=dict)
    fills_parent: bool = False


def now_ms() -> int:
    return int(time.time() * 1000)


def metric_rows(values: Mapping[str, float], step: int, timestamp: int) -> list[Row]:
    """Leaves out what is undefined or infinite, which would flatten a chart."""
    return [
        Row(safe_key(key), step, float(value), timestamp)
        for key, value in values.items()
        if abs(value) <= sys.float_info.max
    ]


def record_rows(record: Record, timestamp: int) -> list[Row]:
    # The UI compares runs by the metric that was written first.
    keys = sorted(record, key=lambda key: key != "best_value")
    values = {key: record[key] for key in keys if key != "nfev"}
    return metric_rows(values, int(record["nfev"]), timestamp)
