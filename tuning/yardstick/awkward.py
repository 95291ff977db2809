"""Objectives with the ugly shapes of real training, each with a known optimum.

A shape gives a loss whose lowest value is 0. An instance moves the optimum, and sets the direction,
the offset and the unit of what the sampler is told.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from optuna import Trial

from optuna_de.core.arrays import Floats, Rng


class Loss(NamedTuple):
    """`true` scores the trial, infinite if it is infeasible. The sampler is told `seen`."""

    true: float
    seen: float


Shape = Callable[[Trial], float | Loss]


def _floats(trial: Trial, count: int, prefix: str = "x") -> Floats:
    return np.array([trial.suggest_float(f"{prefix}{i}", 0, 1) for i in range(count)])


def _luck(x: Floats) -> Rng:
    """Chance that depends on the point alone, so that no seed has to reach the objective."""
    return np.random.default_rng(zlib.crc32(x.tobytes()))


class _Bowl:
    """Tilted, with unequal axes, and not quite quadratic. A random point scores about 1."""

    def __init__(self, dim: int, rng: Rng, centre: Floats | None = None) -> None:
        self.centre = rng.uniform(0.1, 0.9, dim) if centre is None else centre
        tilt = np.eye(dim) + 0.4 * rng.standard_normal((dim, dim)) / math.sqrt(dim)
        self._axes = tilt * rng.permutation(np.geomspace(1, 3, dim))[:, None]
        self._unit = 1.0
        self._unit = float(np.median([self(x) for x in rng.random((200, dim))]))

    def __call__(self, x: Floats) -> float:
        z = self._axes @ (x - self.centre)
        return float((np.sqrt(1 + z * z) - 1).sum()) / self._unit


def diverging(rng: Rng) -> Shape:
    """One run in seven diverges to a huge loss, anywhere."""
    bowl = _Bowl(6, rng)

    def shape(trial: Trial) -> float:
        luck = _luck(x := _floats(trial, 6))
        return 10 ** luck.uniform(2, 12) if luck.random() < 1 / 7 else bowl(x)

    return shape


def unlucky(rng: Rng) -> Shape:
    """One run in seven learns nothing, which scores only a little worse than a poor setting."""
    bowl = _Bowl(6, rng)

    def shape(trial: Trial) -> float:
        luck = _luck(x := _floats(trial, 6))
        return luck.normal(3, 0.05) if luck.random() < 1 / 7 else bowl(x)

    return shape


def invalid(rng: Rng) -> Shape:
    """Over half of all settings are invalid, and return 999."""
    bowl, normals = _Bowl(6, rng), rng.standard_normal((3, 6))
    reach = (rng.random((500, 6)) - bowl.centre) @ normals.T
    normals *= np.sign(reach.mean(axis=0))[:, None]
    limits = np.quantile(reach * np.sign(reach.mean(axis=0)), 0.72, axis=0)

    def shape(trial: Trial) -> float:
        x = _floats(trial, 6)
        return 999.0 if (normals @ (x - bowl.centre) > limits).any() else bowl(x)

    return shape


def exploding(rng: Rng) -> Shape:
    """The loss explodes just past the best learning rate, and sooner with more momentum."""
    bowl = _Bowl(6, rng, np.append(rng.uniform(0.55, 0.7), rng.uniform(0.1, 0.9, 5)))

    def shape(trial: Trial) -> float:
        rate = trial.suggest_float("rate", 1e-6, 1, log=True)
        x = np.append(1 + math.log10(rate) / 6, _floats(trial, 5))
        excess = (x - bowl.centre)[:2] @ [1, 0.2] - 0.04
        return bowl(x) + math.expm1(100 * max(excess, 0))

    return shape


def sparse(rng: Rng) -> Shape:
    """80 parameters, of which 6 matter."""
    bowl, columns = _Bowl(6, rng), rng.choice(80, 6, replace=False)
    return lambda trial: bowl(_floats(trial, 80)[columns])


def dense(rng: Rng) -> Shape:
    """40 parameters that all matter."""
    bowl = _Bowl(40, rng)
    return lambda trial: bowl(_floats(trial, 40))


def basins(rng: Rng) -> Shape:
    """A broad basin beside a deeper one, which drains about an eighth of the space."""
    centres = rng.uniform(0.15, 0.85, (2, 4))
    while np.linalg.norm(centres[0] - centres[1]) < 0.7:
        centres = rng.uniform(0.15, 0.85, (2, 4))
    broad, narrow = (_Bowl(4, rng, centre) for centre in centres)
    steepness = np.quantile([(0.25 + broad(x)) / narrow(x) for x in rng.random((500, 4))], 7 / 8)

    def shape(trial: Trial) -> float:
        x = _floats(trial, 4)
        return min(0.25 + broad(x), steepness * narrow(x))

    return shape


def models(rng: Rng) -> Shape:
    """Six models to choose from, the best of them poor until tuned."""
    names = [f"model{i}" for i in rng.permutation(6)]
    floors = [0.0, *np.sort(rng.uniform(0.2, 0.8, 5))]
    slopes = [2.0, *rng.uniform(0.3, 0.8, 5)]
    bowls = [_Bowl(dim, rng) for dim in (4, *rng.integers(2, 5, 5))]

    def shape(trial: Trial) -> float:
        i = names.index(trial.suggest_categorical("model", sorted(names)))
        return floors[i] + slopes[i] * bowls[i](_floats(trial, len(bowls[i].centre), names[i]))

    return shape


def plateau(rng: Rng) -> Shape:
    """Nine settings in ten score at chance level."""
    bowl = _Bowl(5, rng)
    edge = np.quantile([bowl(x) for x in rng.random((500, 5))], 0.1)
    return lambda trial: min(bowl(_floats(trial, 5)) / edge, 1.0)


def switches(rng: Rng) -> Shape:
    """40 on/off choices of unequal weight, some of which matter only in pairs."""
    best, weights = rng.random(40) < 0.5, rng.exponential(1, 60)
    pairs = rng.integers(40, size=(2, 20))

    def shape(trial: Trial) -> float:
        wrong = best != [trial.suggest_categorical(f"use{i}", [False, True]) for i in range(40)]
        costs = np.append(wrong, wrong[pairs[0]] ^ wrong[pairs[1]])
        return float(2 * costs @ weights / weights.sum())

    return shape


def choices(rng: Rng) -> Shape:
    """Three categoricals of 20 choices, and two numbers."""
    effects, bowl = rng.standard_normal((3, 20)), _Bowl(2, rng)
    effects = (effects - effects.min(axis=1, keepdims=True)) * [[0.2], [0.15], [0.1]]
    labels = [f"choice{i}" for i in range(20)]

    def shape(trial: Trial) -> float:
        picks = [labels.index(trial.suggest_categorical(f"c{i}", labels)) for i in range(3)]
        return float(effects[range(3), picks].sum()) + 0.25 * bowl(_floats(trial, 2))

    return shape


def layers(rng: Rng) -> Shape:
    """A depth that decides how many widths there are."""
    best_depth, bowl = int(rng.integers(3, 6)), _Bowl(2, rng)
    best_widths = np.round(2 ** rng.uniform(4, 8.5, 6))

    def shape(trial: Trial) -> float:
        depth = trial.suggest_int("depth", 1, 6)
        widths = [trial.suggest_int(f"width{i}", 8, 512, log=True) for i in range(depth)]
        misfit = float((np.log2(widths / best_widths[:depth]) ** 2).sum()) / 40
        return 0.12 * abs(depth - best_depth) + misfit + 0.4 * bowl(_floats(trial, 2))

    return shape


def noise(rng: Rng) -> Shape:
    """Noise of a tenth of a random trial's loss. The trial that looks best is scored."""
    bowl = _Bowl(6, rng)

    def shape(trial: Trial) -> Loss:
        true = bowl(x := _floats(trial, 6))
        return Loss(true, _luck(np.append(x, trial.number)).normal(true, 0.1))

    return shape


def _cut_bowl(rng: Rng) -> Callable[[Trial], tuple[float, float]]:
    """A loss that goes on falling past a curved edge, and how far past it the point is."""
    bowl = _Bowl(5, rng, rng.uniform(0.3, 0.7, 5))
    normal = np.append(rng.uniform(0.5, 1, 3) * rng.choice([-1, 1], 3), [0, 0])

    def loss_and_excess(trial: Trial) -> tuple[float, float]:
        offset = (x := _floats(trial, 5)) - bowl.centre
        excess = float(normal @ offset + 0.3 * offset[:3] @ offset[:3])
        return bowl(x) - excess, excess

    return loss_and_excess


def crashing(rng: Rng, crash_score: float = math.nan) -> Shape:
    """The optimum lies on the edge of a region where training crashes."""
    cut = _cut_bowl(rng)

    def shape(trial: Trial) -> float:
        loss, excess = cut(trial)
        return crash_score if excess > 0 else loss

    return shape


def constrained(rng: Rng) -> Shape:
    """The optimum lies on a constraint."""
    cut = _cut_bowl(rng)

    def shape(trial: Trial) -> Loss:
        loss, excess = cut(trial)
        trial.set_constraint("memory", 1000 * excess)
        return Loss(math.inf if excess > 0 else loss, loss)

    return shape


def caught(rng: Rng) -> Shape:
    """As `crashing`, but the crash is caught and given a poor score, such as an accuracy of 0."""
    return crashing(rng, crash_score=4.0)


SHAPES = {
    make.__name__: make
    for make in (
        *(diverging, unlucky, invalid, exploding, sparse, dense, basins, models),
        *(plateau, switches, choices, layers, noise, crashing, constrained, caught),
    )
}


class AwkwardTask:
    """One instance of a shape, in a direction and at a scale of its own."""

    def __init__(self, name: str, instance: int) -> None:
        place = list(SHAPES).index(name)
        self._shape = SHAPES[name](np.random.default_rng([place, instance]))
        self._unit = (1.0, 1e-9, 1e9)[(place + instance) % 3]
        self.direction = ("minimize", "maximize")[(place + instance) % 2]

    def __call__(self, trial: Trial) -> Loss:
        loss = self._shape(trial)
        true, seen = loss if isinstance(loss, Loss) else (loss, loss)
        return Loss(true, self._unit * (1 + seen if self.direction == "minimize" else 1 - seen))
