"""A failure may be chance, so what has only ever failed is tried again after a growing wait."""

from __future__ import annotations

from bisect import insort
from collections.abc import Hashable, Iterable
from typing import Generic, TypeVar

import numpy as np

from optuna_de.core.arrays import Floats, Indices
from optuna_de.screening.models.classifier import RECENT_FAILURE
from optuna_de.study.history import StudyHistory

_BACKOFF = 3  # the factor by which each further failure lengthens the wait

Key = TypeVar("Key", bound=Hashable)


class _Failures(Generic[Key]):
    """The rows of each key whose trials have all failed."""

    def __init__(self) -> None:
        self._rows: dict[Key, list[int]] = {}
        self._with_result: set[Key] = set()

    def add(self, keys: Iterable[Key], row: int, has_result: bool) -> None:
        for key in keys:
            if has_result:
                self._with_result.add(key)
                self._rows.pop(key, None)
            elif key not in self._with_result:
                insort(self._rows.setdefault(key, []), row)

    def due(self, count: int) -> dict[Key, int]:
        """The last row of each key whose wait is over in a study of `count` trials."""
        return {
            key: rows[-1]
            for key, rows in self._rows.items()
            if count - rows[-1] > RECENT_FAILURE * _BACKOFF ** (len(rows) - 1)
        }


class Retries:
    """Follows the settings, and the choices of each categorical, in one space."""

    def __init__(self, history: StudyHistory) -> None:
        self._history = history
        self._settings: _Failures[int] = _Failures()
        self._choices: _Failures[tuple[int, float]] = _Failures()

    def add(self, rows: Indices) -> None:
        history = self._history
        for row in rows.tolist():
            margins = history.constraints.get(row, {}).values()
            has_result = history.values[row] < np.inf or any(margin > 0 for margin in margins)
            point = history.points[row]
            chosen = np.flatnonzero(history.space.categorical & ~np.isnan(point)).tolist()
            self._settings.add([int(history.keys[row])], row, has_result)
            self._choices.add(((column, point[column]) for column in chosen), row, has_result)

    def settings(self) -> dict[int, int]:
        """Those that count as untried again: the last row of each, by its key."""
        return self._settings.due(self._history.count)

    def with_choice(self, pinned: Floats, pending: Floats, switches: Indices) -> Floats:
        """The `pinned` genes, with a choice that is due and that no `pending` trial has.

        The `switches` are as in its failed trial, so that a conditional choice is asked for.
        """
        history = self._history
        for (column, gene), row in sorted(self._choices.due(history.count).items()):
            # An objective that has been edited may never ask for it again.
            last_use = history.ranges.last_use(history.space.names[column]) or 0
            is_in_use = history.count - last_use <= 2 * RECENT_FAILURE
            if is_in_use and np.isnan(pinned[column]) and not (pending[:, column] == gene).any():
                kept = np.isin(np.arange(len(pinned)), [column, *switches]) & np.isnan(pinned)
                return np.where(kept, history.points[row], pinned)
        return pinned
