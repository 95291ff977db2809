"""A scikit-learn estimator's cross-validated score, as an Optuna objective."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from optuna import Trial
from optuna.samplers import RandomSampler
from optuna.trial import TrialState
from sklearn.base import clone, is_classifier
from sklearn.exceptions import FitFailedWarning
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv, cross_val_score
from sklearn.utils import indexable

from optuna_de.search.space import SearchSpace
from optuna_de.study.quiet import quiet_study


def _candidate(estimator: Any, param_distributions: Any, trial: Trial) -> Any:
    params = SearchSpace(param_distributions).suggest(trial)
    return clone(estimator).set_params(**clone(params, safe=False))


@dataclass(frozen=True, eq=False)
class _CrossValidation:
    estimator: Any
    param_distributions: Any
    X: Any
    y: Any
    scoring: Any
    folds: list[Any]

    def identity_parts(self) -> list[Any]:
        space = SearchSpace(self.param_distributions).signature()
        return [self.estimator, space, self.X, self.y, self.scoring, self.folds]

    def __call__(self, trial: Trial) -> float:
        model = _candidate(self.estimator, self.param_distributions, trial)
        try:
            scores = cross_val_score(
                model, self.X, self.y, scoring=self.scoring, cv=self.folds, error_score="raise"
            )
        except Exception as error:
            # scikit-learn resets Python's record of shown warnings, so each would be shown.
            if not (isinstance(trial, Trial) and trial.study.get_trials(False, [TrialState.FAIL])):
                message = f"A fit failed, and so does its trial. The first of this run: {error}"
                warnings.warn(message, FitFailedWarning, 1)
            return math.nan
        return float(scores.mean())


def cross_validation(
    estimator: Any, param_distributions: Any, X: Any, y: Any, scoring: Any, cv: Any, groups: Any
) -> _CrossValidation:
    """The objective, after the checks that need no fit."""
    if isinstance(scoring, list | tuple | set | dict):
        raise ValueError('A task has one metric: give scoring one, such as "accuracy".')
    check_scoring(estimator, scoring)
    X, y, groups = indexable(X, y, groups)
    folds = list(check_cv(cv, y, classifier=is_classifier(estimator)).split(X, y, groups))
    SearchSpace(param_distributions)  # refuses what is no dict or list of dicts
    is_one = isinstance(param_distributions, Mapping)
    for space in [param_distributions] if is_one else param_distributions:  # a misspelt name shows
        _candidate(estimator, space, quiet_study(RandomSampler(0), "maximize").ask())
    return _CrossValidation(clone(estimator), param_distributions, X, y, scoring, folds)
