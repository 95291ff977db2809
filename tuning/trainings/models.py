"""The models that are really trained. Each space is someone else's, so its optimum is not ours."""

from __future__ import annotations

import itertools
from abc import abstractmethod
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from optuna.trial import BaseTrial
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.svm import SVC

from tuning.searches.tasks import loss
from tuning.trainings import network
from tuning.trainings.rows import Split
from tuning.trainings.task import Checkpoint, Params, Task

_BATCH = 128  # where the space has none


class Model(Task):
    """Named `model/table`. Its parameters are those of the trial, with no translation."""

    rows = 1000  # the most that it trains on

    def __init__(self, name: str, data: Split) -> None:
        self.name, self.data = name, data.with_first(self.rows)

    @abstractmethod
    def space(self, trial: BaseTrial) -> None: ...

    def suggest(self, trial: BaseTrial) -> Params:
        self.space(trial)
        return trial.params


class _Perceptron(Model):
    steps = 20  # epochs

    @abstractmethod
    def optimizer(self, params: Params) -> network.Optimizer: ...

    def layers(self, params: Params) -> tuple[list[int], list[float]]:
        """The width and the dropout of each hidden layer."""
        return [params["units"]], [0.0]

    def checkpoints(self, params: Params, seed: int) -> Iterator[Checkpoint]:
        data, (hidden, dropouts) = self.data, self.layers(params)
        widths = [data.training.x.shape[1], *hidden, data.classes or 1]
        model = network.Network(widths, dropouts, params.get("alpha", 0.0), seed)
        optimizer = self.optimizer(params)
        for _ in range(self.steps):
            model.train_epoch(data.training, params.get("batch", _BATCH), optimizer)
            yield Checkpoint(model.loss(data.validation), partial(model.loss, data.held_out))


class _BayesmarkPerceptron(_Perceptron):
    def space(self, trial: BaseTrial) -> None:
        trial.suggest_int("units", 50, 200)
        trial.suggest_int("batch", 10, 250)
        trial.suggest_float("alpha", 1e-5, 10, log=True)
        trial.suggest_float("rate", 1e-5, 0.1, log=True)


class Adam(_BayesmarkPerceptron):
    """Bayesmark's MLP-adam."""

    def space(self, trial: BaseTrial) -> None:
        super().space(trial)
        trial.suggest_float("beta_1", 0.5, 0.99)

    def optimizer(self, params: Params) -> network.Optimizer:
        return network.adam(params["rate"], params["beta_1"])


class Sgd(_BayesmarkPerceptron):
    """Bayesmark's MLP-sgd, at a constant rate."""

    def space(self, trial: BaseTrial) -> None:
        super().space(trial)
        trial.suggest_float("momentum", 0.001, 0.999)

    def optimizer(self, params: Params) -> network.Optimizer:
        return network.sgd(params["rate"], params["momentum"])


class WideAdam(_Perceptron):
    """HPOBench's MLP. For the time's sake, batches start at 32, not 4, and widths end at 128."""

    rows = 640

    def space(self, trial: BaseTrial) -> None:
        trial.suggest_int("layers", 1, 3)
        trial.suggest_int("units", 16, 128, log=True)
        trial.suggest_int("batch", 32, 256, log=True)
        trial.suggest_float("alpha", 1e-8, 1, log=True)
        trial.suggest_float("rate", 1e-5, 1, log=True)

    def layers(self, params: Params) -> tuple[list[int], list[float]]:
        return [params["units"]] * params["layers"], [0.0] * params["layers"]

    def optimizer(self, params: Params) -> network.Optimizer:
        return network.adam(params["rate"])


class WideSgd(_Perceptron):
    """PD1's Nesterov momentum, whose rate decays by a power over a share of the training."""

    def space(self, trial: BaseTrial) -> None:
        trial.suggest_float("rate", 1e-5, 10, log=True)
        trial.suggest_float("one_minus_momentum", 1e-3, 1, log=True)
        trial.suggest_float("decay_power", 0.1, 2)
        trial.suggest_float("decay_share", 0.01, 0.99)

    def layers(self, params: Params) -> tuple[list[int], list[float]]:
        return [64, 64], [0.0, 0.0]

    def optimizer(self, params: Params) -> network.Optimizer:
        constant = network.sgd(params["rate"], 1 - params["one_minus_momentum"])
        decaying = params["decay_share"] * self.steps * (len(self.data.training.y) // _BATCH)
        left = (max(1 - update / decaying, 0) for update in itertools.count())
        return lambda gradient: (1e-3 + next(left) ** params["decay_power"]) * constant(gradient)


class Layers(_Perceptron):
    """Optuna's example for PyTorch, whose space has conditions and a category."""

    def space(self, trial: BaseTrial) -> None:
        for layer in range(trial.suggest_int("layers", 1, 3)):
            trial.suggest_int(f"units_{layer}", 4, 128)
            trial.suggest_float(f"dropout_{layer}", 0.2, 0.5)
        trial.suggest_categorical("optimizer", ["adam", "rmsprop", "sgd"])
        trial.suggest_float("rate", 1e-5, 0.1, log=True)

    def layers(self, params: Params) -> tuple[list[int], list[float]]:
        layers = range(params["layers"])
        return [params[f"units_{i}"] for i in layers], [params[f"dropout_{i}"] for i in layers]

    def optimizer(self, params: Params) -> network.Optimizer:
        return getattr(network, params["optimizer"])(params["rate"])


class _LightGbm(Model):
    """For regression or two classes, on coarse histograms, which are quicker."""

    steps, _ROUNDS_PER_STEP = 20, 3

    def __init__(self, name: str, data: Split) -> None:
        import lightgbm

        super().__init__(name, data)
        self._fixed = {"max_bin": 31, "feature_pre_filter": False, "num_threads": 1, "verbose": -1}
        self._training = lightgbm.Dataset(*self.data.training, params=self._fixed).construct()
        self._validation = self._training.create_valid(*self.data.validation, params=self._fixed)

    def checkpoints(self, params: Params, seed: int) -> Iterator[Checkpoint]:
        import lightgbm

        objective = "binary" if self.data.classes else "regression"
        settings = self._fixed | params | {"objective": objective, "force_col_wise": True}
        booster = lightgbm.Booster(settings | {"seed": seed}, self._training)
        booster.add_valid(self._validation, "validation")
        for _ in range(self.steps):
            for _ in range(self._ROUNDS_PER_STEP):
                booster.update()
            yield Checkpoint(float(booster.eval_valid()[0][2]), partial(self._held_out, booster))

    def _held_out(self, booster: Any) -> float:
        x, y = self.data.held_out
        predicted = booster.predict(x, num_threads=1)
        if self.data.classes:
            return float(-np.log(np.where(y, predicted, 1 - predicted).clip(1e-15)).mean())
        return float(np.mean((predicted - y) ** 2))


class OptunaLightGbm(_LightGbm):
    """Optuna's example for LightGBM."""

    def space(self, trial: BaseTrial) -> None:
        trial.suggest_float("lambda_l1", 1e-8, 10, log=True)
        trial.suggest_float("lambda_l2", 1e-8, 10, log=True)
        trial.suggest_int("num_leaves", 2, 256)
        trial.suggest_float("feature_fraction", 0.4, 1)
        trial.suggest_float("bagging_fraction", 0.4, 1)
        trial.suggest_int("bagging_freq", 1, 7)
        trial.suggest_int("min_child_samples", 5, 100)


class FlamlLightGbm(_LightGbm):
    """FLAML's space, with the rounds and the bins fixed."""

    def space(self, trial: BaseTrial) -> None:
        trial.suggest_int("num_leaves", 4, self.rows, log=True)
        trial.suggest_int("min_child_samples", 2, 128, log=True)
        trial.suggest_float("learning_rate", 2**-10, 1, log=True)
        trial.suggest_float("feature_fraction", 0.01, 1)
        trial.suggest_float("lambda_l1", 2**-10, 2**10, log=True)
        trial.suggest_float("lambda_l2", 2**-10, 2**10, log=True)


class AutoGluonLightGbm(_LightGbm):
    """AutoGluon's space."""

    def space(self, trial: BaseTrial) -> None:
        trial.suggest_float("learning_rate", 5e-3, 0.2, log=True)
        trial.suggest_float("feature_fraction", 0.75, 1)
        trial.suggest_int("min_data_in_leaf", 2, 60)
        trial.suggest_int("num_leaves", 16, 96)


class HpoBenchLightGbm(_LightGbm):
    """HPOBench's space for XGBoost."""

    def space(self, trial: BaseTrial) -> None:
        trial.suggest_float("learning_rate", 2**-10, 1, log=True)
        trial.suggest_int("max_depth", 1, 50, log=True)
        trial.suggest_float("feature_fraction", 0.1, 1)
        trial.suggest_float("lambda_l2", 2**-10, 2**10, log=True)


class _Estimator(Model):
    """One of scikit-learn's, fitted in one step."""

    steps = 1

    @abstractmethod
    def estimator(self, params: Params, seed: int) -> Any: ...

    def checkpoints(self, params: Params, seed: int) -> Iterator[Checkpoint]:
        model = self.estimator(params, seed).fit(*self.data.training)
        yield Checkpoint(
            loss(model, *self.data.validation), partial(loss, model, *self.data.held_out)
        )


class _Forest(_Estimator):
    def estimator(self, params: Params, seed: int) -> Any:
        forest = RandomForestClassifier if self.data.classes else RandomForestRegressor
        return forest(10, random_state=seed, **params)


class BayesmarkForest(_Forest):
    """Bayesmark's RF, with log for its logit scales of samples. The best lie near a corner."""

    def space(self, trial: BaseTrial) -> None:
        trial.suggest_int("max_depth", 1, 15)
        trial.suggest_float("max_features", 0.01, 0.99)
        trial.suggest_float("min_samples_split", 0.01, 0.99, log=True)
        trial.suggest_float("min_samples_leaf", 0.01, 0.49, log=True)
        trial.suggest_float("min_impurity_decrease", 0, 0.5)


class HpoBenchForest(_Forest):
    """HPOBench's forest, which raises the number of features to a power."""

    def space(self, trial: BaseTrial) -> None:
        trial.suggest_int("max_depth", 1, 50, log=True)
        trial.suggest_int("min_samples_split", 2, 128, log=True)
        trial.suggest_int("min_samples_leaf", 1, 20)
        trial.suggest_float("max_features", 0, 1)

    def estimator(self, params: Params, seed: int) -> Any:
        features = round(self.data.training.x.shape[1] ** params["max_features"])
        return super().estimator(params | {"max_features": features}, seed)


class Svm(_Estimator):
    """HPOBench's SVM. Its loss is an error rate, and its training draws nothing at random."""

    rows = 400

    def space(self, trial: BaseTrial) -> None:
        trial.suggest_float("C", 2**-10, 2**10, log=True)
        trial.suggest_float("gamma", 2**-10, 2**10, log=True)

    def estimator(self, params: Params, seed: int) -> Any:
        return SVC(**params)


MODELS: dict[str, type[Model]] = {
    "adam": Adam,
    "sgd": Sgd,
    "wide-adam": WideAdam,
    "wide-sgd": WideSgd,
    "layers": Layers,
    "lightgbm-optuna": OptunaLightGbm,
    "lightgbm-flaml": FlamlLightGbm,
    "lightgbm-autogluon": AutoGluonLightGbm,
    "lightgbm-hpobench": HpoBenchLightGbm,
    "forest-bayesmark": BayesmarkForest,
    "forest-hpobench": HpoBenchForest,
    "svm": Svm,
}
