"""What finished evaluations tell the models, and which of them a model of bounded size reads."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from optuna_de.core.arrays import Floats, Indices, Mask
from optuna_de.core.population import LARGEST_FITNESS, Population
from optuna_de.screening.divergence import failed_values

RECENT_ROWS = 100  # of any outcome, for the classifier and the niches
BEST_ROWS = 75
_LATEST_ROWS = 25  # so that the model also learns from its mistakes


@dataclass(slots=True)
class Observations(Population):
    """Evaluations in order of time, each with what it knows.

    A value is infinite if there is none. A penalty is the violation, or infinite if the evaluation
    gave neither a value nor a violation, and so only failed.

    Attributes:
        points: The evaluated points: the genes on their grid, with NaN for inactive parameters.
        margins: A column for each constraint: how far it is above 0, or below; NaN if not stated.
        typical: The value of an ordinary evaluation, if that is known.
    """

    points: Floats
    margins: Floats
    typical: float = -np.inf

    @classmethod
    def of(cls, scored: Population) -> Self:
        """For evaluations that use every gene, and know only their summed violation."""
        margins = np.where(scored.penalties < np.inf, scored.penalties, np.nan)
        return cls(scored.genes, scored.values, scored.penalties, scored.genes, margins[:, None])

    def take(self, rows: Indices | Mask) -> Observations:
        scored = self.genes[rows], self.values[rows], self.penalties[rows]
        return Observations(*scored, self.points[rows], self.margins[rows], self.typical)

    @property
    def has_value(self) -> Mask:
        return (self.values < np.inf) & (self.penalties < np.inf)

    def with_values(self, values: Floats) -> Observations:
        """With other `values`, for the rows that have any."""
        return replace(self, values=np.where(self.has_value, values, np.inf), typical=-np.inf)

    def with_failures(self, rows: Indices) -> Observations:
        """With these `rows` taken for failed training."""
        values, penalties = self.values.copy(), self.penalties.copy()
        values[rows] = penalties[rows] = np.inf
        return replace(self, values=values, penalties=penalties)

    def without_divergence(self) -> Observations:
        """With diverged values as failures, unless no feasible value would be left."""
        rows = np.flatnonzero(self.has_value)
        if not len(rows):
            return self
        values = self.values[rows].clip(-LARGEST_FITNESS, LARGEST_FITNESS)
        diverged = failed_values(values, self.typical)
        is_all = (diverged | (self.penalties[rows] > 0)).all()
        return self if is_all else self.with_failures(rows[diverged])


def training_rows(past: Population, among: Mask) -> Indices:
    """The best and the latest of the rows `among` those of `past`, which is in order of time."""
    rows = np.flatnonzero(among)
    order, first_latest = past.take(rows).order(), max(0, len(rows) - _LATEST_ROWS)
    best = np.sort(order[order < first_latest][:BEST_ROWS])
    return np.concatenate([rows[best], rows[first_latest:]])


def rows_to_keep(past: Population) -> Indices:
    """The rows of `past` that any later model could read."""
    latest = np.arange(len(past))[-RECENT_ROWS:]
    return np.union1d(training_rows(past, past.penalties < np.inf), latest)
