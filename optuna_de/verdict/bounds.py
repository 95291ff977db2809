"""Finds the parameters whose range is too narrow."""

from __future__ import annotations

from typing import Literal, TypeAlias

import numpy as np

from optuna_de.verdict.estimates import StudyModel

Side: TypeAlias = Literal["low", "high"]
_NEAR, _STEP = 0.3, 0.15  # shares of a range
_SURE = 2.0  # deviations
_WORTHWHILE = 0.01  # of the distance from a typical early trial to the best


def narrow_ranges(fitted: StudyModel, number: int) -> dict[str, Side]:
    """The bounds near trial `number` beyond which the values seem to go on improving.

    The model is read at the bound and at two steps inwards. An idle parameter has no slope there,
    and one whose optimum lies on the bound has a slope that flattens out.
    """
    if fitted.model is None:
        return {}
    table, space = fitted.table, fitted.table.space
    # The last digits of a converged search would take up all of the usual model's attention.
    reach = fitted.typical - fitted.sample.values.min()
    model = fitted.fit(least_unit=reach) or fitted.model
    found: dict[str, Side] = {}
    best = table.points[number]
    cells = space.step / (space.high / 2 - space.low / 2 + space.step / 2) / 2
    for column in np.flatnonzero(~space.categorical & ~np.isnan(best)).tolist():
        is_high, step = best[column] > 0.5, max(_STEP, cells[column])
        places = np.minimum(step * np.arange(3) + cells[column] / 2, 1.0)
        probes = np.tile(table.genes[number], (3, 1))
        probes[:, column] = 1 - places if is_high else places
        probes[0, column] = float(is_high)
        probes = np.where(np.isnan(best), np.nan, space.snap(probes))
        if abs(best[column] - probes[0, column]) > _NEAR:
            continue
        genes = fitted.warping.forward(probes)
        means, covariance = model.predict(genes)[0], model.covariance(genes, 3)
        variances = covariance[0, 0] + covariance.diagonal()[1:] - 2 * covariance[0, 1:]
        is_sloped = (means[1:] - means[0] > _SURE * np.sqrt(variances.clip(min=0))).any()
        at_bound, near, far = model.values(means).tolist()
        # By a parabola through the three, half a step further out.
        gain = (near - at_bound) / 2 - 3 / 8 * max(far - 2 * near + at_bound, 0)
        if is_sloped and gain > _WORTHWHILE * reach > 0:
            found[space.names[column]] = "high" if is_high else "low"
    return found
