"""What `optuna-de tune` scores: its models, on one table's held-out rows and folds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import clone
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.metrics import get_scorer
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import Pipeline

from optuna_de.core.arrays import Floats
from optuna_de.search.interrupts import interruptible
from optuna_de.search.models import model_space
from optuna_de.search.warm_start import Kind
from optuna_de.tables.cells import shown
from optuna_de.tables.dataset import Dataset
from optuna_de.tables.leaks import leaking_features
from optuna_de.tables.pipeline import ColumnReader, preprocessed
from optuna_de.tables.scoring import choose_scoring, with_class_weights
from optuna_de.tables.structure import find_structure
from optuna_de.tables.target import checked_target
from optuna_de.tables.validation import split_rows

MODEL = "model"  # the parameter that chooses among several


def _column_reader(data: Dataset) -> ColumnReader:
    """The step of a saved model that reads new rows as `data` was read."""
    used = {name: data.columns[name] for name in map(data.sources.__getitem__, data.features)}
    return ColumnReader(
        {name: reading.kind for name, reading in used.items()},
        {name: reading.style for name, reading in used.items()},
        data.decimal,
        list(data.choices.na),
        {"format": asdict(data.given), "columns": list(data.columns), "target": data.target.name},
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
    """Scores settings of a `model` by cross-validation, on rows apart from the test split.

    Where there are several models, with commas between, a setting names its own under "model".

    Attributes:
        leaks: The columns that alone give the target away under the split.
        study_parts: All that its scores depend on, so that a storage never mixes them.
    """

    def __init__(
        self, data: Dataset, model: str, scoring: str | None, folds: int, share: float, seed: int
    ) -> None:
        self.models, classify = model.split(","), data.task == "classification"
        self.kind = Kind(f"tune for {data.task}", partial(_named_setting, self.models))
        self.structure = structure = find_structure(data)
        if structure.kind == "group":
            data.set_aside(structure.keys.name)
        if (x := data.features).columns.empty:
            raise ValueError(
                f"No column is left to predict {data.target.name!r} from: add features that "
                "vary, or --keep one."
            )
        y = checked_target(data.target, data.task, folds)
        self.scoring = metric = choose_scoring(scoring, y, classify)
        self.split = split_rows(structure, y, classify, metric.is_weighted, share, folds, seed)
        self.train, self.test = ((x.iloc[at], y[at]) for at in (self.split.train, self.split.test))
        # When and whose a row is will be known when it is predicted.
        known = {structure.column, *structure.identifiers}
        leaking = map(data.sources.__getitem__, leaking_features(x, y, classify, self.split))
        self.leaks = [name for name in dict.fromkeys(leaking) if name not in known]
        self.baseline_scores = self._baseline_scores(classify)

        pipelines, self._spaces = {}, {}
        for name in self.models:
            estimator, self._spaces[name] = model_space(name, data.task)
            if "random_state" in estimator.get_params():
                estimator.set_params(random_state=seed)
            if metric.is_weighted:
                estimator = with_class_weights(estimator)
                self._spaces[name].pop("class_weight", None)
            pipelines[name] = preprocessed(estimator, x)
        choices = {name: pipeline["model"] for name, pipeline in pipelines.items()}
        self.estimator = _Tunable(pipelines[self.models[0]].steps, choices)
        self._reader = _column_reader(data)
        spaces = [{MODEL: [name], **space} for name, space in self._spaces.items()]
        self.space = spaces if spaces[1:] else self._spaces[model]

        self.study_parts = {
            "the data": [[column.to_numpy() for _, column in x.items()], y],
            "--model": model,
            "--task": data.task,
            "--scoring": metric.name,
            "--folds": folds,
            "--test-size": share,
            "--seed": seed,
        }
        if structure.kind != "shuffle":
            flag = "--time" if structure.kind == "time" else "--group"
            self.study_parts[flag] = [self.split.train, [rows for _, rows in self.split.folds]]
        if metric.is_weighted:
            self.study_parts["class weights"] = "balanced"
        if metric.positive not in (None, 1):  # scikit-learn's own scorers take 1
            self.study_parts["the positive class"] = str(metric.positive)

    def untested_classes(self) -> list[str]:
        """A warning, if the test split lacks a class that the score is meant to count."""
        absent = set(self.train[1]) - set(self.test[1]) if self.scoring.is_weighted else set()
        listing = ", ".join(map(shown, sorted(absent)[:5]))
        warning = f"The test split has no row of class {listing}, so its score leaves that out."
        return [warning] if absent else []

    def _baseline_scores(self, classify: bool) -> dict[str, float]:
        """Of always guessing the commonest class or the mean. A wrong scorer shows here."""
        baseline = DummyClassifier() if classify else DummyRegressor()
        others = "f1_macro, balanced_accuracy or neg_log_loss" if classify else "r2"
        try:
            test_score = self._test_score(baseline.fit(*self.train))
            scores = self._cross_validated(baseline, self.train[0][[]])
            if np.isnan(scores).any():
                raise ValueError("it is undefined on one of the folds, so lower --folds")
        except (AttributeError, ValueError) as error:
            raise ValueError(
                f"--scoring {self.scoring.name} cannot be used here ({error}): try {others}."
            ) from None
        return {"baseline_score": float(scores.mean()), "baseline_test_score": test_score}

    def _cross_validated(self, estimator: Any, x: Any, jobs: int = 1) -> Floats:
        options = {"scoring": self.scoring.scorer, "cv": self.split.folds, "error_score": "raise"}
        return np.asarray(cross_val_score(estimator, x, self.train[1], n_jobs=jobs, **options))

    def _test_score(self, fitted: Any) -> float:
        return float(get_scorer(self.scoring.scorer)(fitted, *self.test))

    def untuned_setting(self, model: str) -> dict[str, Any]:
        own = clone(self.estimator).set_params(model=model).get_params()
        choice = {MODEL: model} if len(self.models) > 1 else {}
        return choice | {name: own[name] for name in self._spaces[model]}

    def first_setting(self, model: str) -> dict[str, Any]:
        """A search would work out gamma="scale" on raw rows. On standardised ones it is "auto"."""
        setting = self.untuned_setting(model)
        return setting | {"gamma": "auto"} if setting.get("gamma") == "scale" else setting

    @interruptible()
    def untuned_scores(self, model: str, jobs: int) -> Floats:
        """By fold."""
        untuned = clone(self.estimator).set_params(model=model)
        try:
            return self._cross_validated(untuned, self.train[0], jobs)
        except AttributeError as error:  # the scorer needs a method that this model lacks
            raise ValueError(
                f"--scoring {self.scoring.name} does not suit the model {model}: {error}"
            ) from None

    @interruptible()
    def fit(self, setting: Mapping[str, Any]) -> tuple[Pipeline, float]:
        """The model, fitted on the training rows and taking raw ones, and its test score."""
        fitted = clone(self.estimator).set_params(**setting).fit(*self.train)
        return Pipeline([("read", self._reader), *fitted.steps]), self._test_score(fitted)
