"""Makes a run in the store equal to its content. Doing so twice, or half, does no harm."""

from __future__ import annotations

import json
import math
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from mlflow.entities import Metric, Param, Run, RunTag

from optuna_de.legacy.runs import is_former_description
from optuna_de.tracking.content.run import (
    HYPERVOLUME,
    PARENT_TAG,
    Destination,
    Front,
    Row,
    RunContent,
    now_ms,
)
from optuna_de.tracking.content.table import TABLE_FORMAT, TABLE_FORMAT_TAG
from optuna_de.tracking.content.text import LONGEST_TAG, digest, safe_key
from optuna_de.tracking.delivery import _mlflow
from optuna_de.tracking.delivery.experiments import usable_experiment
from optuna_de.tracking.delivery.failures import is_refusal
from optuna_de.tracking.delivery.store import Store
from optuna_de.tracking.links import view_link
from optuna_de.tracking.views import VIEW_TAG, saved_view

KEY_TAG = "optuna_de.identity"
TABLES_TAG = "mlflow.loggedArtifacts"  # which the user's own tables share
_DESCRIPTION_TAG = "mlflow.note.content"
_OUR_DESCRIPTION_TAG = "optuna_de.description"  # the digest of the last one that we wrote
_REVISION_TAG, _PROBLEM_TAG = "optuna_de.revision", "optuna_de.problem"
_REFERENCE = "hypervolume_reference"
_STATUSES = {"finished": "FINISHED", "interrupted": "KILLED", "failed": "FAILED"}
_BATCH = 1000  # the most rows that a request may hold
_LONGEST_NAME = 250  # the width of its column in MLflow's database
_SLICE_SECONDS = 1.0  # that children get before newer content and other runs have their turn


class RunSync:
    """Writes one run. It remembers what the store has shown, only to ask less.

    Attributes:
        child_ids: By label, the children that it has opened.
        refusals: What the store will not take, by its name in a warning.
    """

    def __init__(self, store: Store, destination: Destination) -> None:
        self.store, self.destination, self._client = store, destination, store.client
        self.experiment_id, self.run_id = "", ""
        self.child_ids: dict[str, str] = {}
        self.refusals: dict[str, Exception] = {}
        self._steps: dict[str, set[int]] = defaultdict(set)  # that are stored, by metric
        self._listed: dict[str, Run] | None = None  # the children that were there, by label
        self._sent: dict[str, RunContent] = {}  # children, by label

    def sync(self, content: RunContent) -> bool:
        """Writes all but the files. False means that children are left for another call.

        Raises:
            Exception: Whatever the store raises in an outage.
        """
        with self._part("the run itself"):
            if not self.run_id:
                self._open(content)
            with self.store.lock(content.key):
                run = self._client.get_run(self.run_id)
                if content.status is None and run.info.status != "RUNNING":
                    self._set_status(content, run)
                with self._part("its params"):
                    self._write_params(run, content)
                with self._part("its tags and description"):
                    self._write_tags(run, content)
            with self._part("its metrics"):
                self._write_metrics(content)
            if not self._write_children(content):
                return False
            if content.status:
                with self._part("the final status"), self.store.lock(content.key):
                    self._set_status(content, self._client.get_run(self.run_id))
        return True

    def upload(self, content: RunContent) -> bool:
        """Writes the files, once `sync` has opened the run. False means that they were refused."""
        with self._part(", ".join(sorted({name.partition("/")[0] for name in content.files}))):
            with self.store.lock(content.key, kind="files-"):  # an upload must hold up no metric
                if _is_outdated(content, self._client.get_run(self.run_id)):
                    return True
                self.store.upload(self.run_id, content.files)
            if content.tables:
                with self.store.lock(content.key):
                    self._list_tables(content.tables)
            return True
        return False

    @contextmanager
    def _part(self, what: str) -> Iterator[None]:
        """An outage raises, so that all is tried again. A refusal costs only this part."""
        try:
            yield
        except Exception as error:
            if not is_refusal(error):
                raise
            self.refusals[what] = error
        else:
            self.refusals.pop(what, None)

    def _open(self, content: RunContent) -> None:
        place = self.destination
        self.experiment_id = usable_experiment(self.store, place.experiment, place.experiment_id)
        if place.fills_parent and place.parent_id:
            holder = self._client.get_run(place.parent_id).data.tags.get(KEY_TAG)
            if holder in (None, content.key):
                self._client.set_tag(place.parent_id, KEY_TAG, content.key, synchronous=True)
                self.run_id = place.parent_id
                return
        with self.store.lock(content.key):
            run = self._find(content.key) or self._find_former(content.former_keys)
            if run is None:
                created = self._create(content, content.key, place.parent_id, {})
                # The lock does not reach other machines: if one made a run too, the oldest stays.
                run = self._find(content.key) or created
                if run.info.run_id != created.info.run_id:
                    self._client.delete_run(created.info.run_id)
            self.run_id = run.info.run_id

    def _find(self, value: str, tag: str = KEY_TAG) -> Run | None:
        return next(self.store.search(self.experiment_id, f"tags.`{tag}` = '{value}'"), None)

    def _find_former(self, keys: Sequence[str]) -> Run | None:
        if not keys:
            return None
        runs = self.store.search(
            self.experiment_id, f"tags.`{KEY_TAG}` LIKE '{'_' * len(keys[0])}'"
        )
        return next((run for run in runs if run.data.tags[KEY_TAG] in keys), None)

    def _create(
        self, content: RunContent, key: str, parent_id: str | None, more: Mapping[str, str]
    ) -> Run:
        tags = {**self.destination.tags, **more, KEY_TAG: key}
        tags |= {PARENT_TAG: parent_id} if parent_id else {}
        name = content.name[:_LONGEST_NAME]
        return self._client.create_run(self.experiment_id, content.start_ms, tags, name)

    def _write_params(self, run: Run, content: RunContent) -> None:
        fresh = [
            Param(*param) for param in content.params.items() if param[0] not in run.data.params
        ]
        if fresh:
            self._client.log_batch(run.info.run_id, params=fresh, synchronous=True)

    def _write_tags(self, run: Run, content: RunContent) -> None:
        stored = run.data.tags
        wanted: dict[str, str | None] = {**self.destination.tags, **stored}
        if not _is_outdated(content, run):
            wanted |= {**_changed_params(run, content), **content.tags}
            wanted |= self._description(stored, content)
            if content.files and content.revision:
                wanted[_REVISION_TAG] = str(content.revision)
        changed = {key: text for key, text in wanted.items() if text != stored.get(key)}
        if fresh := [RunTag(key, text) for key, text in changed.items() if text is not None]:
            self._client.log_batch(run.info.run_id, tags=fresh, synchronous=True)
        for key in [key for key, text in changed.items() if text is None]:
            self._client.delete_tag(run.info.run_id, key)

    def _description(self, stored: Mapping[str, str], content: RunContent) -> dict[str, str]:
        """One that the user has written or edited stays."""
        if (text := content.description) is None:
            return {}
        if content.view:
            key = content.key[:12]
            view = saved_view(content.view, self.run_id, content.start_ms)
            self._client.set_experiment_tag(self.experiment_id, VIEW_TAG + key, view)
            text += f"({view_link(self.store.uri, self.experiment_id, key)})"
        old, ours = stored.get(_DESCRIPTION_TAG), stored.get(_OUR_DESCRIPTION_TAG)
        if old and not (
            ours == digest(old)[:16] if ours else is_former_description(old, content.key)
        ):
            return {}
        return {_DESCRIPTION_TAG: text, _OUR_DESCRIPTION_TAG: digest(text)[:16]}

    def _write_metrics(self, content: RunContent) -> None:
        rows = [*content.metrics, *self._hypervolumes(content.front)]
        unsent = [row for row in _distinct(rows) if row.step not in self._steps[row.key]]
        for first in range(0, len(unsent), _BATCH):
            with self.store.lock(content.key):
                run = self._client.get_run(self.run_id)
                self._add_rows(run, unsent[first : first + _BATCH], self._steps)
        if content.status:
            with self.store.lock(content.key):
                self._correct_last_rows(content, rows)

    def _add_rows(self, run: Run, rows: Sequence[Row], steps: dict[str, set[int]]) -> None:
        """Sends those whose step is not stored, and notes all that are in `steps`."""
        latest = {metric.key: metric.step for metric in run.data.to_proto().metrics}
        # Only up to its latest step can an earlier program or another worker have written a metric.
        for key in {row.key for row in rows if row.step <= latest.get(row.key, -math.inf)}:
            # A longer history, of the trials' values, is read once: every worker's rows are equal.
            if len(steps[key]) <= _BATCH:
                steps[key] |= {
                    m.step for m in self._client.get_metric_history(run.info.run_id, key)
                }
        self._log_rows(run, [row for row in rows if row.step not in steps[row.key]])
        for row in rows:
            steps[row.key].add(row.step)

    def _correct_last_rows(self, content: RunContent, rows: Sequence[Row]) -> None:
        """The UI shows a metric's last row, which a trial that ended late can have outdated."""
        run, ours = self._client.get_run(self.run_id), {row[:2]: row for row in rows}
        corrected = [
            row._replace(timestamp=max(now_ms(), shown.timestamp + 1))
            for shown in run.data.to_proto().metrics
            if (row := ours.get((shown.key, shown.step)))
            and not math.isclose(row.value, shown.value, rel_tol=1e-6)  # as in single precision
        ]
        if not _is_outdated(content, run):
            self._log_rows(run, corrected)

    def _log_rows(self, run: Run, rows: Sequence[Row]) -> None:
        if rows:
            metrics = [Metric(row.key, row.value, row.timestamp, row.step) for row in rows]
            self._client.log_batch(run.info.run_id, metrics, synchronous=True)

    def _hypervolumes(self, front: Front | None) -> list[Row]:
        """Up to the reference of the experiment's first run on the problem, so runs compare."""
        if front is None:
            return []
        reference = self._client.get_run(self.run_id).data.params.get(_REFERENCE)
        if reference is None:
            with self.store.lock(front.problem):
                first = self._find(front.problem, _PROBLEM_TAG)
                shared = first.data.params.get(_REFERENCE) if first else None
                reference = shared or json.dumps(list(front.reference))
                param, tag = Param(_REFERENCE, reference), RunTag(_PROBLEM_TAG, front.problem)
                self._client.log_batch(self.run_id, [], [param], [tag], synchronous=True)
        last = {step for step, _ in front.steps[-1:]}  # which may need correcting
        return front.rows(json.loads(reference), self._steps[HYPERVOLUME] - last)

    def _write_children(self, content: RunContent) -> bool:
        unsent = [child for child in content.children if self._sent.get(child.key) is not child]
        if unsent and self._listed is None:
            runs = self.store.search(self.experiment_id, f"tags.`{PARENT_TAG}` = '{self.run_id}'")
            self._listed = {run.data.tags.get(content.child_tag, ""): run for run in runs}
        deadline = time.monotonic() + _SLICE_SECONDS
        # An objective waits for a child that goes on.
        for child in sorted(unsent, key=lambda child: child.status is not None):
            if time.monotonic() > deadline:
                return False
            with self._part(f"the nested run {child.name!r}"):
                self._write_child(child, content.child_tag)
            self._sent[child.key] = child
        return True

    def _write_child(self, child: RunContent, label_tag: str) -> None:
        """One that is half written is completed, and never deleted: its writer may be at work."""
        if listed := (self._listed or {}).get(child.key):
            self.child_ids[child.key] = listed.info.run_id
            if listed.info.status != "RUNNING" and listed.data.params:
                return
        key = digest(f"{self.run_id} {child.key}")
        with self.store.lock(key):
            run_id = self.child_ids.get(child.key)
            run = self._client.get_run(run_id) if run_id else self._find(key)
            tags = {key: text for key, text in child.tags.items() if text is not None}
            run = run or self._create(child, key, self.run_id, tags | {label_tag: child.key})
            self.child_ids[child.key] = run.info.run_id
            with self._part(f"part of the nested run {child.name!r}"):
                self._write_params(run, child)
                self._write_tags(run, child)
                self._add_rows(run, _distinct(child.metrics), defaultdict(set))
            if child.status:
                self._set_status(child, run)

    def _set_status(self, content: RunContent, run: Run) -> None:
        if run.info.run_id == self.destination.parent_id:  # the user ends a run of their own
            return
        if content.status is None:
            self._client.update_run(run.info.run_id, status="RUNNING")
        elif run.info.status == "RUNNING" or content.end_ms > (run.info.end_time or 0):
            status, end_ms = _STATUSES[content.status], content.end_ms
            self.store.request(lambda c: _mlflow.end_run(c, run.info.run_id, status, end_ms))

    def _list_tables(self, names: Sequence[str]) -> None:
        listing = json.loads(self._client.get_run(self.run_id).data.tags.get(TABLES_TAG, "[]"))
        ours = [{"path": name, "type": "table"} for name in names]
        listing += [entry for entry in ours if entry not in listing]
        tags = [
            RunTag(TABLES_TAG, json.dumps(listing)),
            RunTag(TABLE_FORMAT_TAG, str(TABLE_FORMAT)),
        ]
        self._client.log_batch(self.run_id, tags=tags, synchronous=True)


def _distinct(rows: Sequence[Row]) -> list[Row]:
    """The last row for each step of each metric."""
    return list({row[:2]: row for row in rows}.values())


def _is_outdated(content: RunContent, run: Run) -> bool:
    return content.revision < int(run.data.tags.get(_REVISION_TAG, 0))


def _changed_params(run: Run, content: RunContent) -> dict[str, str | None]:
    if not content.shows_changes:
        return {}
    return {
        safe_key(f"latest.{key}"): None if text == run.data.params[key] else text[:LONGEST_TAG]
        for key, text in content.params.items()
        if key in run.data.params
    }
