"""What `optuna-de tune` scores: its models, on one table's held-out rows and folds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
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
from optuna_de.tables.dataset import Dataset
from optuna_de.tables.leaks import leaking_features
from optuna_de.tables.pipeline import ColumnReader, preprocessed
from optuna_de.tables.raw import Format, shown
from optuna_de.tables.scoring import choose_scoring, with_class_weights
from optuna_de.tables.structure import find_structure
from optuna_de.tables.target import checked_target
from optuna_de.tables.validation import split_rows, with_both_classes

MODEL = "model"  # the parameter that chooses among several


def _column_reader(data: Dataset, given: Format) -> ColumnReader:
    """The step of a saved model that reads new rows as `data` was read."""
    used = {name: data.columns[name] for name in map(data.sources.__getitem__, data.features)}
    return ColumnReader(
        {name: reading.kind for name, reading in used.items()},
        {name: reading.style for name, reading in used.items()},
        data.decimal,
        list(data.choices.na),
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

    Attributes:
        leaks: The columns that alone give the target away under the split.
        notes: How the rows are split and scored.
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
        self.models, self.jobs = list(models), jobs
        self.kind = Kind(f"tune for {task}", partial(_named_setting, self.models))
        self.structure = structure = find_structure(data)
        if structure.column:
            data.set_aside(structure.column)
        if data.features.columns.empty:
            raise ValueError(
                f"No column is left to predict {data.target.name!r} from: add features that "
                "vary, or --keep one."
            )
        x, y = data.features, checked_target(data.target, task, folds)
        self.metric = metric = choose_scoring(scoring, y, self._classify)
        self.scoring, self.scorer = metric.name, metric.scorer
        split = split_rows(structure, y, self._classify, test_size, folds, seed)
        self.split = split = with_both_classes(split, y) if metric.is_weighted else split
        self.notes = [note for note in (split.note, metric.note) if note]
        # When and whose a row is will be known when it is predicted.
        known = {structure.column, *structure.identifiers}
        leaking = map(data.sources.__getitem__, leaking_features(x, y, self._classify, split))
        self.leaks = [name for name in dict.fromkeys(leaking) if name not in known]
        self._reader = _column_reader(data, given)
        self._estimators, self._spaces = {}, {}
        for name in models:
            estimator, self._spaces[name] = model_space(name, task)
            if "random_state" in estimator.get_params():
                estimator.set_params(random_state=seed)
            if metric.is_weighted:
                estimator = with_class_weights(estimator)
                self._spaces[name].pop("class_weight", None)
            self._estimators[name] = estimator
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
        if structure.kind != "shuffle":
            flag = "--time" if structure.kind == "time" else "--group"
            self.study_parts[flag] = [split.train, [rows for _, rows in split.folds]]
        if metric.is_weighted:
            self.study_parts["class weights"] = "balanced"
        if metric.positive not in (None, 1):  # scikit-learn's own scorers take 1
            self.study_parts["the positive class"] = str(metric.positive)

    def untested_classes(self) -> list[str]:
        """A warning, if the test split lacks a class that the score is meant to count."""
        if not self.metric.is_weighted:
            return []
        absent = np.setdiff1d(self.train[1], self._test[1])
        listing = ", ".join(map(shown, absent[:5]))
        warning = f"The test split has no row of class {listing}, so its score leaves that out."
        return [warning] if listing else []

    def _baseline_scores(self) -> dict[str, float]:
        """Of always guessing the commonest class or the mean. A wrong scorer shows here."""
        others = "f1_macro, balanced_accuracy or neg_log_loss" if self._classify else "r2"
        baseline = DummyClassifier() if self._classify else DummyRegressor()
        x, y = self.train[0][[]], self.train[1]
        is_uneven = self.structure.kind != "shuffle"  # a fold can then lack a class
        try:
            test_score = get_scorer(self.scorer)(clone(baseline).fit(x, y), *self._test)
            scores = self._cross_validated(baseline, x, jobs=1)
            if is_uneven and np.isnan(scores).any():
                raise ValueError("it is undefined on one of the folds")
        except (AttributeError, ValueError) as error:
            if is_uneven and self._classify:
                others = "f1_macro or balanced_accuracy, or lower --folds"
            raise ValueError(
                f"--scoring {self.scoring} does not suit this target ({error}): try {others}."
            ) from None
        return {"baseline_score": float(scores.mean()), "baseline_test_score": float(test_score)}

    def _cross_validated(self, estimator: Any, x: Any, jobs: int) -> Floats:
        options = {"scoring": self.scorer, "cv": self.split.folds, "error_score": "raise"}
        scores: Floats = cross_val_score(estimator, x, self.train[1], n_jobs=jobs, **options)
        return scores

    def model_of(self, setting: Mapping[str, Any]) -> str:
        return str(setting.get(MODEL, self.models[0]))

    def _pipeline(self, model: str, params: Mapping[str, Any]) -> Pipeline:
        estimator = clone(self._estimators[model]).set_params(**params)
        return preprocessed(estimator, self.train[0])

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
        score = float(get_scorer(self.scorer)(fitted, *self._test))
        return Pipeline([("read", self._reader), *fitted.steps]), score
