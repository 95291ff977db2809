"""One study of one sampler on a tuning task."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Sequence
from copy import deepcopy
from importlib.metadata import version
from typing import Any

import numpy as np
import optuna
from optuna import Study, Trial
from optuna.distributions import BaseDistribution, CategoricalDistribution
from optuna.pruners import BasePruner, NopPruner
from optuna.samplers import BaseSampler, RandomSampler
from optuna.trial import FrozenTrial, TrialState, create_trial

from optuna_de._support.guard import MODEL_RTOL
from optuna_de.campaigns.job import Best, Finished, Job
from optuna_de.campaigns.methods import LIBRARY_NEEDED, NamedSampler, new_sampler
from optuna_de.core.arrays import Floats
from optuna_de.core.records import Record
from optuna_de.problems.tuning_task import SIGNS, TuningTask
from optuna_de.samplers.plan import SAMPLER_REVISION
from optuna_de.samplers.trace import study_records
from optuna_de.study.optuna_api import constraints_of
from optuna_de.study.quiet import quiet_log

_EVEN_POINTS = 25


class StudyJob(Job):
    """Its method makes a sampler from a seed."""

    rtol = MODEL_RTOL

    @staticmethod
    def task_identity(task: TuningTask, tolerance: float) -> Any:
        return [type(task), task.name, task.direction, task.objective]

    def method_identity(self) -> Any:
        """Only what differs from a sampler's defaults counts, so a new argument moves no key."""
        maker = self.method
        if not isinstance(maker, NamedSampler):
            return maker
        if (plan := maker.plan) is None:
            library = LIBRARY_NEEDED.get(maker.name)
            versions = [optuna.__version__, *([version(library)] if library else [])]
            return [maker.name, maker.changes(), *versions]
        revisions = [plan.algorithm.revision, SAMPLER_REVISION if plan.is_tuning else None]
        return [maker.name, maker.changes() | plan.algorithm.settings(), revisions]

    def settings(self) -> dict[str, Any]:
        pruner = {"pruner": type(self.pruner).__name__} if self.pruner else {}
        if not isinstance(self.method, NamedSampler):
            return {"algorithm": self.label, **pruner}
        return {"algorithm": self.method.name, **self.method.settings(), **pruner}

    def facts(self) -> dict[str, Any]:
        in_steps = {"counts_steps": True} if self.counts_steps else {}
        return {"direction": self.task.direction, **in_steps}

    def run(self) -> Finished:
        started, task = time.perf_counter(), self.task
        trials: list[FrozenTrial] = []
        spent: list[int] = []  # after each trial
        is_none: list[bool] = []

        def objective(trial: Trial) -> Any:
            value = task.objective(trial)
            # Optuna would fail the trial, and say why only in the log that we silence.
            if isinstance(value, Sequence) and len(value) != 1:
                raise ValueError(f"The task {task.name!r} must return one number, not {value!r}.")
            is_none.append(value is None)
            return value

        def count(study: Study, trial: FrozenTrial) -> None:
            trials.append(trial)
            cost = max(len(trial.intermediate_values), 1) if self.counts_steps else 1
            spent.append(cost + (spent[-1] if spent else 0))
            if spent[-1] >= self.budget:
                study.stop()

        with quiet_log:
            # A pruner such as Hyperband keeps state, so each run gets a copy.
            study = self._study(new_sampler(self.method, self.seed), deepcopy(self.pruner))
            study.optimize(objective, n_trials=self.budget, callbacks=[count])
        seconds = time.perf_counter() - started
        if is_none and all(is_none):
            warnings.warn(f"The task {task.name!r} returned only None, not a number.", stacklevel=1)
        losses = np.array([_loss(trial, task.direction) for trial in trials])
        losses[np.array(spent) > self.budget] = math.inf  # the last trial may have ended too late
        trace = _trace(study, np.minimum(spent, self.budget).tolist(), losses)
        result = self.result(trace, seconds, math.nan)  # a `Campaign` knows the best of all runs
        has_best = self.has_own_task and losses.min() < math.inf
        return Finished(result, _as_best(trials[losses.argmin()]) if has_best else None)

    def evaluate(self, best: Best) -> list[float]:
        """The value of a stored trial; NaN if it has no result now, or if the space has changed."""
        direction = self.task.direction
        with quiet_log:
            study = self._study(_StoredSampler(best), NopPruner())
            # An objective may seed itself by its trial's number, or read the best value before it.
            study.add_trials([create_trial(value=SIGNS[direction] * math.inf)] * best["number"])
            study.optimize(self.task.objective, n_trials=1)
        trial = study.get_trials(deepcopy=False)[best["number"]]
        is_same_space = _as_best(trial)["ranges"] == best["ranges"]
        return trial.values if is_same_space and _loss(trial, direction) < math.inf else [math.nan]

    def _study(self, sampler: BaseSampler, pruner: BasePruner | None) -> Study:
        name = f"{self.task.name} {self.seed}"  # from which Hyperband draws its brackets
        return optuna.create_study(
            sampler=sampler, pruner=pruner, direction=self.task.direction, study_name=name
        )


def _loss(trial: FrozenTrial, direction: str) -> float:
    """Only a complete, feasible trial has a result."""
    is_feasible = all(value <= 0 for value in constraints_of(trial).values())
    is_result = trial.state == TrialState.COMPLETE and is_feasible
    return SIGNS[direction] * trial.values[0] if is_result else math.inf


def _trace(study: Study, spent: list[int], losses: Floats) -> list[Record]:
    """A record of each trial that improved the best value, and some evenly spaced ones."""
    best = np.minimum.accumulate(losses)
    values = np.where(best < math.inf, SIGNS[study.direction.name.lower()] * best, math.nan)
    generations = [record for record in study_records(study) if "diversity" in record]
    measured = {int(generations[i]["nfev"]) - 1: generations[i] for i in _spread(len(generations))}
    improved = np.flatnonzero(best[1:] < best[:-1]) + 1
    return [
        # NumPy's numbers are not JSON.
        {name: v if type(v) is int else float(v) for name, v in measured.get(index, {}).items()}
        | {"nfev": spent[index], "best_value": float(values[index])}
        for index in sorted({*improved.tolist(), *_spread(len(spent)), *measured})
        if index < len(spent)
    ]


def _spread(count: int) -> list[int]:
    """Evenly spaced indices, with the first and the last."""
    indices: list[int] = np.linspace(0, count - 1, min(count, _EVEN_POINTS), dtype=int).tolist()
    return indices


def _as_best(trial: FrozenTrial) -> Best:
    """A category is kept as its index, since choices may be any objects."""
    space = trial.distributions
    return {
        "number": trial.number,
        "params": {name: space[name].to_internal_repr(trial.params[name]) for name in space},
        "ranges": {name: _range(space[name]) for name in space},
        "outcome": trial.values,
    }


def _range(distribution: Any) -> list[Any]:
    if isinstance(distribution, CategoricalDistribution):
        return [len(distribution.choices)]
    step = distribution.step and float(distribution.step)
    return [float(distribution.low), float(distribution.high), step, bool(distribution.log)]


class _StoredSampler(RandomSampler):
    """Gives a stored trial's parameters, where their ranges are still the same."""

    def __init__(self, best: Best) -> None:
        super().__init__(seed=0)
        self._best = best

    def sample_independent(
        self, study: Study, trial: FrozenTrial, name: str, distribution: BaseDistribution
    ) -> Any:
        if self._best["ranges"].get(name) == _range(distribution):
            return distribution.to_external_repr(self._best["params"][name])
        return super().sample_independent(study, trial, name, distribution)
