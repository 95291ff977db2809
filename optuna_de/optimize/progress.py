"""All that a run remembers between two steps, and so all that a snapshot holds."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from optuna_de.algorithms.base import State
from optuna_de.core.arrays import Floats, Indices
from optuna_de.core.population import EvaluatedOffspring, Offspring, Population
from optuna_de.optimize.polish import BFGS, LocalSearch, Scored
from optuna_de.optimize.repeats import Digests
from optuna_de.optimize.screening import Memory


@dataclass(slots=True)
class Pending:
    """The generation under evaluation. A penalty of NaN marks a point not yet evaluated."""

    offspring: Offspring
    points: Floats
    values: Floats
    penalties: Floats
    inequalities: Floats | None = None
    repeats: int = 0  # the points that were moved to untried integers

    def waiting(self) -> Indices:
        return np.isnan(self.penalties).nonzero()[0]

    def set_scores(self, rows: Indices, values: Floats, violations: Floats | None) -> None:
        """A value of NaN is a failure, which ranks last."""
        penalties: Floats | float = 0.0 if violations is None else violations
        if np.count_nonzero(failed := np.isnan(values)):
            values = np.where(failed, np.inf, values)
            penalties = np.where(failed, np.inf, penalties)
        self.values[rows], self.penalties[rows] = values, penalties

    def set_inequalities(self, rows: Indices, inequalities: Floats) -> None:
        """Keeps the `rows`' inequalities for the polish, and for the guard of a checkpoint."""
        if self.inequalities is None:
            self.inequalities = np.full((len(self.points), inequalities.shape[1]), np.nan)
        if self.inequalities.shape[1] == inequalities.shape[1]:
            self.inequalities[rows] = inequalities

    def scored(self) -> Scored:
        inequalities = self.inequalities
        if inequalities is None:
            inequalities = np.empty((len(self.points), 0))
        return Scored(self.offspring.genes, self.values, self.penalties, inequalities)


@dataclass(slots=True)
class Best:
    x: Floats
    value: float
    penalty: float
    inequalities: Floats | None = None

    def or_best_of(
        self, points: Floats, scored: Population, inequalities: Floats | None = None
    ) -> Best:
        row = scored.best()
        value, penalty = float(scored.values[row]), float(scored.penalties[row])
        if (penalty, value) < (self.penalty, self.value):
            own = None if inequalities is None else inequalities[row].copy()
            return Best(points[row].copy(), value, penalty, own)
        return self


@dataclass(slots=True)
class Progress:
    """A run between two steps. `nfev` and `best` leave out the pending generation.

    `nfev` is the budget spent, of which `skipped` points never reached the objective. Only "auto"
    with integers keeps the points that it has `tried`.
    """

    best: Best
    nfev: int = 0
    generation: int = -1
    state: State | None = None
    bred: EvaluatedOffspring | None = None
    pending: Pending | None = None
    memory: Memory | None = None
    polish: BFGS | LocalSearch | None = None
    skipped: int = 0
    tried: Digests = field(default_factory=lambda: np.empty(0, np.uint64))

    def is_polishing(self) -> bool:
        return self.polish is not None and not self.polish.is_done

    def so_far(self) -> tuple[Best, int]:
        """The best point and the objective's calls, with what is known of the pending points."""
        pending, calls = self.pending, self.nfev - self.skipped
        if pending is None or len(pending.waiting()) == len(pending.points):
            return self.best, calls
        known = ~np.isnan(pending.penalties)
        points = pending.points[known]
        scored = Population(points, pending.values[known], pending.penalties[known])
        inequalities = None if pending.inequalities is None else pending.inequalities[known]
        return self.best.or_best_of(points, scored, inequalities), calls + len(points)
