"""The arguments of a standalone run, checked and with their defaults filled in."""

from __future__ import annotations

import hashlib
import json
import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from optuna_de.algorithms.base import Algorithm, RunShape
from optuna_de.algorithms.contract import stored_settings
from optuna_de.core.arrays import Floats
from optuna_de.core.checks import check_choice, check_integer, check_number
from optuna_de.core.records import Setup
from optuna_de.optimize.box import Box

_EVALS_PER_VARIABLE = 10_000
_MOST_POLISH_STEPS = 200  # each takes about D + 2 evaluations


@dataclass(frozen=True)
class Settings:
    """All that stays the same during a run. `polish_evals` is `None` if there is no polish."""

    algorithm: Algorithm[Any]
    box: Box
    x0: Floats
    max_evals: int
    seed: int | None
    target: float | None
    screening: bool
    tol: float | None
    polish_evals: int | None

    @classmethod
    def checked(
        cls,
        algorithm: Algorithm[Any],
        box: Box,
        *,
        x0: ArrayLike | None,
        max_evals: float | None,
        seed: int | None,
        target: float | None,
        screening: bool,
        tol: float | None,
        polish: bool | None,
    ) -> Settings:
        guesses, budget = box.checked_guesses(x0), _checked_budget(max_evals, box.dim)
        integers = tuple(box.discrete.tolist()), tuple(box.levels.tolist())
        algorithm = algorithm.planned(
            RunShape(box.dim, budget, len(guesses), screening, *integers, len(box.continuous) > 0)
        )
        if len(guesses) > algorithm.size(box.dim):
            raise ValueError(f"x0 has {len(guesses)} points: raise population_size to hold them.")
        if seed is not None:
            check_integer("seed", seed, 0)
            seed = int(seed)
        if target is not None:
            check_number("target", target, -math.inf)
        if tol is not None:
            check_number("tol", tol, 0)
        check_choice("polish", polish, (None, True, False))
        polish_evals = None
        if algorithm.polishes if polish is None else polish:
            share = int(algorithm.polish_budget() * budget)
            polish_evals = min(share, _MOST_POLISH_STEPS * (box.dim + 2))
        return cls(algorithm, box, guesses, budget, seed, target, screening, tol, polish_evals)

    @cached_property
    def starts_variant(self) -> bool:
        """Whether the budget covers the first population. If not, the variant never runs."""
        return self.max_evals >= self.algorithm.size(self.box.dim)

    def identity(self) -> dict[str, Any]:
        """What a checkpoint must agree on, as JSON data. The rules for stopping may change."""
        call = {
            "algorithm": self.algorithm.name,
            "max_evals": self.max_evals,
            "seed": self.seed,
            "screening": self.screening,
            "bounds": _digest(self.box.low, self.box.high, self.box.integers),
            "x0": _digest(self.x0),
        }
        # The variant's sizes follow from the call, so a refusal names the call's difference first.
        return call | {k: v for k, v in stored_settings(self.algorithm).items() if k not in call}

    def setup(self) -> Setup:
        """What a tracker logs."""
        logged = stored_settings(self.algorithm)
        logged |= {"dim": self.box.dim, "target": self.target, "screening": self.screening}
        if self.tol is not None or self.polish_evals is not None:
            logged |= {"tol": self.tol, "polish": self.polish_evals is not None}
        return Setup(self.algorithm.name, "paper", self.seed, self.max_evals, logged)

    def to_plain(self) -> dict[str, Any]:
        """The variant, and plain data for the rest."""
        bounds = np.column_stack([self.box.low, self.box.high])
        plain = {field.name: getattr(self, field.name) for field in fields(self)}
        return plain | {"box": (bounds, np.isin(np.arange(self.box.dim), self.box.integers))}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Settings:
        others = {name: value for name, value in plain.items() if name != "box"}
        return cls(box=Box(*plain["box"]), **others)


def _checked_budget(max_evals: float | None, dim: int) -> int:
    if max_evals is None:
        return _EVALS_PER_VARIABLE * dim
    if isinstance(max_evals, float) and max_evals.is_integer():  # 1e5 is a natural way to write it
        max_evals = int(max_evals)
    check_integer("max_evals", max_evals, 1)
    return int(max_evals)


def _digest(*arrays: Any) -> str:
    text = json.dumps([array.tolist() for array in arrays])
    return hashlib.sha256(text.encode()).hexdigest()[:16]
