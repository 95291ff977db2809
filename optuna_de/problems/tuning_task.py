"""A tuning task: an Optuna objective on which samplers are compared."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self, TypeAlias, get_args

import numpy as np
import optuna
from optuna.samplers import BaseSampler
from optuna.trial import TrialState

from optuna_de.core.checks import check_choice
from optuna_de.core.records import Record
from optuna_de.samplers.trace import study_records
from optuna_de.study.optuna_api import constraints_of
from optuna_de.study.quiet import quiet_log

Direction: TypeAlias = Literal["minimize", "maximize"]
SIGNS = {"minimize": 1.0, "maximize": -1.0}
_EVEN_POINTS = 25


@dataclass(frozen=True, eq=False)
class TuningTask:
    """An Optuna objective for `bench` and `meta_tune`. Its optimum need not be known.

    Args:
        name: Its label in tables and in MLflow.
        objective: Takes a trial and returns a number, as in `study.optimize`.
        direction: "minimize", the default, or "maximize".
    """

    name: str
    objective: Callable[[optuna.Trial], Any]
    direction: Direction = "minimize"

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and self.name and callable(self.objective)):
            raise TypeError('A task takes a name, then a function: TuningTask("mine", objective).')
        check_choice("direction", self.direction, get_args(Direction))

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        param_distributions: Mapping[str, Any] | Sequence[Mapping[str, Any]],
        X: Any,
        y: Any = None,
        *,
        scoring: Any = None,
        cv: Any = None,
        groups: Any = None,
        name: str | None = None,
    ) -> Self:
        """The task of maximising a scikit-learn estimator's cross-validated score on `X` and `y`.

        Every trial has the same folds, and one whose fit raises an error counts as failed.

        Args:
            estimator: The estimator to tune.
            param_distributions: Its space, as for `DESearchCV`.
            scoring: One metric, as for `cross_val_score`; so are `cv` and `groups`.
            name: The estimator's class name by default.
        """
        from optuna_de.problems.estimator_objective import cross_validation  # loads scikit-learn

        objective = cross_validation(estimator, param_distributions, X, y, scoring, cv, groups)
        return cls(name or type(estimator).__name__, objective, "maximize")

    def run_study(self, sampler: BaseSampler, n_trials: int, seed: int) -> list[Record]:
        """One run of a campaign; not part of the public interface.

        Each record needs `nfev`, which rises, and `best_value`. All that is returned is kept.
        """
        return trace_of(self.optimized(sampler, n_trials, seed))

    def optimized(self, sampler: BaseSampler, n_trials: int, seed: int) -> optuna.Study:
        """That run's study; not part of the public interface."""
        is_none: list[bool] = []

        def objective(trial: optuna.Trial) -> Any:
            value = self.objective(trial)
            # Optuna would fail the trial, and say why only in the log that we silence.
            if isinstance(value, Sequence) and len(value) != 1:
                raise ValueError(f"The task {self.name!r} must return one number, not {value!r}.")
            is_none.append(value is None)
            return value

        with quiet_log:
            study = optuna.create_study(
                sampler=sampler, direction=self.direction, study_name=f"{self.name} {seed}"
            )
            study.optimize(objective, n_trials=n_trials)
        if is_none and all(is_none):
            warnings.warn(f"The task {self.name!r} returned only None, not a number.", stacklevel=1)
        return study


def trace_of(study: optuna.Study) -> list[Record]:
    """A record of each trial that improved the best value, and some evenly spaced ones."""
    sign, trials = SIGNS[study.direction.name.lower()], study.get_trials(deepcopy=False)
    losses = [
        sign * trial.values[0]
        if trial.state == TrialState.COMPLETE
        and all(c <= 0 for c in constraints_of(trial).values())
        else math.inf
        for trial in trials
    ]
    best = np.minimum.accumulate(losses)
    generations = [record for record in study_records(study) if "diversity" in record]
    measured = {int(generations[i]["nfev"]): generations[i] for i in _spread(len(generations))}
    improved = np.flatnonzero(best[1:] < best[:-1]) + 2
    counts = {*improved.tolist(), *(i + 1 for i in _spread(len(trials))), *measured}
    values = np.where(best < math.inf, sign * best, math.nan).tolist()
    return [
        measured.get(count, {}) | {"nfev": count, "best_value": values[count - 1]}
        for count in sorted(counts)
    ]


def _spread(count: int) -> list[int]:
    """Evenly spaced indices, with the first and the last."""
    indices: list[int] = np.linspace(0, count - 1, min(count, _EVEN_POINTS), dtype=int).tolist()
    return indices
