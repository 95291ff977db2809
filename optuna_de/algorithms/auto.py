"""The optimizer for those who just want an answer: L-SRTDE, a sweep, and CMA-ES with restarts."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from optuna_de.algorithms.base import Algorithm, Generation, RunShape, State, agree
from optuna_de.algorithms.cmaes import Gaussian, sample_size
from optuna_de.algorithms.lsrtde import LSRTDE, LSRTDEState
from optuna_de.core.arrays import Floats, Indices, Rng
from optuna_de.core.checks import check_integer, check_number
from optuna_de.core.operators import draw_below, steps_of_any_scale
from optuna_de.core.population import EvaluatedOffspring, Offspring, Population

_SHORT_SHARE = 0.05  # the engine's share of a shorter budget
_LEAST_WIDTH = 1e-3  # that CMA-ES starts with, since the engine can collapse in a narrow valley
_SWEEP_SIZE = 10  # children per variable and generation
_SWEEP_PATIENCE = 15  # generations
_LOOSEST_SAMPLE = 1e-5  # a sample of CMA-ES agrees within 1% while it still follows a valley
_MOST_REPEATS = 0.8  # as a share of a generation


@dataclass(slots=True)
class AutoState(State):
    """The stage is the `engine`, else the `gaussian`, else the sweep, which has neither."""

    best: Population  # one point
    engine: LSRTDEState | None = None
    gaussian: Gaussian | None = None
    restarts: int = 0
    idle_sweeps: int = 0


def _spread(members: Population) -> float:
    """The range of the values; infinite unless all are feasible."""
    if members.has_penalties():
        return math.inf
    return float(members.values.max()) - float(members.values.min())


def _shape_of(genes: Floats) -> Floats:
    """A Cholesky factor of the points' covariance, made rounder the fewer they are."""
    count, dim = genes.shape
    centred = genes - genes.mean(axis=0)
    covariance, doubt = centred.T @ centred / count, dim**2 / (dim**2 + 4 * count)
    roundness = (doubt * covariance.trace() / dim + _LEAST_WIDTH**2) * np.eye(dim)
    return np.linalg.cholesky((1 - doubt) * covariance + roundness)


@dataclass(frozen=True, kw_only=True)
class Auto(Algorithm[AutoState]):
    """Runs L-SRTDE, moves single variables, refines the result by CMA-ES, then restarts CMA-ES.

    L-SRTDE is its *engine*. Each stage is sized to the budget, and the driver ends with a polish.

    Args:
        population_size: The engine's first size. By default ARRDE's rule sets it from the budget.
        horizon: The evaluations that sizes are chosen for; the run's budget by default.
        engine_share: The engine's share of a budget of 1,500 evaluations per variable or more
            (500 with integers), 0.9 by default. It has 0.05 of a shorter one.
        polish_share: The largest share that is kept for the polish, 0.4 by default.
        ordered_from: As in `LSRTDE`, 0.7 by default.
        jitter: As in `LSRTDE`, 0.4 by default.
    """

    name = "auto"
    scheduled = standalone = polishes = True
    long_from: ClassVar[int] = 1_500  # evaluations per variable; on fewer, CMA-ES outruns DE

    horizon: int | None = None
    engine_share: float = 0.9
    polish_share: float = 0.4
    ordered_from: float = 0.7
    jitter: float = 0.4

    def check(self) -> None:
        if self.horizon is not None:
            check_integer("horizon", self.horizon, 1)
        check_number("engine_share", self.engine_share, 0.01, 1)
        check_number("polish_share", self.polish_share, 0, 1)
        LSRTDE(ordered_from=self.ordered_from, jitter=self.jitter)

    @property
    def revision(self) -> int:
        return 1

    def resolved(self, dim: int) -> Self:
        """The size depends on the budget too, so it is left to `planned`."""
        return self

    def planned(self, run: RunShape) -> Auto:
        """A copy with its sizes set, and with room for the user's guesses."""
        if run.screening:
            raise ValueError('"auto" does not screen: use screening=True with "imde".')
        if run.integer_columns and type(self) is Auto:  # a subclass keeps its own rules
            return MixedAuto(**self.settings(), run=run).planned(run)
        plan = replace(self, horizon=self.horizon or run.budget)
        size = self.population_size or max(plan.size(run.dim), run.guesses)
        return replace(plan, population_size=size)

    def polish_budget(self) -> float:
        return self.polish_share

    def default_size(self, dim: int) -> int:
        decades = math.log10(max(self._share(dim) * self._evaluations(dim) / dim / 100, 1))
        return round(dim * (2 + 5.756 * math.pow(decades, 1.609)))

    def _evaluations(self, dim: int) -> int:
        return self.horizon or 10_000 * dim

    def _is_long(self, dim: int) -> bool:
        return self._evaluations(dim) >= self.long_from * dim

    def _share(self, dim: int) -> float:
        return self.engine_share if self._is_long(dim) else _SHORT_SHARE

    @cached_property
    def engine(self) -> LSRTDE:
        """The first stage."""
        assert self.population_size, "the driver calls planned() first"
        return LSRTDE(
            population_size=self.population_size,
            # The last few members would take many generations, and CMA-ES refines better.
            min_population_size=max(8, self.population_size // 12),
            ordered_from=self.ordered_from,
            jitter=self.jitter,
        )

    def start(self, population: Population, rng: Rng) -> AutoState:
        engine = self.engine.start(population, rng)
        return AutoState(engine.population, engine.population.take(np.arange(1)), engine)

    def propose(self, state: AutoState, targets: Indices, progress: float, rng: Rng) -> Offspring:
        """A generation of the size that the stage needs, whatever the `targets`."""
        dim = state.best.genes.shape[1]
        if state.engine:
            return self.engine.propose(state.engine, targets, progress / self._share(dim), rng)
        if state.gaussian:
            return Offspring.unbred(state.gaussian.genes.copy())
        # Variables that barely interact have their best basins found one at a time.
        genes = state.best.genes.repeat(count := _SWEEP_SIZE * dim, 0)
        rows, columns = np.arange(count), draw_below(dim, count, rng)
        genes[rows, columns] = (genes[rows, columns] + steps_of_any_scale(count, rng)) % 1.0
        return Offspring.unbred(genes)

    def select(
        self, state: AutoState, children: EvaluatedOffspring, progress: float, rng: Rng
    ) -> AutoState:
        if state.engine:
            return self._after_engine(state.engine, children, progress, rng)
        row, best = children.best(), state.best
        if (children.penalties[row], children.values[row]) < (best.penalties[0], best.values[0]):
            best = children.take(np.array([row]))
        if state.gaussian is None:
            idle = state.idle_sweeps + 1 if best is state.best else 0
            if idle < _SWEEP_PATIENCE:
                return AutoState(state.population, best, idle_sweeps=idle)
            return self._refining(state.population, best, progress, rng)
        if len(children) < len(state.gaussian.genes):  # the budget cut it short
            return replace(state, best=best)

        sample = Population(children.genes, children.values, children.penalties)
        lowest = float(sample.values[row])
        # A run ends when its values agree, and a restart also when they settle far above the best.
        lag = lowest - best.values.item() if state.restarts else 0.0
        is_over = _spread(sample) <= max(1e-13 * abs(lowest), 1e-3 * lag)
        gaussian = None if is_over else state.gaussian.updated(sample, rng)
        state = AutoState(sample, best, None, gaussian, state.restarts)
        return state if gaussian else self._restarted(state, progress, rng)

    def _after_engine(
        self, engine: LSRTDEState, children: EvaluatedOffspring, progress: float, rng: Rng
    ) -> AutoState:
        dim = children.genes.shape[1]
        engine = self.engine.select(engine, children, progress / self._share(dim), rng)
        top = engine.population
        best = Population(top.genes[:1], top.values[:1], top.penalties[:1])
        is_flat = _spread(top) <= 1e-9 * abs(top.values.item(0))
        is_one_point = np.abs(top.genes[0] - top.genes[-1]).max() < 1e-9
        if progress < self._share(dim) and not (is_flat or is_one_point):
            return AutoState(top, best, engine)
        return self._past_engine(top, best, progress, rng)

    def _past_engine(
        self, top: Population, best: Population, progress: float, rng: Rng
    ) -> AutoState:
        if self._is_long(top.genes.shape[1]):
            return AutoState(top, best)
        return self._refining(top, best, progress, rng)

    def _refining(self, top: Population, best: Population, progress: float, rng: Rng) -> AutoState:
        """CMA-ES from the engine's last population, moved as the sweep has moved its best."""
        dim = top.genes.shape[1]
        size = sample_size(dim, (1 - progress) * self._evaluations(dim) / 3)
        mean = (top.genes[: len(top) // 2].mean(axis=0) + best.genes[0] - top.genes[0]).clip(0, 1)
        return AutoState(top, best, None, Gaussian.around(mean, _shape_of(top.genes), size, rng))

    def _restarted(self, state: AutoState, progress: float, rng: Rng) -> AutoState:
        """CMA-ES from a random place, with as large a sample as the budget left can carry."""
        dim = state.best.genes.shape[1]
        size = sample_size(dim, (1 - progress) * self._evaluations(dim))
        gaussian = Gaussian.around(
            np.asarray(rng.uniform(0.2, 0.8, dim)), 0.2 * np.eye(dim), size, rng
        )
        return AutoState(state.population, state.best, None, gaussian, state.restarts + 1)

    def advance_stage(
        self, before: AutoState, after: AutoState, ended: Generation, tol: float | None, rng: Rng
    ) -> AutoState:
        """A long engine whose members agree within `tol` hands over to the sweep."""
        is_due = after.engine and self._is_long(after.best.genes.shape[1])
        if tol is not None and is_due and agree(after.population, tol):
            return AutoState(after.population, after.best)
        return after

    def should_stop(self, state: AutoState, tol: float) -> bool:
        # At the edge of an inequality CMA-ES keeps drawing points on both sides.
        feasible = state.population.take((state.population.penalties == 0).nonzero()[0])
        is_judged = self._has_settled(state) and 2 * len(feasible) >= len(state.population)
        return is_judged and agree(feasible, min(tol, _LOOSEST_SAMPLE))

    def _has_settled(self, state: AutoState) -> bool:
        """Whether members that agree have found a minimum.

        The engine can collapse on a slope, and CMA-ES, which starts there, takes a while to widen.
        On integers it may end at once, which counts only if a sweep has tried the neighbours.
        """
        if state.gaussian is None:
            return False
        (size, dim), age = state.gaussian.genes.shape, state.gaussian.age
        if state.restarts:
            return state.restarts > 1 or age > 0 or self._is_long(dim)
        return bool(age >= 10 + 30 * dim // size)  # the span of Hansen's TolFun

    def metrics(self, state: AutoState) -> dict[str, float]:
        rate = state.engine.success_rate if state.engine else math.nan
        return {"success_rate": rate, "restarts": state.restarts}


@dataclass(frozen=True, kw_only=True)
class MixedAuto(Auto):
    """What `Auto` becomes in a box with integers.

    It gives CMA-ES a margin, and turns to the engine on shorter budgets, since DE suits integers.

    Args:
        run: Says which genes are integers.
    """

    name = "auto"
    avoids_repeats = True
    long_from = 500

    run: RunShape

    def default_size(self, dim: int) -> int:
        """A small engine soon holds only one value of each integer."""
        least = min(12 * dim, self._evaluations(dim) // 80) if self._is_long(dim) else 0
        return max(super().default_size(dim), least)

    def settings(self) -> dict[str, Any]:
        settings = super().settings()
        own = {field.name: settings[field.name] for field in fields(Auto)}
        return own | {"long_from": self.long_from}

    def advance_stage(
        self, before: AutoState, after: AutoState, ended: Generation, tol: float | None, rng: Rng
    ) -> AutoState:
        """Points that all differ never agree, so a stage also ends on breeding mostly repeats."""
        if ended.repeats > _MOST_REPEATS * ended.size:
            if after.engine:
                after = self._past_engine(after.population, after.best, ended.progress, rng)
            elif before.gaussian and after.restarts == before.restarts:
                after = self._restarted(after, ended.progress, rng)
        if after.gaussian is not None:
            after = replace(after, gaussian=after.gaussian.with_margin(*self._integers()))
        return super().advance_stage(before, after, ended, tol, rng)

    def _integers(self) -> tuple[Indices, Floats]:
        return np.array(self.run.integer_columns), np.array(self.run.integer_levels)

    def should_stop(self, state: AutoState, tol: float) -> bool:
        if not self.run.has_continuous and state.restarts:  # CMA-ES has run out of untried points
            return bool(state.best.penalties[0] == 0)
        # The margin keeps an integer's genes apart, even where they all stand for one value.
        (columns, levels), genes = self._integers(), state.population.genes.copy()
        genes[:, columns] = (np.minimum(np.floor(genes[:, columns] * levels), levels - 1)) / levels
        snapped = replace(state.population, genes=genes)
        return super().should_stop(replace(state, population=snapped), tol)
