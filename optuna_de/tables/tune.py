"""What `optuna-de tune` scores: its models, on one table's held-out rows and folds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import clone
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.metrics import get_scorer, get_scorer_names
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import Pipeline

from optuna_de.core.arrays import Floats
from optuna_de.search.interrupts import interruptible
from optuna_de.search.models import model_space
from optuna_de.search.warm_start import Kind
from optuna_de.tables.dataset import Dataset
from optuna_de.tables.pipeline import ColumnReader, preprocessed
from optuna_de.tables.raw import Format
from optuna_de.tables.target import checked_target
from optuna_de.tables.validation import split_rows

MODEL = "model"  # the parameter that chooses among several


def _column_reader(data: Dataset, given: Format) -> ColumnReader:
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


class _Tunable(Pipeline):  # type: ignore[misc]
    """Has its model's parameters under their plain names, as stored studies and MLflow do.

    The parameter "model" puts one of the `choices` in the last step.
    """

    def __init__(self, steps: list[tuple[str, Any]], choices: dict[str, Any]) -> None:
        super().__init__(steps)
        self.choices = choices

    def _model(self) -> Any:
        return getattr(self["model"], "regressor", self["model"])

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return dict(self._model().get_params() if deep else {}, **super().get_params(deep=False))

    def set_params(self, **params: Any) -> Self:
        if MODEL in params:
            self.steps[-1] = ("model", clone(self.choices[params.pop(MODEL)]))
        self._model().set_params(**params)
        return self


def _named_setting(models: list[str], title: str, setting: Mapping[str, Any]) -> dict[str, Any]:
    """With its model, if that is one of `models`. A search of one model has it as its `title`."""
    named = {MODEL: title, **setting}
    return named if named[MODEL] in models else {}


class TableTask:
    """Scores settings of the `models` by cross-validation, on rows apart from the test split.

    Where there are several models, a setting names its own under "model".
    """

    def __init__(
        self,
        data: Dataset,
        given: Format,
        models: Sequence[str],
        task: str,
        scoring: str | None,
        folds: int,
        test_size: float,
        seed: int,
        jobs: int,
    ) -> None:
        self._classify = task == "classification"
        self.scoring = scoring or ("accuracy" if self._classify else "r2")
        self.scorer: Any = self.scoring
        self.models, self.jobs = list(models), jobs
        self.kind = Kind(f"tune for {task}", partial(_named_setting, self.models))
        self._estimators, self._spaces = {}, {}
        for name in models:
            self._estimators[name], self._spaces[name] = model_space(name, task)
            if "random_state" in self._estimators[name].get_params():
                self._estimators[name].set_params(random_state=seed)
        data.check_features()
        self._reader = _column_reader(data, given)
        x, y = data.features, checked_target(data.target, task, folds)
        self.split = split = split_rows(data, y, task, test_size, folds, seed)
        self.train, self._test = ((x.iloc[rows], y[rows]) for rows in (split.train, split.test))
        self.sizes = {"train_rows": len(split.train), "test_rows": len(split.test)}
        self.baseline_scores = self._baseline_scores()
        # Other data or settings make another study, so a storage never mixes scores.
        self.study_parts = {
            "the data": [[column.to_numpy() for _, column in x.items()], y],
            "--model": ",".join(models),
            "--task": task,
            "--scoring": self.scoring,
            "--folds": folds,
            "--test-size": test_size,
            "--seed": seed,
        }
        for flag, column in (("--time", data.times), ("--group", data.groups)):
            if column is not None:
                self.study_parts[flag] = [split.train, [rows for _, rows in split.folds]]

    def _baseline_scores(self) -> dict[str, float]:
        """Of always guessing the commonest class or the mean. A wrong scorer shows here."""
        others = "f1_macro, balanced_accuracy or neg_log_loss" if self._classify else "r2"
        if self.scoring not in get_scorer_names():
            raise ValueError(f"--scoring {self.scoring} is unknown: try {others}.")
        baseline = DummyClassifier() if self._classify else DummyRegressor()
        x, y = self.train[0][[]], self.train[1]
        try:
            test_score = get_scorer(self.scoring)(clone(baseline).fit(x, y), *self._test)
            scores = self._cross_validated(baseline, x, jobs=1)
            if self.split.note and np.isnan(scores).any():
                raise ValueError("it is undefined on one of the folds")
        except (AttributeError, ValueError) as error:
            if self.split.note and self._classify:  # such a fold can lack a class
                others = "f1_macro or balanced_accuracy, or lower --folds"
            raise ValueError(
                f"--scoring {self.scoring} does not suit this target ({error}): try {others}."
            ) from None
        return {"baseline_score": float(scores.mean()), "baseline_test_score": float(test_score)}

    def _cross_validated(self, estimator: Any, x: Any, jobs: int) -> Floats:
        options = {"scoring": self.scoring, "cv": self.split.folds, "error_score": "raise"}
        scores: Floats = cross_val_score(estimator, x, self.train[1], n_jobs=jobs, **options)
        return scores

    def model_of(self, setting: Mapping[str, Any]) -> str:
        return str(setting.get(MODEL, self.models[0]))

    def _pipeline(self, model: str, params: Mapping[str, Any]) -> Pipeline:
        estimator = clone(self._estimators[model]).set_params(**params)
        return preprocessed(estimator, self._reader.numeric, self._reader.categorical)

    def tunable(self) -> tuple[Pipeline, Any]:
        """The estimator and the space to search."""
        pipelines = {name: self._pipeline(name, {}) for name in self.models}
        choices = {name: pipeline["model"] for name, pipeline in pipelines.items()}
        estimator = _Tunable(pipelines[self.models[0]].steps, choices)
        if len(self.models) == 1:
            return estimator, self._spaces[self.models[0]]
        return estimator, [{MODEL: [name], **space} for name, space in self._spaces.items()]

    def untuned_setting(self, model: str) -> dict[str, Any]:
        own = self._estimators[model].get_params()
        choice = {MODEL: model} if len(self.models) > 1 else {}
        return choice | {name: own[name] for name in self._spaces[model]}

    def first_setting(self, model: str) -> dict[str, Any]:
        """A search would work out gamma="scale" on raw rows. On standardised ones it is "auto"."""
        setting = self.untuned_setting(model)
        return setting | {"gamma": "auto"} if setting.get("gamma") == "scale" else setting

    @interruptible()
    def untuned_scores(self, model: str) -> Floats:
        """By fold."""
        try:
            return self._cross_validated(self._pipeline(model, {}), self.train[0], self.jobs)
        except AttributeError as error:  # the scorer needs a method that this model lacks
            raise ValueError(
                f"--scoring {self.scoring} does not suit the model {model}: {error}"
            ) from None

    @interruptible()
    def fit(self, setting: Mapping[str, Any]) -> tuple[Pipeline, float]:
        """The model, fitted on the training rows and taking raw ones, and its test score."""
        params = {name: value for name, value in setting.items() if name != MODEL}
        fitted = self._pipeline(self.model_of(setting), params).fit(*self.train)
        score = float(get_scorer(self.scoring)(fitted, *self._test))
        return Pipeline([("read", self._reader), *fitted.steps]), score
