"""A parent run with whole child runs under it: a campaign, or a meta-tuning."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

from optuna_de._support.credentials import conceal
from optuna_de.core.records import Record, status_after
from optuna_de.tracking.content.run import RunContent, metric_rows, now_ms, record_rows
from optuna_de.tracking.content.setup import version_tags
from optuna_de.tracking.content.text import as_markdown, as_params, storable
from optuna_de.tracking.delivery.sender import Delivery

_CHILD_TAG = "optuna_de.child"
_COLOUR_TAG = "mlflow.runColor"
_TEXT_FILES = (".html", ".csv", ".tex")


class ParentRun:
    """It ends with its `with` block. Opened again with the same identity, it is the same run."""

    def __init__(
        self, delivery: Delivery, name: str, identity: str, params: Mapping[str, Any]
    ) -> None:
        self.delivery, start = delivery, now_ms()
        self._content = RunContent(
            identity,
            storable(name),
            start,
            params=as_params(params),
            child_tag=_CHILD_TAG,
            revision=start,
        )
        self._children: dict[str, RunContent] = {}
        delivery.offer(self._so_far)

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
        child = RunContent(label, label, now, params=as_params(params), metrics=rows)
        child.tags |= version_tags() | ({_COLOUR_TAG: colour} if colour else {})
        self._children.setdefault(label, child.ended("finished"))
        self.delivery.offer(self._so_far)

    def conclude(
        self,
        lines: Sequence[str],
        view: Mapping[str, Any],
        summary: Mapping[str, float],
        files: Mapping[str, bytes],
        best: Mapping[str, Any] | None = None,
    ) -> None:
        """Sets what the run ends with. Its description is the `lines` and a link to the `view`."""
        content = replace(
            self._content,
            description=f"{as_markdown(' '.join(lines))}\n\n[{as_markdown(view['name'])}]",
            view=view,
            metrics=metric_rows(summary, 0, now_ms()),
            files={name: _concealed(name, data) for name, data in files.items()},
            tags={},
        )
        if best is not None:
            content.add_setting("best", best)
        self._content = content

    def _so_far(self) -> RunContent:
        return replace(self._content, children=list(self._children.values()))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.delivery.end(self._so_far().ended(status_after(error)))


def _concealed(name: str, data: bytes) -> bytes:
    """The pictures within a page are left alone."""
    if not name.endswith(_TEXT_FILES):
        return data
    parts = re.split(r"(;base64,[\w+/=]*)", data.decode())
    parts[::2] = map(conceal, parts[::2])
    return "".join(parts).encode()
