"""The one path from finished trials to the models: each trial gives what it knows.

| the trial | gives |
|---|---|
| returned a finite value | that value |
| was pruned after a finite report | the value extrapolated from its reports |
| stated constraints, however it ended | its margin |
| gave neither a value nor a violation | a failure |

Trials with the same parameters give one observation, their mean.
"""

from __future__ import annotations

import numpy as np

from optuna_de.core.arrays import Floats, Indices, fill_nan
from optuna_de.core.population import LARGEST_FITNESS
from optuna_de.samplers.tuning.learning_curves import Curve, Extrapolation
from optuna_de.screening.observations import Observations, rows_to_keep
from optuna_de.study.history import StudyHistory

_REFERENCE_CURVES = 5  # the best trials, which show how a good one goes on
_MOST_REPLICATES = 32  # of one setting, the latest of which are averaged


class Observer:
    """Keeps the settings of a study that the models read, in one space.

    Attributes:
        rows: The best and the latest settings, each as the row of its median trial.
    """

    def __init__(self, history: StudyHistory) -> None:
        self._history = history
        self.rows: Indices = np.empty(0, dtype=np.intp)
        self._medians: dict[int, int] = {}  # by the key of the setting
        self._curves: dict[int, Curve] = {}

    def add(self, fresh: Indices) -> None:
        history, known = self._history, len(self._medians)
        for key in set(history.keys[fresh].tolist()):
            group = self._replicates(key)
            order = history.members(np.array(group)).order() if len(group) > 1 else [0]
            self._medians[key] = group[order[(len(group) - 1) // 2]]
        # A replicate moves its setting in the ranking, which may bring back one that was dropped.
        is_new = len(self._medians) == known + len(fresh)
        rows = np.sort(np.append(self.rows, fresh) if is_new else list(self._medians.values()))
        self.rows = rows[rows_to_keep(history.members(rows))]

    def distinct(self, rows: Indices) -> Indices:
        """The rows that stand for the settings of these `rows`."""
        return np.unique([self._medians[key] for key in self._history.keys[rows].tolist()])

    def _replicates(self, key: int) -> list[int]:
        return self._history.replicates[key][-_MOST_REPLICATES:]

    def observations(self, rows: Indices, *, averaged: bool = True) -> Observations:
        """What these `rows` tell, `averaged` with their replicates or each by itself."""
        history, every, groups = self._history, rows, []
        if averaged and len(history.replicates) < len(history.finished):
            groups = [self._replicates(key) for key in history.keys[rows].tolist()]
            every = np.array([row for group in groups for row in group], dtype=np.intp)
        columns = np.array([self._values(every), self._margins(every)])
        if len(every) > len(rows):
            starts = np.cumsum([0, *map(len, groups[:-1])])
            counts = np.add.reduceat(~np.isnan(columns), starts, axis=1, dtype=float)
            sums = np.add.reduceat(fill_nan(columns, 0.0), starts, axis=1)
            columns = sums / np.where(counts, counts, np.nan)
        values, margins = columns
        penalties = np.where(np.isnan(values), np.inf, 0.0)
        penalties[margins > 0] = margins[margins > 0].clip(max=LARGEST_FITNESS)
        values[np.isnan(values)] = np.inf
        return Observations(history.genes[rows], values, penalties, history.points[rows], margins)

    def _values(self, rows: Indices) -> Floats:
        """Each row's value, measured or extrapolated, or NaN."""
        history = self._history
        has_value, pruned = np.isfinite(history.values[rows]), history.pruned[rows]
        values = np.where(
            has_value, history.values[rows].clip(-LARGEST_FITNESS, LARGEST_FITNESS), np.nan
        )
        if not len(stopped := np.flatnonzero(has_value & pruned)):
            return values
        # Complete trials come first. Without any, those that got furthest serve.
        ranked = [
            place
            for place in history.members(rows).order().tolist()
            if has_value[place] and len(self._curve(rows[place]).steps)
        ]
        last = history.penalties[rows[ranked[0]]]
        references = [
            p
            for p in ranked[:_REFERENCE_CURVES]
            if not pruned[p] or history.penalties[rows[p]] == last
        ]
        trend = Extrapolation([self._curve(row) for row in rows[references]], values[references])
        finals = np.array([trend.final(self._curve(row)) for row in rows[stopped]])
        # The pruner has judged them worse than the best, and would stop their like again.
        best = values[references[0]]
        values[stopped] = best + np.abs(finals - best)
        return values

    def _curve(self, row: int) -> Curve:
        if row not in self._curves:
            self._curves[row] = Curve.of(
                self._history.trials[row].intermediate_values, self._history.sign
            )
        return self._curves[row]

    def _margins(self, rows: Indices) -> Floats:
        """Each row's worst constraint, in units of that constraint's usual size, or NaN."""
        margins = np.full(len(rows), np.nan)
        if not self._history.constraints:
            return margins
        stated = [self._history.constraints.get(row, {}) for row in rows.tolist()]
        for name in set().union(*stated):
            column = np.array([each.get(name, np.nan) for each in stated]).clip(-1e150, np.inf)
            sizes = np.abs(column[np.isfinite(column) & (column != 0)])
            # One that was never violated shows no boundary, and could mask the others' margins.
            if (column > 0).any():
                unit = max(float(np.median(sizes)), sizes.max() * 1e-100) if len(sizes) else 1.0
                margins = np.fmax(margins, column / unit)
        return margins
