"""One study on one task, and its figures at each budget. A budget counts complete trainings."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import optuna
from optuna.pruners import BasePruner, NopPruner
from optuna.samplers import BaseSampler

from tuning.trainings.task import Params, Task

BUDGETS = (1, 3, 5, 7, 10, 15, 20, 30, 40, 60, 80, 100)
HELD_OUT_BUDGETS = (5, 10, 20, 40, 100)


class Outcome(NamedTuple):
    """What a trial trained. Only one that led when it ended has a `held_out` loss."""

    params: Params
    curve: list[float]
    held_out: float | None = None


class Objective:
    """Trains with a new seed for each trial, and keeps the `outcomes` in order.

    Args:
        seed: That of the run. Trial n trains with `task.seed(seed, n)`.
        reports: Whether it reports each step, and stops when the pruner says so.
    """

    def __init__(self, task: Task, seed: int, reports: bool = False) -> None:
        self._task, self._seed, self._reports = task, seed, reports
        self._best = math.inf
        self.outcomes: list[Outcome] = []
        self.steps = 0

    def __call__(self, trial: optuna.Trial) -> float:
        params, curve = self._task.suggest(trial), []
        self.outcomes.append(Outcome(params, curve))
        for checkpoint in self._task.checkpoints(params, self._task.seed(self._seed, trial.number)):
            curve.append(checkpoint.loss)
            self.steps += 1
            if self._reports:
                trial.report(checkpoint.loss, len(curve))
                if trial.should_prune():
                    raise optuna.TrialPruned
        if checkpoint.loss < self._best:
            self._best = checkpoint.loss
            self.outcomes[-1] = Outcome(params, curve, checkpoint.held_out())
        return checkpoint.loss


def run_study(
    task: Task,
    sampler: BaseSampler,
    seed: int,
    budget: int = 100,
    pruner: BasePruner | None = None,
    enqueued: Iterable[Params] = (),
) -> tuple[optuna.Study, list[Outcome]]:
    """Runs trials until they have taken as many steps as `budget` complete trainings do."""
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    name = f"{task.name} {seed}"  # Hyperband draws its brackets from it
    study = optuna.create_study(sampler=sampler, pruner=pruner or NopPruner(), study_name=name)
    for params in enqueued:
        study.enqueue_trial(params)
    objective = Objective(task, seed, reports=pruner is not None)
    with warnings.catch_warnings(action="ignore"):
        study.optimize(
            objective,
            callbacks=[lambda *_: study.stop() if objective.steps >= budget * task.steps else None],
        )
    return study, objective.outcomes


def figures(task: Task, outcomes: Sequence[Outcome], budget: int) -> dict[str, float]:
    """The winner's loss and held-out loss at each budget, or infinity while there is no winner.

    A trial counts once all its steps fit in the budget. The `median` is that of the finite final
    losses, which for random search is the unit of regret.
    """
    spent = np.cumsum([len(outcome.curve) for outcome in outcomes]) / task.steps
    losses, held_out = {}, {}
    for at in (at for at in BUDGETS if at <= budget):
        ended = outcomes[: np.searchsorted(spent, at, side="right")]
        leaders = [(o.curve[-1], o.held_out) for o in ended if o.held_out is not None]
        loss, test = leaders[-1] if leaders else (math.inf, math.inf)
        losses[f"loss@{at}"] = test if task.is_scored_held_out else loss
        if at in HELD_OUT_BUDGETS and not task.is_scored_held_out:
            held_out[f"held_out@{at}"] = test
    finals = [o.curve[-1] for o in outcomes if len(o.curve) == task.steps]
    median = float(np.median(list(filter(math.isfinite, finals)) or math.inf))
    return {**losses, **held_out, "median": median, "trials": len(outcomes)}
