"""One model on one table: the held-out rows, the folds, and scores on them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import joblib
import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.metrics import get_scorer, get_scorer_names
from sklearn.model_selection import KFold, StratifiedKFold, cross_val_score
from sklearn.pipeline import Pipeline

from optuna_de.core.arrays import Mask
from optuna_de.search.models import model_space
from optuna_de.tables.columns import Dataset
from optuna_de.tables.pipeline import ColumnReader, preprocessed

_MOST_CLASSES = 20  # whole numbers with more values than this are an amount


def infer_task(target: pd.Series) -> tuple[str, str]:
    """The task that a target suggests, and why."""
    distinct = target.nunique()
    if not pd.api.types.is_float_dtype(target):
        return "classification", f"{distinct} labels"
    if distinct <= 2 or (
        (target % 1 == 0).all() and distinct <= min(_MOST_CLASSES, len(target) / 3)
    ):
        return "classification", f"only {distinct} different numbers"
    return "regression", f"{distinct} different numbers"


def _checked_target(target: pd.Series, task: str, folds: int) -> Any:
    is_numeric = pd.api.types.is_float_dtype(target)
    if target.nunique() < 2:
        raise ValueError(
            f"{target.name!r} has the same value in every row: choose another --target."
        )
    if task == "regression":
        if not is_numeric:
            raise ValueError(f"{target.name!r} holds text: use --task classification.")
        return target.to_numpy()
    classes = target.astype(int) if is_numeric and (target % 1 == 0).all() else target.astype(str)
    counts = classes.value_counts()
    if (fewest := counts.iloc[-1]) < folds:
        fixes = ["remove or merge that class"]
        fixes += [f"pass --folds {fewest}"] * int(fewest > 1) + [
            "pass --task regression"
        ] * is_numeric
        raise ValueError(
            f"Class {str(counts.index[-1])!r} of {target.name!r} has {fewest} rows, too few for "
            f"{folds} folds: {', or '.join(fixes)}."
        )
    return classes.to_numpy()


def _held_out(strata: Any, share: float, keep: int, seed: int) -> Mask:
    """`share` of each stratum, but never so many that fewer than `keep` are left to train on."""
    rng, is_test = np.random.default_rng(seed), np.zeros(len(strata), dtype=bool)
    for stratum in pd.unique(strata):
        rows = rng.permutation(np.flatnonzero(strata == stratum))
        is_test[rows[: max(0, min(round(share * len(rows)), len(rows) - keep))]] = True
    return is_test


class TableTask:
    """Scores settings of `model` by cross-validation, on rows apart from the test split."""

    def __init__(
        self,
        data: Dataset,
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
        if self.scoring not in get_scorer_names():
            raise ValueError(f"--scoring {scoring} is unknown: try f1_macro, roc_auc or r2.")
        self._estimator, self.space = model_space(model, task)
        if "random_state" in self._estimator.get_params():
            self._estimator.set_params(random_state=seed)
        self._reader = ColumnReader(data.numeric, data.categorical, data.decimal, data.missing)
        x, y = self._reader.transform(data.features), _checked_target(data.target, task, folds)
        # R² needs two rows in each fold.
        is_test = _held_out(
            y if classify else np.zeros(len(y)), test_size, folds * (2 - classify), seed
        )
        if is_test.sum() < 2:
            raise ValueError(
                f"{len(y)} rows are too few for a test split and {folds} folds: add rows."
            )
        self._train, self._test = (x[~is_test], y[~is_test]), (x[is_test], y[is_test])
        self.sizes = {"train_rows": int((~is_test).sum()), "test_rows": int(is_test.sum())}
        self._folds = (StratifiedKFold if classify else KFold)(
            folds, shuffle=True, random_state=seed
        )
        self._jobs = jobs
        content = pd.util.hash_pandas_object(x.assign(_target=y), index=False).to_numpy()
        self.fingerprint = str(
            joblib.hash([content, model, task, self.scoring, folds, test_size, seed])
        )

    def _pipeline(self, params: Mapping[str, Any]) -> Pipeline:
        estimator = clone(self._estimator).set_params(**params)
        return preprocessed(estimator, self._reader.numeric, self._reader.categorical)

    def cross_validate(self, params: Mapping[str, Any]) -> float:
        scores = cross_val_score(
            self._pipeline(params),
            *self._train,
            scoring=self.scoring,
            cv=self._folds,
            n_jobs=self._jobs,
            error_score="raise",
        )
        return float(scores.mean())

    def fit(self, params: Mapping[str, Any]) -> tuple[Pipeline, float]:
        """The model, fitted on the training rows and taking raw ones, and its test score."""
        fitted = self._pipeline(params).fit(*self._train)
        score = float(get_scorer(self.scoring)(fitted, *self._test))
        return Pipeline([("read", self._reader), *fitted.steps]), score
