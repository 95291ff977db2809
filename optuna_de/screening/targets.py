"""The output transform: from the objective's values to what the model is fitted to."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optuna_de.core.arrays import Floats, Mask

_CLIFF = 30.0  # a gap to the best that is this many times the next lower one
FEWEST_BELOW = 4  # values, before a jump can be told from chance
_LEVEL, _FEWEST_LEVEL = 0.02, 4  # a plateau holds so many values within this share of the range
_TAIL = 10.0  # median gaps, past which only a gap's order of magnitude counts


def beyond_cliff(values: Floats, gaps_below: int = 2, least_gap: float = 0.0) -> Mask:
    """Which values are of another kind than the better ones, as a penalty or a divergence is.

    Below the cliff stay the best values and `gaps_below` more, as the warp needs two gaps.
    The lowest value beyond it is `least_gap` or more above the best.
    """
    gaps = values - values.min()
    ranked = np.sort(gaps)[max(FEWEST_BELOW - 1, int((gaps == 0).sum()) + gaps_below - 1) :]
    is_cliff = (ranked[1:] / _CLIFF > ranked[:-1]) & (ranked[1:] >= least_gap)
    beyond: Mask = gaps > ranked[:-1][is_cliff].min(initial=np.inf)
    return beyond


def on_plateau(values: Floats) -> Mask:
    """Which values share the worst level, as those of models that learn nothing do."""
    is_worst: Mask = values >= values.max() - _LEVEL * np.ptp(values)
    others = len(np.unique(values[~is_worst]))
    return is_worst & (is_worst.sum() >= _FEWEST_LEVEL and others >= FEWEST_BELOW)


def failed_values(values: Floats, least_gap: float = 0.0) -> Mask:
    """Which values mean only that training went wrong. See `beyond_cliff` for `least_gap`."""
    failed = beyond_cliff(values, least_gap=least_gap)
    failed[~failed] = on_plateau(values[~failed])
    return failed


@dataclass(frozen=True)
class GapScale:
    """Measures values by their gap to the `best`, so that no offset or unit has an effect."""

    best: float
    unit: float

    @classmethod
    def of(cls, values: Floats) -> GapScale:
        """The scale whose unit is the median gap.

        Raises:
            ValueError: If nearly all values are equal.
        """
        best = float(values.min(initial=np.inf))
        positive = np.sort(values[values > best] - best)
        if len(positive) < 2:
            raise ValueError("The values tell too little apart.")
        return cls(best, max(positive[(len(positive) - 1) // 2], positive[-1] * 1e-200))

    def gaps(self, values: Floats) -> Floats:
        gaps = (values - self.best) / self.unit
        damped: Floats = np.minimum(gaps, _TAIL) + _TAIL * np.log(np.maximum(gaps / _TAIL, 1.0))
        return damped

    def values(self, gaps: Floats) -> Floats:
        """The inverse of `gaps`."""
        growth = np.exp(np.clip(gaps / _TAIL - 1, 0, 100))
        return self.best + self.unit * np.minimum(gaps, _TAIL) * growth


def log_warps(gaps: Floats, offsets: Floats) -> tuple[Floats, Floats]:
    """A column of standardised log(gap + offset) per offset, and the log Jacobian of each.

    A small offset magnifies differences near the best, and a large one leaves a bowl a bowl.
    """
    logs = np.log(gaps[:, None] + offsets)
    deviations = logs.std(axis=0)
    jacobians = -logs.sum(axis=0) - len(gaps) * np.log(deviations)
    return (logs - logs.mean(axis=0)) / deviations, jacobians


def outlier_weights(gaps: Floats) -> Floats:
    """How much extra noise each value may have: none in the better half, and 1 for the worst.

    Training goes wrong in one direction only, so a bad value says less than a good one.
    """
    above = np.maximum(np.log1p(gaps) - np.log(2.0), 0.0)
    weights: Floats = (above / (above.max() + 1e-12)) ** 6
    return weights
