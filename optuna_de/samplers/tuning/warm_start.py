"""The settings that a study tries first: its guesses, and then the best of its sources."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

from optuna.distributions import BaseDistribution, CategoricalDistribution
from optuna.trial import FrozenTrial

from optuna_de.samplers.tuning.prior_checks import faults_of
from optuna_de.samplers.tuning.priors import Guess, Priors
from optuna_de.study.history import StudyHistory
from optuna_de.study.metadata import read_metadata
from optuna_de.study.optuna_api import fixed_params
from optuna_de.study.ranges import hull
from optuna_de.study.space import nearest_values

_TRIALS_TO_SEE_ALL = 10  # after which a parameter that was never asked for is on no branch


class WarmStart:
    """Follows one study. All that it holds is a cache."""

    def __init__(self, priors: Priors, history: StudyHistory) -> None:
        self._priors, self._history, self._starts = priors, history, priors.starts()
        self._had: set[int] = set()  # the starts that a finished trial had by chance
        self._warned: set[int] = set()
        self._checked_with: dict[str, BaseDistribution] = {}
        self._has_checked = not priors

    def _untried(self) -> Iterator[int]:
        """The keys of the settings to start from that no trial has had, even by chance."""
        history = self._history
        for key, start in self._starts.items():
            if key in history.starts or key in self._had:
                continue
            if any(self._has(trial, start) for trial in history.finished):
                self._had.add(key)
            elif not any(self._has(trial, start) for trial, _ in history.running):
                yield key

    def _undecided(self, number: int) -> int:
        """How many trials before this `number` are running, and have yet to choose a setting.

        The first untried starts are left to them, or workers that begin together would all take
        the same one. A trial loses its turn once a later one has finished, as it may be dead.
        """
        history = self._history
        return sum(
            max(history.trials, default=-1) < trial.number
            for trial, metadata in history.running
            if trial.number < number and not (metadata or trial.params or fixed_params(trial))
        )

    def step(self, number: int) -> int:
        """As the history's, but also less the earlier trials that are about to take a start."""
        return self._history.step(number) - len([*islice(self._untried(), self._undecided(number))])

    def _has(self, trial: FrozenTrial, start: Guess) -> bool:
        """Whether the `start` would give nothing that the `trial` has not tried."""
        metadata, params = read_metadata(trial), fixed_params(trial) | trial.params
        is_guess = any(start is guess for guess in self._priors.guesses)
        if metadata and metadata.start in self._starts:  # another trial's ranges may be out of date
            params = {**self._starts[metadata.start], **params}
            start = {**start, **nearest_values(start, trial.distributions)}
        names = start.keys() & params.keys()
        # The sources' best setting names the parameters of all branches, and a trial takes one.
        chosen = {name for name, kind in trial.distributions.items() if not kind.single()}
        if len(names) < len(start) and (is_guess or not chosen or not chosen <= names):
            return False
        with suppress(ValueError):  # an array has no plain equality
            return all([params[name]] == [start[name]] for name in names)
        return False

    def start_key(self, trial: FrozenTrial) -> int | None:
        """The key of what the `trial` is to try. A retried one has the metadata of its original."""
        if metadata := read_metadata(trial):
            return metadata.start
        if fixed_params(trial):
            return None
        return next(islice(self._untried(), self._undecided(trial.number), None), None)

    def values_of(
        self, key: int | None, distributions: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        """The valid values of that setting, if it is ours."""
        return {} if key is None else nearest_values(self._starts.get(key, {}), distributions)

    def first_value(self, trial: FrozenTrial, name: str, kind: BaseDistribution) -> dict[str, Any]:
        """The value of the `trial`'s own start, or of any start for a parameter that is new."""
        metadata, history = read_metadata(trial), self._history
        keys = [metadata.start if metadata else None]
        # Trials that begin the study together must part ways.
        if name not in history.space.distributions and (history.finished or trial.number == 0):
            keys += self._starts
        return next(filter(None, (self.values_of(key, {name: kind}) for key in keys)), {})

    def new_faults(self, trial: FrozenTrial) -> list[str]:
        """New warnings of guesses and sources that do not match what the study has asked for."""
        history, metadata = self._history, read_metadata(trial)
        own = metadata and metadata.start
        if self._has_checked or next(self._untried(), None) not in (None, own):
            return []
        asked = dict(history.space.distributions)
        for name, kind in trial.distributions.items():
            is_range = hasattr(kind, "low") and type(asked.get(name)) is type(kind)
            asked[name] = hull(asked[name], kind) if is_range else kind
        may_branch = any(isinstance(kind, CategoricalDistribution) for kind in asked.values())
        self._has_checked = len(history.finished) + 1 >= _TRIALS_TO_SEE_ALL or not may_branch
        if asked == self._checked_with and not self._has_checked:
            return []
        self._checked_with = asked
        faults = faults_of(self._priors, asked, self._has_checked)
        new = [fault for place, fault in faults.items() if place not in self._warned]
        self._warned.update(faults)
        return new
