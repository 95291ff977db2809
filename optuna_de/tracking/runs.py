"""Requests that open and fill runs. Each is safe to repeat, and runs in a `StoreThread`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Metric, Param, Run

from optuna_de.tracking.entities import PARENT_TAG, as_text, storable
from optuna_de.tracking.experiments import ExperimentChoice
from optuna_de.tracking.identity import KEY_TAG, OLD_KEY_LENGTH, Identity
from optuna_de.tracking.store import Store

_LONGEST_NAME = 250  # the width of its column in MLflow's database
_NAME_TAG = "mlflow.runName"


@dataclass(frozen=True)
class Destination:
    """Where runs go, and what they are called.

    Attributes:
        fills_parent: Whether to write to the parent itself, unless it already holds a run of ours.
    """

    store: Store
    experiment: ExperimentChoice
    parent_id: str | None = None
    name: str | None = None
    tags: Mapping[str, Any] = field(default_factory=dict)
    fills_parent: bool = False

    def create(self, identity: Identity, name: str, tags: Mapping[str, str], start_ms: int) -> Run:
        parent = {PARENT_TAG: self.parent_id} if self.parent_id else {}
        all_tags = {**as_text(self.tags), **tags, **parent, KEY_TAG: identity.key}
        all_tags.pop(_NAME_TAG, None)  # MLflow refuses one that differs from the name
        name = storable(self.name or name)[:_LONGEST_NAME]
        return self.store.client.create_run(self._experiment_id(), start_ms, all_tags, name)

    def find(self, identity: Identity) -> Run | None:
        """The oldest run with that key."""
        return next(self.search(f"tags.`{KEY_TAG}` = '{identity.key}'"), None)

    def find_old(self, identity: Identity) -> Run | None:
        """The run that version 0.1 made, in whatever time zone."""
        old = f"tags.`{KEY_TAG}` LIKE '{'_' * OLD_KEY_LENGTH}'"
        runs = self.search(f"{old} AND attributes.start_time >= {identity.earliest_ms}")
        found = (run for run in runs if run.data.tags[KEY_TAG] in identity.old_keys)
        return next(found, None) if identity.old_keys else None

    def search(self, condition: str) -> Iterator[Run]:
        """Oldest first. Our conditions hold only digests and numbers, which need no escaping."""
        token = None
        while True:
            page = self.store.client.search_runs(
                [self._experiment_id()],
                condition,
                max_results=200,
                order_by=["attributes.start_time ASC"],
                page_token=token,
            )
            yield from page
            if not (token := page.token):
                return

    def _experiment_id(self) -> str:
        return self.experiment.id or self.experiment.look_up(self.store)


def fill(
    client: MlflowClient, run: Run, params: Mapping[str, str], metrics: Sequence[Metric] = ()
) -> None:
    """Adds what `run` lacks. A param cannot change, and a step logged twice would give two rows."""
    run_id = run.info.run_id
    written = {
        (key, metric.step)
        for key in {metric.key for metric in metrics} & run.data.metrics.keys()
        for metric in client.get_metric_history(run_id, key)
    }
    metrics = [metric for metric in metrics if (metric.key, metric.step) not in written]
    fresh = [Param(key, value) for key, value in params.items() if key not in run.data.params]
    client.log_batch(run_id, metrics, fresh, synchronous=True)
