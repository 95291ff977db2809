"""The models of `optuna-de tune`, each with a space worth searching."""

from __future__ import annotations

from typing import Any

from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from sklearn import ensemble, linear_model, neural_network, svm

from optuna_de.core.checks import check_choice
from optuna_de.search.sklearn_versions import logistic_regression

MODELS = ("logistic", "svm", "forest", "boosting", "mlp")
TASKS = ("classification", "regression")


def _log(low: float, high: float) -> FloatDistribution:
    return FloatDistribution(low, high, log=True)


def model_space(
    model: str, task: str = "classification"
) -> tuple[Any, dict[str, BaseDistribution]]:
    """An untuned estimator and its search space, as in `DESearchCV(*model_space("svm"))`.

    The spaces of "logistic", "svm" and "mlp" expect standardised features, and those of "svm" and
    "mlp" a standardised regression target. "logistic" keeps `C`, which scikit-learn 1.10
    deprecates, through a subclass, so loading that model needs optuna-de.

    Args:
        model: "logistic" (ridge for regression), "svm", "forest", "boosting" or "mlp".
        task: "classification" (the default) or "regression".

    Returns:
        The estimator, and an Optuna distribution for each of its parameters to tune.
    """
    check_choice("model", model, MODELS)
    check_choice("task", task, TASKS)
    classify = task == "classification"
    space: dict[str, BaseDistribution]
    if model == "logistic" and classify:
        weights = CategoricalDistribution([None, "balanced"])
        return logistic_regression(max_iter=1000), {"C": _log(1e-4, 1e4), "class_weight": weights}
    if model == "logistic":
        return linear_model.Ridge(), {"alpha": _log(1e-4, 1e4)}
    if model == "svm":
        space = {"C": _log(1e-2, 1e3 if classify else 1e2), "gamma": _log(1e-5, 10.0)}
        return (svm.SVC(), space) if classify else (svm.SVR(), space | {"epsilon": _log(1e-3, 1.0)})
    if model == "forest":
        forest = ensemble.RandomForestClassifier if classify else ensemble.RandomForestRegressor
        return forest(), {
            "max_features": FloatDistribution(0.05, 1.0),
            "min_samples_leaf": IntDistribution(1, 32, log=True),
            "max_depth": IntDistribution(2, 48, log=True),
            "bootstrap": CategoricalDistribution([True, False]),
        }
    if model == "boosting":
        classifier, regressor = (
            ensemble.HistGradientBoostingClassifier,
            ensemble.HistGradientBoostingRegressor,
        )
        return (classifier if classify else regressor)(), {
            "learning_rate": _log(0.01, 0.5),
            "max_iter": IntDistribution(30, 300, log=True),
            "max_leaf_nodes": IntDistribution(3, 96, log=True),
            "min_samples_leaf": IntDistribution(2, 64, log=True),
            "l2_regularization": _log(1e-4, 100.0),
            "max_features": FloatDistribution(0.2, 1.0),
        }
    network = neural_network.MLPClassifier if classify else neural_network.MLPRegressor
    return network(), {
        "hidden_layer_sizes": IntDistribution(8, 256, log=True),
        "activation": CategoricalDistribution(["relu", "tanh"]),
        "alpha": _log(1e-6, 10.0),
        "learning_rate_init": _log(1e-4, 0.1),
    }
