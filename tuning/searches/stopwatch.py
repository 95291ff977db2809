"""Follows any search through its scorer, and ends it when its processor time is up."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

from tuning.searches.tasks import FOLDS, Task, loss


class _TimeIsUp(BaseException):
    """No `Exception`, which a search would take for a failed fit."""


class Stopwatch:
    """A search's incumbent is its best candidate that was scored on all folds.

    Attributes:
        incumbents: Each with the time at which it became one.
        candidates: How many were begun.
    """

    def __init__(self, task: Task, limit: float) -> None:
        self._task, self.limit = task, limit
        self.incumbents: list[tuple[float, dict[str, Any]]] = []
        self.candidates = 0
        self._lowest, self._started = math.inf, time.process_time()
        self._params: dict[str, Any] = {}
        self._losses: list[float] = []

    def seconds(self) -> float:
        return time.process_time() - self._started

    @contextmanager
    def paused(self) -> Iterator[None]:
        seconds = self.seconds()
        yield
        self._started = time.process_time() - seconds

    def scorer(self, *, offers: bool = True) -> Callable[[Any, Any, Any], float]:
        """A function, since a search may copy an object. It `offers` each whole candidate."""

        def score(model: Any, x: Any, y: Any) -> float:
            value = loss(model, x, y)
            if self.seconds() > self.limit:
                raise _TimeIsUp
            self._note({name: getattr(model, name) for name in self._task.space}, value)
            if offers and len(self._losses) == FOLDS:
                self.offer(self._params, sum(self._losses) / FOLDS)
            return -value

        return score

    def _note(self, params: dict[str, Any], value: float) -> None:
        if params != self._params or len(self._losses) == FOLDS:
            self._params, self._losses = params, []
            self.candidates += 1
        self._losses.append(value)

    def offer(self, params: dict[str, Any], mean_loss: float) -> None:
        if mean_loss < self._lowest:
            self._lowest = mean_loss
            self.incumbents.append((self.seconds(), params))

    def incumbent_at(self, seconds: float) -> dict[str, Any]:
        """Before the first, the untuned model."""
        return next((params for at, params in reversed(self.incumbents) if at <= seconds), {})


@contextmanager
def timed(task: Task, limit: float) -> Iterator[Stopwatch]:
    """Meanwhile scikit-learn times its fits by the processor too, for the cost-aware searches."""
    clock = SimpleNamespace(time=time.process_time)
    with patch("sklearn.model_selection._validation.time", clock), suppress(_TimeIsUp):
        yield Stopwatch(task, limit)
