"""One model on one table: the held-out rows, the folds, and scores on them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, Self

import numpy as np
from sklearn.base import clone
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.metrics import get_scorer, get_scorer_names
from sklearn.model_selection import KFold, StratifiedKFold, cross_val_score
from sklearn.pipeline import Pipeline

from optuna_de.search.interrupts import interruptible
from optuna_de.search.models import model_space
from optuna_de.tables.dataset import Dataset
from optuna_de.tables.pipeline import ColumnReader, preprocessed
from optuna_de.tables.raw import Format
from optuna_de.tables.target import checked_target, held_out


def column_reader(data: Dataset, given: Format) -> ColumnReader:
    """The step of a saved model that reads new rows as `data` was read."""
    readings = data.columns.items()
    return ColumnReader(
        data.named("number"),
        data.named("label"),
        data.decimal,
        data.missing,
        {name: reading.unit for name, reading in readings if reading.unit},
        {name: r.code_width for name, r in readings if r.code_width is not None},
        {"format": asdict(given), "columns": list(data.columns), "target": data.target.name},
    )


def check_scoring(scoring: str, task: str, y: Any) -> None:
    """Tries the scorer on the baseline, to refuse a wrong one before any model is fitted."""
    classify = task == "classification"
    others = "f1_macro, balanced_accuracy or neg_log_loss" if classify else "r2"
    if scoring not in get_scorer_names():
        raise ValueError(f"--scoring {scoring} is unknown: try {others}.")
    x = np.zeros((len(y), 0))
    try:
        get_scorer(scoring)(_baseline(task).fit(x, y), x, y)
    except (AttributeError, ValueError) as error:
        raise ValueError(
            f"--scoring {scoring} does not suit this target ({error}): try {others}."
        ) from None


def _baseline(task: str) -> Any:
    return DummyClassifier() if task == "classification" else DummyRegressor()


class _Tunable(Pipeline):  # type: ignore[misc]
    """Has its model's parameters under their plain names, as stored studies and MLflow do."""

    def _model(self) -> Any:
        return getattr(self["model"], "regressor", self["model"])

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return dict(self._model().get_params() if deep else {}, **super().get_params(deep=False))

    def set_params(self, **params: Any) -> Self:
        self._model().set_params(**params)
        return self


class TableTask:
    """Scores settings of `model` by cross-validation, on rows apart from the test split."""

    def __init__(
        self,
        data: Dataset,
        given: Format,
        model: str,
        task: str,
        scoring: str | None,
        folds: int,
        test_size: float,
        seed: int,
        jobs: int,
    ) -> None:
        classify = task == "classification"
        self.scoring = scoring or ("accuracy" if classify else "r2")
        self._estimator, self.space = model_space(model, task)
        if "random_state" in self._estimator.get_params():
            self._estimator.set_params(random_state=seed)
        self._baseline = _baseline(task)
        data.check_features()
        self._reader = column_reader(data, given)
        x, y = data.features, checked_target(data.target, task, folds)
        if scoring:
            check_scoring(scoring, task, y)
        is_test = held_out(y, task, test_size, folds, seed)
        self.train, self._test = (x[~is_test], y[~is_test]), (x[is_test], y[is_test])
        self.sizes = {"train_rows": int((~is_test).sum()), "test_rows": int(is_test.sum())}
        self.folds = (StratifiedKFold if classify else KFold)(
            folds, shuffle=True, random_state=seed
        )
        self.jobs = jobs
        self.model = model
        # Other data or settings make another study, so a storage never mixes scores.
        self.study_parts = {
            "the data": [[column.to_numpy() for _, column in x.items()], y],
            "--model": model,
            "--task": task,
            "--scoring": self.scoring,
            "--folds": folds,
            "--test-size": test_size,
            "--seed": seed,
        }

    def _pipeline(self, params: Mapping[str, Any]) -> Pipeline:
        estimator = clone(self._estimator).set_params(**params)
        return preprocessed(estimator, self._reader.numeric, self._reader.categorical)

    def tunable(self) -> Pipeline:
        return _Tunable(self._pipeline({}).steps)

    def untuned_params(self) -> dict[str, Any]:
        own = self._estimator.get_params()
        return {name: own[name] for name in self.space}

    @interruptible()
    def _untuned_score(self) -> float:
        scores = cross_val_score(
            self._pipeline({}),
            *self.train,
            scoring=self.scoring,
            cv=self.folds,
            n_jobs=self.jobs,
            error_score="raise",
        )
        return float(scores.mean())

    @interruptible()
    def fit(self, params: Mapping[str, Any]) -> tuple[Pipeline, float]:
        """The model, fitted on the training rows and taking raw ones, and its test score."""
        fitted = self._pipeline(params).fit(*self.train)
        score = float(get_scorer(self.scoring)(fitted, *self._test))
        return Pipeline([("read", self._reader), *fitted.steps]), score

    def yardsticks(self) -> dict[str, float]:
        """The scores of the untuned model, and of always guessing the commonest class or mean."""
        untuned = {"untuned_score": self._untuned_score(), "untuned_test_score": self.fit({})[1]}
        x, y = self.train[0][[]], self.train[1]
        scores = cross_val_score(self._baseline, x, y, scoring=self.scoring, cv=self.folds)
        test_score = get_scorer(self.scoring)(clone(self._baseline).fit(x, y), *self._test)
        return untuned | {
            "baseline_score": float(scores.mean()),
            "baseline_test_score": float(test_score),
        }
