"""The hypervolume and the size of a study's front, as it grows."""

from __future__ import annotations

from collections.abc import Sequence
from operator import attrgetter

import numpy as np
from optuna.trial import FrozenTrial

from optuna_de.core.arrays import Floats
from optuna_de.core.fronts import hypervolume, joined_front
from optuna_de.core.records import Record
from optuna_de.screening.divergence import FEWEST_BELOW, diverged
from optuna_de.study.outcomes import by_arrival, outcome

_FIRST_RESULTS, _MOST_FIRST = 10, 40  # that fix the reference point
_MARGIN = 0.1  # beyond the worst of them, as a share of their range
# The volume of a large front is measured again only once the study has grown by a share.
_LARGE_FRONT, _GROWTH = 200, 1.02
_MOST_OBJECTIVES = 31  # of which moocore can measure a volume


def _shows_penalties(first: Floats) -> bool:
    """Whether a penalty value would stand out among them. It cannot while nearly all have it."""
    better = np.count_nonzero(first < first.max(axis=0), axis=0)
    return bool(better.any() and (better[better > 0] >= FEWEST_BELOW).all())


class FrontTrace:
    """Follows the feasible results of a study with several objectives.

    Attributes:
        reference: In the objectives' own signs, or `None` until there are enough results. It comes
            from those that ended first, so every worker and every resume finds the same.
    """

    def __init__(self, signs: Floats) -> None:
        self.reference: Floats | None = None
        self._signs = signs
        self._first: list[FrozenTrial] = []
        self._waiting: list[FrozenTrial] = []  # for a record to reach them; the earliest is last
        self._front = np.empty((0, len(signs)))
        self._volume, self._measured = 0.0, 0  # the last hypervolume, and its trial count

    def see(self, finished: Sequence[FrozenTrial]) -> None:
        results = [trial for trial in finished if outcome(trial).is_feasible]
        self._waiting = sorted(self._waiting + results, key=attrgetter("number"), reverse=True)
        if self.reference is not None:
            return
        self._first += results
        first = self._signed(by_arrival(self._first)[:_MOST_FIRST])
        counts = range(_FIRST_RESULTS, len(first) + 1)
        if count := next((n for n in counts if n == _MOST_FIRST or _shows_penalties(first[:n])), 0):
            first, self._first = first[:count][~diverged(first[:count])], []
            worst, spans = first.max(axis=0), np.ptp(first, axis=0)
            spans = np.where(spans > 0, spans, np.where(worst != 0, np.abs(worst), 1.0))
            self.reference = self._signs * (worst + _MARGIN * spans)

    def measure_next(self) -> None:
        """Makes the next record measure the hypervolume anew, however large the front."""
        self._measured = 0

    def metrics(self, count: int) -> Record:
        """Of the first `count` trials."""
        fresh = []
        while self._waiting and self._waiting[-1].number < count:
            fresh.append(self._waiting.pop())
        points, size = np.vstack([self._front, self._signed(fresh)]), len(self._front)
        self._front = points[joined_front(points, np.arange(size), np.arange(size, len(points)))]
        record: Record = {"front_size": len(self._front)}
        if self.reference is None or len(self._signs) > _MOST_OBJECTIVES:
            return record
        if len(self._front) <= _LARGE_FRONT or count >= _GROWTH * self._measured:
            reference = self._signs * self.reference
            inside = self._front[(self._front < reference).all(axis=1)]
            # An estimate is good only in a box that the front fills, however far it has moved.
            units = (reference - inside).max(axis=0, initial=0.0)
            self._volume, self._measured = hypervolume(inside, reference, units), count
        # Every record has it, since a tracker keeps only some of them.
        return record | {"hypervolume": self._volume}

    def _signed(self, trials: Sequence[FrozenTrial]) -> Floats:
        values = np.reshape([trial.values for trial in trials], (len(trials), len(self._signs)))
        signed: Floats = self._signs * values.clip(-1e300, 1e300)
        return signed
