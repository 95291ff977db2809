"""One study of a task under a condition, and its figures."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import optuna
from optuna import pruners
from optuna.samplers import BaseSampler, RandomSampler
from optuna.trial import TrialState

from tuning.benchmark import fronts, tasks, trade_offs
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
    """The objective of a task under a condition."""

    task: str
    condition: str
    yahpo: Path | None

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
def _random_values(setting: Setting, count: int) -> np.ndarray:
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


def one_objective(
    setting: Setting, sampler: BaseSampler, budgets: Sequence[int], seed: int
) -> dict[str, float]:
    """At each budget, the true loss of the trial that looked best, or infinity without one."""
    longest = max(budgets)
    if isinstance(sampler, WholeSpaceSampler):
        sampler.prepare(setting, longest)
    study, mean_cost = setting.study(sampler, seed), None
    if setting.condition == "clock":
        timed = Setting(f"{setting.task}:error+time", "fronts", setting.yahpo)
        mean_cost = _random_values(timed, 1000)[:, 1].mean()
    sign = 1 if study.direction == optuna.study.StudyDirection.MINIMIZE else -1
    spent, losses, best_seen = 0.0, [], math.inf
    figures = {f"loss@{budget}": math.inf for budget in budgets}
    for trial, loss in _outcomes(
        study, setting, _MOST_TIMED_TRIALS if mean_cost else longest, seed
    ):
        told = study.tell(trial, loss.seen if loss else None, None if loss else TrialState.PRUNED)
        steps = len(told.intermediate_values) if setting.condition in PRUNERS else 1
        spent += told.user_attrs["cost"] / mean_cost if mean_cost else steps
        if spent > longest:
            break
        if loss and math.isfinite(loss.true):
            losses.append(loss.true)
            if sign * loss.seen < best_seen:
                best_seen = sign * loss.seen
                figures |= {f"loss@{budget}": loss.true for budget in budgets if spent <= budget}
    is_awkward = setting.task.startswith(("awkward/", "real/"))
    ordinary = [loss for loss in losses if loss < _DIVERGED] if is_awkward else losses
    if isinstance(sampler, RandomSampler) and ordinary:
        figures["median"] = float(np.median(ordinary))
    return figures


def several_objectives(
    setting: Setting, sampler: BaseSampler, budgets: Sequence[int], seed: int
) -> dict[str, float]:
    """The hypervolume up to the median of random search, negated; and that of all runs so far."""
    study, typical = setting.study(sampler, seed), _random_values(setting, 1000)
    with shortcuts(study):
        study.optimize(setting, max(budgets))
    reference = np.median(typical, axis=0)
    points = np.array([trial.values for trial in study.trials]) - reference
    points /= reference - typical.min(axis=0)
    figures = {f"loss@{budget}": -fronts.volume(points[:budget]) for budget in budgets}
    return figures | {"loss@all": -fronts.joint_volume(setting.task, points)}
