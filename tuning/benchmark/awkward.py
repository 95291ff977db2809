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
from optuna import Trial, TrialPruned


class Loss(NamedTuple):
    """`true` scores the trial, infinite if it is infeasible. The sampler is told `seen`."""

    true: float
    seen: float


Shape = Callable[[Trial], float | Loss]


def floats(trial: Trial, count: int, prefix: str = "x") -> np.ndarray:
    return np.array([trial.suggest_float(f"{prefix}{i}", 0, 1) for i in range(count)])


def luck(x: np.ndarray) -> np.random.Generator:
    """Chance that depends on the point alone, so that no seed has to reach the objective."""
    return np.random.default_rng(zlib.crc32(x.tobytes()))


class Bowl:
    """Tilted, with unequal axes, and not quite quadratic. A random point scores about 1."""

    def __init__(
        self, dim: int, rng: np.random.Generator, centre: np.ndarray | None = None
    ) -> None:
        self.centre = rng.uniform(0.1, 0.9, dim) if centre is None else centre
        tilt = np.eye(dim) + 0.4 * rng.standard_normal((dim, dim)) / math.sqrt(dim)
        self._axes = tilt * rng.permutation(np.geomspace(1, 3, dim))[:, None]
        self._unit = 1.0
        self._unit = float(np.median([self(x) for x in rng.random((200, dim))]))

    def __call__(self, x: np.ndarray) -> float:
        z = self._axes @ (x - self.centre)
        return float((np.sqrt(1 + z * z) - 1).sum()) / self._unit


def diverging(rng: np.random.Generator) -> Shape:
    """One run in seven diverges to a huge loss, anywhere."""
    bowl = Bowl(6, rng)

    def shape(trial: Trial) -> float:
        chance = luck(x := floats(trial, 6))
        return 10 ** chance.uniform(2, 12) if chance.random() < 1 / 7 else bowl(x)

    return shape


def unlucky(rng: np.random.Generator) -> Shape:
    """One run in seven learns nothing, which scores only a little worse than a poor setting."""
    bowl = Bowl(6, rng)

    def shape(trial: Trial) -> float:
        chance = luck(x := floats(trial, 6))
        return chance.normal(3, 0.05) if chance.random() < 1 / 7 else bowl(x)

    return shape


def invalid(rng: np.random.Generator) -> Shape:
    """Over half of all settings are invalid, and return 999."""
    bowl, normals = Bowl(6, rng), rng.standard_normal((3, 6))
    reach = (rng.random((500, 6)) - bowl.centre) @ normals.T
    normals *= np.sign(reach.mean(axis=0))[:, None]
    limits = np.quantile(reach * np.sign(reach.mean(axis=0)), 0.72, axis=0)

    def shape(trial: Trial) -> float:
        x = floats(trial, 6)
        return 999.0 if (normals @ (x - bowl.centre) > limits).any() else bowl(x)

    return shape


def exploding(rng: np.random.Generator) -> Shape:
    """The loss explodes just past the best learning rate, and sooner with more momentum."""
    bowl = Bowl(6, rng, np.append(rng.uniform(0.55, 0.7), rng.uniform(0.1, 0.9, 5)))

    def shape(trial: Trial) -> float:
        rate = trial.suggest_float("rate", 1e-6, 1, log=True)
        x = np.append(1 + math.log10(rate) / 6, floats(trial, 5))
        excess = (x - bowl.centre)[:2] @ [1, 0.2] - 0.04
        return bowl(x) + math.expm1(100 * max(excess, 0))

    return shape


def sparse(rng: np.random.Generator) -> Shape:
    """80 parameters, of which 6 matter."""
    bowl, columns = Bowl(6, rng), rng.choice(80, 6, replace=False)
    return lambda trial: bowl(floats(trial, 80)[columns])


def dense(rng: np.random.Generator) -> Shape:
    """40 parameters that all matter."""
    bowl = Bowl(40, rng)
    return lambda trial: bowl(floats(trial, 40))


def basins(rng: np.random.Generator) -> Shape:
    """A broad basin beside a deeper one, which drains about an eighth of the space."""
    centres = rng.uniform(0.15, 0.85, (2, 4))
    while np.linalg.norm(centres[0] - centres[1]) < 0.7:
        centres = rng.uniform(0.15, 0.85, (2, 4))
    broad, narrow = (Bowl(4, rng, centre) for centre in centres)
    steepness = np.quantile([(0.25 + broad(x)) / narrow(x) for x in rng.random((500, 4))], 7 / 8)

    def shape(trial: Trial) -> float:
        x = floats(trial, 4)
        return min(0.25 + broad(x), steepness * narrow(x))

    return shape


def models(rng: np.random.Generator) -> Shape:
    """Six models to choose from, the best of them poor until tuned."""
    names = [f"model{i}" for i in rng.permutation(6)]
    floors = [0.0, *np.sort(rng.uniform(0.2, 0.8, 5))]
    slopes = [2.0, *rng.uniform(0.3, 0.8, 5)]
    bowls = [Bowl(dim, rng) for dim in (4, *rng.integers(2, 5, 5))]

    def shape(trial: Trial) -> float:
        i = names.index(trial.suggest_categorical("model", sorted(names)))
        return floors[i] + slopes[i] * bowls[i](floats(trial, len(bowls[i].centre), names[i]))

    return shape


def plateau(rng: np.random.Generator) -> Shape:
    """Nine settings in ten score at chance level."""
    bowl = Bowl(5, rng)
    edge = np.quantile([bowl(x) for x in rng.random((500, 5))], 0.1)
    return lambda trial: min(bowl(floats(trial, 5)) / edge, 1.0)


def switches(rng: np.random.Generator) -> Shape:
    """40 on/off choices of unequal weight, some of which matter only in pairs."""
    best, weights = rng.random(40) < 0.5, rng.exponential(1, 60)
    pairs = rng.integers(40, size=(2, 20))

    def shape(trial: Trial) -> float:
        wrong = best != [trial.suggest_categorical(f"use{i}", [False, True]) for i in range(40)]
        costs = np.append(wrong, wrong[pairs[0]] ^ wrong[pairs[1]])
        return float(2 * costs @ weights / weights.sum())

    return shape


def choices(rng: np.random.Generator) -> Shape:
    """Three categoricals of 20 choices, and two numbers."""
    effects, bowl = rng.standard_normal((3, 20)), Bowl(2, rng)
    effects = (effects - effects.min(axis=1, keepdims=True)) * [[0.2], [0.15], [0.1]]
    labels = [f"choice{i}" for i in range(20)]

    def shape(trial: Trial) -> float:
        picks = [labels.index(trial.suggest_categorical(f"c{i}", labels)) for i in range(3)]
        return float(effects[range(3), picks].sum()) + 0.25 * bowl(floats(trial, 2))

    return shape


def layers(rng: np.random.Generator) -> Shape:
    """A depth that decides how many widths there are."""
    best_depth, bowl = int(rng.integers(3, 6)), Bowl(2, rng)
    best_widths = np.round(2 ** rng.uniform(4, 8.5, 6))

    def shape(trial: Trial) -> float:
        depth = trial.suggest_int("depth", 1, 6)
        widths = [trial.suggest_int(f"width{i}", 8, 512, log=True) for i in range(depth)]
        misfit = float((np.log2(widths / best_widths[:depth]) ** 2).sum()) / 40
        return 0.12 * abs(depth - best_depth) + misfit + 0.4 * bowl(floats(trial, 2))

    return shape


def noise(rng: np.random.Generator) -> Shape:
    """Noise of a tenth of a random trial's loss. The trial that looks best is scored."""
    bowl = Bowl(6, rng)

    def shape(trial: Trial) -> Loss:
        true = bowl(x := floats(trial, 6))
        return Loss(true, luck(np.append(x, trial.number)).normal(true, 0.1))

    return shape


def _cut_bowl(rng: np.random.Generator) -> Callable[[Trial], tuple[float, float]]:
    """A loss that goes on falling past a curved edge, and how far past it the point is."""
    bowl = Bowl(5, rng, rng.uniform(0.3, 0.7, 5))
    normal = np.append(rng.uniform(0.5, 1, 3) * rng.choice([-1, 1], 3), [0, 0])

    def loss_and_excess(trial: Trial) -> tuple[float, float]:
        offset = (x := floats(trial, 5)) - bowl.centre
        excess = float(normal @ offset + 0.3 * offset[:3] @ offset[:3])
        return bowl(x) - excess, excess

    return loss_and_excess


def crashing(rng: np.random.Generator, crash_score: float = math.nan) -> Shape:
    """The optimum lies on the edge of a region where training crashes."""
    cut = _cut_bowl(rng)

    def shape(trial: Trial) -> float:
        loss, excess = cut(trial)
        return crash_score if excess > 0 else loss

    return shape


def constrained(rng: np.random.Generator) -> Shape:
    """The optimum lies on a constraint."""
    cut = _cut_bowl(rng)

    def shape(trial: Trial) -> Loss:
        loss, excess = cut(trial)
        trial.set_constraint("memory", 1000 * excess)
        return Loss(math.inf if excess > 0 else loss, loss)

    return shape


def caught(rng: np.random.Generator) -> Shape:
    """As `crashing`, but the crash is caught and given a poor score, such as an accuracy of 0."""
    return crashing(rng, crash_score=4.0)


def unlogged(rng: np.random.Generator) -> Shape:
    """A rate and a decay that act by their logs, and are suggested on a linear scale."""
    bowl = Bowl(5, rng, np.append(rng.uniform(0.3, 0.75, 2), rng.uniform(0.1, 0.9, 3)))

    def shape(trial: Trial) -> float:
        rate, decay = trial.suggest_float("rate", 1e-5, 1), trial.suggest_float("decay", 0, 0.1)
        logs = [1 + math.log10(rate) / 5, (6 + math.log10(decay + 1e-6)) / 5]
        return bowl(np.append(logs, floats(trial, 3)))

    return shape


def listed(rng: np.random.Generator) -> Shape:
    """Five lists of numbers given as choices, and one of seeds, whose order means nothing."""
    grids = [
        [8, 16, 32, 64, 128, 256, 512, 1024],
        [1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3],
        [0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7],
        [2, 3, 4, 5, 6, 8, 10, 12, 16],
        [50, 100, 200, 300, 500, 800, 1200],
    ]
    lasts = np.array([len(grid) - 1 for grid in grids])
    bowl = Bowl(5, rng, rng.integers(lasts + 1) / lasts)
    effects = 0.02 * rng.permutation(6)

    def shape(trial: Trial) -> float:
        places = [g.index(trial.suggest_categorical(f"n{i}", g)) for i, g in enumerate(grids)]
        return bowl(places / lasts) + effects[trial.suggest_categorical("seed", range(6))]

    return shape


def band(rng: np.random.Generator) -> Shape:
    """A weighted sum must be within 0.01 of a total, as about one setting in fifty is."""
    bowl, weights = Bowl(5, rng), np.append(rng.uniform(0.5, 1, 4), 0)

    def shape(trial: Trial) -> Loss:
        excess = float(weights @ ((x := floats(trial, 5)) - bowl.centre))
        trial.set_constraint("total", violation := abs(excess + 0.01) - 0.01)
        loss = bowl(x) - excess / 2
        return Loss(math.inf if violation > 0 else loss, loss)

    return shape


def failing(rng: np.random.Generator) -> Shape:
    """Nine settings in ten crash, since three sizes together need too much memory."""
    weights, sample = np.append(rng.uniform(0.3, 1, 3), [0, 0]), rng.random((2000, 5))
    limit = np.quantile(sample @ weights, 0.1)
    bowl = Bowl(5, rng, sample[sample @ weights < limit][0])

    def shape(trial: Trial) -> float:
        x = floats(trial, 5)
        return math.nan if weights @ x > limit else bowl(x)

    return shape


def shares(rng: np.random.Generator) -> Shape:
    """Five whole shares of 40, each bounded by what the others have left."""
    bowl = Bowl(5, rng, rng.multinomial(40, rng.dirichlet(np.full(6, 3.0)))[:5] / 40)

    def shape(trial: Trial) -> float:
        taken: list[int] = []
        for i in range(5):
            taken.append(trial.suggest_int(f"share{i}", 0, 40 - sum(taken)))
        return bowl(np.array(taken) / 40)

    return shape


def skipped(rng: np.random.Generator) -> Shape:
    """All but one setting in a hundred state a violation, and are then pruned or return inf."""
    weights, sample = rng.uniform(0.5, 1, 6), rng.random((5000, 6))
    limit = np.quantile(sample @ weights, 0.01)
    centre = sample[sample @ weights < limit][0]
    bowl = Bowl(6, rng, centre * limit / (weights @ centre))

    def shape(trial: Trial) -> float:
        excess = float(weights @ (x := floats(trial, 6)) - limit)
        trial.set_constraint("size", excess)
        if excess > 0 and trial.number % 2:
            raise TrialPruned
        return math.inf if excess > 0 else bowl(x) - excess / 2

    return shape


def total(rng: np.random.Generator) -> Shape:
    """Five integers must sum to one of four totals, which two limits state."""
    best = rng.integers(15, 86, 5)
    bowl, most = Bowl(5, rng, best / 100), int(best.sum())

    def shape(trial: Trial) -> Loss:
        sizes = np.array([trial.suggest_int(f"size{i}", 0, 100) for i in range(5)])
        excess = int(sizes.sum()) - most
        trial.set_constraint("at most", excess)
        trial.set_constraint("at least", -3 - excess)
        loss = bowl(sizes / 100) - excess / 200
        return Loss(loss if -3 <= excess <= 0 else math.inf, loss)

    return shape


SHAPES = {
    make.__name__: make
    for make in (
        *(diverging, unlucky, invalid, exploding, sparse, dense, basins, models),
        *(plateau, switches, choices, layers, noise, crashing, constrained, caught),
        *(unlogged, listed, band, failing, shares, skipped, total),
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
