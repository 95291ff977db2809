"""`DESearchCV`."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from optuna import Study
from optuna.samplers import BaseSampler
from optuna.trial import FrozenTrial, TrialState
from sklearn.model_selection._search import BaseSearchCV
from sklearn.utils import check_random_state, get_tags
from sklearn.utils._param_validation import Interval

from optuna_de.core.records import status_after
from optuna_de.samplers.quiet import quiet_study
from optuna_de.samplers.sampler import seeded_copy
from optuna_de.samplers.stamp import read_stamp
from optuna_de.samplers.variants import sampler_for_budget
from optuna_de.search.distributions import SearchSpace
from optuna_de.search.ledger import Ledger
from optuna_de.tracking.searches import best_scores, describe_candidate, search_tracker

if TYPE_CHECKING:
    from optuna_de.tracking.tracker import MLflowTracker


class DESearchCV(BaseSearchCV):  # type: ignore[misc]
    """A drop-in for `RandomizedSearchCV` that learns from the candidates it has scored.

    `scoring`, `n_jobs`, `refit`, `cv`, `verbose`, `pre_dispatch`, `error_score` and
    `return_train_score`, and the fitted attributes, are as in `RandomizedSearchCV`. With several
    metrics, the one that `refit` names guides the search, or else the first.

    Args:
        estimator: The estimator to tune.
        param_distributions: For each parameter an Optuna distribution, a frozen SciPy
            distribution or a list of any objects; or a list of such dicts.
        n_trials: The number of candidates, 60 by default; fewer if the space holds fewer.
        algorithm: A variant's name, "imde" by default, or any Optuna sampler, which is copied.
        batch_size: The candidates scored at a time, 4 by default, so `batch_size` times the
            folds can run in parallel. Smaller batches search a little better.
        timeout: Start no batch after this many seconds; no limit by default.
        random_state: Seeds the search, whose result does not depend on `n_jobs`.
        tracker: An `MLflowTracker` to record the search; `autolog()` does so too.

    Attributes:
        study_: The Optuna study. Trial i is row i of `cv_results_`, which also has `generation`.
    """

    _parameter_constraints: ClassVar[dict[str, list[Any]]] = {
        **BaseSearchCV._parameter_constraints,
        "param_distributions": [dict, list],
        "n_trials": [Interval(Integral, 1, None, closed="left")],
        "algorithm": [str, BaseSampler],
        "batch_size": [Interval(Integral, 1, None, closed="left")],
        "timeout": [Interval(Real, 0, None, closed="neither"), None],
        "random_state": ["random_state"],
        "tracker": [callable, None],
    }

    def __init__(
        self,
        estimator: Any,
        param_distributions: dict[str, Any] | list[dict[str, Any]],
        *,
        n_trials: int = 60,
        algorithm: str | BaseSampler = "imde",
        batch_size: int = 4,
        timeout: float | None = None,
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

    def fit(self, X: Any, y: Any = None, **params: Any) -> Self:
        """Runs the search. `params`, such as `groups`, are routed as in `RandomizedSearchCV`.

        If it is interrupted, `study_` holds the candidates scored so far.
        """
        self.__dict__.pop("study_", None)  # each fit's worker would be sent a copy
        failure = None
        try:
            with search_tracker(self, self.tracker) as self._tracker:
                super().fit(X, y, **params)
        except BaseException as error:
            failure = error
            raise
        finally:
            tracker = self.__dict__.pop("_tracker", None)
            if tracker is not None and hasattr(self, "study_"):
                self._end_tracking(tracker, failure, X)
        return self

    def _end_tracking(self, tracker: MLflowTracker, failure: BaseException | None, X: Any) -> None:
        fitted = {} if failure else vars(self)
        settings = {"estimator": self.estimator, "scoring": self.scoring, "folds": self.n_splits_}
        tracker.end_search(
            self.study_,
            status_after(failure),
            settings | {"batch_size": self.batch_size},
            fitted.get("best_params_"),
            fitted.get("best_estimator_"),
            best_scores(fitted),
            X,
        )

    def _sampler(self, budget: int) -> BaseSampler:
        given = self.random_state
        seed = (
            given if isinstance(given, int) else int(check_random_state(given).randint(2**31 - 1))
        )
        if isinstance(self.algorithm, str):
            return sampler_for_budget(self.algorithm, seed, budget)
        return seeded_copy(self.algorithm, seed)

    def _run_search(self, evaluate_candidates: Callable[..., Any], *, callback_ctx: Any) -> None:
        space = SearchSpace(self.param_distributions)
        budget = int(min(self.n_trials, space.size()))
        starts = range(0, budget, self.batch_size)
        deadline = time.monotonic() + (self.timeout or math.inf)
        study = quiet_study(self._sampler(budget), "maximize")
        ledger = Ledger(
            evaluate_candidates, self._checked_cv_orig, self.n_splits_, self.error_score
        )
        search = callback_ctx.subcontext(task_name="search", max_subtasks=len(starts))
        search.call_on_fit_task_begin(estimator=self)
        try:
            for done in starts:
                size = min(self.batch_size, budget - done)
                batch = search.subcontext(
                    task_name="batch", max_subtasks=size * self.n_splits_, sequential_subtasks=False
                ).call_on_fit_task_begin(estimator=self)
                self._run_batch(study, space, size, ledger, batch)
                if batch.call_on_fit_task_end(estimator=self) or time.monotonic() > deadline:
                    break
        finally:
            self.study_ = study
        search.call_on_fit_task_end(estimator=self)

        generations = {"generation": [_generation(trial) for trial in study.get_trials(False)]}
        table = super()._format_results(
            ledger.candidates, self.n_splits_, ledger.fits(), generations
        )
        ledger.results.clear()
        ledger.results.update(table)

    def _run_batch(
        self, study: Study, space: SearchSpace, size: int, ledger: Ledger, context: Any
    ) -> None:
        trials, candidates = [], []
        for _ in range(size):
            trials.append(study.ask())
            candidates.append(space.suggest(trials[-1]))
        for trial, score in zip(trials, ledger.score(candidates, self.refit, context), strict=True):
            describe_candidate(trial, *ledger.entry(trial.number))
            failed = math.isnan(score)
            told = study.tell(trial, state=TrialState.FAIL) if failed else study.tell(trial, score)
            if self._tracker is not None:
                self._tracker(study, told)

    def _format_results(self, candidates: Any, folds: int, fits: Any, more: Any = None) -> Any:
        """Called after each batch. The table is built once, at the end of `_run_search`."""
        return {"fits": fits}


def _generation(trial: FrozenTrial) -> int:
    stamp = read_stamp(trial)
    return stamp.generation if stamp else 0
