"""Finds the stored study that a search may go on with, or else creates one."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any

import numpy as np
from optuna.samplers import RandomSampler
from optuna.trial import FrozenTrial

from optuna_de._support.guard import MODEL_RTOL, Finding, check_stored
from optuna_de._support.identity import digest
from optuna_de._support.wording import announce, counted
from optuna_de.legacy.searches import undescribed_studies, upgraded_descriptions
from optuna_de.search.candidates import Fit, has_outcome, scores_of
from optuna_de.search.fits import Folds, Workers, lasting_seed
from optuna_de.search.job import Job
from optuna_de.search.space import SearchSpace
from optuna_de.search.start import Source
from optuna_de.search.stored.database import Database, open_database
from optuna_de.search.stored.description import Description, describe, differences, parts_of
from optuna_de.search.stored.sources import KIND_ATTR, choose_sources
from optuna_de.search.stored.store import FITS_ATTR, SharedStore, stored_fits, stored_trials
from optuna_de.search.warm_start import Kind
from optuna_de.study.quiet import quiet_study

_SEARCH_ATTR = "optuna_de.search"  # its description
_SEED_ATTR = "optuna_de.seed"  # for the estimator's unseeded parts


@contextmanager
def open_search(
    search: Any, job: Job, space: SearchSpace, folds: Folds, workers: Workers
) -> Iterator[StoredSearch]:
    with open_database(search.storage) as database:
        yield StoredSearch(database, search, job, space, folds, workers)


class StoredSearch:
    """The newest study of this search whose best scores still hold, or else a new one.

    Attributes:
        folds: With the study's seed.
        store: Makes its `SharedStore`, from the arguments of a `Store`.
    """

    def __init__(
        self,
        database: Database,
        search: Any,
        job: Job,
        space: SearchSpace,
        folds: Folds,
        workers: Workers,
    ) -> None:
        self._storage, self._job, self._space, self._workers = database.storage, job, space, workers
        self._kind = job.kind or Kind.of(search.estimator)
        title = job.title or type(search.estimator).__name__
        parts = dict(job.parts or parts_of(search, space, folds))
        if search.warm_start:  # a cold search must never resume a warm one, which has seen more
            parts["warm_start"] = "as a clone" if job.is_clone else True
        description = describe(parts)
        # Held until the study has a fit, by which others can tell whether their code is ours.
        database.locks.take(entry := digest(description))
        studies = {each.study_name: each.user_attrs for each in self._storage.get_all_studies()}
        name = self._choose(studies, title, parts, description, folds)
        self._study = quiet_study(RandomSampler(), "maximize", self._storage, name)
        attrs: dict[str, Any] = {KIND_ATTR: self._kind.name, _SEARCH_ATTR: description}
        if not any(map(_is_scored, self._study.get_trials(deepcopy=False))):
            attrs = {_SEED_ATTR: lasting_seed(search.random_state), **attrs}
        for key, attr in attrs.items():
            if studies.get(name, {}).get(key) != attr:
                self._study.set_user_attr(key, attr)
        self.folds = replace(folds, seed=self._study.user_attrs.get(_SEED_ATTR))
        self.store = partial(SharedStore, database, self._study, entry)

    def sources(self, can_use: Callable[[Source], bool]) -> list[Source]:
        job = self._job
        return choose_sources(
            self._study, self._storage, self._kind, job.remembered, job.is_clone, can_use
        )

    def _choose(
        self,
        studies: Mapping[str, Mapping[str, Any]],
        title: str,
        parts: Mapping[str, Any],
        description: Description,
        folds: Folds,
    ) -> str:
        """The name of the study to use. A line says whether it is new, and why."""
        load, stem = partial(stored_trials, self._storage), f"{title}-{digest(description)[:20]}"
        stored = {n: attrs[_SEARCH_ATTR] for n, attrs in studies.items() if _SEARCH_ATTR in attrs}
        described = upgraded_descriptions(stored, parts, description["parts"])
        others = [name for name in studies if name not in described]
        likely = undescribed_studies(
            others, load, title, parts, self._space.distributions, len(folds)
        )
        own = [n for n in studies if n.startswith(stem) or described.get(n) == description]
        trials = {name: load(name) for name in likely + own}
        # One without a score passes any check, and must not hide a study that has some.
        scored = [name for name in trials if any(map(_is_scored, trials[name]))]
        for name in reversed(scored):
            finding = self._check(trials[name], replace(folds, seed=studies[name].get(_SEED_ATTR)))
            # Only their scores tell studies without a description apart.
            if finding == "same" or (finding == "noisy" and (name in own or len(likely) == 1)):
                announce(_resuming(name, trials[name], finding))
                return name
            if time.monotonic() > self._job.deadline:
                break
        unscored = [name for name in own if name not in scored]
        rivals = [each for name, each in described.items() if name not in unscored]
        if scored or rivals or any(n.startswith(f"{title}-") and n not in own for n in others):
            announce(_starting_anew(description, rivals, is_edited=bool(scored)))
        names = (f"{stem}-{number}" if number > 1 else stem for number in count(1))
        return unscored[-1] if unscored else next(name for name in names if name not in studies)

    def _check(self, trials: Iterable[FrozenTrial], folds: Folds) -> Finding:
        """Scores the best candidate again, on the folds that a third of the time left allows."""
        best = max(
            filter(_is_scored, trials), key=lambda t: -math.inf if t.value is None else t.value
        )
        stored, _ = stored_fits(best)
        fit_again = partial(self._fit, folds, self._space.decode(best.params))
        if not stored:  # only its mean was kept

            def mean() -> float:
                return float(np.mean(_scores(fit_again(range(len(folds))))))

            return check_stored(best.values, mean, rtol=MODEL_RTOL)
        fresh = [fit_again(stored, (self._job.deadline - time.monotonic()) / 3)]
        stored = {fold: stored[fold] for fold in fresh[0]}
        scores = _scores(stored)
        finding = check_stored(
            scores, lambda: _scores(fresh.pop() if fresh else fit_again(stored)), rtol=MODEL_RTOL
        )
        # Noise does not explain why a search that only failed has a score now.
        return "changed" if finding == "noisy" and np.isnan(scores).all() else finding

    def _fit(
        self, folds: Folds, params: dict[str, Any], which: Iterable[int], seconds: float = math.inf
    ) -> dict[int, Fit]:
        fits: dict[int, Fit] = {}

        def receive(fold: int, outcome: Fit | Exception) -> None:
            if isinstance(outcome, Exception):
                raise outcome
            fits[fold] = outcome

        self._workers.run({fold: folds.call(params, fold) for fold in which}, receive, seconds)
        return fits


def _is_scored(trial: FrozenTrial) -> bool:
    return trial.value is not None or FITS_ATTR in trial.user_attrs


def _scores(fits: Mapping[int, Fit]) -> list[float]:
    """Of every fold and metric. A failed fit has one NaN."""
    named = (
        {("", ""): math.nan} if fit["fit_error"] else scores_of(fit)
        for _, fit in sorted(fits.items())
    )
    return [scores[name] for scores in named for name in sorted(scores)]


def _resuming(name: str, trials: Iterable[FrozenTrial], finding: Finding) -> str:
    how = "whose best candidate has the same scores again"
    if finding == "noisy":
        how = "unchecked, as its scores are noisy: after an edit, name another storage"
    candidates = counted(sum(map(has_outcome, trials)), "candidate")
    return f"Reused {candidates} of the stored search {name}, {how}."


def _starting_anew(description: Description, rivals: list[Description], is_edited: bool) -> str:
    reason = "the stored ones differ in their estimator, space or settings"
    if is_edited:
        reason = "the stored one's best candidate now has other scores: its code or data differs"
    elif rivals:
        nearest = min((differences(description, each) for each in rivals[::-1]), key=len)
        reason = f"the nearest stored one differs in {', '.join(nearest)}"
    return f"Starting a new search, since {reason}. What is stored is kept."
