"""What the trials that repeat a setting show: noise is known from them alone."""

from __future__ import annotations

import math
from itertools import combinations

import numpy as np

from optuna_de.core.arrays import Floats, Indices
from optuna_de.screening.divergence import typical_of
from optuna_de.study.history import StudyHistory

_ROUNDING = 1e-12  # a sum that is taken in another order differs by a smaller share
_REPEATS_OF_COUNTS = 3  # that must agree where values can tie by chance


def repeated_settings(history: StudyHistory) -> list[Indices]:
    """The rows of each setting that has several complete trials."""
    complete, trials, found = history.is_complete(), history.trials, []
    for shared in history.shared.values():
        rows = [row for row in shared if complete[row]]
        # A point stands for several settings if one was enqueued out of range.
        while len(rows) > 1:
            same = [row for row in rows if trials[row].params == trials[rows[0]].params]
            found += [np.array(same)] if len(same) > 1 else []
            rows = sorted(set(rows).difference(same))
    return found


def later_repeats(repeated: list[Indices]) -> list[int]:
    """All rows of the `repeated` settings but the first of each."""
    return [row for rows in repeated for row in rows[1:].tolist()]


def chance_ties(history: StudyHistory, repeated: list[Indices]) -> list[int]:
    """The repeats that gave an earlier value again, where they are few enough to do so by chance.

    Under noise such a repeat may have drawn the same training again. To count it would understate
    the noise, and confirm a lucky value.
    """
    values = history.values
    return [
        row
        for rows in repeated
        if len(rows) - 1 <= _REPEATS_OF_COUNTS
        for earlier, row in combinations(rows.tolist(), 2)
        if math.isclose(values[earlier], values[row], rel_tol=_ROUNDING)
    ]


def shows_noise(history: StudyHistory, repeated: list[Indices]) -> bool:
    """Whether one of the `repeated` settings has given different values."""
    values = (history.values[rows].tolist() for rows in repeated)
    return any(not math.isclose(min(each), max(each), rel_tol=_ROUNDING) for each in values)


def shows_exactness(history: StudyHistory, repeated: list[Indices]) -> bool:
    """Whether these `repeated` settings, whose values all agree, are enough to rule out noise."""
    if not repeated:
        return False
    complete = history.is_complete()
    values, keys = history.values[complete], history.keys[complete]
    # A model that learns nothing scores the same each time, however noisy the good ones are.
    typical, best = typical_of(values), values.min()
    telling = [rows for rows in repeated if (v := history.values[rows[0]]) < typical or v == best]
    # A grid may be a table of a few recorded trainings, which a repeat draws again by chance.
    can_tie = history.space.discrete.all() or len(np.unique(values)) < len(np.unique(keys))
    return sum(len(rows) - 1 for rows in telling) >= (_REPEATS_OF_COUNTS if can_tie else 1)


def contenders(lows: Floats, highs: Floats) -> list[int]:
    """Which settings a repeat may tell apart, by their intervals. The leader's comes first.

    As in LUCB (Kalyanakrishnan and others), they are the leader and the rival whose interval
    reaches furthest into the leader's, if any does.
    """
    rivals = 1 + np.flatnonzero(lows[1:] < highs[0])
    return [0, int(rivals[lows[rivals].argmin()])] if len(rivals) else [0]
