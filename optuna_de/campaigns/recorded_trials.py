"""What a study keeps of its trials, so that the user's objective and sampler can be checked."""

from __future__ import annotations

import copy
import json
import math
import statistics
import time
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from numbers import Number
from typing import Any

import numpy as np
import optuna
from optuna import Study, Trial
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    distribution_to_json,
    json_to_distribution,
)
from optuna.pruners import MedianPruner
from optuna.samplers import BaseSampler, RandomSampler
from optuna.trial import FrozenTrial, TrialState, create_trial

from optuna_de._support.identity import describe, digest
from optuna_de.problems.tuning_task import TuningTask
from optuna_de.study.optuna_api import constraints_of, set_constraint
from optuna_de.study.quiet import quiet_log

FEWEST_REPLAYED = 15  # trials, since samplers draw their first ten or so blindly
_LONGEST_ATTR = 1_000  # characters
_PRUNED = 1e-6  # marks a pruned trial; so small that any noise explains a change of state
_PRUNER_STARTUP = 5  # complete trials, before Optuna's default pruner begins


def record(study_trials: Sequence[FrozenTrial]) -> dict[str, Any]:
    """The trials, in which each parameter is a number and the index of its distribution."""
    known: dict[str, int] = {}

    def parameter(trial: FrozenTrial, name: str) -> list[float]:
        distribution = trial.distributions[name]
        index = known.setdefault(_as_text(distribution), len(known))
        return [distribution.to_internal_repr(trial.params[name]), index]

    trials = [
        {
            "state": trial.state.name,
            "value": math.nan if trial.value is None else trial.value,
            "params": {name: parameter(trial, name) for name in trial.params},
            "reports": list(trial.intermediate_values.items()),
            "constraints": _own_constraints(trial),
            "attrs": _attrs(trial),
        }
        for trial in study_trials
        if trial.state.is_finished()
    ]
    return {"trials": trials, "distributions": list(known)}


def _as_text(distribution: BaseDistribution) -> str:
    if isinstance(distribution, CategoricalDistribution):  # whose choices may be any objects
        distribution = CategoricalDistribution(list(map(_as_plain, distribution.choices)))
    return distribution_to_json(distribution)


def _as_plain(choice: Any) -> Any:
    """An object that the objective may set up, such as a model, counts by its class."""
    is_immutable = isinstance(choice, tuple | str | Number | np.generic | None) or callable(choice)
    described = describe(choice if is_immutable else type(choice))
    return digest(described) if isinstance(described, list) else described


def _own_constraints(trial: FrozenTrial) -> dict[str, float]:
    """Those that the objective set. A sampler's `constraints_func` adds its own in a replay too."""
    own = {} if "constraints" in trial.system_attrs else constraints_of(trial)
    return {name: float(value) for name, value in own.items()}


def _attrs(trial: FrozenTrial) -> dict[str, Any]:
    """What a sampler may read. The duration stands in for a cost, as a replay takes no time."""
    attrs: dict[str, Any] = {"cost": trial.duration.total_seconds() if trial.duration else 0.0}
    for name, value in trial.user_attrs.items():
        with suppress(AttributeError, TypeError, ValueError):
            if len(text := json.dumps(value, default=lambda v: v.tolist())) <= _LONGEST_ATTR:
                attrs[str(name)] = json.loads(text)
    return attrs


def outcome(trial: dict[str, Any]) -> list[float]:
    if trial["state"] == "FAIL":
        return [math.nan]
    reports = [value for _, value in trial["reports"][:1] + trial["reports"][-1:]]
    marks = [len(trial["params"]), _PRUNED * (trial["state"] == "PRUNED")]
    return [trial["value"], *trial["constraints"].values(), *reports, *marks]


def pruning_examples(trials: list[dict[str, Any]], sign: float) -> list[int]:
    """The shortest pruned trial, and the first that went on though the pruner would stop it."""
    pruned = [n for n, trial in enumerate(trials) if trial["state"] == "PRUNED"]
    whole = [n for n, t in enumerate(trials) if t["state"] == "COMPLETE" and t["reports"]]
    losses = [sign * trials[n]["reports"][0][1] for n in whole]
    later = range(_PRUNER_STARTUP, len(whole))
    kept_on = (whole[i] for i in later if losses[i] > statistics.median(losses[:i]))
    return [*sorted(pruned, key=lambda n: len(trials[n]["reports"]))[:1], *islice(kept_on, 1)]


class _StoredReportsPruner(MedianPruner):
    """Optuna's default pruner. It judges the stored `reports`, so noise changes no decision."""

    def __init__(self, reports: dict[int, float]) -> None:
        super().__init__()
        self._reports = reports

    def prune(self, study: Study, trial: FrozenTrial) -> bool:
        if not trial.intermediate_values.keys() <= self._reports.keys():
            return False
        stored = copy.copy(trial)
        stored.intermediate_values = {k: self._reports[k] for k in trial.intermediate_values}
        return super().prune(study, stored)


class _StoredParamsSampler(RandomSampler):
    """Gives a stored trial's parameters, and raises if the objective asks for others."""

    def __init__(self, params: dict[str, Any], distributions: list[str]) -> None:
        super().__init__()
        self._params, self._distributions = params, distributions

    def sample_independent(
        self, study: Study, trial: FrozenTrial, name: str, distribution: BaseDistribution
    ) -> Any:
        number, index = self._params[name]
        if json.loads(_as_text(distribution)) != json.loads(self._distributions[index]):
            raise ValueError(f"{name} has another range.")
        return distribution.to_external_repr(number)


def evaluate_again(task: TuningTask, recorded: dict[str, Any], number: int) -> list[float]:
    """The outcome of trial `number`, in a study that holds the trials before it."""
    texts, trials = recorded["distributions"], recorded["trials"]
    distributions = list(map(json_to_distribution, texts))

    def frozen(trial: dict[str, Any]) -> FrozenTrial:
        own = {name: distributions[index] for name, (_, index) in trial["params"].items()}
        return create_trial(
            state=TrialState[trial["state"]],
            value=None if math.isnan(trial["value"]) else trial["value"],
            params={name: own[name].to_external_repr(trial["params"][name][0]) for name in own},
            distributions=own,
            user_attrs=trial["attrs"],
            intermediate_values=dict(trial["reports"]),
        )

    with quiet_log:
        sampler = _StoredParamsSampler(trials[number]["params"], texts)
        pruner = _StoredReportsPruner(dict(trials[number]["reports"]))
        study = optuna.create_study(sampler=sampler, pruner=pruner, direction=task.direction)
        study.add_trials(map(frozen, trials[:number]))
        study.optimize(task.objective, n_trials=1)
    return outcome(record([study.get_trials(deepcopy=False)[number]])["trials"][0])


def branches(recorded: dict[str, Any]) -> list[set[Hashable]]:
    """Each trial's parameters, with their values if they are categories."""
    kinds = map(json_to_distribution, recorded["distributions"])
    is_category = [isinstance(kind, CategoricalDistribution) for kind in kinds]
    return [
        {(name, is_category[index] and number) for name, (number, index) in t["params"].items()}
        for t in recorded["trials"]
    ]


def choices(recorded: dict[str, Any]) -> list[list[float]]:
    """What the sampler chose in each trial."""
    return [[number for number, _ in trial["params"].values()] for trial in recorded["trials"]]


def choose_again(
    task: TuningTask, recorded: dict[str, Any], sampler: BaseSampler, seed: int, seconds: float
) -> list[list[float]]:
    """The sampler's choices when it is told the stored outcomes, so that no objective is called.

    It ends at the first other choice, or after `seconds`. The later choices are the stored ones.
    """
    from optuna_de.search.space import suggest  # loads scikit-learn

    distributions = list(map(json_to_distribution, recorded["distributions"]))
    chosen, deadline = choices(recorded), time.monotonic() + seconds

    def play(trial: Trial) -> float:
        stored, expected = recorded["trials"][trial.number], chosen[trial.number]
        asked = [(name, distributions[index]) for name, (_, index) in stored["params"].items()]
        chosen[trial.number] = [d.to_internal_repr(suggest(trial, name, d)) for name, d in asked]
        is_late = trial.number >= FEWEST_REPLAYED and time.monotonic() > deadline
        if is_late or not all(map(math.isclose, chosen[trial.number], expected)):
            trial.study.stop()
        for step, value in stored["reports"]:
            trial.report(value, step)
        for name, value in stored["constraints"].items():
            set_constraint(trial, name, value)
        for name, value in stored["attrs"].items():
            trial.set_user_attr(name, value)
        if stored["state"] == "PRUNED":
            raise optuna.TrialPruned
        return float(stored["value"])

    replace(task, objective=play).optimized(sampler, len(chosen), seed)
    return chosen
