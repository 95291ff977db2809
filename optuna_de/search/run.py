"""Runs a search: which fit comes next, and when a candidate or the search ends.

Candidates are finished in order, each by its folds in order, as if there were one worker. Other
workers run ahead, and a fit that proves needless is dropped. So their number changes no result.
"""

from __future__ import annotations

import math
import time
from contextlib import ExitStack
from typing import Any

from tqdm.auto import tqdm

from optuna_de.search.candidates import Candidate, Fit, Store
from optuna_de.search.fits import Call, Folds, Workers
from optuna_de.search.job import Job, Outcome
from optuna_de.search.start import Start
from optuna_de.verdict.stopping import progress

_SAVE_PERIOD = 1.0  # seconds of fitting that a kill may cost, besides the running fits
_FIRST_TRIES = 4
_POLL = 0.1  # seconds
_LONGEST_BAR = 10**6  # a larger budget stands for no limit


def run_search(search: Any, folds: Folds, job: Job) -> Outcome:
    """Searches with the arguments of a `DESearchCV`. It raises only before it has begun."""
    start, store = Start(search, folds.X, job.starts), None
    workers = Workers(search.n_jobs, search.pre_dispatch)
    try:
        with workers.parallel, ExitStack() as stack:
            if search.storage is None:
                store = Store(search, start.opening(job.remembered), len(folds))
            else:
                from optuna_de.search.stored.lookup import open_store  # loads SQLAlchemy

                store, folds = stack.enter_context(open_store(search, job, start, folds, workers))
            _Loop(search, job, store, folds, workers).run()
    except BaseException as error:
        if store is None:
            raise
        return Outcome(store, folds, start.untuned, error)
    return Outcome(store, folds, start.untuned, None)


class _Loop:
    """Takes candidates from the `store` a batch at a time, and scores them in waves of fits."""

    def __init__(self, search: Any, job: Job, store: Store, folds: Folds, workers: Workers) -> None:
        self._search, self._job, self._store = search, job, store
        self._folds, self._workers, self._budget = folds, workers, store.opening.budget
        # A sampler learns the space from a finished trial, and cannot follow a prior before that.
        self._opens_alone = store.opening.is_guided
        # The sampler does best when it sees each score before it chooses again. Only a search
        # that is to be the same for any number of workers asks for more than they can take.
        size = search.batch_size
        self._batch_size: int = min(size, workers.count) if search.cost_aware else size
        self._errors: dict[tuple[Candidate, int], Exception] = {}
        self._saved_at = time.monotonic()
        total = max(self._budget, len(store)) if self._budget < _LONGEST_BAR else None
        self._bar = tqdm(total=total, initial=len(store), unit="trial", disable=search.verbose != 1)

    def run(self) -> None:
        search, store, budget = self._search, self._store, self._budget
        batches = math.ceil(budget / self._batch_size)
        batches += self._opens_alone and min(budget, self._batch_size) > 1
        most = batches if search.storage is None else None
        context = self._job.callbacks.context.subcontext(task_name="search", max_subtasks=most)
        context.call_on_fit_task_begin(estimator=search)
        with self._bar:
            self._show()
            while len(store.finished) < budget and not (self._is_late() or self._has_converged()):
                self._fill_batch()
                if not store.waiting:  # other processes have the rest
                    time.sleep(_POLL)
                is_stopped = bool(store.waiting) and self._score_batch(context)
                store.catch_up()
                self._show()
                if is_stopped:
                    break
        context.call_on_fit_task_end(estimator=search)

    def _show(self) -> None:
        if best := self._store.best:
            self._bar.set_postfix(best=f"{best.value:.4f}", refresh=False)
        self._bar.update(len(self._store.finished) - self._bar.n)

    def _has_converged(self) -> bool:
        """Judged only between full batches, so that a resumed search stops at the same place."""
        store = self._store
        is_due = self._search.stop_on_convergence and len(store) % self._batch_size == 0
        return bool(is_due) and not store.waiting and progress(store.study).converged

    def _seconds_left(self) -> float:
        """Before the refit has to start."""
        best = self._store.best
        refit = best.seconds("fit_time") if best and self._search.refit else 0.0
        return self._job.deadline - refit - time.monotonic()

    def _lacks_a_score(self) -> bool:
        """A search is never too late for its first score, unless its first candidates all fail."""
        return self._store.best is None and len(self._store.finished) < _FIRST_TRIES

    def _is_late(self) -> bool:
        return self._seconds_left() <= 0 and not self._lacks_a_score()

    def _fill_batch(self) -> None:
        """Batches end at multiples of their size, so that a resumed search has the same ones."""
        store = self._store
        halfway = (time.monotonic() + self._job.deadline) / 2  # the rest is for scoring them
        while store.take():
            is_alone = self._opens_alone and len(store) == 1
            if is_alone or len(store) % self._batch_size == 0 or time.monotonic() > halfway:
                break

    def _score_batch(self, context: Any) -> bool:
        """Returns whether a callback has asked to stop."""
        store, folds = self._store, len(self._folds)
        batch = context.subcontext(
            task_name="batch", max_subtasks=len(store.waiting) * folds, sequential_subtasks=False
        ).call_on_fit_task_begin(estimator=self._search)
        tasks = {candidate: place * folds for place, candidate in enumerate(store.waiting)}
        self._finish_decided()
        while store.waiting and not self._is_late():
            wave = {(c, k): self._call(c, k, batch, tasks[c] + k) for c, k in self._next_wave()}
            of_first = sum(candidate is store.waiting[0] for candidate, _ in wave)
            needed = max(self._workers.count, of_first if self._lacks_a_score() else 0)
            self._workers.run(wave, self._receive, self._seconds_left(), needed)
        store.save()
        return bool(batch.call_on_fit_task_end(estimator=self._search))

    def _next_wave(self) -> list[tuple[Candidate, int]]:
        """The fits that nothing can make needless, and for idle workers the likeliest to count."""
        fits = []
        for place, candidate in enumerate(self._store.waiting):
            if self._store.folds_that_count(candidate):
                continue
            can_stop = self._search.race and (place or self._store.race.leader is not None)
            missing = (fold for fold in candidate.order if fold not in candidate.fits)
            for earlier, fold in enumerate(missing):
                if (candidate, fold) in self._errors:
                    break
                fits.append((earlier if can_stop else 0, candidate, fold))
        fits.sort(key=lambda fit: fit[0])  # by the chances to stop that come before each
        count, sure = self._workers.count, sum(chances == 0 for chances, *_ in fits)
        size = max(count, sure) if count > 1 else 1  # a single worker never needs to guess
        return [(candidate, fold) for _, candidate, fold in fits[:size]]

    def _call(self, candidate: Candidate, fold: int, batch: Any, task: int) -> Call:
        call = self._folds.call(candidate.params, fold) | {
            "verbose": self._search.verbose,
            "split_progress": (fold, len(self._folds)),
            "candidate_progress": (candidate.number, self._budget),
        }
        if (options := self._job.callbacks.fit_options) is None:
            return call
        context = batch.subcontext(task_name="candidate-split-evaluation", task_id=task)
        return {**call, **options, "callback_ctx": context}

    def _receive(self, key: tuple[Candidate, int], outcome: Fit | Exception) -> None:
        candidate, fold = key
        if candidate not in self._store.waiting:
            return
        if isinstance(outcome, Exception):
            self._errors[key] = outcome
        else:
            candidate.fits[fold] = outcome
        self._finish_decided()
        if time.monotonic() - self._saved_at > _SAVE_PERIOD:
            self._store.save()
            self._saved_at = time.monotonic()

    def _finish_decided(self) -> None:
        """An error is raised only once its fit is next in order, as with a single worker."""
        store, waiting, on_trial = self._store, self._store.waiting, self._job.on_trial
        while waiting and (count := store.folds_that_count(waiting[0])):
            trial = store.finish(waiting[0], count).trial
            self._show()
            if on_trial and trial:
                on_trial(store.study, trial)
        if waiting:
            fold = next(fold for fold in waiting[0].order if fold not in waiting[0].fits)
            if error := self._errors.get((waiting[0], fold)):
                raise error
