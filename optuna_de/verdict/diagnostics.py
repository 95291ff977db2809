"""What a study says of its space: which parameters mattered, and which ranges are too narrow."""

from __future__ import annotations

from typing import Any, Literal, TypeAlias

import numpy as np
from optuna.distributions import IntDistribution

from optuna_de.core.arrays import Floats
from optuna_de.screening.divergence import typical_of
from optuna_de.screening.noise import Smoother
from optuna_de.verdict.estimates import StudyModel

Side: TypeAlias = Literal["low", "high"]
_BASES, _LEVELS = 32, 7  # the trials about which a parameter is varied, and its values
_NEAR, _STEP = 0.3, 0.15  # shares of a range
_SURE = 2.0  # deviations
_WORTHWHILE = 0.01  # of the distance from a typical early trial to the best


def diagnose(fitted: StudyModel, number: int) -> tuple[dict[str, float], dict[str, Side]]:
    """The importances, and the bounds to widen near trial `number`, if the values show a pattern.

    A pruned trial is left out: it may only have been slow to start.
    """
    rows, results = fitted.results(np.flatnonzero(fitted.history.is_complete()))
    if not len(rows):
        return {}, {}
    # The last digits of a converged search would otherwise take up all of the model's attention.
    reach = float(typical_of(results.values) - results.values.min())
    smoother = fitted.smoother(results, least_unit=reach or float(np.ptp(results.values)))
    if smoother is None or not _has_pattern(smoother):
        return {}, {}
    importances = _importances(fitted, smoother, fitted.history.points[rows])
    return importances, _narrow_ranges(fitted, smoother, number, reach)


def _has_pattern(smoother: Smoother) -> bool:
    """Whether the other settings predict each one better than a fit to pure noise would."""
    firsts = np.unique(smoother.results.settings)
    observed = smoother.observed[firsts]
    missed = ((observed - smoother.predicted[firsts]) ** 2).mean()
    return bool(missed < max(0.9 - 6 / len(firsts), 0.3) * observed.var())


def _importances(fitted: StudyModel, smoother: Smoother, points: Floats) -> dict[str, float]:
    """The variance of the prediction as one parameter runs through the values that were tried."""
    space = fitted.history.space
    bases = points[np.unique(np.linspace(0, len(points) - 1, _BASES, dtype=int))]
    variances = np.zeros(len(space))
    for column in np.flatnonzero(~np.isnan(bases).all(axis=0)).tolist():
        tried = np.unique(points[~np.isnan(points[:, column]), column])
        if len(tried) > _LEVELS and not space.categorical[column]:
            tried = np.linspace(tried[0], tried[-1], _LEVELS)
        probes = np.repeat(bases[~np.isnan(bases[:, column])], len(tried), axis=0)
        probes[:, column] = np.resize(tried, len(probes))
        means = smoother.process.mean(fitted.warping.forward(probes))
        variances[column] = means.reshape(-1, len(tried)).var(axis=1).sum()
    return dict(zip(space.names, (variances / variances.sum()).tolist(), strict=True))


def _narrow_ranges(
    fitted: StudyModel, smoother: Smoother, number: int, reach: float
) -> dict[str, Side]:
    """The bounds near trial `number` beyond which the values seem to go on improving.

    The model is read at the bound and at two steps inwards. An idle parameter has no slope there,
    and one whose optimum lies on the bound has a slope that flattens out.
    """
    history, space, process = fitted.history, fitted.history.space, smoother.process
    best, found = history.points[number], dict[str, Side]()
    cells = space.step / (space.high / 2 - space.low / 2 + space.step / 2) / 2
    for column in np.flatnonzero(~space.categorical & ~np.isnan(best)).tolist():
        name, is_high, step = space.names[column], best[column] > 0.5, max(_STEP, cells[column])
        places = np.minimum(step * np.arange(3) + cells[column] / 2, 1.0)
        probes = np.tile(history.genes[number], (3, 1))
        probes[:, column] = 1 - places if is_high else places
        probes[0, column] = float(is_high)
        probes = np.where(np.isnan(best), np.nan, space.snap(probes))
        is_far = abs(best[column] - probes[0, column]) > _NEAR
        if is_far or _is_natural_limit(space.distributions[name], is_high):
            continue
        points = fitted.warping.forward(probes)
        means, covariance = process.mean(points), process.covariance(points, 3)
        variances = covariance[0, 0] + covariance.diagonal()[1:] - 2 * covariance[0, 1:]
        is_sloped = (means[1:] - means[0] > _SURE * np.sqrt(variances.clip(min=0))).any()
        at_bound, near, far = process.transform.values(means).tolist()
        # By a parabola through the three, half a step further out.
        gain = (near - at_bound) / 2 - 3 / 8 * max(far - 2 * near + at_bound, 0)
        if is_sloped and gain > _WORTHWHILE * reach > 0:
            found[name] = "high" if is_high else "low"
    return found


def _is_natural_limit(span: Any, is_high: bool) -> bool:
    """Whether a bound looks like the least count, or like one end of a share, or is next to it."""
    if isinstance(span, IntDistribution):
        return span.high == 0 if is_high else 0 <= span.low <= 2  # a split takes two rows
    room = _STEP / 2 * (span.high - span.low)
    if is_high:
        return bool(-room < span.high <= 0 or (span.low >= 0 and 1 - room < span.high <= 1))
    return not span.log and 0 <= span.low < room
