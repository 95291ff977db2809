"""Runs one study per sampler, task and seed, unless its figures are stored."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from functools import cache, partial
from pathlib import Path

import numpy as np
import optuna
from joblib import Parallel, delayed
from optuna import pruners
from optuna.samplers import BaseSampler
from optuna.trial import TrialState

from tuning.yardstick import store, tasks
from tuning.yardstick.awkward import Loss
from tuning.yardstick.contenders import make_sampler
from tuning.yardstick.measure import is_awkward

TRIALS = (10, 20, 30, 50, 100, 200, 300, 1000)
EPOCHS = (520, 1040, 2600)  # what 10, 20 and 50 whole trainings cost
# Under these conditions, which are for lcbench, a budget counts epochs and not trials.
PRUNERS = {
    "unpruned": pruners.NopPruner,
    "median": pruners.MedianPruner,
    "halving": partial(pruners.SuccessiveHalvingPruner, 1, 3),
    "hyperband": partial(pruners.HyperbandPruner, 1, 52, 3),
}
_NOISE = 0.05  # of the distance from the best to the median of 200 random configurations
_DIVERGED = 100.0  # no ordinary trial of an awkward task has a loss this high


@cache
def _noise_scale(task: str, yahpo: Path | None) -> float:
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed=0))
    study.optimize(tasks.load(task, yahpo), n_trials=200)
    values = [trial.value or 0.0 for trial in study.trials]
    return _NOISE * float(np.median(values) - min(values))


def _outcomes(
    study: optuna.Study, objective: tasks.Objective, trials: int, in_flight: int, seed: int
) -> Iterator[tuple[optuna.Trial, Loss | None]]:
    """Yields trials for the caller to tell; with several in flight, a random one ends first."""
    rng = np.random.default_rng([seed, 1])
    running: list[tuple[optuna.Trial, Loss | None]] = []
    for finished in range(trials):
        while len(running) < min(in_flight, trials - finished):
            trial = study.ask()
            try:
                loss = objective(trial)
                running.append((trial, loss if isinstance(loss, Loss) else Loss(loss, loss)))
            except optuna.TrialPruned:
                running.append((trial, None))
        yield running.pop(rng.integers(len(running)))


def run_study(
    sampler: BaseSampler,
    condition: str,
    task: str,
    seed: int,
    budgets: Sequence[int],
    yahpo: Path | None,
) -> dict[str, float]:
    """The true loss of the trial that looked best within each budget, and the other measures."""
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.simplefilter("ignore")
    real_task = None
    if task.startswith("sklearn/"):
        from tuning.yardstick.sklearn_tasks import SklearnTask

        real_task = SklearnTask(task.removeprefix("sklearn/"), seed)
    objective = real_task or tasks.load(task, yahpo, with_curve=condition in PRUNERS)
    noise = _noise_scale(task, yahpo) if condition == "noisy" else 0.0
    in_flight = int(condition.removeprefix("flight")) if condition.startswith("flight") else 1
    direction = getattr(objective, "direction", "minimize")
    study = optuna.create_study(
        sampler=sampler,
        pruner=PRUNERS.get(condition, pruners.NopPruner)(),
        direction=direction,
        study_name=f"{task} {seed}",  # Hyperband draws its brackets from the name
    )
    rng, sign = np.random.default_rng([seed, 2]), 1 if direction == "minimize" else -1
    figures = dict.fromkeys(map(str, budgets), math.inf)
    spent, losses, best_seen = 0, [], math.inf
    for trial, loss in _outcomes(study, objective, max(budgets), in_flight, seed):
        seen = loss.seen + noise * rng.standard_normal() if loss else None
        told = study.tell(trial, seen, None if loss else TrialState.PRUNED)
        spent += len(told.intermediate_values) or 1
        if spent > max(budgets):
            break
        if loss and math.isfinite(loss.true):
            losses.append(loss.true)
            if sign * seen < best_seen:
                best_seen = sign * seen
                figures |= {str(budget): loss.true for budget in budgets if spent <= budget}
    if isinstance(sampler, optuna.samplers.RandomSampler):
        ordinary = [x for x in losses if x < _DIVERGED] if is_awkward(task) else losses
        figures["median"] = float(np.median(ordinary))
    if real_task:
        figures["test"] = real_task.test_score(study.best_params)
    return figures


def _run_named(
    sampler: str, condition: str, task: str, seed: int, budgets: Sequence[int], yahpo: Path | None
) -> tuple[str, int, dict[str, float]]:
    made = make_sampler(sampler, seed, task, max(budgets), yahpo)
    return task, seed, run_study(made, condition, task, seed, budgets, yahpo)


def run_missing(
    sampler: str,
    condition: str,
    task_names: Iterable[str],
    seeds: int,
    budgets: Sequence[int],
    yahpo: Path | None,
    jobs: int,
    folder: Path = store.RESULTS,
) -> None:
    name, longest = f"{sampler}.{condition}", str(max(budgets))
    done, listed = store.read(name, folder), list(task_names)
    missing = [
        delayed(_run_named)(sampler, condition, task, seed, budgets, yahpo)
        for seed in range(seeds)
        for task in listed
        if seed >= len(done[task].get(longest, ()))
    ]
    for task, seed, figures in Parallel(jobs, return_as="generator")(missing):
        store.add(name, task, seed, figures, figures[longest], folder)
