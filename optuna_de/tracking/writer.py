"""One MLflow run. Its methods queue writes, and only `flush` and `run_id` wait for the store."""

from __future__ import annotations

import json
import tempfile
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Metric, RunTag

from optuna_de._support.credentials import masked
from optuna_de.core.records import Record, Status
from optuna_de.tracking.entities import (
    BATCH_SIZE,
    STATUSES,
    as_json,
    as_text,
    metrics_of,
    now_ms,
    record_metrics,
    storable,
    version_tags,
)
from optuna_de.tracking.failures import may_pass, reason
from optuna_de.tracking.files import Files, keep_locally, write_files
from optuna_de.tracking.identity import KEY_TAG, Identity
from optuna_de.tracking.links import run_link
from optuna_de.tracking.mlflow_versions import end_run
from optuna_de.tracking.runs import Destination, fill
from optuna_de.tracking.write_queue import Write

_MOST_NAMED = 8  # writes in a warning
_SLOW_UPLOAD = 1e6  # bytes a second
_MODEL = "the model"
Send = Callable[[str], object]
"""Writes to the store, given the run's id. It must be safe to call again after failing halfway."""


class RunWriter:
    """Writers with the same identity share one run, in which no step is written twice."""

    def __init__(self, destination: Destination, name: str, identity: Identity) -> None:
        self.destination, self.identity = destination, identity
        self._queue, self._uploads = destination.store.queues
        self._queue.start()
        self._uploads.start()
        self._name, self._start_ms = name, now_ms()
        self.name = storable(destination.name or name)
        self._run_id: str | None = None
        self.view: str | None = None  # the key of a saved view, for the link to open
        self.page: str | None = None  # an artifact that it opens instead, once that is stored
        self._may_exist = identity.is_shared
        self._records: list[tuple[Record, int]] = []
        self._dropped: dict[str, Exception] = {}  # by the write's name, as are the next
        self._unsent: dict[str, Files] = {}
        self._local_folder: Path | None = None
        self._has_model = False
        self.submit("the run itself", lambda run_id: None, first=True)

    @property
    def client(self) -> MlflowClient:
        return self.destination.store.client

    @property
    def run_id(self) -> str | None:
        """`None` if the store has not opened the run within a few seconds."""
        self.wait_for(lambda: self._run_id)
        return self._run_id

    @property
    def link(self) -> str | None:
        """The run's curves in the UI, its saved view or its page; `None` like `run_id`."""
        run_id, experiment_id = self.run_id, self.destination.experiment.id
        if run_id is None or experiment_id is None:
            return None
        page = None if self.page in self._unsent else self.page
        return run_link(self.destination.store.uri, experiment_id, run_id, self.view, page)

    @property
    def model_uri(self) -> str | None:
        """Where the model can be loaded from: the run, or else a folder on this machine."""
        if not self._has_model:
            return None
        if _MODEL not in self._unsent:
            return f"runs:/{self._run_id}/model"
        return str(self._local_folder / "model") if self._local_folder else None

    def submit(self, what: str, send: Send, *, key: Hashable = None, first: bool = False) -> None:
        """Queues a write called `what`, in place of a waiting one with the same `key`."""
        write = Write(what, self, partial(self._send, what, send))
        self._queue.put(write if key is None else self._scoped(key), write, first=first)

    def drop(self, what: str, error: Exception) -> None:
        """Notes something that the run will lack, for `flush` to name."""
        self._dropped[what] = error

    @contextmanager
    def dropping_if_refused(self, what: str) -> Iterator[None]:
        """An outage raises, so that the write is tried again. A refusal would only recur."""
        try:
            yield
        except Exception as error:
            if may_pass(error):
                raise
            self.drop(what, error)

    def _scoped(self, key: Hashable) -> Hashable:
        experiment = self.destination.experiment
        return self.identity.key, experiment.name or experiment.id, key

    def log_record(self, record: Record) -> None:
        self._records.append((record, now_ms()))
        self.submit("the curves", self._write_records, key=(self, "curves"))

    def log_params(self, params: Mapping[str, Any]) -> None:
        self.submit("params", partial(self._fill, as_text(params), []))

    def log_summary(self, values: Mapping[str, float], step: int) -> None:
        """Figures for the run as a whole."""
        if values:
            self.submit("the final scores", partial(self._fill, {}, metrics_of(values, step)))

    def log_best(self, params: Mapping[str, Any]) -> None:
        """The best parameters go in tags, which unlike params can change when a run goes on."""
        tags = as_text(params, "best.")

        def write(run_id: str) -> None:
            with self.destination.store.lock(self.identity.key):
                for key in self.client.get_run(run_id).data.tags:
                    if key.startswith("best.") and key not in tags:
                        self.client.delete_tag(run_id, key)
                entities = [RunTag(*tag) for tag in tags.items()]
                self.client.log_batch(run_id, tags=entities, synchronous=True)

        self.submit("the best parameters", write, key="best")
        content = json.dumps(as_json(params), indent=2).encode()
        self.log_files("best_params.json", {"best_params.json": content})

    def log_files(self, what: str, files: Files, tags: Mapping[str, str] | None = None) -> None:
        """Uploads `files` and then sets `tags`. `flush` keeps them locally if that fails."""

        def upload(run_id: str) -> None:
            with tempfile.TemporaryDirectory() as folder:
                write_files(files, Path(folder))
                self.client.log_artifacts(run_id, folder)
            entities = [RunTag(*tag) for tag in (tags or {}).items()]
            self.client.log_batch(run_id, tags=entities, synchronous=True)
            self._unsent.pop(what, None)

        self._unsent[what] = files
        seconds = sum(map(len, files.values())) / _SLOW_UPLOAD
        write = Write(what, self, partial(self._send, what, upload), seconds)
        self._uploads.put(self._scoped(what), write)

    def log_model(self, save: Callable[[], Files]) -> None:
        try:
            self.log_files(_MODEL, save())
            self._has_model = True
        except Exception as error:  # a model can hold anything
            self.drop("the model, which cannot be saved", error)

    def end(self, status: Status) -> None:
        end_ms = now_ms()

        def write(run_id: str) -> None:
            if run_id != self.destination.parent_id:  # the user ends a run of their own
                self.end_run(run_id, status, end_ms)

        self.submit("the final status", write, key="end")

    def end_run(self, run_id: str, status: Status, end_ms: int) -> None:
        """For use inside a write."""
        self.destination.store.request(lambda c: end_run(c, run_id, STATUSES[status], end_ms))

    def wait_for(self, is_done: Callable[[], object]) -> None:
        """Waits briefly for the result of a write."""
        self._queue.wait(self, is_done)

    def flush(self, *, patient: bool = False) -> None:
        """Waits as long as `WriteQueue.wait` allows, and names what the run lacks in a warning."""
        try:
            self._queue.wait(self, patient=patient)
            if not self._queue.pending(self):
                self._uploads.wait(self, patient=patient)
        finally:
            # The program may be killed before the store is back, and a model takes long to tune.
            if unsent := self._unsent.copy():
                files = {name: data for each in unsent.values() for name, data in each.items()}
                name = f"{time.strftime('%Y%m%d-%H%M%S')}-{self.identity.key[:6]}"
                self._local_folder = keep_locally(files, name)
            self._warn(list(unsent))

    def _warn(self, kept: Sequence[str]) -> None:
        uri, by_reason = self.destination.store.uri, defaultdict(list)
        for what, refusal in self._dropped.copy().items():
            by_reason[reason(refusal, uri)].append(what)
        parts = [f"lacks {_listed(names)} ({why})" for why, names in by_reason.items()]
        if waiting := [w.what for w in self._queue.pending(self) + self._uploads.pending(self)]:
            error = self._queue.error or self._uploads.error
            why = reason(error, uri) if error else "the store is slow, locked or silent"
            parts.append(
                f"has not yet taken {_listed(waiting)} ({why}). We keep trying until the program "
                "ends; after that, log_study or running a campaign again fills it in"
            )
        if parts:
            text = f"The MLflow run {self.name!r} in {masked(uri)} {', and '.join(parts)}."
            if self._local_folder:
                text += f" Find {_listed(kept)} in {self._local_folder}."
            warnings.warn(text, RuntimeWarning, stacklevel=2)

    def _send(self, what: str, send: Send) -> None:
        with self.dropping_if_refused(what):
            if self._run_id is None:
                with self.destination.store.lock(self.identity.key):
                    self._run_id = self._run_id or self._open()  # the other queue may be first
            send(self._run_id)

    def _open(self) -> str:
        place, identity = self.destination, self.identity
        if place.fills_parent and place.parent_id:
            holder = self.client.get_run(place.parent_id).data.tags.get(KEY_TAG)
            if holder in (None, identity.key):
                self.client.set_tag(place.parent_id, KEY_TAG, identity.key, synchronous=True)
                return place.parent_id
        if self._may_exist and (found := place.find(identity) or place.find_old(identity)):
            self.client.update_run(found.info.run_id, status="RUNNING")
            return str(found.info.run_id)
        self._may_exist = True  # even if the reply is lost
        created = place.create(identity, self._name, version_tags(), self._start_ms).info.run_id
        # The lock does not reach other machines: if one made a run too, the oldest is kept.
        if identity.is_shared and (oldest := place.find(identity)):
            if oldest.info.run_id != created:
                self.client.delete_run(created)
            return str(oldest.info.run_id)
        return str(created)

    def _fill(self, params: Mapping[str, str], metrics: list[Metric], run_id: str) -> None:
        with self.destination.store.lock(self.identity.key):
            fill(self.client, self.client.get_run(run_id), params, metrics)

    def _write_records(self, run_id: str) -> None:
        """A batch holds whole generations, so one metric shows which steps are written."""
        records = self._records.copy()
        size = max(1, BATCH_SIZE // max((len(record) for record, _ in records), default=1))
        for first in range(0, len(records), size):
            batch = records[first : first + size]
            with self.destination.store.lock(self.identity.key):
                written = {m.step for m in self.client.get_metric_history(run_id, "generation")}
                metrics = []
                for record, when in batch:
                    if (step := int(record["nfev"])) not in written:
                        written.add(step)
                        metrics += record_metrics(record, when)
                with self.dropping_if_refused("part of the curves"):
                    self.client.log_batch(run_id, metrics=metrics, synchronous=True)
            del self._records[: len(batch)]


def _listed(names: Sequence[str]) -> str:
    # Nested runs can be thousands, and must not crowd out the rest.
    names = sorted(dict.fromkeys(names), key=lambda name: name.startswith("the nested run"))
    if len(names) > _MOST_NAMED:
        names[_MOST_NAMED - 1 :] = [f"{len(names) - _MOST_NAMED + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
