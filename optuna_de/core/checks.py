"""Checks of users' settings, with messages that say what to change."""

from __future__ import annotations

import math
from collections.abc import Collection
from numbers import Integral, Real


def check_integer(name: str, value: object, low: int, reason: str = "") -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < low:
        raise ValueError(f"{name} must be an integer of at least {low}{reason}, not {value!r}.")


def check_number(name: str, value: object, low: float, high: float = math.inf) -> None:
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (low <= number <= high and math.isfinite(number)):
        span = f"from {low:g} to {high:g}" if math.isfinite(high) else f"of at least {low:g}"
        raise ValueError(f"{name} must be a number {span}, not {value!r}.")


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    if value not in list(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
