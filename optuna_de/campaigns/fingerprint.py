"""Tells one function from another across processes, for the keys of runs on problems.

The keys of stored runs depend on every detail here, so it cannot see more than it does.
"""

from __future__ import annotations

import inspect
from dataclasses import is_dataclass
from functools import partial

import numpy as np
from joblib import hash as digest


def fingerprint(function: object) -> object:
    """What a function does, as far as can be told, so that an edited one is run again."""
    if isinstance(function, partial):
        return [fingerprint(part) for part in (function.func, function.args, function.keywords)]
    if isinstance(function, tuple | list):
        return [fingerprint(part) for part in function]
    if isinstance(function, dict):
        return {name: fingerprint(part) for name, part in function.items()}
    if isinstance(function, np.ndarray):
        return digest(function)
    if isinstance(function, int | float | str | None):
        return function
    if inspect.isfunction(function):
        code = function.__code__
        constants = [fingerprint(c) for c in code.co_consts if not inspect.iscode(c)]
        # Captured numbers are settings; captured lists and objects are more often counters.
        captured = [cell.cell_contents for cell in function.__closure__ or ()]
        settings = [
            value for value in captured if isinstance(value, int | float | str | np.ndarray)
        ]
        return [
            code.co_code,
            code.co_names,
            constants,
            fingerprint([settings, function.__defaults__]),
        ]
    kind = function if isinstance(function, type) else type(function)
    has_fields = is_dataclass(function) and not isinstance(function, type)
    return [kind.__qualname__, fingerprint(vars(function)) if has_fields else None]
