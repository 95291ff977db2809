"""The scales on which a parameter may act, beside the one that the user gave it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from optuna_de.screening.warping import LogWarp, OrderWarp, Warp, Warping
from optuna_de.study.space import Space, is_number

_LEAST_SPAN, _LARGEST_SPAN = math.log(15), math.log(1e10)
_SPAN_FROM_ZERO = math.log(1e4)
_FEWEST_NUMBERS = 3
# Prior log odds against no warp. Numeric choices start in order, and a range as it was given.
_ORDER_ODDS, _LOG_ODDS, _FROM_ONE_ODDS, _FROM_ZERO_ODDS = 2.0, -1.0, -2.0, -3.0
_NO_WARP = "none"


class Scales:
    """Translates a `Warping` to and from what is stored: each warp that is not the default."""

    def __init__(self, space: Space, options: list[dict[str, Warp]]) -> None:
        self._space, self._options = space, options
        self._defaults = {
            column: next((name for name, warp in warps.items() if warp.log_odds > 0), _NO_WARP)
            for column, warps in enumerate(options)
            if warps
        }

    def warping(self, stored: Mapping[str, str]) -> Warping:
        names = {c: stored.get(self._space.names[c], name) for c, name in self._defaults.items()}
        chosen = {column: name for column, name in names.items() if name in self._options[column]}
        return Warping(self._options, chosen, self._space.categorical)

    def to_json(self, warping: Warping) -> dict[str, str]:
        return {
            self._space.names[column]: name
            for column, default in self._defaults.items()
            if (name := warping.chosen.get(column, _NO_WARP)) != default
        }


def candidate_warps(space: Space, has_front: bool = False) -> list[dict[str, Warp]]:
    """For each parameter by name. The names are stored with trials."""
    return [
        _orders(space.choices(column))
        if space.categorical[column]
        else _logs(distribution, has_front)
        for column, distribution in enumerate(space.distributions.values())
    ]


def _logs(distribution: Any, has_front: bool) -> dict[str, Warp]:
    """The log of the value, as of a rate, and of its distance from 1, as of a momentum."""
    if distribution.log or distribution.low < 0:
        return {}
    half = (distribution.step or 0) / 2
    low, high = distribution.low - half, distribution.high + half
    found: dict[str, Warp] = {}
    if low > 0:
        span, odds = min(math.log(high) - math.log(low), _LARGEST_SPAN), _LOG_ODDS
    else:
        span, odds = (
            min(math.log1p(high / half) if half else math.inf, _SPAN_FROM_ZERO),
            _FROM_ZERO_ODDS,
        )
    # With several objectives a range from 0 is more often warped in error than to any gain.
    if span > _LEAST_SPAN and (low > 0 or not has_front):
        found["log"] = LogWarp(span, odds)
    if high < 1 and (span := math.log((1 - low) / (1 - high))) > _LEAST_SPAN:
        found["log from 1"] = LogWarp(-min(span, _LARGEST_SPAN), _FROM_ONE_ODDS)
    return found


def _orders(choices: list[Any]) -> dict[str, Warp]:
    """The order of size. One choice that is no number, such as `None` for no limit, comes last."""
    sizes = [choice if is_number(choice) else None for choice in choices]
    others = sizes.count(None)
    if others > 1 or len(sizes) - others < _FEWEST_NUMBERS:
        return {}
    order = sorted(range(len(sizes)), key=lambda i: (sizes[i] is None, sizes[i] or 0))
    return {"order": OrderWarp(tuple(np.argsort(order).tolist()), _ORDER_ODDS)}
