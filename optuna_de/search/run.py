"""Runs a search: which fit comes next, and when a candidate or the search ends.

Candidates are finished in order, each by its folds in order, as if there were one worker. Other
workers run ahead, and a fit that proves needless is dropped. So their number changes no result.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from contextlib import ExitStack
from itertools import islice
from typing import Any

import numpy as np
from optuna.samplers import BaseSampler
from sklearn.utils import check_random_state
from tqdm.auto import tqdm

from optuna_de.pruners.racing import Race, estimated_scores
from optuna_de.samplers.sampler import seeded_copy
from optuna_de.samplers.variants import sampler_for_budget
from optuna_de.search.candidates import Candidate, Fit, Store
from optuna_de.search.fits import Call, Folds, Workers, open_workers
from optuna_de.search.job import Job, Outcome
from optuna_de.search.space import SearchSpace
from optuna_de.search.start import Start, takes_priors
from optuna_de.verdict.stopping import progress

_SAVE_PERIOD = 1.0  # seconds of fitting that a kill may cost, besides the running fits
_FIRST_TRIES = 4
_POLL = 0.1  # seconds
_LONGEST_BAR = 10**6  # a larger budget stands for no limit


def run_search(search: Any, folds: Folds, job: Job) -> Outcome:
    """Searches with the arguments of a `DESearchCV`. It raises only before it has begun."""
    space = SearchSpace(search.param_distributions)
    budget = int(min(search.n_trials, space.size()))
    start = Start(space, folds.estimator, folds.X, _sampler(search, budget), search.prior)
    store = None
    try:
        with ExitStack() as stack:
            workers = stack.enter_context(open_workers(search.n_jobs, search.pre_dispatch))
            make_store: Callable[..., Store] = Store
            if search.storage is None:
                sources = list(filter(start.can_use, job.remembered))
            else:
                from optuna_de.search.stored.lookup import open_search  # loads SQLAlchemy

                stored = stack.enter_context(open_search(search, job, space, folds, workers))
                folds, make_store = stored.folds, stored.store
                sources = stored.sources(start.can_use) if search.warm_start else []

            # A sampler that the user has set up keeps its own start, unless time is short, or
            # earlier searches would keep it from the models that they lack.
            is_short = search.race or search.cost_aware
            lacks_models = bool(job.starts) and bool(sources)
            defaults = [space.nearest_to(each, folds.X) for each in job.starts] or [start.untuned]
            if isinstance(search.algorithm, BaseSampler) and not (is_short or lacks_models):
                defaults = []
            sampler, first, is_guided = start.opening(sources[::-1], defaults, as_prior=is_short)
            store = make_store(sampler, first, space, len(folds), search.race)
            _Loop(search, job, budget, store, folds, workers, opens_alone=is_guided).run()
    except BaseException as error:
        if store is None:
            raise
        return Outcome(store, folds, start, sources, error)
    return Outcome(store, folds, start, sources, None)


def _sampler(search: Any, budget: int) -> BaseSampler:
    given = search.random_state
    seed = given if isinstance(given, int) else int(check_random_state(given).randint(2**31 - 1))
    sampler = search.algorithm
    if not isinstance(sampler, BaseSampler):
        sampler = sampler_for_budget(sampler, seed, budget)
    if search.warm_start and not takes_priors(sampler):
        raise ValueError(
            'warm_start=True needs one of our samplers with preset="tuning": leave out '
            "algorithm, or give it as a name."
        )
    return seeded_copy(sampler, seed, search.cost_aware)


class _Loop:
    """Takes candidates from the `store` a batch at a time, and scores them in waves of fits.

    Args:
        opens_alone: Makes the first candidate a batch of its own. A sampler learns the space from
            a finished trial, and cannot follow a prior before that.
    """

    def __init__(
        self,
        search: Any,
        job: Job,
        budget: int,
        store: Store,
        folds: Folds,
        workers: Workers,
        opens_alone: bool,
    ) -> None:
        self._search, self._job, self._budget = search, job, budget
        self._store, self._folds, self._workers = store, folds, workers
        self._opens_alone = opens_alone
        # The sampler does best when it sees each score before it chooses again. Only a search
        # that is to be the same for any number of workers asks for more than they can take.
        size = search.batch_size
        self._batch_size: int = min(size, workers.count) if search.cost_aware else size
        self._race, self._entered = Race(), 0
        self._best: Candidate | None = None
        self._errors: dict[tuple[int, int], Exception] = {}
        self._saved_at = time.monotonic()
        total = max(budget, len(store)) if budget < _LONGEST_BAR else None
        self._bar = tqdm(total=total, initial=len(store), unit="trial", disable=search.verbose != 1)

    def run(self) -> None:
        search, store, budget = self._search, self._store, self._budget
        batches = math.ceil(budget / self._batch_size)
        batches += self._opens_alone and min(budget, self._batch_size) > 1
        most = batches if search.storage is None else None
        context = self._job.context.subcontext(task_name="search", max_subtasks=most)
        context.call_on_fit_task_begin(estimator=search)
        with self._bar:
            self._enter_finished()
            while len(store.finished) < budget and not (self._is_late() or self._has_converged()):
                self._fill_batch()
                if not store.waiting:  # other processes have the rest
                    time.sleep(_POLL)
                is_stopped = bool(store.waiting) and self._score_batch(context)
                store.catch_up()
                self._enter_finished()
                if is_stopped:
                    break
        context.call_on_fit_task_end(estimator=search)

    def _has_converged(self) -> bool:
        """Judged only between full batches, so that a resumed search stops at the same place."""
        store = self._store
        is_due = self._search.stop_on_convergence and len(store) % self._batch_size == 0
        return bool(is_due) and not store.waiting and progress(store.study).converged

    def _seconds_left(self) -> float:
        """Before the refit has to start."""
        refit = self._best.seconds("fit_time") if self._best and self._search.refit else 0.0
        return self._job.deadline - refit - time.monotonic()

    def _lacks_a_score(self) -> bool:
        """A search is never too late for its first score, unless its first candidates all fail."""
        return self._best is None and len(self._store.finished) < _FIRST_TRIES

    def _is_late(self) -> bool:
        return self._seconds_left() <= 0 and not self._lacks_a_score()

    def _fill_batch(self) -> None:
        """Batches end at multiples of their size, so that a resumed search has the same ones."""
        store = self._store
        halfway = (time.monotonic() + self._job.deadline) / 2  # the rest is for scoring them
        while store.take(self._budget):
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
            if self._folds_that_count(candidate):
                continue
            can_stop = self._search.race and (place or self._race.leader is not None)
            missing = (fold for fold in candidate.order if fold not in candidate.fits)
            for earlier, fold in enumerate(missing):
                if (candidate.number, fold) in self._errors:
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
        if (options := self._job.callback_options) is None:
            return call
        context = batch.subcontext(task_name="candidate-split-evaluation", task_id=task)
        return {**call, **options, "callback_ctx": context}

    def _receive(self, key: tuple[Candidate, int], outcome: Fit | Exception) -> None:
        candidate, fold = key
        if candidate not in self._store.waiting:
            return
        if isinstance(outcome, Exception):
            self._errors[candidate.number, fold] = outcome
        else:
            candidate.fits[fold] = outcome
        self._finish_decided()
        if time.monotonic() - self._saved_at > _SAVE_PERIOD:
            self._store.save()
            self._saved_at = time.monotonic()

    def _folds_that_count(self, candidate: Candidate) -> int | None:
        """How many folds finish it against the present leader; `None` if it needs more."""
        scores = candidate.scores(self._search.refit)
        if self._search.race and (stops := self._race.is_hopeless(scores)).any():
            return int(stops.argmax()) + 1
        return len(scores) if len(scores) == len(self._folds) else None

    def _finish_decided(self) -> None:
        """An error is raised only once its fit is next in order, as with a single worker."""
        waiting = self._store.waiting
        while waiting and (count := self._folds_that_count(waiting[0])):
            self._finish(waiting[0], count)
        if waiting:
            fold = next(fold for fold in waiting[0].order if fold not in waiting[0].fits)
            if error := self._errors.get((waiting[0].number, fold)):
                raise error

    def _finish(self, candidate: Candidate, count: int) -> None:
        store, on_trial = self._store, self._job.on_trial
        candidate.fits = {fold: candidate.fits[fold] for fold in candidate.order[:count]}
        scores = candidate.scores(self._search.refit)
        if count < len(self._folds):
            candidate.stopped_by = self._race.leader
            by_fold = estimated_scores(scores, self._race.best)
        else:
            by_fold = np.array([scores[fold] for fold in sorted(scores)])
        with np.errstate(invalid="ignore"):
            value = float(by_fold.mean())
        store.finish(candidate, value)
        self._enter_finished()
        if on_trial and (trial := store.finished[candidate.number].trial):
            on_trial(store.study, trial)

    def _enter_finished(self) -> None:
        """Notes the candidates that have finished since the last call, here or elsewhere."""
        finished = self._store.finished
        for candidate in islice(finished.values(), self._entered, None):
            scores = candidate.scores(self._search.refit) if self._search.race else {}
            if len(scores) == len(self._folds) and all(map(math.isfinite, scores.values())):
                self._race = self._race.after(candidate.number, scores)
            is_first = self._best is None and not math.isnan(candidate.value)
            if is_first or (self._best and candidate.value > self._best.value):
                self._best = candidate
                self._bar.set_postfix(best=f"{candidate.value:.4f}", refresh=False)
        self._entered = len(finished)
        self._bar.update(len(finished) - self._bar.n)
