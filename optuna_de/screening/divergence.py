"""Which values mean only that training went wrong."""

from __future__ import annotations

import numpy as np

from optuna_de.core.arrays import Floats, Mask

_CLIFF = 30.0  # a gap to the best that is this many times the next lower one
FEWEST_BELOW = 4  # values, before a jump can be told from chance
_LEVEL, _FEWEST_LEVEL = 0.02, 4  # a plateau holds so many values within this share of the range
ORDINARY_RESULTS = 10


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


def typical_of(results: Floats) -> Floats:
    """The median of the first results, which no search has improved yet."""
    typical: Floats = np.median(results[:ORDINARY_RESULTS], axis=0)
    return typical


def diverged(objectives: Floats, typical: Floats | float = -np.inf) -> Mask:
    """Which rows lie beyond a cliff in an objective, and gain nothing for it in any other.

    A kind of model can be a hundred times slower than the rest and still be wanted. A jump to a
    value that is better than the `typical` one only shows that the best have all but reached a
    floor. So if most of the first results diverged, their cliff may be missed.
    """
    found = np.zeros(len(objectives), dtype=bool)
    least_gaps = typical - objectives.min(axis=0, initial=np.inf)
    for values, least_gap in zip(objectives.T, least_gaps, strict=True) if len(objectives) else ():
        if (beyond := beyond_cliff(values, least_gap=least_gap)).any():
            theirs, others = np.median(objectives[beyond], axis=0), objectives[~beyond]
            is_trade_off = (theirs < np.quantile(others, 0.25, axis=0)).any()
            found |= beyond & (np.ptp(values[beyond]) == 0 or not is_trade_off)
    return found if not found.all() else ~found
