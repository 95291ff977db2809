"""One MLflow run, written in batches from a background thread."""

from __future__ import annotations

import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

from mlflow.entities import Metric, Param, Run, RunTag

from optuna_de.core.records import Status
from optuna_de.tracking.entities import PARENT_TAG, STATUSES, as_text, metrics_of, version_tags
from optuna_de.tracking.store import Store

_FLUSH_SECONDS = 3.0
_RETRY_SECONDS = 30.0
_LONGEST_NAME = 250  # the width of its column in MLflow's database
_IDENTITY_TAG = "optuna_de.identity"
T = TypeVar("T")
Job = Callable[[str], object]
"""A write to the store, given the run's id. It must be safe to do again."""


@dataclass(frozen=True)
class Destination:
    """Where runs go, and what they are called."""

    store: Store
    experiment_id: str
    parent_id: str | None = None
    name: str | None = None
    tags: Mapping[str, Any] = field(default_factory=dict)

    def create_run(self, name: str, tags: Mapping[str, str]) -> Run:
        parent = {PARENT_TAG: self.parent_id} if self.parent_id else {}
        all_tags = {**as_text(self.tags), **tags, **parent}
        return self.store.client.create_run(
            self.experiment_id, tags=all_tags, run_name=(self.name or name)[:_LONGEST_NAME]
        )

    def runs_tagged(self, key: str, digest: str) -> Iterator[Run]:
        """The runs with that tag, oldest first. A hex digest needs no escaping."""
        token = None
        while True:
            page = self.store.client.search_runs(
                [self.experiment_id],
                f"tags.`{key}` = '{digest}'",
                order_by=["attributes.start_time ASC"],
                page_token=token,
            )
            yield from page
            if not (token := page.token):
                return


class RunWriter:
    """Queues a run's writes. If the store fails it warns once, keeps the queue and tries later.

    Logs with the same `identity`, a hex digest, share one run, in which no step is written twice.
    """

    def __init__(self, destination: Destination, name: str, identity: str | None = None) -> None:
        self.destination, self.client = destination, destination.store.client
        self.run_id: str | None = None
        self._name, self._identity = name, identity
        self._metrics: list[Metric] = []
        self._jobs: list[Job] = []
        self._queue_lock, self._write_lock = threading.Lock(), threading.Lock()
        self._timer: threading.Timer | None = None
        self._pause = _FLUSH_SECONDS
        self._has_warned = False
        self.flush()

    def log_metrics(self, metrics: Sequence[Metric]) -> None:
        with self._queue_lock:
            self._metrics += metrics
            self._schedule()

    def submit(self, job: Job) -> None:
        with self._queue_lock:
            self._jobs.append(job)
            self._schedule()

    def log_params(self, params: Mapping[str, Any]) -> None:
        def write(run_id: str) -> None:
            # A param cannot change, so a resumed run keeps those it has.
            stored = self.client.get_run(run_id).data.params
            fresh = [Param(k, v) for k, v in as_text(params).items() if k not in stored]
            self.client.log_batch(run_id, params=fresh, synchronous=True)

        self.submit(write)

    def log_summary(self, values: Mapping[str, float], step: int) -> None:
        """Figures for the run as a whole."""

        def write(run_id: str) -> None:
            fresh = [
                metric
                for metric in metrics_of(values, step)
                if all(m.step != step for m in self.client.get_metric_history(run_id, metric.key))
            ]
            self.client.log_batch(run_id, metrics=fresh, synchronous=True)

        self.submit(write)

    def log_child(
        self,
        name: str,
        params: Mapping[str, Any],
        metrics: Sequence[Metric],
        tags: Mapping[str, str],
        status: Status = "finished",
    ) -> None:
        """A whole run nested under this one."""
        created: list[str] = []  # so that a second try makes no second run

        def write(run_id: str) -> None:
            if not created:
                under = replace(self.destination, parent_id=run_id, name=None)
                created.append(under.create_run(name, tags).info.run_id)
            entities = [Param(key, value) for key, value in as_text(params).items()]
            self.client.log_batch(created[0], metrics, entities, synchronous=True)
            self.client.set_terminated(created[0], STATUSES[status])

        self.submit(write)

    def children(self, tag: str) -> set[str]:
        """The values of `tag` among the nested runs that were written to their end."""
        if self.run_id is None:
            return set()

        def read() -> set[str]:
            found = set()
            for run in list(self.destination.runs_tagged(PARENT_TAG, str(self.run_id))):
                if tag in run.data.tags and run.info.status == "RUNNING":
                    self.client.delete_run(run.info.run_id)  # a kill left it half written
                elif tag in run.data.tags:
                    found.add(run.data.tags[tag])
            return found

        return self._call(read)

    def log_best(self, params: Mapping[str, Any]) -> None:
        """The best parameters go in tags, which unlike params can change when a run goes on."""

        def write(run_id: str) -> None:
            tags = as_text(params, "best.")
            for key in self.client.get_run(run_id).data.tags:
                if key.startswith("best.") and key not in tags:
                    self.client.delete_tag(run_id, key)
            self.client.log_batch(run_id, tags=[RunTag(*t) for t in tags.items()], synchronous=True)
            self.client.log_dict(run_id, dict(params), "best_params.json")

        self.submit(write)

    def end(self, status: Status) -> None:
        self.submit(lambda run_id: self.client.set_terminated(run_id, STATUSES[status]))
        self.flush()

    def _schedule(self) -> None:
        if self._timer is None:
            self._timer = threading.Timer(self._pause, self.flush)
            self._timer.daemon = True
            # From Python 3.12 no thread starts while the program exits; `end` flushes then.
            with suppress(RuntimeError):
                self._timer.start()

    def flush(self) -> None:
        with self._write_lock:
            with self._queue_lock:
                if self._timer:
                    self._timer.cancel()
                self._timer = None
                metrics, jobs = list(self._metrics), list(self._jobs)
            started = time.monotonic()
            try:
                self._write(metrics, jobs)
                # Slow writes come less often, so tracking never takes much of the time.
                self._pause = max(_FLUSH_SECONDS, 10 * (time.monotonic() - started))
            except Exception as error:  # whatever is wrong with the store, the run goes on
                self._pause = _RETRY_SECONDS
                self._warn(error)

    def _write(self, metrics: list[Metric], jobs: list[Job]) -> None:
        run_id = self.run_id = self.run_id or self._call(self._open)
        if metrics:
            self._call(partial(self._write_metrics, run_id, metrics))
            with self._queue_lock:
                del self._metrics[: len(metrics)]
        for job in jobs:
            self._call(partial(job, run_id))
            with self._queue_lock:
                del self._jobs[0]

    def _call(self, work: Callable[[], T]) -> T:
        store = self.destination.store
        with store.lock if self._identity else nullcontext():
            return store.call(work)

    def _open(self) -> str:
        if self._identity is None:
            return str(self.destination.create_run(self._name, version_tags()).info.run_id)
        if shared := self._shared_run():
            self.client.update_run(shared, status="RUNNING")
            return shared
        tags = {**version_tags(), _IDENTITY_TAG: self._identity}
        created = str(self.destination.create_run(self._name, tags).info.run_id)
        # The lock does not reach other machines: if one made a run too, the oldest is kept.
        oldest = self._shared_run() or created
        if oldest != created:
            self.client.delete_run(created)
        return oldest

    def _shared_run(self) -> str | None:
        run = next(self.destination.runs_tagged(_IDENTITY_TAG, str(self._identity)), None)
        return str(run.info.run_id) if run else None

    def _write_metrics(self, run_id: str, metrics: list[Metric]) -> None:
        if self._identity:
            # A generation's metrics are written together, so one of them shows its step.
            markers = {metric.key: _marker(metric.key) for metric in metrics}
            written = {
                (marker, metric.step)
                for marker in set(markers.values())
                for metric in self.client.get_metric_history(run_id, marker)
            }
            fresh = {(m.key, m.step): m for m in metrics if (markers[m.key], m.step) not in written}
            metrics = list(fresh.values())
        self.client.log_batch(run_id, metrics=metrics, synchronous=True)

    def _warn(self, error: Exception) -> None:
        if not self._has_warned:
            self._has_warned = True
            message = (
                f"{self.destination.store.unusable(error)} The optimization goes on, and what is "
                "missing is written if the store comes back before the end."
            )
            warnings.warn(message, RuntimeWarning, stacklevel=2)


def _marker(key: str) -> str:
    return key if key.startswith("value") else "generation"
