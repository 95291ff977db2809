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

from bisect import insort
from collections import defaultdict

import numpy as np

from optuna_de.core.arrays import Floats, Indices, fill_nan
from optuna_de.core.population import LARGEST_FITNESS
from optuna_de.samplers.learning_curves import Curve, Extrapolation
from optuna_de.samplers.novelty import row_keys
from optuna_de.samplers.table import Table
from optuna_de.screening.observations import Observations
from optuna_de.screening.training_set import rows_to_keep

_REFERENCE_CURVES = 5  # the best trials, which show how a good one goes on
_MOST_REPLICATES = 32  # of one setting, the latest of which are averaged


class Observer:
    """Follows one table.

    Attributes:
        rows: The best and the latest settings, each as the row of its median trial.
    """

    def __init__(self, table: Table) -> None:
        self._table = table
        self.rows: Indices = np.empty(0, dtype=np.intp)
        self._trials: dict[int, list[int]] = defaultdict(list)  # the rows of each setting's key
        self._medians: dict[int, int] = {}  # by that key
        self._replicates: dict[int, list[int]] = {}  # by the median's row, where there are several
        self._curves: dict[int, Curve] = {}

    def __len__(self) -> int:
        """The number of distinct settings."""
        return len(self._medians)

    def add(self, fresh: Indices) -> None:
        table, keys, known = self._table, row_keys(self._table.shown[fresh]), len(self)
        for row, key in zip(fresh.tolist(), keys, strict=True):
            insort(self._trials[key], row)
        for key in set(keys):
            group = self._trials[key][-_MOST_REPLICATES:]
            self._replicates.pop(self._medians.get(key, -1), None)
            self._medians[key] = group[0]
            if len(group) > 1:
                order = table.members(np.array(group)).order()
                self._medians[key] = median = group[order[(len(group) - 1) // 2]]
                self._replicates[median] = group
        # A replicate moves its setting in the ranking, which may bring back one that was dropped.
        is_new = len(self) == known + len(fresh)
        rows = np.sort(np.append(self.rows, fresh) if is_new else list(self._medians.values()))
        self.rows = rows[rows_to_keep(table.members(rows))]

    def distinct(self, rows: Indices) -> Indices:
        """The rows that stand for the settings of these `rows`."""
        if not self._replicates:
            return rows
        return np.unique([self._medians[key] for key in row_keys(self._table.shown[rows])])

    def observations(self, rows: Indices) -> Observations:
        """What these `rows` tell, with their replicates."""
        every, groups = rows, []
        if self._replicates:
            groups = [self._replicates.get(row) or [row] for row in rows.tolist()]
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
        return Observations(self._table.shown[rows], values, penalties, margins)

    def _values(self, rows: Indices) -> Floats:
        """Each row's value, measured or extrapolated, or NaN."""
        table = self._table
        has_value, pruned = np.isfinite(table.values[rows]), table.pruned[rows]
        values = np.where(
            has_value, table.values[rows].clip(-LARGEST_FITNESS, LARGEST_FITNESS), np.nan
        )
        if not len(stopped := np.flatnonzero(has_value & pruned)):
            return values
        # Complete trials come first. Without any, those that got furthest serve.
        ranked = [
            place
            for place in table.members(rows).order().tolist()
            if has_value[place] and len(self._curve(rows[place]).steps)
        ]
        last = table.penalties[rows[ranked[0]]]
        references = [
            p
            for p in ranked[:_REFERENCE_CURVES]
            if not pruned[p] or table.penalties[rows[p]] == last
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
                self._table.trials[row].intermediate_values, self._table.sign
            )
        return self._curves[row]

    def _margins(self, rows: Indices) -> Floats:
        """Each row's worst constraint, in units of that constraint's usual size, or NaN."""
        margins = np.full(len(rows), np.nan)
        if not self._table.constraints:
            return margins
        stated = [self._table.constraints.get(row, {}) for row in rows.tolist()]
        for name in set().union(*stated):
            column = np.array([each.get(name, np.nan) for each in stated]).clip(-1e150, np.inf)
            sizes = np.abs(column[np.isfinite(column) & (column != 0)])
            # One that was never violated shows no boundary, and could mask the others' margins.
            if (column > 0).any():
                unit = max(float(np.median(sizes)), sizes.max() * 1e-100) if len(sizes) else 1.0
                margins = np.fmax(margins, column / unit)
        return margins
