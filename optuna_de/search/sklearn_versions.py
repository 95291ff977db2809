"""What differs between the versions of scikit-learn from 1.6 on, and a mend of its `Parallel`."""

from __future__ import annotations

from collections.abc import Mapping
from concurrent.futures import Future
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple, Self

import sklearn
from sklearn import linear_model
from sklearn.model_selection._search import BaseSearchCV
from sklearn.utils import parallel

from optuna_de._support.missing import MissingMethod

_VERSION = tuple(map(int, sklearn.__version__.split(".")[:2]))


class LogisticRegression(linear_model.LogisticRegression):  # type: ignore[misc]
    """Keeps the parameter `C`, which 1.10 deprecates for `alpha`, its reciprocal.

    Saved models name this class and its module, and pipelines and stored searches the class.
    """

    def __init__(
        self,
        *,
        C: float = 1.0,
        l1_ratio: float = 0.0,
        tol: float = 1e-4,
        fit_intercept: bool = True,
        class_weight: Any = None,
        random_state: Any = None,
        solver: str = "auto",
        max_iter: int = 100,
        verbose: int = 0,
        warm_start: bool = False,
    ) -> None:
        super().__init__(
            l1_ratio=l1_ratio,
            tol=tol,
            fit_intercept=fit_intercept,
            class_weight=class_weight,
            random_state=random_state,
            solver=solver,
            max_iter=max_iter,
            verbose=verbose,
            warm_start=warm_start,
        )
        self.C: Any = C

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        self._validate_params()
        given, self.alpha, self.C = self.C, 1 / self.C, "deprecated"
        try:
            super().fit(X, y, sample_weight, **params)
        finally:
            self.C = given
        return self


def logistic_regression(**settings: Any) -> Any:
    """One that is tuned by `C` in every version, so that programs find it in `best_params_`."""
    kind = LogisticRegression if _VERSION >= (1, 10) else linear_model.LogisticRegression
    return kind(**settings)


class BaseSearch(BaseSearchCV):  # type: ignore[misc]
    if _VERSION < (1, 9):
        set_callbacks = MissingMethod(
            f"A search's callbacks need scikit-learn 1.9, and this is {sklearn.__version__}."
        )


class Parallel(parallel.Parallel):  # type: ignore[misc]
    """Raises Dask's `KilledWorker`, where joblib would wait for ever.

    Its Dask backend puts that error on the call's future, and never makes the callback.
    """

    def _wait_retrieval(self) -> bool:
        with self._lock:
            # Results that have arrived are handed over first.
            futures = [] if self._jobs else [batch.job for batch in self._jobs_set]
        for future in futures:
            if isinstance(future, Future) and future.done():
                future.result()
        return bool(super()._wait_retrieval())


class _NoContext:
    """Stands in for the callback context, which is new in 1.9."""

    def subcontext(self, **task: Any) -> Self:
        return self

    def call_on_fit_task_begin(self, **task: Any) -> Self:
        return self

    def call_on_fit_task_end(self, **task: Any) -> bool:
        return False

    def propagate_callback_context(self, estimator: Any) -> AbstractContextManager[None]:
        return nullcontext()


class Callbacks(NamedTuple):
    """How a search tells scikit-learn's callbacks of its tasks. By default it tells nobody.

    Attributes:
        context: The root of the tasks.
        begin: The arguments with which the whole `fit` and the refit begin.
        end: Those with which they end.
        fit_options: The arguments of `_fit_and_score` that go with a `callback_ctx`. `None` if
            nobody listens, since a context would bring the whole tree of tasks to each worker.
    """

    context: Any = _NoContext()
    begin: Mapping[str, Any] = {}
    end: Mapping[str, Any] = {}
    fit_options: Mapping[str, Any] | None = None


def callbacks_of(search: Any, X: Any, y: Any, params: Mapping[str, Any], routed: Any) -> Callbacks:
    """For the `fit` with these arguments."""
    if _VERSION < (1, 9):
        return Callbacks()
    task, options = {"estimator": search, "X": X, "y": y}, {"caller": search}
    weights = params.get("sample_weight")
    begin = end = None if weights is None else {"sample_weight": weights}
    if _VERSION >= (1, 10):
        begin, end = routed.callback.on_fit_task_begin, routed.callback.on_fit_task_end
        options["callback_params"] = routed.callback
    parts = [search, *search.get_params().values()]
    return Callbacks(
        search._init_callback_context(max_subtasks=1 + (search.refit is not False)),
        task | {"metadata": begin},
        task | {"metadata": end},
        options if any(getattr(part, "_skl_callbacks", None) for part in parts) else None,
    )
