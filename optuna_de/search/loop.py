"""The search loop: which fit runs next, and when a candidate or the search ends.

Candidates are finished in order, each by its folds in order, as if there were one worker. Other
workers run ahead, and a fit that proves needless is dropped. So their number changes no result.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any

from tqdm.auto import tqdm

from optuna_de.search.candidate import Candidate
from optuna_de.search.folds import Folds
from optuna_de.search.start import knowledge_in
from optuna_de.search.state import SearchState
from optuna_de.search.workers import Workers
from optuna_de.verdict.stopping import progress

_SAVE_PERIOD = 1.0  # seconds of fitting that a kill may cost, besides the running fits
_FIRST_TRIES = 4
_LONGEST_BAR = 10**6  # a larger budget stands for no limit


class Loop:
    """One `fit` of a `DESearchCV`, with a `budget` of candidates and a monotonic `deadline`."""

    def __init__(
        self,
        search: Any,
        budget: int,
        deadline: float,
        state: SearchState,
        folds: Folds,
        workers: Workers,
    ) -> None:
        self._search, self._budget, self._deadline = search, budget, deadline
        self._state, self._folds, self._workers = state, folds, workers
        self._errors: dict[tuple[int, int], Exception] = {}
        self._saved_at = time.monotonic()
        # The sampler does best when it sees each score before it chooses again. Only a search
        # that is to be the same for any number of workers asks for more than they can take.
        size = search.batch_size
        self._batch_size = min(size, workers.count) if search.cost_aware else size
        # A sampler learns the space from a finished trial, and cannot follow a prior before that.
        self._opens_alone = bool(knowledge_in(state.study.sampler))

    def run(self, context: Any) -> None:
        """`context` is the root of scikit-learn's callbacks."""
        search, budget, state = self._search, self._budget, self._state
        batches = math.ceil(budget / self._batch_size)
        batches += self._opens_alone and min(budget, self._batch_size) > 1
        most = None if state.is_stored else batches
        context = context.subcontext(task_name="search", max_subtasks=most)
        context.call_on_fit_task_begin(estimator=search)
        total = max(budget, len(state)) if budget < _LONGEST_BAR else None
        is_quiet = search.verbose != 1
        with tqdm(total=total, initial=len(state.finished), unit="trial", disable=is_quiet) as bar:

            def show() -> None:
                if not math.isnan(state.best_score):
                    bar.set_postfix(best=f"{state.best_score:.4f}", refresh=False)
                bar.update(len(state.finished) - bar.n)

            show()
            while len(state.finished) < budget and not self._is_late():
                if self._has_converged():
                    break
                self._fill_batch()
                if not state.waiting:
                    state.wait_for_others()
                    show()
                    continue
                batch = context.subcontext(
                    task_name="batch",
                    max_subtasks=len(state.waiting) * state.folds,
                    sequential_subtasks=False,
                ).call_on_fit_task_begin(estimator=search)
                self._score_batch(batch, show)
                state.catch_up()
                show()
                if batch.call_on_fit_task_end(estimator=search):
                    break
        context.call_on_fit_task_end(estimator=search)

    def _has_converged(self) -> bool:
        """Judged only between whole batches, so that a resumed search stops at the same place."""
        state = self._state
        is_due = self._search.stop_on_convergence and len(state) % self._batch_size == 0
        return bool(is_due) and not state.waiting and progress(state.study).converged

    def _fill_batch(self) -> None:
        """Batches end at multiples of their size, so that a resumed search has the same ones."""
        state = self._state
        halfway = (time.monotonic() + self._deadline) / 2  # the rest is for scoring them
        while len(state) < self._budget:
            is_full = len(state) % self._batch_size == 0 or time.monotonic() > halfway
            is_full |= self._opens_alone and len(state) == 1
            if (state.waiting and is_full) or not state.take(self._budget):
                break

    def _score_batch(self, context: Any, show: Callable[[], None]) -> None:
        state, workers = self._state, self._workers
        places = {candidate.number: place for place, candidate in enumerate(state.waiting)}
        while True:
            while state.waiting and (count := self._folds_that_count(state.waiting[0])):
                state.finish(count)
                show()
            if not state.waiting:
                return
            self._raise_needed_error(state.waiting[0])
            while workers.has_room() and not self._is_late() and (chosen := self._next_fit()):
                candidate, fold = chosen
                place = places[candidate.number] * state.folds + fold
                call = self._folds.call(candidate, fold, self._budget, context, place)
                workers.start((candidate.number, fold), call)
            if not workers.running:
                break
            self._receive(*workers.next_outcome())
        for candidate in state.waiting:  # the time is up
            state.save(candidate)

    def _receive(self, key: tuple[int, int], outcome: Any) -> None:
        number, fold = key
        candidate = next((c for c in self._state.waiting if c.number == number), None)
        if candidate is None:
            return
        if isinstance(outcome, Exception):
            self._errors[key] = outcome
            return
        candidate.fits[fold] = outcome
        if time.monotonic() - self._saved_at > _SAVE_PERIOD:
            for waiting in self._state.waiting:
                if waiting.fits:
                    self._state.save(waiting)
            self._saved_at = time.monotonic()

    def _raise_needed_error(self, first: Candidate) -> None:
        """Raises once its fit is next in order, since a single worker might have skipped it."""
        fold = next(fold for fold in first.order if fold not in first.fits)
        if error := self._errors.get((first.number, fold)):
            raise error

    def _folds_that_count(self, candidate: Candidate) -> int | None:
        """How many folds finish it against the present leader; `None` if it needs more."""
        state = self._state
        scores = candidate.scores(state.refit)
        count = state.race.stop_after(scores, candidate.order) if state.is_racing else None
        return count or (state.folds if len(scores) == state.folds else None)

    def _next_fit(self) -> tuple[Candidate, int] | None:
        """The fit that is likeliest to count: the fewest chances to stop come before it."""
        state, options = self._state, []
        for place, candidate in enumerate(state.waiting):
            if self._folds_that_count(candidate):
                continue
            missing = (fold for fold in candidate.order if fold not in candidate.fits)
            for chances, fold in enumerate(missing):
                if (key := (candidate.number, fold)) in self._errors:
                    break
                if key not in self._workers.running:
                    can_stop = state.is_racing and (place or state.race.leader is not None)
                    if not (can_stop and chances):
                        return candidate, fold
                    options.append((chances, place, fold))
                    break
        if not options:
            return None
        _, place, fold = min(options)
        return state.waiting[place], fold

    def _is_late(self) -> bool:
        """A search is never too late for its first score, unless its first candidates all fail."""
        state = self._state
        if math.isnan(state.best_score) and len(state.finished) < _FIRST_TRIES:
            return False
        leader = state.race.leader
        has_refit = self._search.refit and leader is not None
        refit = state.finished[leader or 0].seconds("fit_time") if has_refit else 0.0
        return time.monotonic() + refit >= self._deadline
