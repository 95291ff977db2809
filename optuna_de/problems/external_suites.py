"""CEC 2014 and 2017 through minionpy, and BBOB through ioh."""

from __future__ import annotations

import threading
from dataclasses import dataclass
from functools import lru_cache
from importlib import import_module
from typing import Any

import numpy as np

from optuna_de.core.arrays import Floats
from optuna_de.core.checks import check_choice, check_integer
from optuna_de.problems.problem import Problem

CEC_NUMBERS = range(1, 31)
BBOB_NUMBERS = range(1, 25)
_GRID_SIZES = (2, 8, 31, 4, 16)

# Both libraries keep state between calls, so one thread evaluates at a time.
_lock = threading.Lock()
_last_cec_call: list[object] = [None, None]  # the thread, and the function


def library(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise ImportError(
            f'This suite needs {name}: in the optuna-de checkout, run pip install ".[benchmarks]".'
        ) from error


@lru_cache(maxsize=64)
def _minion(year: int, number: int, dim: int) -> Any:
    return getattr(library("minionpy"), f"CEC{year}Functions")(number, dim)


@lru_cache(maxsize=64)
def _ioh(number: int, instance: int, dim: int) -> Any:
    return library("ioh").get_problem(number, instance, dim)


@dataclass(frozen=True)
class _Cec:
    """Holds numbers only, because minionpy's objects cannot be sent to workers."""

    year: int
    number: int
    dim: int

    def __call__(self, points: Floats) -> Any:
        with _lock:
            thread = threading.current_thread()
            if _last_cec_call[0] is not thread or _last_cec_call[1] is not self:
                # minionpy caches its data by number and dimension but not by year, which gives
                # wrong values or a crash. Evaluating another number empties that cache.
                _minion(self.year, 1 if self.number != 1 else 3, self.dim)([[0.0] * self.dim])
                _last_cec_call[:] = thread, self
            return _minion(self.year, self.number, self.dim)(points.tolist())


@dataclass(frozen=True)
class _Bbob:
    number: int
    instance: int
    dim: int

    def __call__(self, points: Floats) -> Any:
        with _lock:
            return (
                _ioh(self.number, self.instance, self.dim)(points.tolist()) if len(points) else []
            )


@dataclass(frozen=True)
class _OnGrids:
    """Reads each of the first variables as an index into a grid."""

    function: _Bbob
    starts: tuple[float, ...]
    steps: tuple[float, ...]

    def __call__(self, points: Floats) -> Any:
        indices, reals = np.hsplit(points, [len(self.steps)])
        return self.function(np.hstack([self.starts + indices * self.steps, reals]))


def _cec(year: int, number: int, dim: int) -> Problem:
    check_choice(f"A CEC {year} function", number, CEC_NUMBERS)
    check_choice(f"dim for CEC {year}", dim, (10, 30, 50, 100))
    function = _Cec(year, int(number), int(dim))
    _minion(year, function.number, function.dim)  # a missing library shows now, not in a worker
    return Problem(f"cec{year}_f{number}", function, [(-100, 100)] * dim, 100.0 * number)


def cec2014(number: int, dim: int = 30) -> Problem:
    """Function `number` (1 to 30) of CEC 2014, in `dim` = 10, 30 (default), 50 or 100 variables.

    Returns:
        The `Problem`, with its known optimum.
    """
    return _cec(2014, number, dim)


def cec2017(number: int, dim: int = 30) -> Problem:
    """Function `number` (1 to 30) of CEC 2017, in `dim` = 10, 30 (default), 50 or 100 variables.

    Returns:
        The `Problem`, with its known optimum.
    """
    return _cec(2017, number, dim)


def bbob(number: int, dim: int = 30, instance: int = 1) -> Problem:
    """BBOB function `number` (1 to 24); `dim` is 30 and `instance` is 1 by default.

    Returns:
        The `Problem`, with its known optimum.
    """
    check_choice("A BBOB function", number, BBOB_NUMBERS)
    check_integer("dim", dim, 2)
    check_integer("instance", instance, 1)
    function = _Bbob(int(number), int(instance), int(dim))
    optimum = _ioh(function.number, function.instance, function.dim).optimum.y
    name = f"bbob_f{number}" + (f"_i{instance}" if instance != 1 else "")
    return Problem(name, function, [(-5, 5)] * dim, optimum)


def bbob_mixed(number: int, dim: int = 30, instance: int = 1) -> Problem:
    """`bbob` with the first half of its variables on even grids that pass through the optimum.

    Its `number` is 1 to 24; `dim` is 30 and `instance` is 1 by default.

    Returns:
        The `Problem`, with its known optimum.
    """
    whole, count = bbob(number, dim, instance), dim // 2
    function = _Bbob(int(number), int(instance), int(dim))
    # Each function starts elsewhere in the list, so that a few variables meet every size.
    sizes = np.take(_GRID_SIZES, number + np.arange(count), mode="wrap")
    best, steps = _ioh(function.number, function.instance, function.dim).optimum.x, 10 / sizes
    starts = best[:count] - steps * np.minimum((best[:count] + 5) // steps, sizes - 1)
    return Problem(
        whole.name.replace("bbob", "bbob_mixed"),
        _OnGrids(function, tuple(starts.tolist()), tuple(steps.tolist())),
        [*((0, size - 1) for size in sizes.tolist()), *whole.bounds[count:]],
        whole.optimum,
        integrality=[index < count for index in range(dim)],
    )
