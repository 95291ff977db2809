"""A parent run with whole child runs under it: a campaign, or a meta-tuning."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import TracebackType
from typing import Any, Self

from optuna_de.core.records import Record, status_after
from optuna_de.tracking.children import Child, Children
from optuna_de.tracking.entities import (
    DESCRIPTION_TAG,
    as_text,
    metrics_of,
    record_metrics,
    storable,
    version_tags,
)
from optuna_de.tracking.files import read_files
from optuna_de.tracking.links import run_link
from optuna_de.tracking.views import VIEW_TAG, View
from optuna_de.tracking.writer import RunWriter

_CHILD_TAG = "optuna_de.child"
_COLOUR_TAG = "mlflow.runColor"
_PAGE = "summary.html"


def _as_markdown(text: str) -> str:
    """Escaped with HTML entities, since the UI's Markdown would show backslashes."""
    words = " ".join(storable(text).split())
    return re.sub(r"[^\w .,'()=]|_", lambda match: f"&#{ord(match[0])};", words)


class ParentRun:
    """Opened again with the same identity, it adds only the children that are missing."""

    def __init__(self, writer: RunWriter, params: Mapping[str, Any]) -> None:
        self._writer = writer
        self._children = Children(writer, _CHILD_TAG, may_exist=True)
        self._logged: set[str] = set()
        writer.log_params(params)

    @property
    def run_id(self) -> str | None:
        return self._writer.run_id

    def log_child(
        self,
        name: str,
        params: Mapping[str, Any],
        summary: Mapping[str, float],
        trace: Sequence[Record] = (),
        colour: str | None = None,
    ) -> None:
        if name not in self._logged:
            self._logged.add(name)
            metrics = [metric for record in trace for metric in record_metrics(record)]
            metrics += metrics_of(summary, int(trace[-1]["nfev"]) if trace else 0)
            label = storable(name)
            tags = version_tags() | ({_COLOUR_TAG: colour} if colour else {})
            self._children.log(Child(label, label, as_text(params), metrics, tags))

    def conclude(self, page: str, lines: Sequence[str], view: View) -> None:
        """Makes the run's link open an HTML `page`, since the UI cuts a description short.

        The description gets the `lines`, and a link to the `view`.
        """
        writer = self._writer
        writer.view = key = writer.identity.key[:12]

        def describe(run_id: str) -> None:
            place = writer.destination
            experiment_id = str(place.experiment.id)
            writer.client.set_experiment_tag(experiment_id, VIEW_TAG + key, view.saved(run_id))
            link = run_link(place.store.uri, experiment_id, run_id, key)
            # Without the host, since a local store's UI may run on any port.
            anchor = f"[{_as_markdown(view.name)}]({link[max(link.find('#'), 0) :]})"
            text = f"{_as_markdown(' '.join(lines))}\n\n{anchor}"
            writer.client.set_tag(run_id, DESCRIPTION_TAG, text, synchronous=True)

        writer.submit("the description and its view", describe)
        writer.log_files(_PAGE, {_PAGE: page.encode(errors="backslashreplace")})
        writer.page = _PAGE

    def log_summary(self, values: Mapping[str, float]) -> None:
        self._writer.log_summary(values, 0)

    def log_best(self, params: Mapping[str, Any]) -> None:
        self._writer.log_best(params)

    def log_folder(self, folder: Path) -> None:
        self._writer.log_files(f"the files of {folder.name}", read_files(folder))

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: object, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self._writer.end(status_after(error))
        self._writer.flush()
