"""Tells built-in code, whose stored runs stay valid, from the user's, which may be edited.

Code is built-in only if all that it is made of is ours or plain data. So a subclass, a wrapper, or
a function given as a setting makes it the user's, whatever name it bears.
"""

from __future__ import annotations

from dataclasses import is_dataclass
from functools import partial
from types import FunctionType
from typing import Any

import numpy as np

from optuna_de.campaigns.methods import NamedSampler
from optuna_de.problems.problem import Problem
from optuna_de.problems.tuning_task import TuningTask

_DATA = (bool, int, float, str, type(None), np.number, np.bool_)
_OUR_MODULES = (
    "optuna_de.algorithms.",
    "optuna_de.problems.classic_",
    "optuna_de.problems.engineering_suite",
    "optuna_de.problems.external_suites",
    "optuna_de.problems.hpo_suite",
)


def is_built_in_task(task: Problem | TuningTask) -> bool:
    if type(task) is Problem:
        return _is_built_in([task.function, task.constraints])
    return type(task) is TuningTask and _is_built_in(task.objective)


def is_built_in_method(method: Any) -> bool:
    if isinstance(method, NamedSampler):
        return method.variant is None and _is_built_in(dict(method.given))
    return _is_built_in(method)


def _is_built_in(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return not value.dtype.hasobject
    if type(value) in (list, tuple, dict):
        return all(map(_is_built_in, value.values() if isinstance(value, dict) else value))
    if type(value) is partial:
        return _is_built_in([value.func, value.args, value.keywords])
    if isinstance(value, FunctionType):  # `functools.wraps` copies `__module__`, but not this
        return str(value.__globals__.get("__name__")).startswith(_OUR_MODULES)
    if is_dataclass(value) and type(value).__module__.startswith(_OUR_MODULES):
        return _is_built_in(vars(value))
    return isinstance(value, _DATA)
