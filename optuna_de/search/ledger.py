"""A search's candidates, kept in step with its study."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from optuna import Study, Trial
from optuna.exceptions import UpdateFinishedTrialError
from optuna.storages import BaseStorage
from optuna.trial import FrozenTrial, TrialState

from optuna_de.samplers.quiet import quiet_study
from optuna_de.search.candidate import ERROR_ATTR, FITS_ATTR, Candidate, has_outcome
from optuna_de.search.interrupts import uninterrupted
from optuna_de.search.racing import Referee
from optuna_de.search.space import SearchSpace
from optuna_de.tracking.searches import describe_candidate


class Ledger:
    """Asks the study for candidates, and tells it their scores.

    Attributes:
        settled: The candidates that have an outcome, by number.
        waiting: The others, in order. A stored study's running trials are taken up again.
        best_score: The highest value told so far.
    """

    def __init__(
        self,
        study: Study,
        storage: BaseStorage | None,
        space: SearchSpace,
        folds: int,
        refit: object,
        race: bool,
        on_trial: Callable[[Study, FrozenTrial], None] | None,
    ) -> None:
        self.study, self.folds, self.refit, self.race = study, folds, refit, race
        self._database, self._space, self._on_trial = storage, space, on_trial
        self.referee = Referee(folds)
        self.settled: dict[int, Candidate] = {}
        self.waiting: list[Candidate] = []
        self.best_score = math.nan
        self._open: dict[int, Trial] = {}
        self.catch_up()
        if storage is not None:
            self._reopen(storage)

    def __len__(self) -> int:
        return len(self.settled) + len(self.waiting)

    @uninterrupted()
    def catch_up(self) -> None:
        """Reads what an earlier fit, or one in another process, has stored."""
        if self._database is None or self.waiting:
            return
        for trial in self.study.get_trials(deepcopy=False):
            if trial.number not in self.settled and has_outcome(trial):
                self._enter(self._stored(trial, self._space.candidate(trial.params)))

    def _order(self, number: int) -> list[int]:
        """Each racer starts on another fold, or the sampler would learn the first fold alone."""
        first = number if self.race else 0
        return [(first + step) % self.folds for step in range(self.folds)]

    def _stored(self, trial: FrozenTrial, params: dict[str, Any]) -> Candidate:
        return Candidate.stored(trial, params, self._order(trial.number))

    def _reopen(self, storage: BaseStorage) -> None:
        study_id = storage.get_study_id_from_name(self.study.study_name)
        for stored in self.study.get_trials(deepcopy=False, states=[TrialState.RUNNING]):
            trial_id = storage.get_trial_id_from_study_id_trial_number(study_id, stored.number)
            with suppress(UpdateFinishedTrialError):
                trial = Trial(self.study, trial_id)
                self.waiting.append(self._stored(stored, self._space.suggest(trial)))
                self._open[trial.number] = trial

    @uninterrupted()
    def ask(self) -> None:
        trial = self.study.ask()
        params = self._space.suggest(trial)
        self.waiting.append(Candidate(trial.number, params, self._order(trial.number)))
        self._open[trial.number] = trial

    @uninterrupted()
    def save(self, candidate: Candidate) -> None:
        """Stores the fits of a waiting candidate."""
        if self._database:
            with suppress(UpdateFinishedTrialError):
                self._open[candidate.number].set_user_attr(FITS_ATTR, candidate.to_json())

    @uninterrupted()
    def settle(self, count: int) -> None:
        """Ends the first waiting candidate, of which the first `count` folds are to count."""
        candidate = self.waiting[0]
        candidate.fits = {fold: candidate.fits[fold] for fold in candidate.order[:count]}
        scores = candidate.scores(self.refit)
        if count < self.folds:
            candidate.stopped_by = self.referee.leader
            value = self.referee.estimate(scores, candidate.order)
        else:
            with np.errstate(invalid="ignore"):
                value = float(scores[np.argsort(candidate.order)].mean())
        try:
            candidate.trial = self._tell(candidate, value)
        except UpdateFinishedTrialError:  # another process has settled it
            trial = next(t for t in self.study.get_trials(False) if t.number == candidate.number)
            candidate = self._stored(trial, candidate.params)
        self._enter(candidate)
        del self.waiting[0], self._open[candidate.number]
        if self._on_trial and candidate.trial:
            self._on_trial(self.study, candidate.trial)

    def _tell(self, candidate: Candidate, value: float) -> FrozenTrial:
        trial = self._open[candidate.number]
        self.save(candidate)
        leader = None if candidate.stopped_by is None else self.settled[candidate.stopped_by].fits
        describe_candidate(trial, candidate.params, candidate.fits, leader)
        # The cost of all folds, since a gain is had only at that price. By the time that they
        # really took, stopped candidates would make bad regions look cheap.
        trial.set_user_attr("cost", self.folds * candidate.seconds("fit_time", "score_time"))
        if candidate.stopped_by is not None:
            trial.set_user_attr("stopped_after", len(candidate.fits))
        outcome: dict[str, Any] = {"values": value}
        if math.isnan(value):
            trial.set_user_attr(ERROR_ATTR, candidate.error())
            outcome = {"state": TrialState.FAIL}
        return self.study.tell(trial, skip_if_finished=True, **outcome)

    def _enter(self, candidate: Candidate) -> None:
        self.settled[candidate.number] = candidate
        self.referee.enter(candidate.number, candidate.scores(self.refit), candidate.order)
        if candidate.trial and candidate.trial.value is not None:
            self.best_score = float(np.fmax(self.best_score, candidate.trial.value))

    def in_order(self) -> list[Candidate]:
        return [self.settled[number] for number in sorted(self.settled)]

    def snapshot(self) -> Study:
        """The settled trials as a study in memory, which holds no connection and no password."""
        study = quiet_study(self.study.sampler, "maximize", name=self.study.study_name)
        study.add_trials(candidate.trial for candidate in self.in_order() if candidate.trial)
        return study
