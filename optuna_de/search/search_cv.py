"""`DESearchCV`."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict
from functools import partial
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from optuna import Study
from optuna.samplers import BaseSampler
from sklearn.base import _fit_context, clone, is_classifier, is_regressor
from sklearn.metrics._scorer import _MultimetricScorer
from sklearn.utils import check_random_state, get_tags, indexable
from sklearn.utils._param_validation import Hidden, Interval
from sklearn.utils.validation import _check_method_params, check_is_fitted

from optuna_de._support.pickling import split_state, versioned_state
from optuna_de.algorithms.base import Algorithm
from optuna_de.core.records import status_after
from optuna_de.samplers.sampler import seeded_copy
from optuna_de.samplers.tuning.priors import Prior, Priors
from optuna_de.samplers.variants import sampler_for_budget, sampler_name
from optuna_de.search.folds import Folds
from optuna_de.search.interrupts import interruptible
from optuna_de.search.loop import Loop
from optuna_de.search.results import Results, rows_of
from optuna_de.search.resuming import SEARCH_ATTR, Search, study_to_use
from optuna_de.search.sklearn_versions import BaseSearch, callback_context, callback_metadata
from optuna_de.search.space import SearchSpace
from optuna_de.search.start import Start, takes_knowledge
from optuna_de.search.state import SearchState
from optuna_de.search.storage import NamedStudy, guarded, open_storage
from optuna_de.search.warm_start import KIND_ATTR, Kind, Memory, choose_sources
from optuna_de.search.workers import Workers, open_workers
from optuna_de.study.quiet import quiet_study
from optuna_de.tracking.searches import best_scores, search_tracker
from optuna_de.verdict.folds import PairedFolds, Untuned, ceiling_of
from optuna_de.verdict.summary import summarize

if TYPE_CHECKING:
    from optuna_de.tracking.tracker import MLflowTracker

_PICKLE_VERSION = 1
# The arguments that searches pickled by releases 0.1 and 0.2 may lack.
_LATER_ARGUMENTS = {
    **dict.fromkeys(["race", "cost_aware", "stop_on_convergence", "warm_start"], False),
    **dict.fromkeys(["prior", "storage"]),
}


class DESearchCV(BaseSearch):
    """A drop-in for `RandomizedSearchCV` that learns from the candidates it has scored.

    `scoring`, `n_jobs`, `refit`, `cv`, `pre_dispatch`, `error_score` and `return_train_score`,
    and the fitted attributes, are as in `RandomizedSearchCV`. With several metrics, the one that
    `refit` names guides the search, or else the first. Unless a prior or an earlier search says
    otherwise, the estimator's own settings are the first candidate, and `summarize(search)` says
    whether the winner beats them.

    Args:
        estimator: The estimator to tune.
        param_distributions: For each parameter an Optuna distribution, a frozen SciPy
            distribution or a list of any objects; or a list of such dicts.
        n_trials: The number of candidates, 60 by default; fewer if the space holds fewer.
        algorithm: A variant or its name, "imde" by default; or any Optuna sampler, which is copied.
        batch_size: The candidates scored at a time, 4 by default, so `batch_size` times the
            folds can run in parallel. Smaller batches search a little better.
        timeout: Seconds for all of `fit`, which it keeps to within about one fit of the
            estimator, once a candidate has a score. No limit by default.
        race: Stop a candidate after the folds that show it to be hopeless.
        cost_aware: Try cheap settings first, and costly ones once they pay. Measured times then
            steer the search, so it is not repeatable.
        stop_on_convergence: End before `n_trials` once little is left to gain, as
            `StopOnConvergence` does. False by default.
        prior: A dict of the estimator's parameters, whole or partial, or a list of them. Each is
            tried first, and the search starts around them. With `race` or `cost_aware` the default
            is the estimator's own settings.
        warm_start: Learn from this search's earlier fits, and from the searches of the same kind
            of estimator in `storage`. A clone learns from neither. False by default.
        storage: A SQLite file, a journal (.log) or a database URL. The same `fit` then resumes,
            once a few of the stored fits have given the same scores again.
        verbose: 1 shows a progress bar, and more prints a line for each fit.
        random_state: Seeds the search, whose result does not depend on `n_jobs`.
        tracker: An `MLflowTracker` to record the search; `autolog()` does so too.

    Attributes:
        study_: The Optuna study, in memory. Trial i is row i of `cv_results_`, which also has
            `generation`, and in a race `n_folds`.

    Example:
        >>> from sklearn.datasets import load_iris
        >>> from sklearn.svm import SVC
        >>> search = DESearchCV(SVC(), {"C": [0.001, 0.01, 1]}, cv=3, random_state=0)
        >>> search.fit(*load_iris(return_X_y=True)).best_params_
        {'C': 1}
    """

    _parameter_constraints: ClassVar[dict[str, list[Any]]] = {
        **BaseSearch._parameter_constraints,
        "param_distributions": [dict, list],
        "n_trials": [Interval(Integral, 1, None, closed="left")],
        "algorithm": [str, Algorithm, BaseSampler],
        "batch_size": [Interval(Integral, 1, None, closed="left")],
        "timeout": [Interval(Real, 0, None, closed="neither"), None],
        "race": ["boolean"],
        "cost_aware": ["boolean"],
        "stop_on_convergence": ["boolean"],
        "prior": [dict, list, tuple, None],
        "warm_start": ["boolean"],
        "storage": [str, os.PathLike, Hidden(NamedStudy), None],
        "random_state": ["random_state"],
        "tracker": [callable, None],
    }

    # All the private state. `__init__` may not set it, and `__getstate__` gives it a version.
    _is_clone = False
    _memory = Memory()
    _untuned: tuple[dict[str, Any], list[str]] = ({}, [])  # a `Start`'s `untuned` and `moved`
    _is_interrupted = False  # so that `cv_results_` may be of an earlier fit than `study_`

    def __init__(
        self,
        estimator: Any,
        param_distributions: dict[str, Any] | list[dict[str, Any]],
        *,
        n_trials: int = 60,
        algorithm: str | Algorithm[Any] | BaseSampler = "imde",
        batch_size: int = 4,
        timeout: float | None = None,
        race: bool = False,
        cost_aware: bool = False,
        stop_on_convergence: bool = False,
        prior: Prior | None = None,
        warm_start: bool = False,
        storage: str | os.PathLike[str] | NamedStudy | None = None,
        scoring: Any = None,
        n_jobs: int | None = None,
        refit: bool | str | Callable[[dict[str, Any]], int] = True,
        cv: Any = None,
        verbose: int = 0,
        pre_dispatch: int | str = "2*n_jobs",
        random_state: int | np.random.RandomState | None = None,
        error_score: float | str = np.nan,
        return_train_score: bool = False,
        tracker: MLflowTracker | None = None,
    ) -> None:
        self.param_distributions = param_distributions
        self.n_trials = n_trials
        self.algorithm = algorithm
        self.batch_size = batch_size
        self.timeout = timeout
        self.race = race
        self.cost_aware = cost_aware
        self.stop_on_convergence = stop_on_convergence
        self.prior = prior
        self.warm_start = warm_start
        self.storage = storage
        self.random_state = random_state
        self.tracker = tracker
        super().__init__(
            estimator,
            scoring=scoring,
            n_jobs=n_jobs,
            refit=refit,
            cv=cv,
            verbose=verbose,
            pre_dispatch=pre_dispatch,
            error_score=error_score,
            return_train_score=return_train_score,
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = get_tags(self.estimator).target_tags.multi_output
        return tags

    def __sklearn_clone__(self) -> Self:
        # In a nested cross-validation, the other folds' searches have seen this one's test rows.
        copied: Self = super().__sklearn_clone__()
        if self.warm_start:
            copied._is_clone = True
        return copied

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, guarded(value) if name == "storage" else value)

    def __getstate__(self) -> dict[str, Any]:
        data = {
            "is_clone": self._is_clone,
            "memory": asdict(self._memory),
            "untuned": self._untuned,
            "is_interrupted": self._is_interrupted,
        }
        own = [f"_{name}" for name in data]
        state = versioned_state(super().__getstate__(), own, _PICKLE_VERSION, data)
        if isinstance(self.storage, str):
            state["storage"] = str(self.storage)  # without its credentials
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        attributes, data = split_state(self, state, _PICKLE_VERSION)
        if data:
            self._is_clone, self._is_interrupted = data["is_clone"], data["is_interrupted"]
            self._memory, self._untuned = Memory(**data["memory"]), data["untuned"]
        super().__setstate__(_LATER_ARGUMENTS | attributes)

    @_fit_context(prefer_skip_nested_validation=False)  # type: ignore[untyped-decorator]
    def fit(self, X: Any, y: Any = None, **params: Any) -> Self:
        """Runs the search. `params`, such as `groups`, are routed as in `RandomizedSearchCV`.

        If it is interrupted, `study_` holds the candidates scored so far.
        """
        # `BaseSearchCV.fit` runs every fold of every candidate, so this one takes its place.
        deadline = time.monotonic() + (self.timeout or math.inf)
        last, kind = self.__dict__.pop("study_", None), self._kind().name
        self._memory = self._memory.before_fit(kind, last) if self.warm_start else Memory(kind)
        self._is_interrupted = True
        scorer, _ = self._get_scorers()
        X, y = indexable(X, y)
        routed = self._get_routed_params_for_fit(_check_method_params(X, params=params))
        space, folds = SearchSpace(self.param_distributions), Folds(self, X, y, routed, scorer)
        self.n_splits_ = len(folds.splits)
        budget = int(min(self.n_trials, space.size()))
        task = {"estimator": self, "X": X, "y": y}
        opening, closing = (task | {"metadata": each} for each in callback_metadata(routed, params))

        with ExitStack() as stack:
            tracker = stack.enter_context(search_tracker(self, self.tracker))
            with ExitStack() as searching:
                workers = searching.enter_context(open_workers(self.n_jobs, self.pre_dispatch))
                state = self._open_study(space, folds, budget, workers, tracker, stack)
                if tracker is not None:
                    end = partial(self._end_tracking, tracker, state.study, X)
                    stack.push(lambda _, failure, __: end(failure))
                context = callback_context(self, 1 + (self.refit is not False))
                context.call_on_fit_task_begin(**opening)
                searching.callback(lambda: setattr(self, "study_", state.snapshot()))
                Loop(self, budget, deadline, state, folds, workers).run(context)
            self._publish(Results(state.in_order(), self.n_splits_, self.error_score), scorer)
            self._is_interrupted = False
            if self.refit:
                self._refit(folds.estimator, routed.estimator.fit, context, opening, closing)
            context.call_on_fit_task_end(**closing)
        return self

    def paired_folds(self) -> PairedFolds | None:
        """For `summarize`; not part of the public interface. `None` without scores on folds."""
        check_is_fitted(self, "study_")  # an interrupted search has only that
        table, trials = vars(self).get("cv_results_", {}), self.study_.get_trials(deepcopy=False)
        metrics = [k.removeprefix("mean_test_") for k in table if k.startswith("mean_test_")]
        is_stale = self._is_interrupted or len(trials) != len(table.get("params", ()))
        if is_stale or self.n_splits_ < 2:
            return None
        metric = self.refit if self.refit in metrics else metrics[0]
        rows = np.transpose([table[f"split{k}_test_{metric}"] for k in range(self.n_splits_)])
        scores = {
            trial.number: row
            for trial, row in zip(trials, rows, strict=True)
            if trial.value is not None and np.isfinite(row).all()
        }
        best = max(scores, key=lambda number: scores[number].mean(), default=-1)
        if (winner := int(getattr(self, "best_index_", best))) not in scores:
            return None
        (own, moved), untuned = self._untuned, None
        same = (n for n in scores if own and own.items() <= trials[n].params.items())
        if (number := next(same, None)) is not None:
            untuned = Untuned(scores[number], {k: table["params"][number][k] for k in moved})
        names = SearchSpace(self.param_distributions).names()
        scoring = self.scoring.get(metric) if isinstance(self.scoring, dict) else self.scoring
        if isinstance(scoring, list | tuple | set):
            scoring = metric
        elif scoring is None and (is_classifier(self) or is_regressor(self)):
            scoring = "accuracy"  # or R², unless the estimator has a score of its own
        ceiling = ceiling_of(scoring)
        ceiling = ceiling if np.nanmax(rows) <= ceiling else math.inf
        return PairedFolds(scores, winner, table["params"][winner], names, untuned, ceiling)

    def _open_study(
        self,
        space: SearchSpace,
        folds: Folds,
        budget: int,
        workers: Workers,
        tracker: MLflowTracker | None,
        stack: ExitStack,
    ) -> SearchState:
        sampler, X = self._sampler(budget), folds.data[0]
        start = Start(space, folds.estimator, X)
        self._untuned = start.untuned, start.moved
        known = start.given(sampler, self.prior)
        if self.warm_start and not takes_knowledge(sampler):
            raise ValueError(
                'warm_start=True needs one of our samplers with preset="tuning": leave out '
                "algorithm, or give it as a name."
            )
        place = self.storage
        if not isinstance(place, NamedStudy):
            title = "" if place is None else type(self.estimator).__name__
            place = NamedStudy(place, title, self._parts(space, folds) if title else None)
        store, name, description = (
            stack.enter_context(open_storage(place.location)),
            place.name,
            None,
        )
        if store.storage is not None and (parts := place.parts):
            if self.warm_start:  # a cold search must never resume a warm one, which has seen more
                parts = {**parts, "warm_start": "as a clone" if self._is_clone else True}
            fit = partial(folds.fit, workers)
            search = Search(name, parts, space, self.n_splits_, self.refit, fit)
            description = search.description()
            # Held until the study has a fit, by which others can tell whether their code is ours.
            store.locks.take(str(description))
            name = study_to_use(search, description, store.storage)
        study, kind = quiet_study(sampler, "maximize", store.storage, name or None), self._kind()
        if description and SEARCH_ATTR not in study.user_attrs:
            study.set_user_attr(KIND_ATTR, kind.name)
            study.set_user_attr(SEARCH_ATTR, description)
        if self.warm_start:
            own = self._memory.of_kind(kind.name)
            chosen = choose_sources(study, store.storage, kind, own, self._is_clone, start.source)
            self._memory = self._memory.adding(kind.name, (search for search, _ in chosen[::-1]))
            known += Priors((), tuple(source for _, source in chosen))
        if any(trial.params for trial in study.get_trials(deepcopy=False)):
            sampler.reseed_rng()  # one of Optuna's would draw its first candidates once more
        defaults = [space.nearest_to(setting, X) for setting in place.starts] or [start.untuned]
        # A sampler that the user has set up keeps its own start, unless time is short, or
        # earlier searches would keep it from the models that they lack.
        is_short = self.race or self.cost_aware
        is_own = isinstance(self.algorithm, BaseSampler)
        is_wanted = is_short or not is_own or bool(known and place.starts)
        start.apply(study, known, defaults if is_wanted else [], as_prior=is_short)
        admit_others = partial(store.locks.free, str(description))
        settings = self.n_splits_, self.refit, self.race
        return SearchState(study, store, space, *settings, tracker, admit_others)

    def _kind(self) -> Kind:
        return getattr(self.storage, "kind", None) or Kind.of(self.estimator)

    def _parts(self, space: SearchSpace, folds: Folds) -> dict[str, Any]:
        """What is searched, and by which search. How far it goes, and how fast, may change."""
        # A digest takes no notice of the order of a dict or a set.
        first = next(iter(self.scoring), None) if isinstance(self.scoring, dict | set) else None
        return folds.signature() | {
            "param_distributions": space.signature(),
            "the guiding metric": self.refit if isinstance(self.refit, str) else first,
            "algorithm": sampler_name(self.algorithm),
            "random_state": self.random_state if isinstance(self.random_state, Integral) else None,
            "race": bool(self.race),
        }

    def _sampler(self, budget: int) -> BaseSampler:
        given = self.random_state
        seed = (
            given if isinstance(given, int) else int(check_random_state(given).randint(2**31 - 1))
        )
        if isinstance(self.algorithm, str | Algorithm):
            return sampler_for_budget(self.algorithm, seed, budget, self.cost_aware)
        return seeded_copy(self.algorithm, seed, self.cost_aware)

    def _publish(self, results: Results, scorer: Any) -> None:
        sides = ("test", "train") if self.return_train_score else ("test",)
        self.cv_results_ = table = results.table(self._format_results, sides, self.race)
        self.scorer_ = scorer._scorers if isinstance(scorer, _MultimetricScorer) else scorer
        self.multimetric_ = results.metrics is not None
        if self.multimetric_:  # what a callable scorer returns is known only now
            self._check_refit_for_multimetric(results.metrics)
            if not self.refit:
                return
        metric = self.refit if self.multimetric_ else "score"
        # A callable `refit` is shown only the whole candidates, so it cannot choose another.
        rows = np.flatnonzero(results.is_whole)
        whole = table if results.is_whole.all() else rows_of(table, rows)
        self.best_index_ = rows[self._select_best_index(self.refit, metric, whole)]
        self.best_params_ = table["params"][self.best_index_]
        if not callable(self.refit):
            self.best_score_ = table[f"mean_test_{metric}"][self.best_index_]

    def _refit(self, estimator: Any, params: Any, context: Any, opening: Any, closing: Any) -> None:
        best = clone(estimator).set_params(**clone(self.best_params_, safe=False))
        context = context.subcontext(task_name="refit-with-best-params")
        with context.propagate_callback_context(best):
            context.call_on_fit_task_begin(**opening)
            data = [opening["X"]] if opening["y"] is None else [opening["X"], opening["y"]]
            started = time.perf_counter()
            with interruptible():
                best.fit(*data, **params)
            self.best_estimator_, self.refit_time_ = best, time.perf_counter() - started
        if hasattr(best, "feature_names_in_"):
            self.feature_names_in_ = best.feature_names_in_
        context.call_on_fit_task_end(**closing)

    def _end_tracking(
        self, tracker: MLflowTracker, study: Study, X: Any, failure: BaseException | None
    ) -> None:
        if not any(trial.datetime_start for trial in study.get_trials(deepcopy=False)):
            return
        fitted = {} if failure else vars(self)
        settings = {"estimator": self.estimator, "scoring": self.scoring, "folds": self.n_splits_}
        tracker.end_search(
            study,
            status_after(failure),
            settings | {"batch_size": self.batch_size, "race": self.race},
            fitted.get("best_params_"),
            fitted.get("best_estimator_"),
            best_scores(fitted),
            X,
            None if failure else partial(summarize, self),
        )
