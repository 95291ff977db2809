"""Hands a standalone run's records to the user's callbacks and to trackers."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from optuna_de.core.records import (
    Callback,
    Record,
    RunLogger,
    Setup,
    Tracker,
    autolog_hook,
    status_after,
)
from optuna_de.optimize.progress import Progress
from optuna_de.optimize.result import CallbackRecord


@dataclass
class Callbacks:
    """The user's `functions`, and a logger from each tracker, which also hears of the run's end."""

    functions: list[Callback]
    loggers: list[RunLogger]

    @classmethod
    def open(
        cls, callbacks: Callback | Iterable[Callback] | None, setup: Setup, past: list[Record]
    ) -> Callbacks:
        """The trackers also get the `past` records of a resumed run."""
        given = [callbacks] if callable(callbacks) else list(callbacks or ())
        if not all(map(callable, given)):
            raise TypeError("callbacks must be functions that take a generation's record.")
        trackers: list[Any] = [callback for callback in given if isinstance(callback, Tracker)]
        if not trackers and (tracker := autolog_hook.tracker()):
            trackers = [tracker]
        loggers = [tracker.open_run_logger(setup) for tracker in trackers]
        for logger in loggers:
            for record in past:
                logger(record)
        return cls([callback for callback in given if not isinstance(callback, Tracker)], loggers)

    def __bool__(self) -> bool:
        return bool(self.functions or self.loggers)

    def ask_to_stop(self, record: Record, now: Progress) -> bool:
        """Calls each with a copy of the `record`, and says whether any returned True."""
        callbacks: list[Callback] = [*self.loggers, *self.functions]
        should_stop = False
        for callback in callbacks:
            own = CallbackRecord(record)
            own.x, own.fun = now.best.x.copy(), now.best.value
            own.nfev, own.nit = now.nfev - now.skipped, now.generation
            answer = callback(own)
            should_stop |= isinstance(answer, bool | np.bool_) and bool(answer)
        return should_stop

    def close(self, now: Progress, error: BaseException | None) -> None:
        best = {f"x{i}": x for i, x in enumerate(now.so_far()[0].x.tolist())}
        for logger in self.loggers:
            logger.end(best, status_after(error))
