"""Finds the parameters that the user has frozen midway through a study."""

from __future__ import annotations

from bisect import insort
from collections import defaultdict
from collections.abc import Sequence
from operator import itemgetter
from typing import Any

from optuna.trial import FrozenTrial

from optuna_de.samplers.metadata import TrialMetadata
from optuna_de.samplers.optuna_private import fixed_params
from optuna_de.samplers.ranges import SETTLING_TRIALS


class FrozenParameters:
    """A parameter is frozen once its latest trials have all had one value imposed on them.

    `PartialFixedSampler`, `enqueue_trial` and a range with `low == high` each impose a value.
    A trial that is imposed whole, as a replicate is, says nothing of the trials to come.
    What is kept does not depend on the order in which trials are seen.
    """

    def __init__(self) -> None:
        self._imposed: dict[str, list[tuple[int, Any]]] = defaultdict(list)  # the latest few
        self._last_free: dict[str, int] = {}
        self._last_enqueued: dict[str, int] = {}
        self._first_single: dict[tuple[str, str], int] = {}

    def see(
        self, finished: Sequence[FrozenTrial], all_metadata: Sequence[TrialMetadata | None]
    ) -> None:
        for trial, metadata in zip(finished, all_metadata, strict=True):
            number, enqueued = trial.number, fixed_params(trial)
            held = [*enqueued, *((metadata and metadata.held) or ())]
            if all(name in held or d.single() for name, d in trial.distributions.items()):
                continue
            for name, distribution in trial.distributions.items():
                is_single = getattr(distribution, "low", 0) == getattr(distribution, "high", 1)
                if is_single or name in held:
                    insort(self._imposed[name], (number, trial.params[name]), key=itemgetter(0))
                    del self._imposed[name][:-SETTLING_TRIALS]
                elif number > self._last_free.get(name, -1):
                    self._last_free[name] = number
                if name in enqueued:
                    self._last_enqueued[name] = max(number, self._last_enqueued.get(name, -1))
                if is_single:
                    key = name, repr(trial.params[name])
                    self._first_single[key] = min(number, self._first_single.get(key, number))

    def values(self, running: Sequence[FrozenTrial]) -> dict[str, Any]:
        """One that enqueued trials froze is freed once a `running` trial lacks its value."""
        frozen = {}
        for name, latest in self._imposed.items():
            first, value = latest[0]
            if self._last_enqueued.get(name) == (last := latest[-1][0]) and any(
                trial.number > last and name not in fixed_params(trial) for trial in running
            ):
                continue
            # A range that depends on another parameter shrinks to one value now and then.
            first = min(first, self._first_single.get((name, repr(value)), first))
            is_lasting = sum(other == value for _, other in latest) == SETTLING_TRIALS
            if is_lasting and first > self._last_free.get(name, -1):
                frozen[name] = value
        return frozen
