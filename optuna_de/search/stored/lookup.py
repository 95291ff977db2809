"""Finds the stored study that a search may go on with, or else creates one."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import count
from numbers import Integral
from typing import Any

import numpy as np
from optuna.samplers import RandomSampler
from optuna.storages import BaseStorage
from optuna.trial import FrozenTrial
from sklearn.base import clone

from optuna_de._support.guard import MODEL_RTOL, Finding, check_stored
from optuna_de._support.identity import digest
from optuna_de._support.wording import announce, counted
from optuna_de.legacy.searches import stored_digests, undescribed_studies
from optuna_de.samplers.variants import sampler_name
from optuna_de.search.candidates import Fit, has_outcome, scores_of
from optuna_de.search.fits import Folds, Workers, lasting_seed
from optuna_de.search.job import Job
from optuna_de.search.space import SearchSpace
from optuna_de.search.start import Start
from optuna_de.search.stored.database import open_database
from optuna_de.search.stored.sources import KIND_ATTR, choose_sources
from optuna_de.search.stored.store import FITS_ATTR, SharedStore, stored_fits, stored_trials
from optuna_de.search.warm_start import Kind
from optuna_de.study.quiet import quiet_study

_SEARCH_ATTR = "optuna_de.search"  # the digests of all that it depends on, under the user's names
_SEED_ATTR = "optuna_de.seed"  # for the estimator's unseeded parts
_FORMAT = 2


@contextmanager
def open_store(
    search: Any, job: Job, start: Start, folds: Folds, workers: Workers
) -> Iterator[tuple[SharedStore, Folds]]:
    """The store of this search in its `storage`, and the `folds` with the stored seed."""
    lookup = _Lookup(search, job, start.space, folds, workers)
    kind = job.kind or Kind.of(search.estimator)
    with open_database(search.storage) as database:
        storage = database.storage
        # Held until the study has a fit, by which others can tell whether their code is ours.
        database.locks.take(entry := digest(lookup.description))
        study = quiet_study(RandomSampler(), "maximize", storage, lookup.study_name(storage))
        attrs: dict[str, Any] = {KIND_ATTR: kind.name, _SEARCH_ATTR: lookup.description}
        if not any(map(_is_scored, study.get_trials(deepcopy=False))):
            attrs = {_SEED_ATTR: lasting_seed(search.random_state), **attrs}
        for key, attr in attrs.items():
            if study.user_attrs.get(key) != attr:
                study.set_user_attr(key, attr)
        is_warm = search.warm_start
        sources = choose_sources(study, storage, job, kind, start.can_use) if is_warm else []
        store = SharedStore(search, start.opening(sources), len(folds), database, study, entry)
        yield store, replace(folds, seed=study.user_attrs.get(_SEED_ATTR))


def _parts(search: Any, space: SearchSpace, folds: Folds) -> dict[str, Any]:
    """What is searched, and by which search. How far it goes, and how fast, may change."""
    scoring, refit, seed = search.scoring, search.refit, search.random_state
    # A digest takes no notice of the order of a dict or a set.
    first_metric = next(iter(scoring), None) if isinstance(scoring, dict | set) else None
    return {
        "estimator": clone(search.estimator),
        "X": folds.X,
        "y": folds.y,
        "cv": folds.splits,
        "scoring": scoring,
        "fit's parameters": [folds.routed.estimator.fit, folds.routed.scorer.score],
        "return_train_score": search.return_train_score,
        # A scorer that fails gives `error_score`, which cannot be told from a real score.
        "error_score": math.nan if search.error_score == "raise" else float(search.error_score),
        "param_distributions": space.signature(),
        "the guiding metric": refit if isinstance(refit, str) else first_metric,
        "algorithm": sampler_name(search.algorithm),
        "random_state": seed if isinstance(seed, Integral) else None,
        "race": bool(search.race),
    }


class _Lookup:
    """Knows a search's studies by their `description`, and by scoring their best again."""

    def __init__(
        self, search: Any, job: Job, space: SearchSpace, folds: Folds, workers: Workers
    ) -> None:
        self._deadline, self._space, self._folds, self._workers = (
            job.deadline,
            space,
            folds,
            workers,
        )
        self._title = job.title or type(search.estimator).__name__
        self._parts = dict(job.parts or _parts(search, space, folds))
        if search.warm_start:  # a cold search must never resume a warm one, which has seen more
            self._parts["warm_start"] = "as a clone" if job.is_clone else True
        self._digests = {name: digest(part) for name, part in self._parts.items()}
        self.description = {"format": _FORMAT, "parts": self._digests}

    def study_name(self, storage: BaseStorage) -> str:
        """Of the newest study whose best scores still hold, or of a new one. A line says which."""
        load, title = partial(stored_trials, storage), self._title
        studies = {each.study_name: each.user_attrs for each in storage.get_all_studies()}
        stored = {n: attrs[_SEARCH_ATTR] for n, attrs in studies.items() if _SEARCH_ATTR in attrs}
        described = stored_digests(stored, self._parts, self._digests)
        others = [name for name in studies if name not in described]
        likely = undescribed_studies(
            others, load, title, self._parts, self._space.distributions, len(self._folds)
        )
        stem = f"{title}-{digest(self.description)[:20]}"
        own = [n for n in studies if n.startswith(stem) or described.get(n) == self._digests]
        trials = {name: load(name) for name in likely + own}
        # One without a score passes any check, and must not hide a study that has some.
        scored = [name for name in trials if any(map(_is_scored, trials[name]))]
        for name in reversed(scored):
            finding = self._check(trials[name], studies[name].get(_SEED_ATTR))
            # Only their scores tell studies without a description apart.
            if finding == "same" or (finding == "noisy" and (name in own or len(likely) == 1)):
                announce(_resuming(name, trials[name], finding))
                return name
            if time.monotonic() > self._deadline:
                break
        unscored = [name for name in own if name not in scored]
        rivals = [each for name, each in described.items() if name not in unscored]
        if scored or rivals or any(n.startswith(f"{title}-") and n not in own for n in others):
            announce(_starting_anew(self._digests, rivals, is_edited=bool(scored)))
        names = (f"{stem}-{number}" if number > 1 else stem for number in count(1))
        return unscored[-1] if unscored else next(name for name in names if name not in studies)

    def _check(self, trials: Iterable[FrozenTrial], seed: int | None) -> Finding:
        """Scores the best candidate again, on the folds that a third of the time left allows."""
        best = max(
            filter(_is_scored, trials), key=lambda t: -math.inf if t.value is None else t.value
        )
        stored, _ = stored_fits(best)
        fit_again = partial(
            self._fit, replace(self._folds, seed=seed), self._space.decode(best.params)
        )
        if not stored:  # only its mean was kept

            def mean() -> float:
                return float(np.mean(_scores(fit_again(range(len(self._folds))))))

            return check_stored(best.values, mean, rtol=MODEL_RTOL)
        fresh = [fit_again(stored, (self._deadline - time.monotonic()) / 3)]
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


def _starting_anew(own: Mapping[str, str], rivals: list[dict[str, str]], is_edited: bool) -> str:
    reason = "the stored ones differ in their estimator, space or settings"
    if is_edited:
        reason = "the stored one's best candidate now has other scores: its code or data differs"
    elif rivals:
        differences = [[k for k in {**own, **each} if own.get(k) != each.get(k)] for each in rivals]
        nearest = min(differences[::-1], key=len)
        reason = f"the nearest stored one differs in {', '.join(nearest)}"
    return f"Starting a new search, since {reason}. What is stored is kept."
