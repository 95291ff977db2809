"""`DESearchCV`."""

from __future__ import annotations

import math
import os
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from numbers import Integral, Real
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from optuna import Study
from optuna.samplers import BaseSampler
from sklearn.base import _fit_context
from sklearn.metrics._scorer import _MultimetricScorer
from sklearn.utils import get_tags
from sklearn.utils._param_validation import Interval
from sklearn.utils.validation import check_is_fitted

from optuna_de._support.pickling import split_state, versioned_state
from optuna_de.algorithms.base import Algorithm
from optuna_de.core.records import autolog_hook, status_after
from optuna_de.legacy.searches import unpickled_search
from optuna_de.samplers.tuning.priors import Prior
from optuna_de.search.fits import Folds
from optuna_de.search.interrupts import interruptible
from optuna_de.search.job import Job, Outcome
from optuna_de.search.results import folds_of, named_metrics, results_table, rows_of
from optuna_de.search.run import run_search
from optuna_de.search.sklearn_versions import BaseSearch, Callbacks, callbacks_of
from optuna_de.search.start import Source, kind_of
from optuna_de.search.warm_start import first_few, source_of
from optuna_de.verdict.folds import PairedFolds
from optuna_de.verdict.summary import summarize

if TYPE_CHECKING:
    from optuna_de.tracking.tracker import MLflowTracker

_PICKLE_VERSION = 2
# Each is kept in the attribute of that name with an underscore.
_PICKLED = ("is_clone", "kind", "earlier", "untuned", "test_ratio", "is_interrupted")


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
            unless the best stored candidate now has other scores. An unseeded estimator or
            splitter gets a seed.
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
        "storage": [str, os.PathLike, None],
        "random_state": ["random_state"],
        "tracker": [callable, None],
    }

    # All the private state. `__init__` may not set it, and `__getstate__` gives it a version.
    _is_clone = False
    _kind: str | None = None  # of the last fit's estimator
    _earlier: Mapping[str, list[Source]] = MappingProxyType({})  # the fits before it, by kind
    _untuned: tuple[dict[str, Any], list[str]] = ({}, [])  # as an `Outcome` has it
    _test_ratio = math.nan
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
        storage: str | os.PathLike[str] | None = None,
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
        if name == "storage" and type(value) is str and "://" in value:
            from optuna_de.search.stored.database import guarded

            value = guarded(value)
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        data = {name: getattr(self, f"_{name}") for name in _PICKLED}
        own = [f"_{name}" for name in _PICKLED]
        data["earlier"] = dict(self._earlier)
        state = versioned_state(super().__getstate__(), own, _PICKLE_VERSION, data)
        if isinstance(self.storage, str):
            state["storage"] = str(self.storage)  # without its credentials
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        attributes, data = unpickled_search(*split_state(self, state, _PICKLE_VERSION))
        super().__setstate__(attributes | {f"_{name}": data[name] for name in _PICKLED})

    @_fit_context(prefer_skip_nested_validation=False)  # type: ignore[untyped-decorator]
    def fit(self, X: Any, y: Any = None, **params: Any) -> Self:
        """Runs the search. `params`, such as `groups`, are routed as in `RandomizedSearchCV`.

        If it is interrupted, `study_` holds the candidates scored so far.
        """
        # `BaseSearchCV.fit` runs every fold of every candidate, so this one takes its place.
        deadline = time.monotonic() + (self.timeout or math.inf)
        remembered = self._put_last_fit_away()
        folds = Folds.of(self, X, y, params)
        self.n_splits_, self._test_ratio = len(folds), folds.test_ratio()
        with self._tracker() as tracker:
            callbacks = callbacks_of(self, folds.X, folds.y, params, folds.routed)
            callbacks.context.call_on_fit_task_begin(**callbacks.begin)
            job = Job(
                deadline=deadline,
                on_trial=tracker,
                callbacks=callbacks,
                remembered=remembered,
                is_clone=self._is_clone,
            )
            outcome = run_search(self, folds, job)
            try:
                self._publish(outcome)
                if self.refit:
                    self._refit(outcome.folds, callbacks)
                callbacks.context.call_on_fit_task_end(**callbacks.end)
            except BaseException as error:
                self._log(tracker, outcome, error)
                raise
            self._log(tracker, outcome, None)
        return self

    def paired_folds(self) -> PairedFolds | None:
        """For `summarize`; not part of the public interface. `None` without scores on folds."""
        check_is_fitted(self, "study_")  # an interrupted search has only that
        return None if self._is_interrupted else folds_of(self, *self._untuned, self._test_ratio)

    def _put_last_fit_away(self) -> Sequence[Source]:
        """Returns the earlier fits of this kind of estimator, which only a warm start keeps.

        Those of other kinds stay too, so that a fit with a mistaken estimator loses nothing.
        """
        last, kind = self.__dict__.pop("study_", None), kind_of(self.estimator)
        earlier, last = (dict(self._earlier), last) if self.warm_start else ({}, None)
        if last and (source := source_of(last.study_name, last.get_trials(deepcopy=False))):
            last_kind = self._kind or kind
            earlier[last_kind] = first_few([source, *earlier.get(last_kind, ())])
        self._earlier, self._kind, self._is_interrupted = earlier, kind, True
        return earlier.get(kind, ())

    def _tracker(self) -> AbstractContextManager[MLflowTracker | None]:
        if not (self.tracker or autolog_hook.factory or "mlflow.sklearn" in sys.modules):
            return nullcontext()
        from optuna_de.tracking.searches import search_tracker

        return search_tracker(self, self.tracker)

    def _publish(self, outcome: Outcome) -> None:
        """Sets the fitted attributes. Of a search that was cut short, it sets only `study_`."""
        self.study_: Study = outcome.store.finished_study()
        self._untuned = outcome.untuned
        if outcome.error:
            raise outcome.error
        candidates, scorer = outcome.store.in_order(), outcome.folds.scorer
        self.cv_results_ = table = results_table(self, candidates)
        self.scorer_ = scorer._scorers if isinstance(scorer, _MultimetricScorer) else scorer
        self.multimetric_ = (metrics := named_metrics(candidates)) is not None
        if self.multimetric_:
            self._check_refit_for_multimetric(metrics)
        if self.refit or not self.multimetric_:
            metric = self.refit if self.multimetric_ else "score"
            # A callable `refit` is shown only the complete candidates, and so chooses one of them.
            rows = np.flatnonzero([candidate.leader is None for candidate in candidates])
            complete = table if len(rows) == len(candidates) else rows_of(table, rows)
            self.best_index_ = rows[self._select_best_index(self.refit, metric, complete)]
            self.best_params_ = table["params"][self.best_index_]
            if not callable(self.refit):
                self.best_score_ = table[f"mean_test_{metric}"][self.best_index_]
        self._is_interrupted = False

    def _refit(self, folds: Folds, callbacks: Callbacks) -> None:
        best = folds.model(folds.seeded(self.best_params_))
        context = callbacks.context.subcontext(task_name="refit-with-best-params")
        with context.propagate_callback_context(best):
            context.call_on_fit_task_begin(**callbacks.begin)
            data = [folds.X] if folds.y is None else [folds.X, folds.y]
            started = time.perf_counter()
            with interruptible():
                best.fit(*data, **folds.routed.estimator.fit)
            self.best_estimator_, self.refit_time_ = best, time.perf_counter() - started
        if hasattr(best, "feature_names_in_"):
            self.feature_names_in_ = best.feature_names_in_
        context.call_on_fit_task_end(**callbacks.end)

    def _log(
        self, tracker: MLflowTracker | None, outcome: Outcome, error: BaseException | None
    ) -> None:
        study = outcome.store.study
        if tracker is None or not study.get_trials(deepcopy=False):
            return
        from optuna_de.tracking.searches import SearchOutcome, best_scores

        fitted = {} if error else vars(self)
        settings = {"estimator": self.estimator, "scoring": self.scoring, "folds": self.n_splits_}
        logged = SearchOutcome(
            study,
            status_after(error),
            params=settings | {"batch_size": self.batch_size, "race": self.race},
            best_params=fitted.get("best_params_"),
            scores=best_scores(fitted),
            model=fitted.get("best_estimator_"),
            rows=outcome.folds.X,
            summarize=None if error else partial(summarize, self),
        )
        tracker.log_search(logged)


def search_without_fit(search: DESearchCV, X: Any, y: Any, job: Job) -> Outcome:
    """For `optuna-de tune`, which picks, refits and logs the winner itself."""
    return run_search(search, Folds.of(search, X, y, {}), job)
