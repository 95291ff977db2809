"""A search's candidates, and the store that keeps them as the trials of a study in memory."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Any, TypeAlias

import numpy as np
from optuna import Study
from optuna.samplers import BaseSampler
from optuna.storages import InMemoryStorage
from optuna.trial import FrozenTrial, TrialState

from optuna_de._support.credentials import redact
from optuna_de.core.arrays import Floats
from optuna_de.core.records import CANDIDATE_ATTR
from optuna_de.pruners.racing import estimated_scores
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
        fits: By fold. Once the candidate is finished, only those that count.
        stopped_by: The number of the leader against which a race stopped it.
        trial: Its trial, once that is finished.
    """

    number: int
    params: dict[str, Any]
    order: list[int]
    fits: dict[int, Fit] = field(default_factory=dict)
    stopped_by: int | None = None
    trial: FrozenTrial | None = None

    @property
    def value(self) -> float:
        """Its trial's, or NaN."""
        return math.nan if self.trial is None or self.trial.value is None else self.trial.value

    @property
    def has_failed(self) -> bool:
        return any(fit["fit_error"] for fit in self.fits.values())

    def scores(self, refit: object) -> dict[int, float]:
        """The guiding score of each fold in `order`, up to the first that has not been fitted."""
        fitted = takewhile(self.fits.__contains__, self.order)
        return {fold: guiding_score(self.fits[fold], refit) for fold in fitted}

    def seconds(self, *kinds: str) -> float:
        """The mean per fold of "fit_time", "score_time" or their sum."""
        total: float = sum(fit[kind] for fit in self.fits.values() for kind in kinds)
        return total / max(len(self.fits), 1)

    def error(self) -> str:
        """Why it has no score, in a line."""
        trace = next(filter(None, (fit["fit_error"] for fit in self.fits.values())), None)
        if trace is None:
            return "the score is undefined"
        # After the last frame of a traceback comes the exception, which can have many lines.
        lines = trace.rpartition('\n  File "')[2].splitlines()[1:]
        return redact(next((line for line in lines if line[:1].strip()), trace.strip()))

    def by_fold(
        self, side: str, metric: str, leader: Candidate | None, error_score: float = math.nan
    ) -> Floats:
        """The "test" or "train" scores. If a `leader` stopped it, the rest are estimates."""
        given = {k: fit[f"{side}_scores"] for k, fit in self.fits.items() if not fit["fit_error"]}
        scores = {k: each[metric] if isinstance(each, dict) else each for k, each in given.items()}
        if leader is None or self.has_failed:
            return np.array([scores.get(k, error_score) for k in sorted(self.order)], dtype=float)
        return estimated_scores(
            scores, dict(enumerate(leader.by_fold(side, metric, None).tolist()))
        )

    def user_attrs(self, leader: Candidate | None) -> dict[str, Any]:
        """What its trial shows: the estimator's values, the means of `cv_results_`, the cost."""
        attrs: dict[str, Any] = {CANDIDATE_ATTR: {k: _shown(v) for k, v in self.params.items()}}
        fits = [*self.fits.values(), *(leader.fits.values() if leader else ())]
        for side, metric in () if self.has_failed else scores_of(fits[0]):
            if all((side, metric) in scores_of(fit) for fit in fits):
                attrs[f"mean_{side}_{metric}"] = float(self.by_fold(side, metric, leader).mean())
        # The cost of all folds, since a gain is had only at that price. By the time that they
        # really took, stopped candidates would make bad regions look cheap.
        attrs["cost"] = len(self.order) * self.seconds("fit_time", "score_time")
        return attrs | ({"stopped_after": len(self.fits)} if leader else {})


def scores_of(fit: Fit) -> dict[tuple[str, str], float]:
    """By side and metric. A single metric is called "score"."""
    sides = {side: fit[f"{side}_scores"] for side in ("test", "train") if f"{side}_scores" in fit}
    named = {side: s if isinstance(s, dict) else {"score": s} for side, s in sides.items()}
    return {(side, metric): score for side in named for metric, score in named[side].items()}


def guiding_score(fit: Fit, refit: object) -> float:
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


class Store:
    """Takes candidates from the sampler, and finishes their trials.

    Args:
        first: The encoded settings to try before any that the sampler chooses.
        is_racing: Each candidate then starts on another fold, or the search would overfit one.

    Attributes:
        waiting: The candidates that were taken and are not finished, in order.
        finished: The others by number, in the order in which they came to be known.
    """

    def __init__(
        self,
        sampler: BaseSampler,
        first: Sequence[dict[str, Any]],
        space: SearchSpace,
        folds: int,
        is_racing: bool,
        name: str | None = None,
    ) -> None:
        self._first, self._space, self._folds, self._is_racing = first, space, folds, is_racing
        self._memory = InMemoryStorage()  # of one study, so a trial's id is its number
        self.study = quiet_study(sampler, "maximize", self._memory, name)
        self.waiting: list[Candidate] = []
        self.finished: dict[int, Candidate] = {}

    def __len__(self) -> int:
        return len(self.finished) + len(self.waiting)

    def take(self, budget: int) -> bool:
        """Adds a waiting candidate, unless all those of the `budget` are taken."""
        if len(self) >= budget:
            return False
        self.waiting.append(self._candidate(self._draw()))
        return True

    def save(self) -> None:
        """Keeps the fits of the waiting candidates for a later search. Memory cannot."""

    def catch_up(self) -> None:
        """Adds the candidates that others have finished. Memory has no other user."""

    def finish(self, candidate: Candidate, value: float) -> None:
        """Ends the trial of a waiting candidate. It fails if the `value` is NaN."""
        leader = None if candidate.stopped_by is None else self.finished[candidate.stopped_by]
        attrs = candidate.user_attrs(leader)
        if math.isnan(value):
            attrs[ERROR_ATTR] = candidate.error()
        self.finished[candidate.number] = self._tell(candidate, value, attrs)
        self.waiting.remove(candidate)

    def _draw(self) -> FrozenTrial:
        if (number := len(self.study.get_trials(deepcopy=False))) < len(self._first):
            self.study.enqueue_trial(self._first[number])
        self._space.suggest(self.study.ask())
        return self._memory.get_trial(number)

    def _candidate(self, trial: FrozenTrial) -> Candidate:
        start = trial.number if self._is_racing else 0
        order = [(start + step) % self._folds for step in range(self._folds)]
        return Candidate(trial.number, self._space.decode(trial.params), order)

    def _tell(self, candidate: Candidate, value: float, attrs: Mapping[str, Any]) -> Candidate:
        for name, attr in attrs.items():
            self._memory.set_trial_user_attr(candidate.number, name, attr)
        if math.isnan(value):
            candidate.trial = self.study.tell(candidate.number, state=TrialState.FAIL)
        else:
            candidate.trial = self.study.tell(candidate.number, value)
        return candidate

    def in_order(self) -> list[Candidate]:
        """The finished candidates, which are the rows of `cv_results_`."""
        return [self.finished[number] for number in sorted(self.finished)]

    def finished_study(self) -> Study:
        """A study in which trial i is the finished candidate i."""
        study = quiet_study(self.study.sampler, "maximize", name=self.study.study_name)
        study.add_trials(candidate.trial for candidate in self.in_order() if candidate.trial)
        return study
