"""Objectives whose values are partly luck, each with a known optimum and known true values.

A shape gives a true loss whose lowest value is 0 and whose median is about 1, and what is seen of
it. An instance moves the optimum, and sets the dimension, the direction and the unit.
"""

from __future__ import annotations

import itertools
import math
import zlib
from collections.abc import Callable

import numpy as np
from optuna import Trial

from optuna_de.problems.external_suites import library
from tuning.benchmark.awkward import Bowl, Loss, floats

Rng = np.random.Generator
Shape = Callable[[Trial, Rng], Loss]
_NOISE = 0.1
_ROWS, _LEAST_ERROR, _ERROR_UNIT = 200, 0.1, 0.2
_GRID = (5, 4, 3)
_TABLES = {
    "naval_propulsion": "HPOLib",
    "parkinsons_telemonitoring": "HPOLib",
    **dict.fromkeys(("phoneme", "segment", "vehicle"), "HPOBench"),
    **dict.fromkeys(("cifar10", "imagenet"), "NASBench201"),
}


def gaussian(dim: int, rng: Rng) -> Shape:
    """The same normal noise everywhere."""
    bowl = Bowl(dim, rng)

    def shape(trial: Trial, luck: Rng) -> Loss:
        true = bowl(floats(trial, dim))
        return Loss(true, luck.normal(true, _NOISE))

    return shape


def varying(dim: int, rng: Rng) -> Shape:
    """The noise grows ninefold along one parameter, as it does with a learning rate."""
    bowl = Bowl(dim, rng)

    def shape(trial: Trial, luck: Rng) -> Loss:
        true = bowl(x := floats(trial, dim))
        return Loss(true, luck.normal(true, _NOISE * 9 ** (x[0] - 0.5)))

    return shape


def heavy(dim: int, rng: Rng) -> Shape:
    """Student's t with three degrees of freedom, so a few values are very lucky or very unlucky."""
    bowl = Bowl(dim, rng)

    def shape(trial: Trial, luck: Rng) -> Loss:
        true = bowl(floats(trial, dim))
        return Loss(true, true + _NOISE / math.sqrt(3) * luck.standard_t(3))

    return shape


def counted(dim: int, rng: Rng) -> Shape:
    """An error rate from 10% up to chance, counted on 200 fresh rows, so that values tie."""
    bowl = Bowl(dim, rng)

    def shape(trial: Trial, luck: Rng) -> Loss:
        rate = min(_LEAST_ERROR + _ERROR_UNIT * bowl(floats(trial, dim)), 0.5)
        rates = np.array([rate, luck.binomial(_ROWS, rate) / _ROWS])
        return Loss(*((rates - _LEAST_ERROR) / _ERROR_UNIT).tolist())

    return shape


def rough(dim: int, rng: Rng) -> Shape:
    """No noise, but fixed ripples, as from one seed: no verdict may call it noisy."""
    bowl = Bowl(dim, rng)
    waves, phases = rng.normal(0, 150, (32, dim)), rng.uniform(0, 2 * math.pi, 32)

    def shape(trial: Trial, luck: Rng) -> Loss:
        x = floats(trial, dim)
        true = bowl(x) + _NOISE * float(np.cos(waves @ x + phases).sum()) / 4
        return Loss(true, true)

    return shape


def grid(dim: int, rng: Rng) -> Shape:
    """60 settings, each a little off the bowl, so that 100 trials have to repeat some."""
    bowl = Bowl(len(_GRID), rng)
    cells = itertools.product(*(np.linspace(0, 1, size) for size in _GRID))
    losses = np.reshape([bowl(np.array(x)) for x in cells], _GRID) + rng.normal(0, 0.03, _GRID)
    losses = (losses - losses.min()) / (np.median(losses) - losses.min())

    def shape(trial: Trial, luck: Rng) -> Loss:
        cell = tuple(trial.suggest_int(f"x{i}", 0, size - 1) for i, size in enumerate(_GRID))
        return Loss(float(losses[cell]), luck.normal(losses[cell], _NOISE))

    return shape


def table(dataset: str) -> Shape:
    """One of a setting's three to five recorded trainings, whose mean is its true value."""
    data = getattr(library("hpo_benchmarks"), _TABLES[dataset])(dataset)
    ((metric, direction),) = data.directions.items()
    grids, sign = data.search_space, 1 if direction == "minimize" else -1
    recorded = {key: runs[metric] for key, runs in data._dataset.items()}
    means = [sign * sum(runs) / len(runs) for runs in recorded.values()]
    best, unit = min(means), float(np.median(means)) - min(means)

    def shape(trial: Trial, luck: Rng) -> Loss:
        indices = [
            values.index(trial.suggest_categorical(name, values))
            if isinstance(values[0], str)
            else trial.suggest_int(name, 0, len(values) - 1)
            for name, values in grids.items()
        ]
        runs = (sign * np.array(recorded["".join(map(str, indices))], float) - best) / unit
        return Loss(float(runs.mean()), float(luck.choice(runs)))

    return shape


_FORMULAS = {make.__name__: make for make in (gaussian, varying, heavy, counted, rough, grid)}
SHAPES = [*_FORMULAS, "table"]


def noisy_names(instances: range, tables: str) -> list[str]:
    formulas = [f"noisy/{shape}-{instance}" for shape in _FORMULAS for instance in instances]
    return formulas + [f"noisy/table-{dataset}" for dataset in tables.split()]


class NoisyTask:
    """One instance of a shape. A trial's luck comes from its number and its study's name."""

    def __init__(self, name: str, instance: str) -> None:
        self._unit = 1.0
        if name == "table":
            self._shape = table(instance)
        else:
            place, number = SHAPES.index(name), int(instance)
            rng = np.random.default_rng([place, number, 2])
            self._shape = _FORMULAS[name]((4, 6)[number % 2], rng)
            self._unit = (1.0, -100.0)[(place + number) % 2]
        self.direction = "minimize" if self._unit > 0 else "maximize"

    def value_of(self, loss: float) -> float:
        """The loss in the units in which the sampler is told it."""
        return self._unit * (1 + loss)

    def loss_of(self, value: float) -> float:
        return value / self._unit - 1

    def __call__(self, trial: Trial) -> Loss:
        luck = np.random.default_rng([zlib.crc32(trial.study.study_name.encode()), trial.number])
        true, seen = self._shape(trial, luck)
        return Loss(true, self.value_of(float(seen)))
