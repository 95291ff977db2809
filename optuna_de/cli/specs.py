"""The small languages of the command line: lists, ranges and settings."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from decimal import Decimal
from typing import TYPE_CHECKING, Any

from optuna_de.campaigns.spelling import parse_assignment, parse_value

if TYPE_CHECKING:
    from optuna.distributions import BaseDistribution

_NUMBER = r"(-?(?:\d+\.\d+|\.\d+|\d+)(?:e-?\d+)?)"
_RANGE = re.compile(rf"{_NUMBER}:{_NUMBER}(?::{_NUMBER})?")
_LONGEST_RANGE = 10_000


def parse_values(text: str) -> list[Any]:
    """Values separated by commas, where LOW:HIGH[:STEP] stands for a range with both ends."""
    values = []
    for part in filter(None, (part.strip() for part in text.split(","))):
        if not (match := _RANGE.fullmatch(part)):
            values.append(parse_value(part))
            continue
        texts = match.groups("1")
        low, high, step = map(Decimal, texts)  # so that 0:1.1:0.1 has 0.3, and ends at 1.1
        are_whole = all(isinstance(parse_value(number), int) for number in texts)
        are_finite = all(math.isfinite(float(number)) for number in texts)
        if not (are_whole or match[3]):
            raise ValueError(f"The range {part} needs a step, as in {low}:{high}:0.1.")
        if not (step > 0 and are_finite and 0 <= high - low < step * _LONGEST_RANGE):
            raise ValueError(
                f"The range {part} must rise from low to high in under {_LONGEST_RANGE} steps."
            )
        kind = int if are_whole else float
        values += [kind(low + index * step) for index in range(int((high - low) / step) + 1)]
        if len(values) > _LONGEST_RANGE:
            raise ValueError(f"The list is over the limit of {_LONGEST_RANGE} values: shorten it.")
    return values


def parse_assignments(texts: Iterable[str]) -> dict[str, str]:
    pairs = [parse_assignment(text) for text in texts]
    if len(dict(pairs)) < len(pairs):
        raise ValueError("A setting is given twice: list its values once, as in k=1,2,4.")
    return dict(pairs)


def parse_distribution(text: str, is_float: bool) -> BaseDistribution:
    """LOW:HIGH[:STEP] as a range to search, or a list of choices."""
    from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution

    if not (match := _RANGE.fullmatch(text)):
        return CategoricalDistribution(parse_values(text))
    low, high, step = (None if number is None else parse_value(number) for number in match.groups())
    if low is None or high is None or low > high:
        raise ValueError(f"The range {text} must rise from low to high.")
    if is_float or any(isinstance(number, float) for number in (low, high, step)):
        return FloatDistribution(low, high, step=step)
    return IntDistribution(low, high, step=step or 1)
