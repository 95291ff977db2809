"""The tasks by name and group. A task is minimised unless it has a `direction`."""

from __future__ import annotations

import json
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from optuna import Trial, TrialPruned

from optuna_de.benchmarks import suite
from tuning.benchmark.awkward import SHAPES, AwkwardTask, Loss
from tuning.benchmark.noisy import NoisyTask, noisy_names
from tuning.benchmark.pruned import PAIRS, PrunedTask

Objective = Callable[[Trial], float | Loss]


def _names(family: str, instances: str) -> list[str]:
    return [f"{family}/{instance}" for instance in instances.split()]


# Two would flatter our samplers, which hit F5's corner exactly and start on F19's low centre.
BBOB_FUNCTIONS = [f for f in range(1, 25) if f not in (5, 19)]


def _bbob_names(instance: int, dimensions: tuple[int, int]) -> list[str]:
    return [f"bbob/{f}-{instance}-{dim}" for dim in dimensions for f in BBOB_FUNCTIONS]


def _awkward_names(instances: range) -> list[str]:
    shapes = [*(f"awkward/{shape}" for shape in SHAPES), "real/sgd", "real/svm"]
    return [f"{shape}-{instance}" for shape in shapes for instance in instances]


# Defaults are chosen on the "tune" groups; published figures come from the "report" groups.
GROUPS = {
    "tune-tuning": [
        *_names("lcbench", "168910 167190 167161 189866 7593 126029"),
        *_names("rbv2_xgboost", "31 40498 312 40496 41156 41162"),
        *_names("rbv2_rpart", "41166 31 554 22 41138 41162"),
        *_names("hpolib", "naval_propulsion"),
        *_names("hpobench", "phoneme segment"),
        *_names("nasbench201", "cifar10"),
    ],
    "tune-awkward": _awkward_names(range(10)),
    "report-awkward": _awkward_names(range(100, 102)),
    "tune-pruned": [f"pruned/{pair}-{instance}" for pair in PAIRS for instance in range(10)],
    "report-pruned": [f"pruned/{pair}-{instance}" for pair in PAIRS for instance in (100, 101)],
    "tune-noisy": noisy_names(range(10), "naval_propulsion phoneme segment cifar10"),
    "report-noisy": noisy_names(range(100, 102), "parkinsons_telemonitoring vehicle imagenet"),
    "tune-bbob": _bbob_names(1, (4, 12)),
    "report-tuning": [
        *_names("lcbench", "126025 168868 168908 167184"),
        *_names("rbv2_xgboost", "188 1515 38 41142"),
        *_names("rbv2_rpart", "40994 1480 1063 1510"),
        *_names("hpolib", "parkinsons_telemonitoring"),
        *_names("hpobench", "vehicle"),
        *_names("nasbench201", "imagenet"),
    ],
    "report-bbob": _bbob_names(2, (6, 16)),
}
for _split in ("tune", "report"):
    for _kind, _prefixes in (("lcbench", "lcbench"), ("yahpo", ("lcbench", "rbv2"))):
        GROUPS[f"{_split}-{_kind}"] = [
            task for task in GROUPS[f"{_split}-tuning"] if task.startswith(_prefixes)
        ]

# The inputs of each YAHPO network, in order: categories (the task first), then numbers.
_YAHPO_INPUTS = {
    "lcbench": (
        "OpenML_task_id",
        "epoch batch_size learning_rate momentum weight_decay num_layers max_units max_dropout",
    ),
    "rbv2_xgboost": (
        "task_id booster num.impute.selected.cpo",
        "nrounds eta gamma lambda alpha subsample max_depth min_child_weight colsample_bytree "
        "colsample_bylevel rate_drop skip_drop trainsize repl",
    ),
    "rbv2_rpart": (
        "task_id num.impute.selected.cpo",
        "cp maxdepth minbucket minsplit trainsize repl",
    ),
}
_FULL_FIDELITY = {"epoch": 52, "trainsize": 1.0, "repl": 10}


class _Yahpo:
    """One scenario of YAHPO Gym (Pfisterer, Schneider and others), as an error rate."""

    def __init__(self, folder: Path) -> None:
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.log_severity_level = 3
        self.session = onnxruntime.InferenceSession(folder / "model.onnx", options)
        self.inputs = [entry.name for entry in self.session.get_inputs()]
        self.codes = json.loads((folder / "encoding.json").read_text())
        self.categories, self.numbers = (names.split() for names in _YAHPO_INPUTS[folder.name])
        self.column, self.scale = (1, 100.0) if folder.name == "lcbench" else (0, 1.0)
        self.costs = {"time": 0} if folder.name == "lcbench" else {"time": 6, "memory": 8}
        space = json.loads((folder / "config_space.json").read_text())
        self.parameters = space["hyperparameters"]
        self.conditions = {
            rule["child"]: (rule["parent"], rule.get("values") or [rule["value"]])
            for rule in space["conditions"]
        }

    def suggest(self, trial: Trial, instance: str) -> dict[str, Any]:
        config: dict[str, Any] = {self.categories[0]: instance, **_FULL_FIDELITY}
        for parameter in self.parameters:
            name = parameter["name"]
            parent, allowed = self.conditions.get(name, (None, []))
            if name in config or (parent and config[parent] not in allowed):
                continue
            if parameter["type"] == "categorical":
                config[name] = trial.suggest_categorical(name, parameter["choices"])
            else:
                is_int = parameter["type"] == "uniform_int"
                suggest = trial.suggest_int if is_int else trial.suggest_float
                low, high = parameter["lower"], parameter["upper"]
                config[name] = suggest(name, low, high, log=parameter["log"])
        return config

    def errors(self, configs: list[dict[str, Any]]) -> list[float]:
        return [self._error(output) for output in self._outputs(configs)]

    def measures(self, config: dict[str, Any]) -> dict[str, float]:
        (output,) = self._outputs([config])
        costs = {name: float(output[column]) for name, column in self.costs.items()}
        return {"error": self._error(output), **costs}

    def _error(self, output: np.ndarray) -> float:
        return 1.0 - float(output[self.column]) / self.scale

    def _outputs(self, configs: list[dict[str, Any]]) -> np.ndarray:
        codes = [[self.codes[n][c.get(n, "#na#")] for n in self.categories] for c in configs]
        numbers = [[c.get(n, 0.0) for n in self.numbers] for c in configs]
        arrays = np.array(codes, np.int32), np.array(numbers, np.float32)
        outputs: np.ndarray = self.session.run(None, dict(zip(self.inputs, arrays, strict=True)))[0]
        return outputs


load_yahpo = cache(_Yahpo)


def _yahpo(folder: Path, instance: str, with_curve: bool) -> Objective:
    scenario = load_yahpo(folder)

    def objective(trial: Trial) -> float:
        config = scenario.suggest(trial, instance)
        if not with_curve:
            return scenario.errors([config])[0]
        curve = scenario.errors([config | {"epoch": epoch} for epoch in range(1, 53)])
        for epoch, error in enumerate(curve, start=1):
            trial.report(error, epoch)
            if trial.should_prune():
                raise TrialPruned
        return curve[-1]

    return objective


def _table(dataset: str) -> Objective:
    (task,) = suite("hpo", [dataset])
    sign = 1.0 if task.direction == "minimize" else -1.0
    return lambda trial: sign * task.objective(trial)


def _bbob(key: str) -> Objective:
    import ioh

    function, instance, dim = map(int, key.split("-"))
    problem = ioh.get_problem(function, instance, dim)
    optimum = problem.optimum.y

    def objective(trial: Trial) -> float:
        return float(problem([trial.suggest_float(f"x{i}", -5, 5) for i in range(dim)]) - optimum)

    return objective


@cache
def load(name: str, yahpo: Path | None, with_curve: bool = False) -> Objective:
    """The objective of the task `name`; `with_curve` reports lcbench's epochs to the pruner."""
    family, instance = name.split("/")
    if family == "bbob":
        return _bbob(instance)
    if family == "noisy":
        return NoisyTask(*instance.split("-"))
    if family == "pruned":
        pair, number = instance.split("-")
        return PrunedTask(pair, int(number))
    if family in ("awkward", "real"):
        from tuning.benchmark.real_models import REAL_MODELS

        shape, number = instance.split("-")
        is_real = family == "real"
        return REAL_MODELS[shape](int(number)) if is_real else AwkwardTask(shape, int(number))
    if family not in _YAHPO_INPUTS:
        return _table(instance)
    if yahpo is None:
        raise ValueError(f"{name} needs the YAHPO Gym data: pass its folder as --yahpo.")
    return _yahpo(yahpo / family, instance, with_curve)
