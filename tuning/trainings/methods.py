"""The methods by name: a sampler, with a pruner or with knowledge after a plus sign, or a tuner.

For example `imde`, `tpe+median`, `imde+last-week`, `tpe+last-week-enqueued` and `dehb`.
"""

from __future__ import annotations

import json
from collections.abc import Callable
from pathlib import Path

from optuna import pruners

import optuna_de
from tuning.samplers import sampler_named
from tuning.store import Run
from tuning.trainings.multi_fidelity import TUNERS, run_tuner
from tuning.trainings.study import Outcome, figures, run_study
from tuning.trainings.suites import SUITES
from tuning.trainings.task import Task
from tuning.trainings.warm_starts import KNOWLEDGE, known

# Each is given the number of steps of a complete training.
PRUNERS: dict[str, Callable[[int], pruners.BasePruner]] = {
    "median": lambda steps: pruners.MedianPruner(),
    "halving": lambda steps: pruners.SuccessiveHalvingPruner(1, 3),
    "hyperband": lambda steps: pruners.HyperbandPruner(1, steps, 3),
    "curve": lambda steps: optuna_de.CurvePruner(),
}


def needs_curves(method: str) -> bool:
    return method in TUNERS or method.partition("+")[2] in PRUNERS


def outcomes_of(method: str, task: Task, seed: int, budget: int, data: Path) -> list[Outcome]:
    if method in TUNERS:
        return run_tuner(method, task, seed, budget)
    name, _, addition = method.partition("+")
    pruner, arguments, enqueued = None, {}, []
    if addition in PRUNERS:
        pruner = PRUNERS[addition](task.steps)
    elif addition in KNOWLEDGE:
        arguments, _ = known(addition, task.name, seed, data)
    elif (kind := addition.removesuffix("-enqueued")) in KNOWLEDGE:
        _, enqueued = known(kind, task.name, seed, data)
    elif addition:
        raise ValueError(
            f"After the plus sign of {method!r}, name one of {[*PRUNERS, *KNOWLEDGE]}."
        )
    sampler = sampler_named(name, task.seed(seed), **arguments)
    return run_study(task, sampler, seed, budget, pruner, enqueued)[1]


def measure(
    run: Run, suite: str, data: Path, budget: int, log: Path | None = None
) -> dict[str, float]:
    """One run's figures. Its trials are appended to the task's file in the folder `log`."""
    task = SUITES[suite].load(run.task, data)
    outcomes = outcomes_of(run.method, task, run.seed, budget, data)
    if log:
        log.mkdir(parents=True, exist_ok=True)
        lines = [json.dumps(run._asdict() | outcome._asdict()) + "\n" for outcome in outcomes]
        with (log / f"{run.task.replace('/', '.')}.jsonl").open("a") as file:
            file.write("".join(lines))
    return figures(task, outcomes, budget)
