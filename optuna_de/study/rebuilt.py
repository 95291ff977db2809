"""A study from trials whose parameters are known, but not their distributions."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import optuna
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

from optuna_de.study.quiet import quiet_log


def rebuilt_study(
    name: str, directions: Sequence[Any], trials: Sequence[Mapping[str, Any]]
) -> optuna.Study:
    """In memory, from the arguments of `create_trial`. A range spans the values that were tried."""
    tried = defaultdict(list)
    for trial in trials:
        for key, value in trial["params"].items():
            tried[key].append(value)
    kinds = {key: _spanning(values) for key, values in tried.items()}
    with quiet_log:
        study = optuna.create_study(
            study_name=name, directions=directions, sampler=optuna.samplers.RandomSampler()
        )
    for trial in trials:
        distributions = {key: kinds[key] for key in trial["params"]}
        frozen = optuna.create_trial(distributions=distributions, **trial)
        frozen.distributions = _SharedValues(distributions)
        study.add_trial(frozen)
    return study


class _SharedValues(dict[str, BaseDistribution]):
    """Optuna deep-copies each added trial, and would spend half of the time on these."""

    def __deepcopy__(self, memo: object) -> dict[str, BaseDistribution]:
        return dict(self)


def _spanning(values: list[Any]) -> BaseDistribution:
    types = set(map(type, values))
    # Optuna checks a number as a float, which holds no larger integer exactly.
    if types == {int} and max(map(abs, values)) < 2**53:
        return IntDistribution(min(values), max(values))
    if types in ({float}, {int, float}) and all(map(math.isfinite, values)):
        return FloatDistribution(min(values), max(values))
    return CategoricalDistribution(list(dict.fromkeys(values)))
