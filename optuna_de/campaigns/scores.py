"""How a setting's runs compare with the default's. Each takes a row of runs per problem."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from optuna_de.core.arrays import Floats, Mask

_DECADES = 3.0  # no run counts as more than this many powers of ten better or worse
ROUNDING = 1e-13  # relative differences this small come from floating point


def within_rounding(losses: ArrayLike, lowest: ArrayLike) -> Mask:
    """Without an optimum there is no tolerance, and the last bit would decide who wins."""
    with np.errstate(invalid="ignore"):  # either may be infinite
        gaps = np.subtract(losses, lowest)
    is_tied: Mask = np.isfinite(gaps) & (gaps <= ROUNDING * np.abs(lowest))
    return is_tied


def log_ratios(errors: Floats, defaults: Floats, tolerance: float) -> Floats:
    """log10 of each error over the default's on the same problem and seed, within ±3."""
    floored = np.clip([errors, defaults], max(tolerance, 1e-300), 1e300)
    ratios: Floats = np.clip(np.log10(floored[0]) - np.log10(floored[1]), -_DECADES, _DECADES)
    return ratios


def rank_gaps(losses: Floats, defaults: Floats) -> Floats:
    """Each run's rank less the default's on the same seed, among both's runs on a task (a row).

    It is scaled so that a row's mean is Cliff's delta: the chance that a run is worse than one of
    the default's, less the chance that it is better. Only the order of the values counts.
    """
    own, default = np.hsplit(stats.rankdata(np.hstack([losses, defaults]), axis=1), 2)
    gaps: Floats = (own - default) / losses.shape[1]
    return gaps
