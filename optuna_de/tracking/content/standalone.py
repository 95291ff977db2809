"""The content of a run of `minimize` or an `Optimizer`."""

from __future__ import annotations

import math
import uuid
from collections.abc import Mapping
from dataclasses import replace

from optuna_de.core.records import Record, Setup, Status
from optuna_de.tracking.content.pictures import overview
from optuna_de.tracking.content.run import Row, RunContent, now_ms, record_rows
from optuna_de.tracking.content.setup import run_name, setup_params
from optuna_de.tracking.content.text import as_params, as_tags, json_file, storable


class StandaloneContent:
    """Spreads at most `max_points` generations over the run's budget, and keeps its last."""

    def __init__(self, setup: Setup, name: str | None, max_points: int) -> None:
        params = as_params(setup_params(setup, "max_evals"))
        name = storable(name or run_name(setup))
        self._start = RunContent(uuid.uuid4().hex, name, now_ms(), params=params)
        self._points_per_evaluation = (max_points - 2) / (setup.budget or 1)
        self._kept: list[Record] = []
        self._skipped: Record | None = None
        self._rows: list[Row] = []

    def add(self, record: Record) -> bool:
        """Whether the record is kept."""
        self._skipped = record
        if len(self._kept) <= self._points_per_evaluation * record["nfev"]:
            self._keep(record)
        return self._skipped is None

    def so_far(self) -> RunContent:
        return replace(self._start, metrics=self._rows.copy())

    def ended(self, best: Mapping[str, float], status: Status) -> RunContent:
        if self._skipped:
            self._keep(self._skipped)
        best = {name: x for name, x in best.items() if not math.isnan(x)}
        files = {"best_params.json": json_file(best)}
        files |= overview(self._start.name, self._kept, "evaluations")
        tags = as_tags(best, "best.")
        return replace(self.so_far(), tags=tags, files=files, status=status, end_ms=now_ms())

    def _keep(self, record: Record) -> None:
        self._kept.append(record)
        self._rows += record_rows(record, now_ms())
        self._skipped = None
