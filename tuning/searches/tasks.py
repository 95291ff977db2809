"""One model on one split of a table, and its loss."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution, FloatDistribution, IntDistribution
from sklearn.base import clone, is_classifier
from sklearn.model_selection import KFold, StratifiedKFold, train_test_split
from sklearn.preprocessing import StandardScaler

from optuna_de.search import model_space
from tuning.searches.tables import TABLES, load

MODELS = ("svm", "lightgbm", "forest", "boosting")  # the quickest first
TRAINING_ROWS, FOLDS = 2000, 5


def _model(name: str, task: str) -> tuple[Any, dict[str, BaseDistribution]]:
    """The ready spaces, with fewer trees, which suit tables of this size."""
    if name != "lightgbm":
        estimator, space = model_space(name, task)
        if name == "forest":
            estimator.set_params(n_estimators=30)
        if name == "boosting":
            space["max_iter"] = IntDistribution(10, 150, log=True)
        return estimator, space
    from lightgbm import LGBMClassifier, LGBMRegressor

    kind = LGBMClassifier if task == "classification" else LGBMRegressor
    return kind(n_jobs=1, verbose=-1, subsample_freq=1, force_col_wise=True), {
        "n_estimators": IntDistribution(10, 300, log=True),
        "learning_rate": FloatDistribution(0.01, 0.5, log=True),
        "num_leaves": IntDistribution(4, 64, log=True),
        "min_child_samples": IntDistribution(2, 100, log=True),
        "subsample": FloatDistribution(0.4, 1.0),
        "colsample_bytree": FloatDistribution(0.2, 1.0),
        "reg_lambda": FloatDistribution(1e-3, 100.0, log=True),
    }


def loss(model: Any, x: Any, y: Any) -> float:
    """Squared error; of probabilities it is the Brier score. Without them, the error rate."""
    if not is_classifier(model):
        return float(np.mean((model.predict(x) - y) ** 2))
    if not hasattr(model, "predict_proba"):
        return float(np.mean(model.predict(x) != y))
    shares, is_true = model.predict_proba(x), y[:, None] == model.classes_
    shares = shares[:, : is_true.shape[1]]  # LightGBM gives two columns even for one class
    return float(np.mean(1 - 2 * (shares * is_true).sum(axis=1) + (shares**2).sum(axis=1)))


class Task:
    """The seed draws the training rows and the folds, and seeds the model."""

    def __init__(self, table: str, model: str, seed: int, wheels: Path) -> None:
        kind, self.seed = TABLES[table].task, seed
        self.estimator, self.space = _model(model, kind)
        if "random_state" in self.estimator.get_params():
            self.estimator.set_params(random_state=seed)
        x, y = load(table, wheels)
        classify = kind == "classification"
        x, x_test, y, y_test = train_test_split(
            x,
            y,
            train_size=min(TRAINING_ROWS, len(y) // 2),
            stratify=y if classify else None,
            random_state=seed,
        )
        if not classify:
            y, y_test = ((part - y.mean()) / y.std() for part in (y, y_test))
        scaler = StandardScaler().fit(x)
        self.training = scaler.transform(x), y
        self._held_out = scaler.transform(x_test), y_test
        self.cv = (StratifiedKFold if classify else KFold)(FOLDS, shuffle=True, random_state=seed)
        self._losses: dict[str, float] = {}

    def configured(self, params: Mapping[str, Any]) -> Any:
        return clone(self.estimator).set_params(**params)

    def held_out_loss(self, params: Mapping[str, Any]) -> float:
        if (key := repr(params)) not in self._losses:
            self._losses[key] = loss(self.configured(params).fit(*self.training), *self._held_out)
        return self._losses[key]
