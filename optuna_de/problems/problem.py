"""A benchmark problem."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from optuna_de.core.arrays import Floats
from optuna_de.core.checks import check_number
from optuna_de.optimize.box import Box
from optuna_de.optimize.scores import checked_value, checked_values


@dataclass(frozen=True, eq=False)
class Problem:
    """A function to minimise. Call it with an (n, D) array for n values, or with one point.

    Args:
        name: Its label in tables and in MLflow.
        function: Takes an (n, D) array and returns n values.
        bounds: One (low, high) pair per variable.
        optimum: The lowest feasible value, from which errors are measured and at which a run
            ends. Without one, which is the default, runs spend their budget and are compared
            by value.
        constraints: Takes an (n, D) array and returns (n, m) values that must be at most 0.
        integrality: True for each variable that takes integers only.
        vectorized: False if `function` takes one point at a time; True by default.
    """

    name: str
    function: Callable[[Floats], Any]
    bounds: Sequence[tuple[float, float]]
    optimum: float | None = None
    _: KW_ONLY
    constraints: Callable[[Floats], Floats] | None = None
    integrality: Sequence[bool] | None = None
    vectorized: bool = True

    def __post_init__(self) -> None:
        Box(self.bounds, self.integrality)
        if self.optimum is not None:
            check_number("optimum", self.optimum, -np.inf)

    @property
    def dim(self) -> int:
        """The number of variables."""
        return len(self.bounds)

    def __call__(self, points: ArrayLike) -> Any:
        x = np.asarray(points, dtype=float)
        if x.ndim not in (1, 2) or x.shape[-1] != self.dim:
            raise ValueError(
                f"{self.name} takes shape (n, {self.dim}) or ({self.dim},), not {x.shape}."
            )
        if x.ndim == 1:
            return float(self(x[None])[0])
        if self.vectorized:
            return checked_values(self.function(x), len(x), "pass")
        return np.array([checked_value(self.function(point)) for point in x])
