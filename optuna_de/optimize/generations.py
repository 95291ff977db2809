"""The generational loop in the unit cube. All that it remembers is one `Progress`."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from optuna_de.algorithms.base import Algorithm, State, common_metrics
from optuna_de.core.arrays import Floats, Indices, Rng
from optuna_de.core.population import Brood, Children, Population
from optuna_de.core.records import Record
from optuna_de.optimize.box import Box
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
    """A run between two steps. `nfev` and `best` leave out the pending generation."""

    best: Best
    nfev: int = 0
    generation: int = -1
    state: State | None = None
    bred: Children | None = None
    pending: Pending | None = None
    memory: Memory | None = None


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
    ) -> None:
        self.algorithm, self.box, self.guesses = algorithm, box, guesses
        self.max_evals, self.screening, self.rng = max_evals, screening, rng
        self.progress = Progress(Best(np.full(box.dim, np.nan), math.inf, math.inf))

    def pending(self) -> Pending:
        """The generation under evaluation, which is bred now if there is none."""
        if self.progress.pending is None:
            brood = self._first_brood() if self.progress.state is None else self._next_brood()
            points = self.box.decode(brood.genes)
            if self.progress.state is None:
                points[: len(self.guesses)] = self.guesses[: len(points)]  # to the last digit
            self.progress.pending = Pending(brood, points, *np.full((2, len(points)), np.nan))
        return self.progress.pending

    def _first_brood(self) -> Brood:
        count = min(self.algorithm.size(self.box.dim), self.max_evals)
        genes = self.rng.random((count, self.box.dim))
        genes[: len(self.guesses)] = self.box.encode(self.guesses[:count])
        return Brood(np.arange(count), genes, np.full(count, np.nan), np.full(count, np.nan))

    def _next_brood(self) -> Brood:
        now = self.progress
        assert now.state is not None
        targets = np.arange(min(len(now.state.population), self.max_evals - now.nfev))
        spent = now.nfev / self.max_evals
        if now.memory is None:
            return self.algorithm.propose(now.state, targets, spent, self.rng)
        return screened_brood(
            self.algorithm, now.state, targets, spent, now.memory, self.box, self.rng
        )

    def select(self) -> None:
        """Ends the pending generation, all of whose points have their scores."""
        now, pending = self.progress, self.pending()
        children = pending.brood.scored(pending.values, pending.penalties)
        nfev = now.nfev + len(children)
        if now.state is not None:
            state = self.algorithm.select(now.state, children, nfev / self.max_evals, self.rng)
        else:
            first = Population(children.genes, children.values, children.penalties)
            is_whole = len(first) == self.algorithm.size(self.box.dim)
            state = self.algorithm.start(first, self.rng) if is_whole else State(first)
        memory = remembered(now.memory, children, self.box) if self.screening else None
        best = now.best.or_best_of(pending.points, children)
        self.progress = Progress(best, nfev, now.generation + 1, state, children, None, memory)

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
            return now.best, now.nfev
        known = ~np.isnan(now.pending.penalties)
        points = now.pending.points[known]
        scored = Population(points, now.pending.values[known], now.pending.penalties[known])
        return now.best.or_best_of(points, scored), now.nfev + len(points)
