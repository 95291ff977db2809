"""Which values mean only that training went wrong."""

from __future__ import annotations

import numpy as np

from optuna_de.core.arrays import Floats, Mask

ORDINARY_RESULTS = 10  # the first ones, which no search has improved yet
FEWEST_BELOW = 4  # values, before a jump can be told from chance
_JUMP = 30.0  # a gap to the best that is this many times the next lower one
_LEVEL, _FEWEST_LEVEL = 0.02, 4  # a plateau holds so many values within this share of the range


def typical_of(results: Floats) -> Floats:
    """The median of the first results, for each objective if there are columns."""
    typical: Floats = np.median(results[:ORDINARY_RESULTS], axis=0)
    return typical


def diverged(results: Floats, typical: Floats | float = -np.inf) -> Mask:
    """Which results are outliers of another kind than the better ones, as a penalty is.

    They lie beyond a jump in the sorted gaps to the best. A jump to a value that is better than the
    `typical` one shows only that the search has converged. With a column for each objective, the
    jump must buy nothing in another: a kind of model can be a hundred times slower and be wanted.
    """
    found = np.zeros(len(results), dtype=bool)
    if not len(results):
        return found
    objectives = results.reshape(len(results), -1)
    for values, least_gap in zip(objectives.T, typical - objectives.min(axis=0), strict=True):
        if (beyond := _beyond_jump(values, least_gap)).any():
            theirs, others = np.median(objectives[beyond], axis=0), objectives[~beyond]
            is_trade_off = (theirs < np.quantile(others, 0.25, axis=0)).any()
            found |= beyond & (np.ptp(values[beyond]) == 0 or not is_trade_off)
    return found if not found.all() else ~found


def failed_values(values: Floats, typical: float = -np.inf) -> Mask:
    """Those that `diverged`, and those at the worst level, of models that learnt nothing."""
    failed = diverged(values, typical)
    rest = values[~failed]
    is_worst = rest >= rest.max() - _LEVEL * np.ptp(rest)
    if is_worst.sum() >= _FEWEST_LEVEL and len(np.unique(rest[~is_worst])) >= FEWEST_BELOW:
        failed[~failed] = is_worst
    return failed


def _beyond_jump(values: Floats, least_gap: float) -> Mask:
    """Below the jump stay the best values and two more, as the outcome transform needs two gaps."""
    gaps = values - values.min()
    ranked = np.sort(gaps)[max(FEWEST_BELOW - 1, int((gaps == 0).sum()) + 1) :]
    is_jump = (ranked[1:] / _JUMP > ranked[:-1]) & (ranked[1:] >= least_gap)
    beyond: Mask = gaps > ranked[:-1][is_jump].min(initial=np.inf)
    return beyond
