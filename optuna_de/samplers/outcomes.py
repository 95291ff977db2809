"""How a finished trial ranks: feasible, infeasible, pruned, then failed."""

from __future__ import annotations

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from optuna import Study
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

from optuna_de.core.arrays import Floats
from optuna_de.samplers.optuna_versions import constraints_of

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
