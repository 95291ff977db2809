"""The one path from finished trials to the models: each trial gives what it knows.

| the trial | gives |
|---|---|
| returned a finite value | that value |
| was pruned after a finite report | the value extrapolated from its reports |
| stated constraints, however it ended | its margins |
| gave neither a value nor a violation | a failure |

Trials with the same parameters give one observation, their mean.
"""

from __future__ import annotations

import numpy as np

from optuna_de.core.arrays import Floats, Indices, Rng, fill_nan
from optuna_de.core.population import LARGEST_FITNESS
from optuna_de.pruners.curves import Curve, Extrapolation
from optuna_de.samplers.plan import OPENING_TRIALS
from optuna_de.screening.models.cost import FEWEST_COSTS, CostModel
from optuna_de.screening.observations import BEST_ROWS, RECENT_ROWS, Observations, rows_to_keep
from optuna_de.screening.trade_offs import TradeOff
from optuna_de.screening.warping import Warping
from optuna_de.study.history import StudyHistory

_MOST_MARGINS = 4  # that get a model each; the least violated constraints share the last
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

    def _distinct(self, rows: Indices) -> Indices:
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
        columns = np.column_stack([self._values(every), self._margins(every)])
        if len(every) > len(rows):
            starts = np.cumsum([0, *map(len, groups[:-1])])
            counts = np.add.reduceat(~np.isnan(columns), starts, dtype=float)
            sums = np.add.reduceat(fill_nan(columns, 0.0), starts)
            columns = sums / np.where(counts, counts, np.nan)
        values, margins = columns[:, 0], columns[:, 1:]
        violations = np.fmax.reduce(margins, axis=1, initial=0.0).clip(max=LARGEST_FITNESS)
        penalties = np.where(np.isnan(values) & (violations == 0), np.inf, violations)
        values = fill_nan(values, np.inf)
        scored = history.genes[rows], values, penalties
        return Observations(*scored, history.points[rows], margins, history.typical_value())

    def trade_off(self, step: int, rng: Rng) -> tuple[TradeOff, Indices]:
        """This step's weights, and the rows for its models: the best by them, and the latest."""
        history = self._history
        feasible = np.flatnonzero(history.is_finished & (history.penalties == 0))
        results = history.objectives[feasible]
        is_random = history.is_drawn[feasible] & (feasible >= OPENING_TRIALS)
        trade_off = TradeOff.drawn(results, is_random, history.objectives[history.front], step, rng)
        scalars = trade_off.scalars(results)
        limit = np.partition(scalars, min(BEST_ROWS, len(scalars)) - 1)[:BEST_ROWS].max()
        best = self._distinct(feasible[scalars <= limit][:BEST_ROWS])
        return trade_off, np.union1d(best, self.rows[-RECENT_ROWS:])

    def cost_model(self, warping: Warping) -> CostModel | None:
        """`None` until enough trials have had a cost."""
        history = self._history
        # The first trials span the space, and the latest show the region of interest.
        rows = np.flatnonzero(history.is_finished & ~history.retired & ~np.isnan(history.costs))
        rows = np.union1d(rows[: RECENT_ROWS // 4], rows[-RECENT_ROWS // 2 :])
        if len(rows) < FEWEST_COSTS or not history.costs[rows].any():
            return None
        points = warping.forward(history.points[rows])
        return CostModel(points, history.costs[rows], warping.categorical)

    def _values(self, rows: Indices) -> Floats:
        """Each row's value, measured or extrapolated, or NaN."""
        history = self._history
        has_value, pruned = np.isfinite(history.values[rows]), history.pruned[rows]
        values = np.where(
            has_value, history.values[rows].clip(-LARGEST_FITNESS, LARGEST_FITNESS), np.nan
        )
        if not len(stopped := np.flatnonzero(has_value & pruned)):
            return values
        # The complete trials show how a curve goes on, or else those that got furthest.
        penalties = history.penalties[rows]
        with_curve = np.array([len(self._curve(row).steps) > 0 for row in rows.tolist()])
        with_curve &= has_value
        best_kind = penalties == penalties[with_curve].min()
        complete = with_curve & ~pruned
        references = np.flatnonzero(complete if complete.any() else with_curve & best_kind)
        curves = [self._curve(row) for row in rows[references].tolist()]
        extrapolation = Extrapolation(curves, values[references])
        finals = extrapolation.finals([self._curve(row) for row in rows[stopped].tolist()])
        # The pruner has judged them worse than the best, and would stop their like again.
        best = values[references][best_kind[references]].min()
        values[stopped] = (best + np.abs(finals - best)).clip(max=LARGEST_FITNESS)
        return values

    def _curve(self, row: int) -> Curve:
        if row not in self._curves:
            self._curves[row] = Curve.of(
                self._history.trials[row].intermediate_values, self._history.sign
            )
        return self._curves[row]

    def _margins(self, rows: Indices) -> Floats:
        """A column for each constraint that a row has violated, in units of its usual size."""
        columns = []
        if self._history.constraints:
            stated = [self._history.constraints.get(row, {}) for row in rows.tolist()]
            for name in sorted(set().union(*stated)):
                column = np.array([each.get(name, np.nan) for each in stated]).clip(min=-1e150)
                sizes = np.abs(column[np.isfinite(column) & (column != 0)])
                unit = max(float(np.median(sizes)), sizes.max() * 1e-100) if len(sizes) else 1.0
                if (column > 0).any():  # or else it shows no boundary
                    columns.append(column / unit)
        if len(columns) > _MOST_MARGINS:
            columns.sort(key=lambda column: -np.count_nonzero(column > 0))
            columns[_MOST_MARGINS - 1 :] = [np.fmax.reduce(columns[_MOST_MARGINS - 1 :])]
        return np.reshape(columns, (len(columns), len(rows))).T
