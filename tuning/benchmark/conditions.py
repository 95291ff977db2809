"""A task under a condition, as a `TuningTask` that a campaign can run."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import optuna
from optuna import pruners
from optuna.samplers import BaseSampler, RandomSampler
from optuna.trial import TrialState

from optuna_de.benchmarks import TuningTask
from optuna_de.core.arrays import Floats
from optuna_de.core.fronts import hypervolume, joined_front
from optuna_de.core.records import Record
from tuning.benchmark import tasks, trade_offs
from tuning.benchmark.awkward import Loss
from tuning.benchmark.other_tuners import WholeSpaceSampler
from tuning.benchmark.shortcuts import shortcuts

EPOCHS = (520, 1040, 2600)  # what 10, 20 and 50 whole trainings cost
CLOCK = (5, 15, 60)  # in mean training times of random search
# Under these conditions, which are for lcbench, a budget counts epochs and not trials.
PRUNERS = {
    "unpruned": pruners.NopPruner,
    "median": pruners.MedianPruner,
    "halving": partial(pruners.SuccessiveHalvingPruner, 1, 3),
    "hyperband": partial(pruners.HyperbandPruner, 1, 52, 3),
}
_MOST_TIMED_TRIALS = 200  # however cheap they are
_DIVERGED = 100.0  # no ordinary trial of an awkward task has a loss this high


@dataclass(frozen=True)
class Setting:
    """Names only, so that it is cheap to send to workers."""

    task: str
    condition: str
    yahpo: Path

    def __call__(self, trial: optuna.Trial) -> Any:
        if self.condition == "clock":
            error, seconds = trade_offs.load(f"{self.task}:error+time", self.yahpo)(trial)
            trial.set_user_attr("cost", seconds)
            return error
        if self.condition == "fronts":
            return trade_offs.load(self.task, self.yahpo)(trial)
        return tasks.load(self.task, self.yahpo, self.condition in PRUNERS)(trial)

    def study(self, sampler: BaseSampler, seed: int) -> optuna.Study:
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        warnings.simplefilter("ignore")
        pruner = PRUNERS.get(self.condition, pruners.NopPruner)
        if self.condition == "fronts":
            directions = ["minimize"] * trade_offs.count_objectives(self.task)
        else:
            objective = tasks.load(self.task, self.yahpo, self.condition in PRUNERS)
            directions = [getattr(objective, "direction", "minimize")]
            pruner = getattr(objective, "pruner", pruner)
        return optuna.create_study(
            sampler=sampler,
            pruner=pruner(),
            directions=directions,
            study_name=f"{self.task} {seed}",  # Hyperband draws its brackets from the name
        )


@cache
def _random_values(setting: Setting, count: int) -> Floats:
    study = setting.study(RandomSampler(seed=0), 0)
    study.optimize(setting, count)
    return np.array([trial.values for trial in study.trials])


def _outcomes(
    study: optuna.Study, setting: Setting, trials: int, seed: int
) -> Iterator[tuple[optuna.Trial, Loss | None]]:
    """Yields trials for the caller to tell; with several in flight, a random one ends first."""
    rng, condition = np.random.default_rng([seed, 1]), setting.condition
    in_flight = int(condition.removeprefix("flight")) if condition.startswith("flight") else 1
    running: list[tuple[optuna.Trial, Loss | None]] = []
    for finished in range(trials):
        while len(running) < min(in_flight, trials - finished):
            trial = study.ask()
            try:
                with shortcuts(study):
                    loss = setting(trial)
                running.append((trial, loss if isinstance(loss, Loss) else Loss(loss, loss)))
            except optuna.TrialPruned:
                running.append((trial, None))
        yield running.pop(rng.integers(len(running)))


class OneObjective(TuningTask):
    """A run is scored by the true loss of the trial that looked best."""

    objective: Setting

    def run_study(self, sampler: BaseSampler, n_trials: int, seed: int) -> list[Record]:
        setting = self.objective
        if isinstance(sampler, WholeSpaceSampler):
            sampler.prepare(setting, n_trials)
        study, mean_cost = setting.study(sampler, seed), None
        if setting.condition == "clock":
            timed = Setting(f"{self.name}:error+time", "fronts", setting.yahpo)
            mean_cost = _random_values(timed, 1000)[:, 1].mean()
        sign = 1 if study.direction == optuna.study.StudyDirection.MINIMIZE else -1
        spent, losses, best_seen, bests = 0.0, [], math.inf, {0: math.nan}
        count = _MOST_TIMED_TRIALS if mean_cost else n_trials
        for trial, loss in _outcomes(study, setting, count, seed):
            seen = loss.seen if loss else None
            told = study.tell(trial, seen, None if loss else TrialState.PRUNED)
            steps = len(told.intermediate_values) if setting.condition in PRUNERS else 1
            spent += told.user_attrs["cost"] / mean_cost if mean_cost else steps
            if spent > n_trials:
                break
            if loss and math.isfinite(loss.true):
                losses.append(loss.true)
                if sign * seen < best_seen:
                    best_seen, bests[math.ceil(spent)] = sign * seen, loss.true
        bests[n_trials] = bests[max(bests)]
        records = [{"nfev": at, "best_value": best} for at, best in bests.items() if at]
        if isinstance(sampler, RandomSampler):
            is_awkward = self.name.startswith(("awkward/", "real/"))
            ordinary = [x for x in losses if x < _DIVERGED] if is_awkward else losses
            if ordinary:
                records[-1]["median"] = float(np.median(ordinary))
        return records


class SeveralObjectives(TuningTask):
    """A run is scored by its hypervolume, negated, up to the median of random search.

    Each record holds its trial's point too, in units where that median is 0.
    """

    objective: Setting

    def run_study(self, sampler: BaseSampler, n_trials: int, seed: int) -> list[Record]:
        study, typical = self.objective.study(sampler, seed), _random_values(self.objective, 1000)
        with shortcuts(study):
            study.optimize(self.objective, n_trials)
        reference = np.median(typical, axis=0)
        points = np.array([trial.values for trial in study.trials]) - reference
        points /= reference - typical.min(axis=0)
        records, volume = [], 0.0
        for count, point in enumerate(points.tolist(), start=1):
            if count in (10, 30, 100, 300, n_trials):
                volume = front_and_volume(points[:count])[1]
            named = {f"objective_{axis}": value for axis, value in enumerate(point)}
            records.append({"nfev": count, "best_value": -volume, **named})
        return records


def front_and_volume(points: Floats) -> tuple[Floats, float]:
    points, count = np.unique(points[(points < 0).all(axis=1)], axis=0), points.shape[1]
    front = points[joined_front(points, np.arange(0), np.arange(len(points)))]
    return front, hypervolume(front, np.zeros(count), np.ones(count))


def task_under(name: str, condition: str, yahpo: Path) -> TuningTask:
    kind = SeveralObjectives if condition == "fronts" else OneObjective
    return kind(name, Setting(name, condition, yahpo))
