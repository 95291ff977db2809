"""The run of `minimize` or of an `Optimizer`."""

from __future__ import annotations

import math
import uuid
from collections.abc import Mapping

from optuna_de.core.records import Record, Setup, Status
from optuna_de.tracking.content.report import add_overview
from optuna_de.tracking.content.run import Row, RunContent, now_ms, record_rows
from optuna_de.tracking.content.setup import run_name, setup_params
from optuna_de.tracking.content.text import as_params, storable
from optuna_de.tracking.delivery.sender import Delivery
from optuna_de.tracking.runs.lifetime import OpenRun, Settings


class StandaloneRun(OpenRun):
    """A `RunLogger`. It spreads `max_points` generations over the budget, and keeps the last."""

    def __init__(self, delivery: Delivery, settings: Settings, setup: Setup) -> None:
        self._key, self._start_ms = uuid.uuid4().hex, now_ms()
        self._name = storable(settings.run_name or run_name(setup))
        self._params = as_params(setup_params(setup, "max_evals"))
        self._points_per_evaluation = (settings.max_points - 2) / (setup.budget or 1)
        self._kept: list[Record] = []
        self._skipped: Record | None = None
        self._rows: list[Row] = []
        self._best: Mapping[str, float] = {}
        super().__init__(delivery, settings, self._key)

    def __call__(self, record: Record) -> None:
        self._skipped = record
        if len(self._kept) <= self._points_per_evaluation * record["nfev"] and self.is_open:
            self._keep(record)
            self.delivery.offer(self.so_far)

    def end(self, best: Mapping[str, float], status: Status) -> None:
        self._best = {name: x for name, x in best.items() if not math.isnan(x)}
        self.close(status)

    def so_far(self) -> RunContent:
        rows = self._rows.copy()
        return RunContent(self._key, self._name, self._start_ms, params=self._params, metrics=rows)

    def _ended(self, status: Status) -> RunContent:
        if self._skipped:
            self._keep(self._skipped)
        content = self.so_far().ended(status)
        content.add_setting("best", self._best)
        return content

    def _add_slow_parts(self, content: RunContent) -> None:
        add_overview(content, self._kept, "evaluations")

    def _keep(self, record: Record) -> None:
        self._kept.append(record)
        self._rows += record_rows(record, now_ms())
        self._skipped = None
