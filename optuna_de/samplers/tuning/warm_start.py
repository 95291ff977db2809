"""Puts a sampler's guesses and sources into the terms of one study's space."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution, CategoricalDistribution
from optuna.trial import FrozenTrial

from optuna_de.core.arrays import Floats
from optuna_de.samplers.tuning.prior_checks import faults_of
from optuna_de.samplers.tuning.priors import Guess, Priors, Source
from optuna_de.samplers.tuning.scales import Scales, candidate_warps
from optuna_de.screening.belief import BaseModel, Belief, guess_model, source_model, weights
from optuna_de.screening.observations import RECENT_ROWS
from optuna_de.screening.surrogate import refit_period
from optuna_de.study.history import StudyHistory
from optuna_de.study.metadata import read_metadata
from optuna_de.study.optuna_api import fixed_params
from optuna_de.study.ranges import hull
from optuna_de.study.space import Space, nearest_values

_MOST_SOURCES = 8  # that are used at a time
_TRIALS_TO_SEE_ALL = 10  # after which a parameter that was never asked for is on no branch
_TRIALS_EACH = 12  # per guess or source; used for longer, a lone one holds the search back


class WarmStart:
    """Follows one study. All that it holds is a cache."""

    def __init__(self, priors: Priors, history: StudyHistory) -> None:
        self._priors, self._history, self._starts = priors, history, priors.starts()
        self._had: set[int] = set()  # the starts that a finished trial had by chance
        self._warned: set[int] = set()
        self._checked_with: dict[str, BaseDistribution] = {}
        self._has_checked = not priors
        self._given: list[Guess | Source] = [*priors.sources, *priors.guesses]
        self._names = [*(set(source.best) for source in priors.sources), *priors.guesses]
        self._sources = len(priors.sources)
        self._space = Space({})
        self._shared: list[dict[str, BaseDistribution]] = [{} for _ in self._given]
        self._models: list[BaseModel | None] = [None for _ in self._given]

    def untried_start(self) -> int | None:
        """The key of the first setting to start from that no trial has had, even by chance."""
        history = self._history
        for key, start in self._starts.items():
            if key in history.starts or key in self._had:
                continue
            if any(self._has(trial, start) for trial in history.finished):
                self._had.add(key)
            elif not any(self._has(trial, start) for trial, _ in history.running):
                return key
        return None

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

    def start_for(self, trial: FrozenTrial) -> int | None:
        """The key of what the `trial` is to try. A retried one has the metadata of its original."""
        if metadata := read_metadata(trial):
            return metadata.start
        return None if fixed_params(trial) else self.untried_start()

    def start(self, key: int | None, distributions: dict[str, BaseDistribution]) -> dict[str, Any]:
        """The valid values of that setting, if it is ours."""
        return {} if key is None else nearest_values(self._starts.get(key, {}), distributions)

    def believed(self, trial: FrozenTrial, name: str, kind: BaseDistribution) -> dict[str, Any]:
        """The value of the `trial`'s own start, or of any start for a parameter that is new."""
        metadata, history = read_metadata(trial), self._history
        keys = [metadata.start if metadata else None]
        # Trials that begin the study together must part ways.
        if name not in history.space.distributions and (history.finished or trial.number == 0):
            keys += self._starts
        return next(filter(None, (self.start(key, {name: kind}) for key in keys)), {})

    def new_faults(self, trial: FrozenTrial) -> list[str]:
        """New warnings of guesses and sources that do not match what the study has asked for."""
        history, metadata = self._history, read_metadata(trial)
        if self._has_checked or self.untried_start() not in (None, metadata and metadata.start):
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

    def has_belief(self, step: int) -> bool:
        space, done = self._history.space, min(step, len(self._history.finished))
        # By `RECENT_ROWS` the study's own trials fill the model.
        if done >= min(len(self._given) * max(_TRIALS_EACH, len(space)), RECENT_ROWS):
            return False
        if space is not self._space:
            self._space = space
            for place, (given, names) in enumerate(zip(self._given, self._names, strict=True)):
                shared = {n: kind for n, kind in space.distributions.items() if n in names}
                if shared != self._shared[place]:
                    self._shared[place], self._models[place] = shared, _base_model(given, shared)
        return any(self._models)

    def belief(
        self, step: int, points: Floats, values: Floats
    ) -> tuple[Belief, list[float] | None]:
        """That of the guesses and the best sources, and the sources' weights if they are new.

        They are weighed as often as the models are refitted, by the column of the study's
        `values` that they order best.
        """
        places = [place for place, model in enumerate(self._models) if model]
        sources = [place for place in places if place < self._sources]
        stored, new = self._history.weights, None
        known = np.array(stored[max(stored)] if stored else [])
        if sources and (len(known) != self._sources or step % refit_period(step) == 0):
            known, scores = np.zeros(self._sources), self._belief(sources)(points)
            known[sources] = np.max([weights(scores, column) for column in values.T], 0).round(3)
            new = known.tolist()
        best = sorted(sources, key=lambda place: -known[place])[:_MOST_SOURCES]
        return self._belief(best + places[len(sources) :]), new

    def _belief(self, places: list[int]) -> Belief:
        columns = {name: column for column, name in enumerate(self._space.names)}
        parts = [(self._models[p], [columns[name] for name in self._shared[p]]) for p in places]
        return lambda genes: np.column_stack([f(genes[:, own]) for f, own in parts if f])


def _base_model(given: Guess | Source, shared: dict[str, BaseDistribution]) -> BaseModel | None:
    """On the `shared` parameters; `None` if it tells no two of their settings apart."""
    space, params = Space(shared), given.params if isinstance(given, Source) else [given]
    nearest = [nearest_values(each, shared) for each in params]
    warping = Scales(space, candidate_warps(space)).warping({})
    genes = warping.forward(space.encode(space.read(nearest)))
    if np.isnan(genes).all():
        return None
    if not isinstance(given, Source):
        model = guess_model(genes[0], warping.categorical)
    elif np.ptp(given.scores):
        # A setting that this space lacks says less of the nearest one that it has.
        is_moved = [
            valid != {name: own[name] for name in own if name in shared}
            for own, valid in zip(params, nearest, strict=True)
        ]
        model = source_model(genes, warping.categorical, given.scores, np.array(is_moved))
    else:
        return None
    return lambda genes: model(warping.forward(genes))
