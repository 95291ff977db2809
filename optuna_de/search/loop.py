"""The search loop: which fit runs next, and when a candidate or the search ends.

Candidates are settled in order, each by its folds in order, as if there were one worker. Other
workers run ahead, and a fit that proves needless is dropped. So their number changes no result.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from tqdm.auto import tqdm

from optuna_de.search.candidate import Candidate
from optuna_de.search.folds import Folds
from optuna_de.search.ledger import Ledger
from optuna_de.search.workers import Workers

_SAVE_PERIOD = 1.0  # seconds of fitting that a kill may cost, besides the running fits
_FIRST_TRIES = 4
_LONGEST_BAR = 10**6  # a larger budget stands for no limit


@dataclass(frozen=True)
class Schedule:
    """How a search spends its `budget` of candidates. `deadline` is by `time.monotonic`."""

    budget: int
    batch_size: int
    is_repeatable: bool
    deadline: float
    leaves_time_to_refit: bool


class Loop:
    """One `fit` of a search."""

    def __init__(self, schedule: Schedule, ledger: Ledger, folds: Folds, workers: Workers) -> None:
        self._schedule, self._ledger, self._folds, self._workers = schedule, ledger, folds, workers
        self._errors: dict[tuple[int, int], Exception] = {}
        self._saved_at = time.monotonic()
        # The sampler does best when it sees each score before it chooses again. Only a search
        # that is to be the same for any number of workers asks for more than they can take.
        size = schedule.batch_size
        self._batch_size = size if schedule.is_repeatable else min(size, workers.count)

    def run(self, search: Any, context: Any, show_progress: bool) -> None:
        """`context` is the root of scikit-learn's callbacks for the estimator `search`."""
        schedule, ledger = self._schedule, self._ledger
        del ledger.waiting[max(schedule.budget - len(ledger.settled), 0) :]
        left = max(schedule.budget - len(ledger.settled), 0)
        batches = None if ledger else math.ceil(left / self._batch_size)
        context = context.subcontext(task_name="search", max_subtasks=batches)
        context.call_on_fit_task_begin(estimator=search)
        total = max(schedule.budget, len(ledger)) if schedule.budget < _LONGEST_BAR else None
        with tqdm(
            total=total, initial=len(ledger.settled), unit="trial", disable=not show_progress
        ) as bar:

            def show() -> None:
                if not math.isnan(ledger.best_score):
                    bar.set_postfix(best=f"{ledger.best_score:.4f}", refresh=False)
                bar.update(len(ledger.settled) - bar.n)

            show()
            while len(ledger.settled) < schedule.budget and not self._is_late():
                self._fill_batch()
                batch = context.subcontext(
                    task_name="batch",
                    max_subtasks=len(ledger.waiting) * ledger.folds,
                    sequential_subtasks=False,
                ).call_on_fit_task_begin(estimator=search)
                self._score_batch(batch, show)
                if batch.call_on_fit_task_end(estimator=search):
                    break
                ledger.catch_up()
        context.call_on_fit_task_end(estimator=search)

    def _fill_batch(self) -> None:
        """Batches end at multiples of their size, so that a resumed search has the same ones."""
        schedule, ledger = self._schedule, self._ledger
        halfway = (time.monotonic() + schedule.deadline) / 2  # the rest is for scoring them
        while len(ledger) < schedule.budget:
            is_full = len(ledger) % self._batch_size == 0 or time.monotonic() > halfway
            if ledger.waiting and is_full:
                break
            ledger.ask()

    def _score_batch(self, context: Any, show: Callable[[], None]) -> None:
        ledger, workers = self._ledger, self._workers
        places = {candidate.number: place for place, candidate in enumerate(ledger.waiting)}
        while True:
            while ledger.waiting and (count := self._folds_that_count(ledger.waiting[0])):
                ledger.settle(count)
                show()
            if not ledger.waiting:
                return
            self._raise_needed_error(ledger.waiting[0])
            while workers.has_room() and not self._is_late() and (chosen := self._next_fit()):
                candidate, fold = chosen
                place = places[candidate.number] * ledger.folds + fold
                call = self._folds.call(candidate, fold, self._schedule.budget, context, place)
                workers.start((candidate.number, fold), call)
            if not workers.running:
                break
            self._receive(*workers.next_outcome())
        for candidate in ledger.waiting:  # the time is up
            ledger.save(candidate)

    def _receive(self, key: tuple[int, int], outcome: Any) -> None:
        number, fold = key
        candidate = next((c for c in self._ledger.waiting if c.number == number), None)
        if candidate is None:
            return
        if isinstance(outcome, Exception):
            self._errors[key] = outcome
            return
        candidate.fits[fold] = outcome
        if time.monotonic() - self._saved_at > _SAVE_PERIOD:
            for waiting in self._ledger.waiting:
                if waiting.fits:
                    self._ledger.save(waiting)
            self._saved_at = time.monotonic()

    def _raise_needed_error(self, first: Candidate) -> None:
        """An error counts once its fit does, since one worker might never have run that."""
        fold = next(fold for fold in first.order if fold not in first.fits)
        if error := self._errors.get((first.number, fold)):
            raise error

    def _folds_that_count(self, candidate: Candidate) -> int | None:
        """How many folds settle it against the present leader; `None` if it needs more."""
        ledger = self._ledger
        scores = candidate.scores(ledger.refit)
        count = ledger.referee.stop_after(scores, candidate.order) if ledger.race else None
        return count or (ledger.folds if len(scores) == ledger.folds else None)

    def _next_fit(self) -> tuple[Candidate, int] | None:
        """The fit that is likeliest to count: the one with the fewest open verdicts before it."""
        ledger, options = self._ledger, []
        for place, candidate in enumerate(ledger.waiting):
            if self._folds_that_count(candidate):
                continue
            missing = (fold for fold in candidate.order if fold not in candidate.fits)
            for verdicts, fold in enumerate(missing):
                if (key := (candidate.number, fold)) in self._errors:
                    break
                if key not in self._workers.running:
                    can_stop = ledger.race and (place or ledger.referee.leader is not None)
                    if not (can_stop and verdicts):
                        return candidate, fold
                    options.append((verdicts, place, fold))
                    break
        if not options:
            return None
        _, place, fold = min(options)
        return ledger.waiting[place], fold

    def _is_late(self) -> bool:
        """A search is never too late for its first score, unless its first candidates all fail."""
        schedule, ledger = self._schedule, self._ledger
        if math.isnan(ledger.best_score) and len(ledger.settled) < _FIRST_TRIES:
            return False
        leader = ledger.referee.leader
        has_refit = schedule.leaves_time_to_refit and leader is not None
        refit = ledger.settled[leader or 0].seconds("fit_time") if has_refit else 0.0
        return time.monotonic() + refit >= schedule.deadline
