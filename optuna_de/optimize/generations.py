"""The generational loop in the unit cube. All that it remembers is one `Progress`."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from optuna_de.algorithms.base import Algorithm, State, common_metrics
from optuna_de.core.arrays import Floats, Indices, Rng
from optuna_de.core.population import Brood, Children, Population
from optuna_de.core.records import Record
from optuna_de.optimize.box import Box
from optuna_de.optimize.convergence import has_converged, hastened
from optuna_de.optimize.polish import Polish
from optuna_de.optimize.projection import Offsets, projected
from optuna_de.optimize.screening import Memory, remembered, screened_brood


@dataclass(slots=True)
class Pending:
    """The generation under evaluation. A penalty of NaN marks a point not yet evaluated."""

    brood: Brood
    points: Floats
    values: Floats
    penalties: Floats

    def waiting(self) -> Indices:
        return np.isnan(self.penalties).nonzero()[0]


@dataclass(slots=True)
class Best:
    x: Floats
    value: float
    penalty: float

    def or_best_of(self, points: Floats, scored: Population) -> Best:
        row = scored.best()
        value, penalty = float(scored.values[row]), float(scored.penalties[row])
        if (penalty, value) < (self.penalty, self.value):
            return Best(points[row].copy(), value, penalty)
        return self


@dataclass(slots=True)
class Progress:
    """A run between two steps. `nfev` and `best` leave out the pending generation.

    `nfev` is the budget spent, of which `skipped` points never reached the objective.
    """

    best: Best
    nfev: int = 0
    generation: int = -1
    state: State | None = None
    bred: Children | None = None
    pending: Pending | None = None
    memory: Memory | None = None
    polish: Polish | None = None
    skipped: int = 0


class GenerationLoop:
    """Breeds generations, takes their scores and selects.

    Each step replaces `progress` as a whole, so Ctrl-C never leaves half a step behind.
    """

    def __init__(
        self,
        algorithm: Algorithm[Any],
        box: Box,
        guesses: Floats,
        max_evals: int,
        screening: bool,
        rng: Rng,
        tol: float | None = None,
        polish_evals: int | None = None,
    ) -> None:
        self.algorithm, self.box, self.guesses = algorithm, box, guesses
        self.max_evals, self.screening, self.rng = max_evals, screening, rng
        self.tol, self.polish_evals = tol, polish_evals
        self.equalities: Offsets | None = None
        self.keeps_feasible = False
        self.progress = Progress(Best(np.full(box.dim, np.nan), math.inf, math.inf))

    def pending(self) -> Pending:
        """The generation under evaluation, which is bred now if there is none."""
        if self.progress.pending is None:
            brood = self._first_brood() if self.progress.state is None else self._next_brood()
            points = self.box.decode(brood.genes)
            if self.progress.state is None:
                points[: len(self.guesses)] = self.guesses[: len(points)]  # to the last digit
            if self.equalities:
                points = projected(points, self.equalities, self.box)
                moved = self.box.continuous
                brood.genes[:, moved] = self.box.encode(points)[:, moved]
            self.progress.pending = Pending(brood, points, *np.full((2, len(points)), np.nan))
        return self.progress.pending

    def _first_brood(self) -> Brood:
        count = min(self.algorithm.size(self.box.dim), self.max_evals)
        genes = self.rng.random((count, self.box.dim))
        genes[: len(self.guesses)] = self.box.encode(self.guesses[:count])
        return Brood.unbred(genes)

    def _next_brood(self) -> Brood:
        now = self.progress
        assert now.state is not None
        left, spent = self.max_evals - now.nfev, now.nfev / self.max_evals
        if self._polish_is_due():
            best = self.box.encode(now.best.x[None]), np.array([now.best.value]), np.zeros(1)
            now.polish = Polish(Population(*best), self.box.continuous)
        if now.polish and not now.polish.is_done:
            if len(genes := now.polish.genes()) <= left:
                return Brood.unbred(genes)
            now.polish = replace(now.polish, is_done=True)
        targets = np.arange(min(len(now.state.population), left))
        if now.memory is None:
            brood = self.algorithm.propose(now.state, targets, spent, self.rng)
            return brood if len(brood.slots) <= left else brood.take(np.arange(left))
        return screened_brood(
            self.algorithm, now.state, targets, spent, now.memory, self.box, self.rng
        )

    def _polish_is_due(self) -> bool:
        """It starts once, from a feasible point, and gives back the evaluations that it leaves."""
        now = self.progress
        if self.polish_evals is None or now.polish or not len(self.box.continuous):
            return False
        is_late = self.max_evals - now.nfev <= self.polish_evals + self._size()
        is_sound = now.best.penalty == 0 and math.isfinite(now.best.value)
        return is_sound and (is_late or self._has_converged())

    def _size(self) -> int:
        return len(self.progress.state.population) if self.progress.state else 0

    def _has_converged(self) -> bool:
        now = self.progress
        if self.tol is None or now.state is None or now.generation < 1:
            return False
        return has_converged(self.algorithm, now.state, self.tol)

    def is_finished_early(self) -> bool:
        """Whether the population has converged, and the polish has nothing more to do."""
        polish = self.progress.polish
        return self._has_converged() and (polish.is_done if polish else not self._polish_is_due())

    def select(self) -> None:
        """Ends the pending generation, all of whose points have their scores."""
        now, pending = self.progress, self.pending()
        children = pending.brood.scored(pending.values, pending.penalties)
        nfev = now.nfev + len(children)
        state, polish = now.state, now.polish
        if polish and not polish.is_done:
            scored = Population(children.genes, children.values, children.penalties)
            polish = polish.after(scored)
        elif now.state is not None:
            state = self.algorithm.select(now.state, children, nfev / self.max_evals, self.rng)
            state = hastened(self.algorithm, state, self.tol)
        else:
            first = Population(children.genes, children.values, children.penalties)
            is_whole = len(first) == self.algorithm.size(self.box.dim)
            state = self.algorithm.start(first, self.rng) if is_whole else State(first)
        memory = remembered(now.memory, children, self.box) if self.screening else None
        best = now.best.or_best_of(pending.points, children)
        self.progress = Progress(
            best, nfev, now.generation + 1, state, children, None, memory, polish, now.skipped
        )

    def record(self) -> Record:
        """The record of the last finished generation."""
        now = self.progress
        assert now.state is not None
        record = {
            "generation": now.generation,
            "nfev": now.nfev,
            "best_value": now.best.value if now.best.penalty == 0 else math.nan,
            **common_metrics(now.state.population, now.bred),
        }
        if now.nfev >= self.algorithm.size(self.box.dim):
            record.update(self.algorithm.metrics(now.state))
        return record

    def so_far(self) -> tuple[Best, int]:
        """The best point and the evaluation count, with what is known of the pending generation."""
        now = self.progress
        if now.pending is None or len(now.pending.waiting()) == len(now.pending.points):
            return now.best, now.nfev - now.skipped
        known = ~np.isnan(now.pending.penalties)
        points = now.pending.points[known]
        scored = Population(points, now.pending.values[known], now.pending.penalties[known])
        return now.best.or_best_of(points, scored), now.nfev + len(points) - now.skipped
