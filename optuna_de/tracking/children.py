"""The runs nested under one run: a study's trials, or a campaign's runs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

from mlflow.entities import Metric, Run

from optuna_de.core.records import Status
from optuna_de.tracking.entities import PARENT_TAG, now_ms
from optuna_de.tracking.identity import KEY_TAG, Identity
from optuna_de.tracking.runs import fill
from optuna_de.tracking.writer import RunWriter


@dataclass(frozen=True)
class Child:
    """A whole nested run. Its `label` tells it from its siblings."""

    label: str
    name: str
    params: Mapping[str, str]
    metrics: Sequence[Metric]
    tags: Mapping[str, str]
    status: Status = "finished"


class Children:
    """Writes each child once. One that is half written is completed, and never deleted: whoever
    began it may have been killed, or may still be at work.

    Args:
        parent: The run that they nest under.
        label_tag: The tag that holds a child's label.
        may_exist: Whether many may be there already, so that one listing beats a search for each.
    """

    def __init__(self, parent: RunWriter, label_tag: str, *, may_exist: bool) -> None:
        self._parent, self._label_tag = parent, label_tag
        self._is_listed = not may_exist
        self._whole: set[str] = set()
        self._begun: dict[str, str] = {}  # run ids

    def log(self, child: Child) -> None:
        self._parent.submit(f"the nested run {child.name!r}", partial(self._write, child, now_ms()))

    def begin(self, label: str, name: str) -> str | None:
        """Opens a child for `log` to complete, and returns its id unless the store is away."""

        def write(parent_id: str) -> None:
            with self._parent.destination.store.lock(Identity.of_child(parent_id, label).key):
                self._begun[label] = self._open(parent_id, label, name, {}, start_ms).info.run_id

        if label not in self._begun:
            start_ms = now_ms()
            self._parent.submit(f"the nested run {name!r}", write, key=(self, label), first=True)
            self._parent.wait_for(lambda: label in self._begun)
        return self._begun.get(label)

    def _list(self, parent_id: str) -> None:
        for run in self._parent.destination.search(f"tags.`{PARENT_TAG}` = '{parent_id}'"):
            tags = run.data.tags
            if (label := tags.get(self._label_tag)) is None:
                continue
            if run.info.status != "RUNNING":
                self._whole.add(label)
            elif KEY_TAG not in tags:  # of version 0.1, so a search would miss it
                self._begun[label] = run.info.run_id
        self._is_listed = True

    def _open(
        self, parent_id: str, label: str, name: str, tags: Mapping[str, str], start_ms: int
    ) -> Run:
        if label in self._begun:
            return self._parent.client.get_run(self._begun[label])
        place = replace(self._parent.destination, parent_id=parent_id, name=None)
        identity, tags = Identity.of_child(parent_id, label), {**tags, self._label_tag: label}
        return place.find(identity) or place.create(identity, name, tags, start_ms)

    def _write(self, child: Child, start_ms: int, parent_id: str) -> None:
        if not self._is_listed:
            self._list(parent_id)
        if child.label in self._whole:
            return
        client = self._parent.client
        with self._parent.destination.store.lock(Identity.of_child(parent_id, child.label).key):
            run = self._open(parent_id, child.label, child.name, child.tags, start_ms)
            for key in child.tags.keys() - run.data.tags.keys():
                client.set_tag(run.info.run_id, key, child.tags[key], synchronous=True)
            # With the run's own time, the store sees two machines' rows as one.
            metrics = [Metric(m.key, m.value, run.info.start_time, m.step) for m in child.metrics]
            with self._parent.dropping_if_refused(f"part of the nested run {child.name!r}"):
                fill(client, run, child.params, metrics)
            self._parent.end_run(run.info.run_id, child.status, now_ms())
        self._begun.pop(child.label, None)
