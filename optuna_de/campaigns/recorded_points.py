"""What a run on a problem keeps of its evaluations, so that the user's code can be checked."""

from __future__ import annotations

import base64
import math
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from optuna_de.core.arrays import Floats

RECORDING_LENGTH = 20_000  # numbers
_SPACING = 4  # each kept point comes so many times later in the run than the one before


class Recorder:
    """Stands in for a function of an (n, D) array, and notes what passes.

    A recording holds a run's first values in order. Played back, it answers in the function's
    place, so the run can be repeated without evaluations and without the function's noise.

    Attributes:
        checksum: Of the points that the recording answers.
    """

    def __init__(
        self, function: Callable[[Floats], Any], is_recording: bool, played: dict[str, Any] | None
    ) -> None:
        self._function, self._rows, self.checksum = function, 0, 0
        self._kept: list[Any] = []
        self._best: Any = None
        self._lowest, self._next_kept = math.inf, 0
        self._recorded: list[Floats] = []
        self._room = RECORDING_LENGTH if is_recording and not played else 0
        self._played = np.empty(0)
        if played:
            self._played = np.frombuffer(base64.b64decode(played["values"]), "<f8")
            self._played = self._played.reshape(played["rows"], *played["shape"])

    def __call__(self, points: Floats) -> Any:
        if np.ndim(points) != 2 or not len(points):  # a solver may call the constraints as it likes
            return self._function(points)
        asked, start = np.array(points, dtype=float), self._rows  # the function may write to them
        self._rows += len(asked)
        if self._rows <= len(self._played):
            self._add_to_checksum(asked)
            return self._played[start : self._rows].copy()
        returned = self._function(points)
        values = np.array(returned)
        if values.dtype.kind in "biuf" and values.shape[:1] == (len(asked),) and values.size:
            self._note(asked, values.astype("<f8"), start)
        return returned  # whoever asked refuses what is no number

    def _add_to_checksum(self, asked: Floats) -> None:
        with np.errstate(over="ignore"):  # single precision forgives another processor's rounding
            self.checksum = zlib.crc32(asked.astype("<f4").tobytes(), self.checksum)

    def _note(self, asked: Floats, values: Floats, start: int) -> None:
        def point(row: int) -> list[list[float]]:
            return [asked[row].tolist(), np.ravel(values[row]).tolist()]

        if self._room > 0:
            self._room -= values.size
            self._recorded.append(values)
            self._add_to_checksum(asked)
        while self._next_kept < self._rows:
            self._kept.append(point(max(self._next_kept - start, 0)))
            self._next_kept = _SPACING * self._next_kept + 1
        firsts = values.reshape(len(values), -1)[:, 0]
        if (lowest := np.fmin.reduce(firsts)) < self._lowest:
            self._lowest, self._best = lowest, point(int((firsts == lowest).argmax()))

    def points(self) -> list[Any]:
        """Pairs of a point and its values: the first, the lowest, and some along the way."""
        return [*self._kept[:1], *filter(None, [self._best]), *self._kept[:0:-1]]

    def recording(self) -> dict[str, Any]:
        values = np.concatenate(self._recorded) if self._recorded else np.empty(0)
        encoded = base64.b64encode(values.tobytes()).decode()
        sizes = {"rows": len(values), "shape": values.shape[1:]}
        return {"values": encoded, "checksum": self.checksum, **sizes}
