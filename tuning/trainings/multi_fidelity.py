"""DEHB and Syne Tune's ASHA, with their defaults. They need `pip install dehb syne-tune dill`.

Both search the unit cube, as DEHB does in any case. As for a study, only a complete training
can win.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from datetime import datetime
from tempfile import TemporaryDirectory
from typing import Any

import optuna
from optuna.distributions import CategoricalDistribution, IntDistribution

from tuning.trainings.study import Outcome
from tuning.trainings.task import Checkpoint, Params, Task

_BROKEN = 1e30  # told for NaN, which neither can rank
# A setting, the steps that it was trained in one go, and whether they completed its training.
_Stints = Iterator[tuple[Params, list[Checkpoint], bool]]


def _value(distribution: Any, share: float) -> Any:
    if isinstance(distribution, CategoricalDistribution):
        choices = distribution.choices
        return choices[min(int(share * len(choices)), len(choices) - 1)]
    is_integer = isinstance(distribution, IntDistribution)
    low, high = distribution.low - is_integer / 2, distribution.high + is_integer / 2
    value = low * (high / low) ** share if distribution.log else low + share * (high - low)
    return min(max(round(value) if is_integer else value, distribution.low), distribution.high)


class _Cube:
    """An axis for each parameter that random trials of the task show."""

    def __init__(self, task: Task) -> None:
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        probe = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed=0))
        probe.optimize(lambda trial: len(task.suggest(trial)), n_trials=30)
        self.axes = {name: d for trial in probe.trials for name, d in trial.distributions.items()}
        self._task = task

    def params(self, shares: Mapping[str, float]) -> Params:
        values = {name: _value(axis, shares[name]) for name, axis in self.axes.items()}
        return self._task.suggest(optuna.trial.FixedTrial(values))


def _told(checkpoint: Checkpoint) -> float:
    return checkpoint.loss if math.isfinite(checkpoint.loss) else _BROKEN


def _dehb(task: Task, seed: int) -> _Stints:
    """A promoted setting goes on from its checkpoint, and so pays for the further steps only."""
    from dehb import DEHB

    cube, paused = _Cube(task), {}
    with TemporaryDirectory() as folder:
        options = {
            "n_workers": 1,
            "save_freq": "end",
            "output_path": folder,
            "seed": task.seed(seed),
        }
        tuner = DEHB(dimensions=len(cube.axes), min_fidelity=1, max_fidelity=task.steps, **options)
        for number in itertools.count():
            job = tuner.ask()
            key, end = job["config"].tobytes(), round(job["fidelity"])
            params = cube.params(dict(zip(cube.axes, job["config"].tolist(), strict=True)))
            start, training = paused.pop(key, (end, None))
            if start >= end:
                start, training = 0, task.checkpoints(params, task.seed(seed, number))
            stint = list(itertools.islice(training, end - start))
            paused[key] = end, training
            tuner.tell(job, {"fitness": _told(stint[-1]), "cost": len(stint)})
            yield params, stint, end == task.steps


def _asha(task: Task, seed: int) -> _Stints:
    from syne_tune.backend.trial_status import Trial
    from syne_tune.config_space import uniform
    from syne_tune.optimizer.schedulers.asha import AsynchronousSuccessiveHalving

    cube = _Cube(task)
    space = {name: uniform(0, 1) for name in cube.axes}
    options = {"time_attr": "step", "max_t": task.steps, "random_seed": task.seed(seed)}
    tuner = AsynchronousSuccessiveHalving(space, "loss", **options)
    for number in itertools.count():
        trial = Trial(number, tuner.suggest().config, datetime.now())
        params, stint = cube.params(trial.config), []
        tuner.on_trial_add(trial)
        for checkpoint in task.checkpoints(params, task.seed(seed, number)):
            stint.append(checkpoint)
            result = {"step": len(stint), "loss": _told(checkpoint)}
            if tuner.on_trial_result(trial, result) == "STOP":
                break
        yield params, stint, len(stint) == task.steps


TUNERS: dict[str, Callable[[Task, int], _Stints]] = {"dehb": _dehb, "asha": _asha}


def run_tuner(name: str, task: Task, seed: int, budget: int) -> list[Outcome]:
    outcomes, best, spent = [], math.inf, 0
    for params, stint, is_complete in TUNERS[name](task, seed):
        curve, held_out = [checkpoint.loss for checkpoint in stint], None
        if is_complete and curve[-1] < best:
            best, held_out = curve[-1], stint[-1].held_out()
        outcomes.append(Outcome(params, curve, held_out))
        if (spent := spent + len(curve)) >= budget * task.steps:
            break
    return outcomes
