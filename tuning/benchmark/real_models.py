"""Real models that show the awkward shapes. An instance is a split of the rows."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from optuna import Trial
from sklearn import datasets
from sklearn.linear_model import SGDRegressor
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import PolynomialFeatures, scale
from sklearn.svm import SVC

from tuning.benchmark.awkward import Loss


class DivergingSGD:
    """Squared error of a linear model, which passes 1e20 once the rate is too high."""

    direction = "minimize"

    def __init__(self, instance: int) -> None:
        x, y = datasets.load_diabetes(return_X_y=True)
        terms = scale(PolynomialFeatures(2, include_bias=False).fit_transform(scale(x)))
        self._split = train_test_split(terms, scale(y), train_size=200, random_state=instance)

    def __call__(self, trial: Trial) -> Loss:
        x, x_test, y, y_test = self._split
        schedule: dict[str, Any] = {
            "learning_rate": trial.suggest_categorical("schedule", ["constant", "invscaling"])
        }
        if schedule["learning_rate"] == "invscaling":
            schedule["power_t"] = trial.suggest_float("power", 0.05, 0.8)
        model = SGDRegressor(
            eta0=trial.suggest_float("rate", 1e-5, 1, log=True),
            penalty="elasticnet",
            alpha=trial.suggest_float("alpha", 1e-5, 10, log=True),
            l1_ratio=trial.suggest_float("l1_ratio", 0, 1),
            max_iter=trial.suggest_int("epochs", 1, 20, log=True),
            tol=None,
            random_state=0,
            **schedule,
        )
        try:
            loss = float(np.mean((model.fit(x, y).predict(x_test) - y_test) ** 2))
        except ValueError:  # the weights overflowed
            loss = math.nan
        return Loss(loss, loss)


class ChanceSVM:
    """Accuracy on raw digits, which is at chance level for most of a wide space."""

    direction = "maximize"

    def __init__(self, instance: int) -> None:
        x, y = datasets.load_digits(return_X_y=True)
        self._split = train_test_split(x, y, train_size=100, test_size=500, random_state=instance)

    def __call__(self, trial: Trial) -> Loss:
        x, x_test, y, y_test = self._split
        power = trial.suggest_float("pixel_power", 0.2, 3)
        model = SVC(
            C=trial.suggest_float("C", 1e-5, 1e3, log=True),
            gamma=trial.suggest_float("gamma", 1e-8, 1e2, log=True),
            kernel=trial.suggest_categorical("kernel", ["rbf", "sigmoid"]),
        )
        accuracy = float(np.mean(model.fit(x**power, y).predict(x_test**power) == y_test))
        return Loss(1 - accuracy, accuracy)


REAL_MODELS = {"sgd": DivergingSGD, "svm": ChanceSVM}
