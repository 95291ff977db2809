"""How a finished trial ranks (feasible, infeasible, pruned, then failed), and what it cost."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from enum import IntEnum
from numbers import Real
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from optuna import Study
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

from optuna_de.core.arrays import Floats
from optuna_de.study.optuna_api import constraints_of

_LARGEST_VIOLATION = 1e308


class Standing(IntEnum):
    FEASIBLE = 0
    INFEASIBLE = 1
    PRUNED = 2
    FAILED = 3


class Outcome(NamedTuple):
    """Outcomes sort from the best to the worst.

    Attributes:
        shortfall: Orders those of one standing before their values do. It is the log of the
            violation, or minus that of the step at which the trial was pruned.
        value: The result or the last report, with lower as better; infinite if there is none.
    """

    standing: Standing
    shortfall: float = 0.0
    value: float = math.inf

    @property
    def is_feasible(self) -> bool:
        return self.standing == Standing.FEASIBLE

    @property
    def feasible_value(self) -> float:
        """Infinite unless the trial is complete and feasible."""
        return self.value if self.is_feasible else math.inf

    @property
    def penalty(self) -> float:
        """The standing and the shortfall as the one number by which a `Population` ranks."""
        if self.standing == Standing.PRUNED:  # behind any violation
            return 2 * math.log1p(_LARGEST_VIOLATION) + self.shortfall
        return math.inf if self.standing == Standing.FAILED else self.shortfall


def outcome(trial: FrozenTrial, sign: float = 1.0, axis: int = 0) -> Outcome:
    """By the objective `axis`, which is multiplied by `sign`."""
    if trial.state == TrialState.PRUNED:
        step = trial.last_step
        if step is None or not math.isfinite(value := trial.intermediate_values[step]):
            return Outcome(Standing.PRUNED, 1.0)  # behind any that has reported
        return Outcome(Standing.PRUNED, -math.log1p(step), sign * value)
    if trial.state != TrialState.COMPLETE or not all(map(math.isfinite, trial.values)):
        return Outcome(Standing.FAILED)
    violation = sum(max(float(margin), 0.0) for margin in constraints_of(trial).values())
    standing = Standing.INFEASIBLE if violation else Standing.FEASIBLE
    return Outcome(
        standing, math.log1p(min(violation, _LARGEST_VIOLATION)), sign * trial.values[axis]
    )


def signs_of(study: Study) -> Floats:
    """What each objective is multiplied by, so that lower is better."""
    return np.array([-1.0 if way == StudyDirection.MAXIMIZE else 1.0 for way in study.directions])


def stated_cost(trial: FrozenTrial) -> float:
    """The trial's "cost" attribute, or NaN if that is no amount."""
    cost: Any = trial.user_attrs["cost"]
    with suppress(OverflowError):
        if isinstance(cost, Real) and 0 <= float(cost) < 1e300:
            return float(cost)
    return math.nan


def cost_of(trial: FrozenTrial) -> float:
    """NaN unless the trial is complete, since one that was cut short would look cheap."""
    if trial.state != TrialState.COMPLETE:
        return math.nan
    if "cost" in trial.user_attrs:
        return stated_cost(trial)
    seconds = trial.duration.total_seconds() if trial.duration else 0.0
    return seconds if seconds > 0 else math.nan  # one that was added, not run, took no time


def by_arrival(trials: Sequence[FrozenTrial]) -> list[FrozenTrial]:
    """In the order in which they ended. One from an older study counts from when it was added."""
    arrivals: dict[int, datetime] = {}
    last_start = last_end = datetime.min
    for trial in sorted(trials, key=attrgetter("number")):
        start, end = trial.datetime_start or last_start, trial.datetime_complete or last_end
        arrivals[trial.number] = last_end if end < last_start else end
        last_start, last_end = max(last_start, start), max(last_end, end)
    return sorted(trials, key=lambda trial: (arrivals[trial.number], trial.number))
