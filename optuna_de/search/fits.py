"""The call that scores a setting on one fold, and the workers that run such calls."""

from __future__ import annotations

import copy
import math
import time
import traceback
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self, TypeAlias, TypeVar

from joblib import effective_n_jobs
from numpy.random import RandomState
from sklearn.base import clone, is_classifier
from sklearn.model_selection import check_cv
from sklearn.model_selection._validation import _fit_and_score
from sklearn.utils import indexable
from sklearn.utils.parallel import delayed
from sklearn.utils.validation import _check_method_params

from optuna_de.search.candidates import Fit
from optuna_de.search.interrupts import interruptible
from optuna_de.search.sklearn_versions import Parallel

Key = TypeVar("Key")
Call: TypeAlias = dict[str, Any]
"""The arguments of scikit-learn's `_fit_and_score`."""


@dataclass(frozen=True)
class Folds:
    """All that a score depends on, besides the candidate's parameters.

    Attributes:
        routed: The parameters of `fit`, as scikit-learn routes them.
        seed: For the estimator's parts that have none; `None` leaves them unseeded.
    """

    search: Any
    X: Any
    y: Any
    splits: list[tuple[Any, Any]]
    scorer: Any
    routed: Any
    seed: int | None = None

    @classmethod
    def of(cls, search: Any, X: Any, y: Any, params: Mapping[str, Any]) -> Self:
        """Splits once, so that even an unseeded splitter gives every candidate the same folds."""
        scorer, _ = search._get_scorers()
        X, y = indexable(X, y)
        routed = search._get_routed_params_for_fit(_check_method_params(X, params=params))
        splitter = check_cv(search.cv, y, classifier=is_classifier(search.estimator))
        if search.storage is not None:
            splitter = _seeded_splitter(splitter, lasting_seed(search.random_state))
        splits = list(splitter.split(X, y, **routed.splitter.split))
        expected = splitter.get_n_splits(X, y, **routed.splitter.split)
        if not splits or len(splits) != expected:
            raise ValueError(
                f"cv gave {len(splits)} splits and its get_n_splits says {expected}: the two "
                "must agree, and be at least 1. A generator of splits can be used only once."
            )
        return cls(search, X, y, splits, scorer, routed)

    def __len__(self) -> int:
        return len(self.splits)

    def test_ratio(self) -> float:
        """Test rows per training row, over all splits."""
        train, test = (sum(map(len, side)) for side in zip(*self.splits, strict=True))
        return test / train if train else math.nan

    def model(self, params: Mapping[str, Any]) -> Any:
        """An unfitted estimator with these parameters."""
        return clone(self.search.estimator).set_params(**clone(params, safe=False))

    def seeded(self, params: dict[str, Any]) -> dict[str, Any]:
        """These parameters, and a seed for each part of the model that would have none.

        The seeds differ, or the equal members of an ensemble would be one model.
        """
        if self.seed is None:
            return params
        seeds: dict[str, Any] = {}
        for name, value in sorted(self.model(params).get_params().items()):
            seed = (self.seed + len(seeds)) % 2**31
            if name.rpartition("__")[2] == "random_state" and value is None:
                seeds[name] = seed
            elif _is_unseeded_splitter(value):
                seeds[name] = _seeded_splitter(value, seed)
        return params | seeds

    def call(self, params: dict[str, Any], fold: int) -> Call:
        train, test = self.splits[fold]
        return {
            "estimator": clone(self.search.estimator),
            "parameters": self.seeded(params),
            "X": self.X,
            "y": self.y,
            "train": train,
            "test": test,
            "scorer": self.scorer,
            "fit_params": self.routed.estimator.fit,
            "score_params": self.routed.scorer.score,
            "error_score": self.search.error_score,
            "return_train_score": self.search.return_train_score,
            "return_times": True,
            "verbose": 0,
        }


def lasting_seed(random_state: Any) -> int:
    """The seed of what a stored search finds unseeded. It is the same when the search resumes."""
    return int(random_state) if isinstance(random_state, Integral) else 0


def _is_unseeded_splitter(value: Any) -> bool:
    is_shuffling = hasattr(value, "split") and getattr(value, "shuffle", True)
    return bool(is_shuffling) and getattr(value, "random_state", 0) is None


def _seeded_splitter(splitter: Any, seed: int) -> Any:
    if _is_unseeded_splitter(splitter):
        splitter = copy.copy(splitter)
        splitter.random_state = seed
    elif isinstance(getattr(splitter, "random_state", 0), RandomState):
        splitter = copy.deepcopy(splitter)  # so that splitting does not move the user's generator
    return splitter


class Workers:
    """Runs calls a wave at a time, on `count` workers. They last while `parallel` is entered."""

    def __init__(self, n_jobs: int | None, pre_dispatch: int | str) -> None:
        self.count: int = max(effective_n_jobs(n_jobs), 1)
        options = {"n_jobs": n_jobs, "pre_dispatch": pre_dispatch, "batch_size": 1}
        try:
            self.parallel = Parallel(return_as="generator_unordered", **options)
        except ValueError:  # backends such as "multiprocessing" return only whole lists
            self.parallel = Parallel(**options)

    def run(
        self,
        wave: Mapping[Key, Call],
        receive: Callable[[Key, Fit | Exception], None],
        seconds: float = math.inf,
        needed: int = 1,
    ) -> None:
        """Hands each call's fit or error to `receive` as it arrives.

        A call that has not started within so many `seconds` is left out, unless it is among the
        first `needed`. joblib queues calls ahead of time, so the worker has to look at the clock.
        """
        latest, is_remote = time.time() + seconds, self.count > 1
        keys = list(wave)
        outcomes = self.parallel(
            delayed(_fit)(place, math.inf if place < needed else latest, is_remote, **call)
            for place, call in enumerate(wave.values())
        )
        try:
            for place, outcome in outcomes:
                if outcome is not None:
                    receive(keys[place], outcome)
        except BaseException as error:
            if isinstance(outcomes, Generator):  # ends the running calls, and without a warning
                outcomes.throw(error)
            raise


def _fit(place: int, latest: float, is_remote: bool, **call: Any) -> tuple[int, Any]:
    """An error is returned, since a race may turn out not to need this fit."""
    if time.time() > latest:
        return place, None
    try:
        with interruptible():
            return place, _fit_and_score(**call)
    except Exception as error:
        if is_remote:  # a pickled error has no traceback
            error.add_note("In the worker:\n" + "".join(traceback.format_tb(error.__traceback__)))
        return place, error
