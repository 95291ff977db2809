"""A store whose study is also in a database, where other processes may work on it too."""

from __future__ import annotations

import copy
import time
from collections.abc import Mapping
from typing import Any

from optuna import Study, Trial
from optuna.storages import BaseStorage, InMemoryStorage
from optuna.trial import FrozenTrial, TrialState

from optuna_de._support.credentials import redact
from optuna_de.search.candidates import Candidate, Fit, Opening, Store, has_outcome
from optuna_de.search.interrupts import uninterrupted
from optuna_de.search.stored.database import Database
from optuna_de.search.stored.locks import LOCK_TIMEOUT
from optuna_de.study.optuna_api import unless_finished

FITS_ATTR = "optuna_de.fits"
_FORMAT = 1


class SharedStore(Store):
    """Works on a copy of the `stored` study in memory, and writes each change through.

    So the sampler draws a candidate in memory, and one write stores all of it. Wherever the
    database turns out to disagree with the copy, the database is right, and is read anew.

    Each process locks the trials that it is scoring. An unfinished trial that nobody has locked
    was left by a process that stopped, and is taken up again.

    Args:
        entry: The name of a lock to free once the study has a fit.
    """

    def __init__(
        self,
        search: Any,
        opening: Opening,
        folds: int,
        database: Database,
        stored: Study,
        entry: str,
    ) -> None:
        super().__init__(search, opening, folds, stored.study_name)
        self._storage, self._locks = database
        self._stored, self._entry = stored, entry
        self._study_id = self._storage.get_study_id_from_name(stored.study_name)
        self._progress_at = time.monotonic()
        self._are_others_stuck = False
        self.catch_up()
        if self.study.get_trials(deepcopy=False):
            opening.sampler.reseed_rng()  # or one of Optuna's would repeat its first candidates

    def take(self) -> bool:
        """Adds a waiting candidate, unless other processes have all that the budget leaves."""
        if len(self) >= (budget := self.opening.budget):
            return False
        with self._locks.holding(f"{self.study.study_name} trials"), uninterrupted():
            trials, own = self._read(), {candidate.number for candidate in self.waiting}
            unfinished = [trial.number for trial in trials if not trial.state.is_finished()]
            trial = next(filter(None, (self._reopen(n) for n in unfinished if n not in own)), None)
            if trial is None and len(unfinished) + sum(map(has_outcome, trials)) >= budget:
                self._lose_patience()
                return False
            self.waiting.append(self._candidate(trial or self._create()))
            return True

    @uninterrupted()
    def save(self) -> None:
        for candidate in self.waiting:
            if candidate.fits:
                trial_id = self._trial_id(candidate.number)
                with unless_finished():
                    self._storage.set_trial_user_attr(trial_id, FITS_ATTR, _to_json(candidate))
                self._locks.free(self._entry)

    @uninterrupted()
    def catch_up(self) -> None:
        own = {candidate.number for candidate in self.waiting}
        for trial in filter(has_outcome, self._read()):
            if trial.number not in self.finished and trial.number not in own:
                self._enter(self._candidate(trial))

    def _enter(self, candidate: Candidate) -> None:
        super()._enter(candidate)
        self._progress_at = time.monotonic()
        self._locks.free(self._lock_of(candidate.number), for_good=True)
        self._locks.free(self._entry)

    def _candidate(self, trial: FrozenTrial) -> Candidate:
        candidate = super()._candidate(trial)
        candidate.fits, leader = stored_fits(trial)
        if trial.state.is_finished():
            candidate.trial = trial
            if leader is not None:  # which may have a higher number, if another process scored it
                candidate.leader = self.finished.get(leader) or self._candidate(
                    self._storage.get_trial(self._trial_id(leader))
                )
        return candidate

    def _tell(self, candidate: Candidate) -> Candidate:
        before = self._memory.get_trial(candidate.number)
        with unless_finished():
            self._memory.set_trial_user_attr(candidate.number, FITS_ATTR, _to_json(candidate))
            super()._tell(candidate)
            self._write(before)
            return candidate
        self._read_anew()  # another process took us for stuck, and has finished it
        return self._candidate(self._memory.get_trial(candidate.number))

    def _create(self) -> FrozenTrial:
        known = dict(self._memory.get_study_system_attrs(0))
        drawn = self._draw()
        for key, attr in _changed(known, self._memory.get_study_system_attrs(0)).items():
            self._storage.set_study_system_attr(self._study_id, key, attr)  # the sampler's state
        stored = self._storage.get_trial(self._storage.create_new_trial(self._study_id, drawn))
        self._locks.try_to_take(self._lock_of(stored.number))
        # Without locks another process can take the number first, and MySQL rounds the time.
        if (stored.number, stored.datetime_start) != (drawn.number, drawn.datetime_start):
            self._read_anew()
        return stored

    def _reopen(self, number: int) -> FrozenTrial | None:
        if not (self._locks.try_to_take(self._lock_of(number)) or self._are_others_stuck):
            return None
        before = self._read()[number]  # it may have ended before the lock was free
        if not before.state.is_finished():
            # One that was enqueued in the database has yet to be drawn.
            self._memory.set_trial_state_values(number, TrialState.RUNNING)
            self.opening.space.suggest(Trial(self.study, number))
            with unless_finished():
                self._write(before)
                return self._memory.get_trial(number)
        self._locks.free(self._lock_of(number), for_good=True)
        return None

    def _lose_patience(self) -> None:
        """If no candidate has finished for long, the others are stuck, and we score theirs."""
        slowest = max((each.seconds("fit_time") for each in self.finished.values()), default=0)
        waited = time.monotonic() - self._progress_at
        self._are_others_stuck |= waited > LOCK_TIMEOUT + 10 * self._folds * slowest

    def _lock_of(self, number: int) -> str:
        return f"{self.study.study_name} trial {number}"

    def _trial_id(self, number: int) -> int:
        return self._storage.get_trial_id_from_study_id_trial_number(self._study_id, number)

    def _write(self, before: FrozenTrial) -> None:
        """Stores what has changed of a trial in memory."""
        after = self._memory.get_trial(before.number)
        _update(self._storage, self._trial_id(before.number), before, after)

    def _read(self) -> list[FrozenTrial]:
        """Brings the copy up to date, and returns its trials."""
        copies, own = self.study.get_trials(deepcopy=False), {c.number for c in self.waiting}
        for trial in self._stored.get_trials(deepcopy=False):
            if trial.number >= len(copies):
                self._memory.create_new_trial(0, trial)
            elif not (copies[trial.number].state.is_finished() or trial.number in own):
                _update(self._memory, trial.number, copies[trial.number], trial)
        for key, attr in self._storage.get_study_system_attrs(self._study_id).items():
            self._memory.set_study_system_attr(0, key, attr)
        return self.study.get_trials(deepcopy=False)

    def _read_anew(self) -> None:
        """Into the same `Study`, which a tracker may be following."""
        name, directions = self.study.study_name, self.study.directions
        InMemoryStorage.__init__(self._memory)
        self._memory.create_new_study(directions, name)
        self.study.sampler = copy.deepcopy(self.study.sampler)  # without what it had cached
        self._read()


def _update(storage: BaseStorage, trial_id: int, old: FrozenTrial, new: FrozenTrial) -> None:
    """Writes the differences. The state comes last, since a finished trial cannot change."""
    for name, kind in new.distributions.items():
        if name not in old.params:
            storage.set_trial_param(trial_id, name, kind.to_internal_repr(new.params[name]), kind)
    for key, attr in _changed(old.system_attrs, new.system_attrs).items():
        storage.set_trial_system_attr(trial_id, key, attr)
    for key, attr in _changed(old.user_attrs, new.user_attrs).items():
        storage.set_trial_user_attr(trial_id, key, attr)
    if new.state != old.state:
        storage.set_trial_state_values(trial_id, new.state, new.values)


def _changed(old: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in new.items() if key not in old or old[key] != value}


def stored_trials(storage: BaseStorage, name: str) -> list[FrozenTrial]:
    return storage.get_all_trials(storage.get_study_id_from_name(name), deepcopy=False)


def stored_fits(trial: FrozenTrial) -> tuple[dict[int, Fit], int | None]:
    """A candidate's `fits`, and the number of its `leader`."""
    if (kept := trial.user_attrs.get(FITS_ATTR)) is None:
        return {}, None
    check_format(kept, _FORMAT)
    return {int(fold): fit for fold, fit in kept["fits"].items()}, kept["stopped_by"]


def check_format(stored: Mapping[str, Any], newest: int) -> None:
    if stored["format"] > newest:
        raise ValueError("A newer optuna-de stored this search: upgrade to resume it.")


def _to_json(candidate: Candidate) -> dict[str, Any]:
    fits = {str(fold): _plain(fit) for fold, fit in candidate.fits.items()}
    leader = candidate.leader and candidate.leader.number
    return {"format": _FORMAT, "fits": fits, "stopped_by": leader}


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _plain(part) for name, part in value.items()}
    if isinstance(value, str):
        return redact(value)
    return None if value is None else float(value)
