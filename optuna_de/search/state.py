"""A search's candidates, kept in step with its study."""

from __future__ import annotations

import copy
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from optuna import Study, Trial
from optuna.storages import BaseStorage
from optuna.trial import FrozenTrial, TrialState

from optuna_de.samplers.sampler import EvolutionSampler
from optuna_de.search.candidate import ERROR_ATTR, FITS_ATTR, Candidate, has_outcome
from optuna_de.search.interrupts import uninterrupted
from optuna_de.search.locks import LOCK_TIMEOUT
from optuna_de.search.racing import Race
from optuna_de.search.space import SearchSpace
from optuna_de.search.storage import Store
from optuna_de.study.optuna_api import unless_finished
from optuna_de.study.quiet import quiet_study

_POLL = 0.1  # seconds


class SearchState:
    """Asks the study for candidates, and tells it their scores.

    Processes that share a study each lock the trials that they are scoring. A running trial that
    nobody has locked was left by a process that stopped, and is taken up again.

    Attributes:
        finished: The candidates that have an outcome, by number.
        waiting: The others that this process is scoring, in order.
        best_score: The highest value told so far.
    """

    def __init__(
        self,
        study: Study,
        store: Store,
        space: SearchSpace,
        folds: int,
        refit: object,
        is_racing: bool,
        on_trial: Callable[[Study, FrozenTrial], None] | None,
        on_first_fit: Callable[[], None],
    ) -> None:
        self.study, self.folds, self.refit, self.is_racing = study, folds, refit, is_racing
        self._database, self._locks = store
        self._space, self._on_trial, self._on_first_fit = space, on_trial, on_first_fit
        self.race = Race(folds)
        self.finished: dict[int, Candidate] = {}
        self.waiting: list[Candidate] = []
        self.best_score = math.nan
        self._open: dict[int, Trial] = {}
        self._finished_at, self._are_others_stuck = time.monotonic(), False
        self.catch_up()

    def __len__(self) -> int:
        return len(self.finished) + len(self.waiting)

    @uninterrupted()
    def catch_up(self) -> None:
        """Reads what an earlier fit, or one in another process, has stored."""
        if self._database is None:
            return
        for trial in self.study.get_trials(deepcopy=False):
            if has_outcome(trial) and trial.number not in self.finished:
                self._enter(self._stored(trial, self._space.decode(trial.params)))

    @property
    def is_stored(self) -> bool:
        return self._database is not None

    def _lock_of(self, number: int) -> str:
        return f"{self.study.study_name} trial {number}"

    def _order(self, number: int) -> list[int]:
        """In a race each candidate starts on another fold, or the sampler would fit the first."""
        first = number if self.is_racing else 0
        return [(first + step) % self.folds for step in range(self.folds)]

    def _stored(self, trial: FrozenTrial, params: dict[str, Any]) -> Candidate:
        return Candidate.stored(trial, params, self._order(trial.number))

    def take(self, budget: int) -> bool:
        """Adds a waiting candidate, unless other processes have all that the `budget` leaves."""
        with self._locks.holding(f"{self.study.study_name} trials"), uninterrupted():
            if self._database is not None:
                trials = self.study.get_trials(deepcopy=False)
                running = [trial.number for trial in trials if trial.state == TrialState.RUNNING]
                if any(self._reopen(self._database, n) for n in running if n not in self._open):
                    return True
                if len(running) + sum(map(has_outcome, trials)) >= budget:
                    return False
            trial = self.study.ask()
            self._locks.try_to_take(self._lock_of(trial.number))
            params = self._space.suggest(trial)
            self.waiting.append(Candidate(trial.number, params, self._order(trial.number)))
            self._open[trial.number] = trial
            return True

    def wait_for_others(self) -> None:
        """If none has finished a candidate for long, they are stuck, and we score theirs too."""
        time.sleep(_POLL)
        slowest = max((c.seconds("fit_time") for c in self.finished.values() if c.fits), default=0)
        waited = time.monotonic() - self._finished_at
        self._are_others_stuck |= waited > LOCK_TIMEOUT + 10 * self.folds * slowest
        self.catch_up()

    def _reopen(self, storage: BaseStorage, number: int) -> bool:
        if not (self._locks.try_to_take(self._lock_of(number)) or self._are_others_stuck):
            return False
        study_id = storage.get_study_id_from_name(self.study.study_name)
        trial_id = storage.get_trial_id_from_study_id_trial_number(study_id, number)
        stored = storage.get_trial(trial_id)  # it may have ended since it was read
        with unless_finished():
            if stored.state == TrialState.RUNNING:
                is_ours = isinstance(self.study.sampler, EvolutionSampler)
                if is_ours and not self._space.is_complete(stored.params):
                    self._finish_drawing(storage, trial_id, stored)
                trial = Trial(self.study, trial_id)
                self.waiting.append(self._stored(stored, self._space.suggest(trial)))
                self._open[number] = trial
                return True
        self._locks.free(self._lock_of(number), for_good=True)
        return False

    def _finish_drawing(self, storage: BaseStorage, trial_id: int, stored: FrozenTrial) -> None:
        """Completes a trial whose process was killed while it stored the parameters.

        The sampler would take those that the trial has for fixed ones, and choose other values for
        the rest. So the trial is drawn anew, in memory.
        """
        replica = quiet_study(
            copy.deepcopy(self.study.sampler), "maximize", name=self.study.study_name
        )
        replica.add_trials(t for t in self.study.get_trials(False) if t.number < stored.number)
        if fixed := stored.system_attrs.get("fixed_params"):
            replica.enqueue_trial(fixed)
        self._space.suggest(replica.ask())
        drawn = replica.get_trials(deepcopy=False)[-1]
        if stored.params.items() <= drawn.params.items():
            for key, value in drawn.system_attrs.items():
                storage.set_trial_system_attr(trial_id, key, value)
            for name, distribution in drawn.distributions.items():
                if name not in stored.params:
                    number = distribution.to_internal_repr(drawn.params[name])
                    storage.set_trial_param(trial_id, name, number, distribution)

    @uninterrupted()
    def save(self, candidate: Candidate) -> None:
        """Stores the fits of a waiting candidate."""
        if self._database:
            with unless_finished():
                self._open[candidate.number].set_user_attr(FITS_ATTR, candidate.to_json())
            self._on_first_fit()

    @uninterrupted()
    def finish(self, count: int) -> None:
        """Ends the first waiting candidate, of which the first `count` folds are to count."""
        candidate = self.waiting[0]
        candidate.fits = {fold: candidate.fits[fold] for fold in candidate.order[:count]}
        scores = candidate.scores(self.refit)
        if count < self.folds:
            candidate.stopped_by = self.race.leader
            value = self.race.estimate(scores, candidate.order)
        else:
            with np.errstate(invalid="ignore"):
                value = float(scores[np.argsort(candidate.order)].mean())
        with unless_finished():
            candidate.trial = self._tell(candidate, value)
        if candidate.trial is None:  # another process has finished it
            trial = next(t for t in self.study.get_trials(False) if t.number == candidate.number)
            candidate = self._stored(trial, candidate.params)
        self._enter(candidate)
        if self._on_trial and candidate.trial:
            self._on_trial(self.study, candidate.trial)

    def _tell(self, candidate: Candidate, value: float) -> FrozenTrial:
        trial = self._open[candidate.number]
        self.save(candidate)
        leader = None if candidate.stopped_by is None else self.finished[candidate.stopped_by]
        for name, attr in candidate.description(leader).items():
            trial.set_user_attr(name, attr)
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
        self._on_first_fit()
        if self._open.pop(candidate.number, None):
            self.waiting[:] = [each for each in self.waiting if each.number != candidate.number]
            self._locks.free(self._lock_of(candidate.number), for_good=True)
        self.finished[candidate.number], self._finished_at = candidate, time.monotonic()
        self.race.enter(candidate.number, candidate.scores(self.refit), candidate.order)
        self.best_score = float(np.fmax(self.best_score, candidate.value))

    def in_order(self) -> list[Candidate]:
        return [self.finished[number] for number in sorted(self.finished)]

    def snapshot(self) -> Study:
        """The finished trials as a study in memory, which holds no connection and no password."""
        study = quiet_study(self.study.sampler, "maximize", name=self.study.study_name)
        study.add_trials(candidate.trial for candidate in self.in_order() if candidate.trial)
        return study
