"""A search's candidates, and the store that keeps them as the trials of a study in memory."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from optuna import Study
from optuna.samplers import BaseSampler
from optuna.storages import InMemoryStorage
from optuna.trial import FrozenTrial, TrialState

from optuna_de._support.credentials import redact
from optuna_de.core.arrays import Floats
from optuna_de.core.records import CANDIDATE_ATTR
from optuna_de.pruners.racing import Race, estimated_scores
from optuna_de.search.interrupts import uninterrupted
from optuna_de.search.space import SearchSpace
from optuna_de.study.quiet import quiet_study

Fit: TypeAlias = dict[str, Any]
"""What scikit-learn returns for one fold: scores, times, and `fit_error`."""

ERROR_ATTR = "error"


@dataclass(eq=False)
class Candidate:
    """One setting of the estimator, which is trial `number` of the study.

    Attributes:
        order: The folds, in the order in which they count.
        guide: The search's `refit`, which may name the metric that guides it.
        fits: By fold. Once the candidate is finished, only those that count.
        leader: The candidate against which a race stopped it, if one did.
        trial: Its trial, once that is finished.
    """

    number: int
    params: dict[str, Any]
    order: list[int]
    guide: object
    fits: dict[int, Fit] = field(default_factory=dict)
    leader: Candidate | None = None
    trial: FrozenTrial | None = None

    @property
    def value(self) -> float:
        """Its trial's, or NaN."""
        return math.nan if self.trial is None or self.trial.value is None else self.trial.value

    @property
    def has_failed(self) -> bool:
        return any(fit["fit_error"] for fit in self.fits.values())

    def scores(self) -> dict[int, float]:
        """The guiding score of each fold in `order`, up to the first that has not been fitted."""
        fitted = takewhile(self.fits.__contains__, self.order)
        return {fold: _guiding_score(self.fits[fold], self.guide) for fold in fitted}

    def seconds(self, *kinds: str) -> float:
        """The mean per fold of "fit_time", "score_time" or their sum."""
        total: float = sum(fit[kind] for fit in self.fits.values() for kind in kinds)
        return total / max(len(self.fits), 1)

    def _error(self) -> str:
        """Why it has no score, in a line."""
        trace = next(filter(None, (fit["fit_error"] for fit in self.fits.values())), None)
        if trace is None:
            return "the score is undefined"
        # After the last frame of a traceback comes the exception, which can have many lines.
        lines = trace.rpartition('\n  File "')[2].splitlines()[1:]
        return redact(next((line for line in lines if line[:1].strip()), trace.strip()))

    def by_fold(self, side: str, metric: str, missing: float = math.nan) -> Floats:
        """The "test" or "train" scores. A fold that failed or was not run is `missing`."""
        given = {k: fit[f"{side}_scores"] for k, fit in self.fits.items() if not fit["fit_error"]}
        scores = {k: each[metric] if isinstance(each, dict) else each for k, each in given.items()}
        return np.array([scores.get(k, missing) for k in sorted(self.order)], dtype=float)

    def estimates(self, side: str, metric: str, error_score: float = math.nan) -> Floats:
        """`by_fold`, with an estimate for each fold that a race has spared it."""
        own = self.by_fold(side, metric, error_score)
        if self.leader is None or self.has_failed:
            return own
        best = dict(enumerate(self.leader.by_fold(side, metric)))
        return estimated_scores({fold: own[fold] for fold in self.fits}, best)

    def mean_score(self) -> float:
        """Of the guiding metric, estimates included. NaN if a fit has failed."""
        scores = self.scores()
        own = [scores[fold] for fold in sorted(scores)]
        with np.errstate(invalid="ignore"):
            return float(
                np.mean(estimated_scores(scores, self.leader.scores()) if self.leader else own)
            )

    def user_attrs(self) -> dict[str, Any]:
        """What its trial shows: the estimator's values, the means of `cv_results_`, the cost."""
        attrs: dict[str, Any] = {CANDIDATE_ATTR: {k: _shown(v) for k, v in self.params.items()}}
        fits = [*self.fits.values(), *(self.leader.fits.values() if self.leader else ())]
        for side, metric in () if self.has_failed else scores_of(fits[0]):
            if all((side, metric) in scores_of(fit) for fit in fits):
                attrs[f"mean_{side}_{metric}"] = float(self.estimates(side, metric).mean())
        # The cost of all folds, since a gain is had only at that price. By the time that they
        # really took, stopped candidates would make bad regions look cheap.
        attrs["cost"] = len(self.order) * self.seconds("fit_time", "score_time")
        if self.leader:
            attrs["stopped_after"] = len(self.fits)
        if math.isnan(self.mean_score()):
            attrs[ERROR_ATTR] = self._error()
        return attrs


def scores_of(fit: Fit) -> dict[tuple[str, str], float]:
    """By side and metric. A single metric is called "score"."""
    sides = {side: fit[f"{side}_scores"] for side in ("test", "train") if f"{side}_scores" in fit}
    named = {side: s if isinstance(s, dict) else {"score": s} for side, s in sides.items()}
    return {(side, metric): score for side in named for metric, score in named[side].items()}


def _guiding_score(fit: Fit, refit: object) -> float:
    """The test score of the metric that `refit` names, or else of the first."""
    if fit["fit_error"] is not None:
        return math.nan
    scores = fit["test_scores"]
    if isinstance(scores, dict):
        is_named = isinstance(refit, str) and refit in scores
        scores = scores[refit] if is_named else next(iter(scores.values()))
    return float(scores)


def has_outcome(trial: FrozenTrial) -> bool:
    """A failed trial without an error was not scored, but interrupted."""
    return trial.state == TrialState.COMPLETE or (
        trial.state == TrialState.FAIL and ERROR_ATTR in trial.user_attrs
    )


def _shown(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, int | float | None) else redact(str(value))


class Opening(NamedTuple):
    """Where a search's candidates come from.

    Attributes:
        budget: Their number.
        first: The encoded settings to try before any that the `sampler` chooses.
        is_guided: Whether the sampler has a prior.
    """

    space: SearchSpace
    budget: int
    sampler: BaseSampler
    first: list[dict[str, Any]]
    is_guided: bool


class Store:
    """Takes the candidates of a `DESearchCV` from the sampler, races them, and ends their trials.

    Attributes:
        waiting: The candidates that were taken and are not finished, in order.
        finished: The others, by number.
        best: The finished one with the highest value.
    """

    def __init__(self, search: Any, opening: Opening, folds: int, name: str | None = None) -> None:
        self._search, self.opening, self._folds = search, opening, folds
        self._memory = InMemoryStorage()  # of one study, so a trial's id is its number
        self.study = quiet_study(opening.sampler, "maximize", self._memory, name)
        self.waiting: list[Candidate] = []
        self.finished: dict[int, Candidate] = {}
        self.best: Candidate | None = None
        self.race = Race()

    def __len__(self) -> int:
        return len(self.finished) + len(self.waiting)

    def take(self) -> bool:
        """Adds a waiting candidate, unless all those of the budget are taken."""
        if len(self) >= self.opening.budget:
            return False
        self.waiting.append(self._candidate(self._draw()))
        return True

    def save(self) -> None:
        """Keeps the fits of the waiting candidates for a later search. Memory cannot."""

    def catch_up(self) -> None:
        """Adds the candidates that others have finished. Memory has no other user."""

    def folds_that_count(self, candidate: Candidate) -> int | None:
        """How many folds finish it against the present leader; `None` if it needs more."""
        scores = candidate.scores()
        if self._search.race and (stops := self.race.is_hopeless(scores)).any():
            return int(stops.argmax()) + 1
        return len(scores) if len(scores) == self._folds else None

    @uninterrupted()
    def finish(self, candidate: Candidate, count: int) -> Candidate:
        """Ends a waiting candidate by its first `count` folds, and returns it as it was stored."""
        candidate.fits = {fold: candidate.fits[fold] for fold in candidate.order[:count]}
        if self.race.leader is not None and count < self._folds:
            candidate.leader = self.finished[self.race.leader]
        self._enter(finished := self._tell(candidate))
        self.waiting.remove(candidate)
        return finished

    def _draw(self) -> FrozenTrial:
        if (number := len(self.study.get_trials(deepcopy=False))) < len(self.opening.first):
            self.study.enqueue_trial(self.opening.first[number])
        self.opening.space.suggest(self.study.ask())
        return self._memory.get_trial(number)

    def _candidate(self, trial: FrozenTrial) -> Candidate:
        """In a race each starts on another fold, or the search would overfit the first."""
        start = trial.number if self._search.race else 0
        order = [(start + step) % self._folds for step in range(self._folds)]
        params = self.opening.space.decode(trial.params)
        return Candidate(trial.number, params, order, self._search.refit)

    def _tell(self, candidate: Candidate) -> Candidate:
        for name, attr in candidate.user_attrs().items():
            self._memory.set_trial_user_attr(candidate.number, name, attr)
        if math.isnan(value := candidate.mean_score()):
            candidate.trial = self.study.tell(candidate.number, state=TrialState.FAIL)
        else:
            candidate.trial = self.study.tell(candidate.number, value)
        return candidate

    def _enter(self, candidate: Candidate) -> None:
        """Notes one that has finished, here or elsewhere."""
        self.finished[candidate.number], scores = candidate, candidate.scores()
        if self._search.race and sum(map(math.isfinite, scores.values())) == self._folds:
            self.race = self.race.after(candidate.number, scores)
        if not (math.isnan(candidate.value) or (self.best and self.best.value >= candidate.value)):
            self.best = candidate

    def in_order(self) -> list[Candidate]:
        """The finished candidates, which are the rows of `cv_results_`."""
        return [self.finished[number] for number in sorted(self.finished)]

    def finished_study(self) -> Study:
        """A study in which trial i is the finished candidate i."""
        study = quiet_study(self.study.sampler, "maximize", name=self.study.study_name)
        study.add_trials(candidate.trial for candidate in self.in_order() if candidate.trial)
        return study
