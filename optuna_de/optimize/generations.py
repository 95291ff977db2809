"""The generational loop in the unit cube. All that it remembers is one `Progress`."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from optuna_de.algorithms import contract
from optuna_de.algorithms.base import Algorithm, Generation, State, common_metrics
from optuna_de.core.arrays import Floats, Rng
from optuna_de.core.population import Offspring, Population
from optuna_de.core.records import Record
from optuna_de.optimize.box import Box
from optuna_de.optimize.local_search import LocalSearch
from optuna_de.optimize.polish import Polish
from optuna_de.optimize.progress import Best, Pending, Progress  # 0.2's pickles seek them here
from optuna_de.optimize.projection import Offsets, projected
from optuna_de.optimize.repeats import is_untried, made_untried, with_tried
from optuna_de.optimize.screening import remembered, screened_offspring
from optuna_de.optimize.slopes import Scored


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
            offspring = (
                self._first_offspring() if self.progress.state is None else self._next_offspring()
            )
            points = self.box.decode(offspring.genes)
            if self.progress.state is None:
                points[: len(self.guesses)] = self.guesses[: len(points)]  # to the last digit
            repeats = self._move_repeats(offspring, points) if self.algorithm.avoids_repeats else 0
            if self.equalities:
                points = projected(points, self.equalities, self.box)
                moved = self.box.continuous
                offspring.genes[:, moved] = self.box.encode(points)[:, moved]
            values, penalties = np.full((2, len(points)), np.nan)
            self.progress.pending = Pending(offspring, points, values, penalties, None, repeats)
        return self.progress.pending

    def _move_repeats(self, offspring: Offspring, points: Floats) -> int:
        """Moves the points that were scored before, and their genes, and says how many they are."""
        if not (is_repeat := ~is_untried(points, self.progress.tried)).any():
            return 0
        untried = made_untried(points, self.progress.tried, self.box, self.rng)
        is_moved = untried != points
        offspring.genes[is_moved], points[:] = self.box.encode(untried)[is_moved], untried
        return int(is_repeat.sum())

    def _first_offspring(self) -> Offspring:
        count = min(self.algorithm.size(self.box.dim), self.max_evals)
        genes = self.rng.random((count, self.box.dim))
        genes[: len(self.guesses)] = self.box.encode(self.guesses[:count])
        return Offspring.unbred(genes)

    def _next_offspring(self) -> Offspring:
        now = self.progress
        assert now.state is not None
        left, spent = self.max_evals - now.nfev, now.nfev / self.max_evals
        if self._polish_is_due():
            self._start_polish()
        while now.search and not now.search.is_done:
            genes = now.search.genes()
            if len(genes := genes[is_untried(self.box.decode(genes), now.tried)]):
                return Offspring.unbred(genes[:left])
            nothing = now.search.centre.take(np.arange(0))
            now.search = now.search.after(nothing, self.box, self.rng)
        if now.polish and not now.polish.is_done:
            if len(genes := now.polish.genes()) <= left:
                return Offspring.unbred(genes)
            now.polish = replace(now.polish, is_done=True)
        targets = np.arange(min(len(now.state.population), left))
        if now.memory is None:
            offspring = contract.propose(self.algorithm, now.state, targets, spent, self.rng)
            return offspring if len(offspring.slots) <= left else offspring.take(np.arange(left))
        return screened_offspring(
            self.algorithm, now.state, targets, spent, now.memory, self.box, self.rng
        )

    def _needs_search(self) -> bool:
        """Whether the polish has integers to try or inequalities to follow. Only "auto" does."""
        inequalities = self.progress.best.inequalities
        return self.algorithm.avoids_repeats or (inequalities is not None and len(inequalities) > 0)

    def _start_polish(self) -> None:
        now, best = self.progress, self.progress.best
        at = self.box.encode(best.x[None]), np.array([best.value]), np.array([best.penalty])
        if self._needs_search():
            inequalities = np.empty(0) if best.inequalities is None else best.inequalities
            now.search = LocalSearch.around(Scored(*at, inequalities[None]), self.box, self.rng)
        else:
            now.polish = Polish(Population(*at), self.box.continuous)

    def _polish_is_due(self) -> bool:
        """It starts once from a feasible point, and gives back the evaluations that it leaves.

        Before that, a search may start once from an infeasible one.
        """
        now = self.progress
        if self.polish_evals is None or now.polish or now.is_polishing():
            return False
        if not (len(self.box.continuous) or self.algorithm.avoids_repeats):
            return False
        if now.best.penalty:
            can_start = now.best.penalty < math.inf and self._needs_search() and not now.search
        else:
            is_first = not now.search or now.search.centre.penalties[0] > 0
            can_start = is_first and math.isfinite(now.best.value)
        is_late = self.max_evals - now.nfev <= self.polish_evals + self._size()
        return can_start and (is_late or self._has_converged())

    def _size(self) -> int:
        return len(self.progress.state.population) if self.progress.state else 0

    def _has_converged(self) -> bool:
        now = self.progress
        if self.tol is None or now.state is None or now.generation < 1:
            return False
        return bool(self.algorithm.should_stop(now.state, self.tol))

    def is_finished_early(self) -> bool:
        """Whether the population has converged, and the polish has nothing more to do."""
        if self.progress.pending:  # a resumed run first ends the generation that it had begun
            return False
        return self._has_converged() and not (self.progress.is_polishing() or self._polish_is_due())

    def select(self) -> None:
        """Ends the pending generation, all of whose points have their scores."""
        now, pending = self.progress, self.pending()
        children = pending.offspring.scored(pending.values, pending.penalties)
        nfev = now.nfev + len(children)
        state, polish, search = now.state, now.polish, now.search
        scored = Population(children.genes, children.values, children.penalties)
        if polish and not polish.is_done:
            polish = polish.after(scored)
        elif search and not search.is_done:
            count = search.centre.inequalities.shape[1]
            search = search.after(pending.scored(count), self.box, self.rng)
        elif now.state is not None:
            ended = Generation(len(children), pending.repeats, nfev / self.max_evals)
            state = contract.select(self.algorithm, now.state, children, ended.progress, self.rng)
            state = self.algorithm.advance_stage(now.state, state, ended, self.tol, self.rng)
        else:
            is_whole = len(scored) == self.algorithm.size(self.box.dim)
            state = contract.start(self.algorithm, scored, self.rng) if is_whole else State(scored)
        memory = remembered(now.memory, children, self.box) if self.screening else None
        best = now.best.or_best_of(pending.points, children, pending.inequalities)
        tried = (
            with_tried(now.tried, pending.points) if self.algorithm.avoids_repeats else now.tried
        )
        generation, skipped = now.generation + 1, now.skipped
        self.progress = Progress(
            best, nfev, generation, state, children, None, memory, polish, skipped, search, tried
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
            record.update(contract.metrics(self.algorithm, now.state))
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
