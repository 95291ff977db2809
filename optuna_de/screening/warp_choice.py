"""Chooses the parameters' warps by the marginal likelihood of the values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from optuna_de.core.arrays import Rng
from optuna_de.screening.models.fitting import Fit
from optuna_de.screening.observations import Observations
from optuna_de.screening.surrogate import value_model
from optuna_de.screening.warping import Warping

_MOST_TRIED = 4  # changes at a time, so that the cost does not grow with the space
_FEWEST_ROWS = 10
_LONGER = 1.0  # in logs


def likelier_warping(
    warping: Warping, targets: Sequence[tuple[Observations, Fit | None]], rng: Rng
) -> Warping:
    """Tries a few changes of one column's warp each, and keeps those that gain evidence.

    `targets` has the observations, not yet warped, and the last fit for each objective.
    """
    if not any(warping.options) or len(targets[0][0]) < _FEWEST_ROWS:
        return warping
    seen = [past.without_divergence() for past, _ in targets]

    def log_posterior(other: Warping, fits: Sequence[Fit | None]) -> float:
        total = other.log_odds()
        for past, fit in zip(seen, fits, strict=True):
            past = replace(past, points=other.forward(past.points))
            if (model := value_model(past, other.categorical, fit)) is None:
                return -np.inf
            total += model.log_evidence
        return total

    changes = [
        (column, name)
        for column, options in enumerate(warping.options)
        for name in (None, *options)
        if name != warping.chosen.get(column)
    ]
    # The likelier a change is beforehand, the more often it is tried.
    odds = np.array([warping.log_odds_of(*change) for change in changes])
    order = (-np.minimum(odds, 0) / 2 - rng.gumbel(size=len(odds))).argsort()
    fits = [fit for _, fit in targets]
    best = log_posterior(warping, fits)
    for column, name in (changes[place] for place in order[:_MOST_TRIED]):
        other = warping.changed(column, name)
        others = [[fit and _other_length(fit, column) for fit in fits]] if any(fits) else []
        for start in (fits, *others):
            if (found := log_posterior(other, start)) > best:
                # The new length alone must not be what gains.
                if start is fits or found > log_posterior(warping, start):
                    best, warping, fits = found, other, start
                break
    return warping


def _other_length(fit: Fit, column: int) -> Fit:
    """On a wrong scale a parameter seems either idle or rough, so its length may be far off."""
    scales, usual = fit.scales.copy(), np.median(fit.scales[:-1])
    scales[column] = (
        min(scales[column] - _LONGER, usual) if scales[column] > usual else scales[column] + _LONGER
    )
    return replace(fit, scales=scales)
