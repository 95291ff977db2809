"""A tuning task: an Optuna objective on which samplers are compared."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self, TypeAlias, get_args

import optuna

from optuna_de.core.checks import check_choice

Direction: TypeAlias = Literal["minimize", "maximize"]
SIGNS = {"minimize": 1.0, "maximize": -1.0}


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
