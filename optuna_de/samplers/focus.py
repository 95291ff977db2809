"""Bounds the space of an objective that keeps asking for new names, as a deep tree does."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from optuna.trial import FrozenTrial

from optuna_de.samplers.outcomes import outcome

# At most max(128, 4 times the most parameters in one trial) names are searched.
_FEWEST_NAMES, _NAMES_PER_PARAMETER = 128, 4
_RENEWALS = 8  # of the choice per doubling of the study, which keeps the cost per trial constant
_BEST_TRIALS = 2


class Focus:
    """Past a limit, only the names of the best trials and the most used ones are searched.

    The others are drawn at random. The choice depends on the finished trials alone.
    """

    def __init__(self, sign: float) -> None:
        self._sign, self._widest = sign, 0
        self._read = (0, 0)  # the number below which the trials were read, and for what limit
        self._names: set[str] | None = None

    def see(self, fresh: Sequence[FrozenTrial]) -> None:
        """Takes the trials that have just finished."""
        self._widest = max([self._widest, *(len(trial.params) for trial in fresh)])
        if any(trial.number < self._read[0] for trial in fresh):
            self._read = (0, 0)

    def names(self, finished: Sequence[FrozenTrial], known: int, count: int) -> set[str] | None:
        """`None` for all of the `known` names, in a study of `count` trials."""
        limit = max(_FEWEST_NAMES, _NAMES_PER_PARAMETER * self._widest)
        if known <= limit:
            return None
        period = max(1, 2 ** (count.bit_length() - 1) // _RENEWALS)
        stop = count - count % period
        if self._read != (stop, limit):
            self._read = stop, limit
            self._names = self._chosen([t for t in finished if t.number < stop], limit)
        return self._names

    def _chosen(self, trials: list[FrozenTrial], limit: int) -> set[str]:
        trials.sort(key=lambda trial: (outcome(trial, self._sign), trial.number))
        uses = Counter(name for trial in trials for name in trial.params)
        of_best = {name for trial in trials[:_BEST_TRIALS] for name in trial.params}
        return set(sorted(uses, key=lambda name: (name not in of_best, -uses[name], name))[:limit])
