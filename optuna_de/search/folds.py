"""A search's data and folds, and the call that scores a candidate on one fold."""

from __future__ import annotations

import copy
import math
from numbers import Integral
from typing import Any

from numpy.random import RandomState
from sklearn.base import clone, is_classifier
from sklearn.model_selection import check_cv
from sklearn.model_selection._validation import _fit_and_score

from optuna_de.search.candidate import Candidate, FoldResult
from optuna_de.search.sklearn_versions import callback_options
from optuna_de.search.workers import Call, Workers


class Folds:
    """Splits once, so that even an unseeded splitter gives every candidate the same folds."""

    def __init__(self, search: Any, X: Any, y: Any, routed: Any, scorer: Any) -> None:
        self._search, self.data = search, (X, y)
        self.estimator = clone(search.estimator)
        splitter = check_cv(search.cv, y, classifier=is_classifier(search.estimator))
        if search.storage is not None:
            splitter = _seeded(splitter, search.random_state)
        self.splits = list(splitter.split(X, y, **routed.splitter.split))
        expected = splitter.get_n_splits(X, y, **routed.splitter.split)
        if not self.splits or len(self.splits) != expected:
            raise ValueError(
                f"cv gave {len(self.splits)} splits and its get_n_splits says {expected}: the two "
                "must agree, and be at least 1. A generator of splits can be used only once."
            )
        self._options = {
            "scorer": scorer,
            "fit_params": routed.estimator.fit,
            "score_params": routed.scorer.score,
            "return_train_score": search.return_train_score,
            "return_times": True,
            "error_score": search.error_score,
            "verbose": search.verbose,
        }
        # A callback's context holds the whole tree of tasks, which each worker would be sent.
        parts = [search, *search.get_params().values()]
        self._has_callbacks = any(getattr(part, "_skl_callbacks", None) for part in parts)
        self._callback_options = callback_options(search, routed)

    def signature(self) -> dict[str, Any]:
        """All that a candidate's scores depend on, besides its parameters."""
        options, (X, y) = self._options, self.data
        # A scorer that fails gives `error_score`, which cannot be told from a real score.
        stand_in = options["error_score"]
        return {
            "estimator": self.estimator,
            "X": X,
            "y": y,
            "cv": self.splits,
            "scoring": self._search.scoring,  # without it, the scorer is the estimator's own
            "fit's parameters": [options["fit_params"], options["score_params"]],
            "return_train_score": options["return_train_score"],
            "error_score": float(stand_in) if stand_in != "raise" else math.nan,
        }

    def _call(self, candidate: Candidate, fold: int, **options: Any) -> Call:
        train, test = self.splits[fold]
        options |= {"train": train, "test": test, "parameters": candidate.params}
        return _fit_and_score, (clone(self.estimator), *self.data), self._options | options

    def fit(self, workers: Workers, candidate: Candidate, fold: int) -> FoldResult:
        """One fit outside the search, which neither callbacks nor `verbose` report."""
        workers.start(object(), self._call(candidate, fold, verbose=0))
        _, outcome = workers.next_outcome()
        if isinstance(outcome, Exception):
            raise outcome
        return dict(outcome)

    def call(self, candidate: Candidate, fold: int, budget: int, batch: Any, place: int) -> Call:
        """The fit is task `place` in the callback context `batch`."""
        options = {
            "split_progress": (fold, len(self.splits)),
            "candidate_progress": (candidate.number, budget),
        }
        if self._has_callbacks:
            context = batch.subcontext(task_name="candidate-split-evaluation", task_id=place)
            options |= {"callback_ctx": context, **self._callback_options}
        return self._call(candidate, fold, **options)


def _seeded(splitter: Any, seed: Any) -> Any:
    """A stored search needs the same folds when it resumes."""
    if getattr(splitter, "random_state", 0) is None:
        splitter = copy.copy(splitter)
        splitter.random_state = seed if isinstance(seed, Integral) else 0
    elif isinstance(getattr(splitter, "random_state", 0), RandomState):
        splitter = copy.deepcopy(splitter)  # so that splitting does not move the user's generator
    return splitter
