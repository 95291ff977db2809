"""A parent run with whole child runs under it: a campaign, or a meta-tuning."""

from __future__ import annotations

import re
import threading
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from types import TracebackType
from typing import Any, Self

from optuna_de._support.credentials import conceal
from optuna_de.core.records import Record, status_after
from optuna_de.tracking.content.run import PAGE, RunContent, metric_rows, now_ms, record_rows
from optuna_de.tracking.content.setup import version_tags
from optuna_de.tracking.content.text import as_markdown, as_params, as_tags, json_file, storable
from optuna_de.tracking.delivery.sender import Delivery
from optuna_de.tracking.files import read_files
from optuna_de.tracking.views import View

_CHILD_TAG = "optuna_de.child"
_COLOUR_TAG = "mlflow.runColor"
_TEXT_FILES = (".html", ".csv", ".json", ".md", ".tex", ".txt")


class ParentRun:
    """Opened again with the same identity, it adds only what the store lacks."""

    def __init__(
        self, delivery: Delivery, name: str, identity: str, params: Mapping[str, Any]
    ) -> None:
        self._delivery, self._lock = delivery, threading.Lock()
        start = now_ms()
        self._content = RunContent(
            identity,
            storable(name),
            start,
            params=as_params(params),
            child_tag=_CHILD_TAG,
            revision=start,
        )
        self._children: dict[str, RunContent] = {}
        self._files: dict[str, bytes] = {}  # which go out at the end
        delivery.offer(self._so_far)

    @property
    def run_id(self) -> str | None:
        return self._delivery.run_id

    def log_child(
        self,
        name: str,
        params: Mapping[str, Any],
        summary: Mapping[str, float],
        trace: Sequence[Record] = (),
        colour: str | None = None,
    ) -> None:
        label, now = storable(name), now_ms()
        rows = [row for record in trace for row in record_rows(record, now)]
        rows += metric_rows(summary, int(trace[-1]["nfev"]) if trace else 0, now)
        child = RunContent(
            label,
            label,
            now,
            params=as_params(params),
            tags=version_tags() | ({_COLOUR_TAG: colour} if colour else {}),
            metrics=rows,
            status="finished",
            end_ms=now,
        )
        with self._lock:
            self._children.setdefault(label, child)
        self._delivery.offer(self._so_far)

    def log_summary(self, values: Mapping[str, float]) -> None:
        self._change(metrics=[*self._content.metrics, *metric_rows(values, 0, now_ms())])

    def log_best(self, params: Mapping[str, Any]) -> None:
        self._change(tags=as_tags(params, "best."))
        self._files["best_params.json"] = json_file(params)

    def log_folder(self, folder: Path) -> None:
        for name, data in read_files(folder).items():
            self._files[name] = _concealed(data) if name.endswith(_TEXT_FILES) else data

    def conclude(self, page: str, lines: Sequence[str], view: View) -> None:
        """Makes the run's link open an HTML `page`, since the UI cuts a description short.

        The description gets the `lines`, and a link to the `view`.
        """
        description = f"{as_markdown(' '.join(lines))}\n\n[{as_markdown(view.name)}]"
        self._change(description=description, view=view.plain())
        self._files[PAGE] = _concealed(page.encode(errors="backslashreplace"))

    def _change(self, **fields: Any) -> None:
        self._content = replace(self._content, **fields)
        self._delivery.offer(self._so_far)

    def _so_far(self) -> RunContent:
        with self._lock:
            return replace(self._content, children=list(self._children.values()))

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: object, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        status = status_after(error)
        self._delivery.end(
            replace(self._so_far(), files=self._files, status=status, end_ms=now_ms())
        )


def _concealed(data: bytes) -> bytes:
    """The pictures within a page are left alone."""
    parts = re.split(r"(;base64,[\w+/=]*)", data.decode(errors="surrogateescape"))
    parts[::2] = map(conceal, parts[::2])
    return "".join(parts).encode(errors="surrogateescape")
