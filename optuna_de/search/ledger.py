"""Every candidate of a search and its scores, failed batches included."""

from __future__ import annotations

import math
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from sklearn.exceptions import FitFailedWarning

_ALL_FAILED = "fits failed.\nIt is very likely that your model is misconfigured"


class _SameFolds:
    """scikit-learn splits anew for each batch, which would give a shuffling splitter new folds."""

    def __init__(self, splitter: Any) -> None:
        self._splitter = splitter
        self._folds: list[Any] | None = None

    def split(self, *data: Any, **params: Any) -> Iterator[Any]:
        if self._folds is None:
            self._folds = list(self._splitter.split(*data, **params))
        return iter(self._folds)


class Ledger:
    """Calls `BaseSearchCV`'s `evaluate_candidates`, which drops a batch in which every fit fails.

    Attributes:
        candidates: The parameters of each candidate.
        results: The dict that scikit-learn holds on to, and will make `cv_results_`.
    """

    def __init__(
        self, evaluate: Callable[..., Any], splitter: Any, folds: int, error_score: Any
    ) -> None:
        self._evaluate, self._folds, self._error_score = evaluate, folds, error_score
        self._splitter = _SameFolds(splitter)
        self.candidates: list[dict[str, Any]] = []
        self.results: dict[str, Any] = {}
        self._fits: list[dict[str, Any]] = []
        self._failures: Counter[str] = Counter()

    def score(self, candidates: list[dict[str, Any]], refit: object, context: Any) -> list[float]:
        """Each candidate's mean test score, or NaN if a fit failed."""
        count, started = len(candidates) * self._folds, time.perf_counter()
        try:
            self.results = self._evaluate(candidates, self._splitter, callback_ctx=context)
            fits = self.results["fits"][-count:]
        except ValueError as error:
            if _ALL_FAILED not in str(error):
                raise
            details = str(error).partition("about the failures:\n")[2]
            self._failures[details] += count
            seconds = (time.perf_counter() - started) / count
            fits = [{"fit_error": details, "fit_time": seconds, "score_time": 0.0}] * count
        self.candidates += candidates
        self._fits += fits
        scores = np.array([_guiding_score(fit, refit) for fit in fits]).reshape(len(candidates), -1)
        return [float(mean) for mean in scores.mean(axis=1)]

    def entry(self, number: int) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        """One candidate's parameters and fits."""
        return self.candidates[number], self._fits[number * self._folds :][: self._folds]

    def fits(self) -> list[dict[str, Any]]:
        """The outcome of each fit, with `error_score` for those of the failed batches."""
        details = "\n".join(details for details, _ in self._failures.most_common(3))
        if not self.results:
            raise ValueError(
                f"All the {len(self._fits)} fits failed. Check the estimator and the space, or set "
                f"error_score='raise' to see the first error where it happens.\n{details}"
            )
        if self._failures:
            message = f"{self._failures.total()} fits failed, and score {self._error_score}."
            warnings.warn(f"{message}\n{details}", FitFailedWarning, stacklevel=2)
        blank = dict(self.results["fits"][0])
        for key in blank.keys() & {"test_scores", "train_scores"}:
            is_many = isinstance(blank[key], dict)
            blank[key] = (
                dict.fromkeys(blank[key], self._error_score) if is_many else self._error_score
            )
        return [blank | fit for fit in self._fits]


def _guiding_score(fit: dict[str, Any], refit: object) -> float:
    """The metric that `refit` names, or else the first."""
    if fit["fit_error"] is not None:
        return math.nan
    scores = fit["test_scores"]
    if isinstance(scores, dict):
        scores = (
            scores[refit]
            if isinstance(refit, str) and refit in scores
            else next(iter(scores.values()))
        )
    return float(scores)
