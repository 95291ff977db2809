"""Learning curve extrapolation: the final value of a pruned trial, from what it reported."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from optuna_de.core.arrays import Floats
from optuna_de.core.population import LARGEST_FITNESS


class Curve(NamedTuple):
    """A trial's finite reports in the order of their steps, signed so that lower is better."""

    steps: Floats
    values: Floats

    @classmethod
    def of(cls, reports: Mapping[int, float], sign: float) -> Curve:
        steps, values = np.array(sorted(reports.items()), dtype=float).reshape(-1, 2).T
        is_finite = np.isfinite(values)
        return cls(
            steps[is_finite], sign * values[is_finite].clip(-LARGEST_FITNESS, LARGEST_FITNESS)
        )


class Extrapolation:
    """Takes a trial to go on as some good ones did, whose `curves` ended in these `finals`.

    Where a final value is nearer to the mean of its reports than to the last, the steps are folds
    or instances, and each counts. Otherwise they are epochs, and the last report tells most.
    """

    def __init__(self, curves: Sequence[Curve], finals: Floats) -> None:
        self._steps = np.unique(np.concatenate([curve.steps for curve in curves]))
        values = np.array([np.interp(self._steps, *curve) for curve in curves])
        self._changes = np.median(finals[:, None] - values, axis=0)
        summaries = np.array([[curve.values.mean(), curve.values[-1]] for curve in curves])
        by_mean, by_last = np.abs(summaries - finals[:, None]).sum(axis=0)
        self._averages = bool(by_mean < by_last / 2)

    def final(self, curve: Curve) -> float:
        """The value that the trial with this `curve` would have returned."""
        counted = slice(None) if self._averages else slice(-1, None)
        changes = np.interp(curve.steps[counted], self._steps, self._changes)
        return float((curve.values[counted] + changes).sum()) / len(changes)
