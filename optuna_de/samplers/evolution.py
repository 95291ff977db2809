"""The population, found by replaying the variant's selection over a study's finished trials.

A generation is a run of consecutive trial numbers, and a trial's place in it is its slot, so
workers agree on slots without talking. A generation is replayed with the trials that have
finished; when a straggler arrives, the replay goes back to that generation.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from optuna_de.algorithms import contract
from optuna_de.algorithms.base import State
from optuna_de.core.arrays import Floats, Indices, Mask, Rng
from optuna_de.core.operators import fittest_slots, spread_survivors
from optuna_de.core.population import EvaluatedOffspring, Offspring, Population
from optuna_de.samplers.plan import Plan
from optuna_de.screening.niches import Niching
from optuna_de.study.history import StudyHistory

_DEFAULT_GENERATIONS = 10  # in the first horizon, when no budget is given


@dataclass(frozen=True, slots=True)
class Stage:
    """A generation and its parents, in a search planned up to trial `horizon`."""

    state: State
    generation: int
    first: int
    horizon: int
    bred: EvaluatedOffspring | None = None  # the generation before
    rows: Indices | None = None  # of the members, where several objectives have to be ranked anew

    @property
    def stop(self) -> int:
        return self.first + len(self.state.population)

    def progress(self, number: int) -> float:
        return min(1.0, number / self.horizon)


class Evolution:
    """Runs a variant's selection over a study; `on_stage` sees each new stage."""

    def __init__(
        self, plan: Plan, history: StudyHistory, on_stage: Callable[[Stage], None] | None = None
    ) -> None:
        self._plan, self._history, self._on_stage = plan, history, on_stage
        # Unseeded workers share seed 0 here, so that they agree on settlements and groups.
        self._bits = np.random.Philox(plan.seed or 0)
        self._rng, self._first_bits = np.random.Generator(self._bits), self._bits.state
        self._restart()

    def _restart(self) -> None:
        plan, dim = self._plan, len(self._history.space)
        self.algorithm = plan.algorithm.resolved(max(dim, 1))
        self.size = self.algorithm.size(dim)
        self._fill = max(self.size, plan.n_startup_trials or 0)
        niching = Niching.of(self.algorithm.niching())
        self._niching = niching if plan.is_tuning and niching.k > 1 and niching.d_i else None
        self._horizon = plan.n_trials or _DEFAULT_GENERATIONS * self.size
        self._stages: list[Stage] = []  # those with unfinished trials, and the last
        self._space, self._read = self._history.space, len(self._history.finished)

    def _rewind(self) -> None:
        """Forgets what was replayed in another space, or without trials that have since ended."""
        history = self._history
        if history.space is not self._space:
            self._restart()
        fresh, self._read = history.rows_after(self._read), len(history.finished)
        while self._stages and len(fresh) and self._stages[-1].first > fresh.min():
            self._stages.pop()

    def stage_of(self, number: int) -> Stage | None:
        """The generation of the unfinished trial `number`; `None` if it helps to fill the first."""
        self._rewind()
        stages = self._stages
        if not stages or stages[0].generation == 1:
            first = self._first_bred(number)
            if first is None or first > number:
                return None
            if not stages or stages[0].first != first:
                stages[:] = [self._reported(self._start(first))]
        while (stage := stages[-1]).stop <= number:
            following = self._reported(self.next_stage(stage))
            if self._history.is_finished[stage.first : stage.stop].all():
                stages.pop()
            stages.append(following)
        return next((stage for stage in reversed(stages) if stage.first <= number), None)

    def parents(self, stage: Stage, *, eager: bool, stop: int | None = None) -> Population:
        """The members to breed from. Trials from outside join at once, and ours too if `eager`.

        Those of the `stage` from trial `stop` on are left out.
        """
        population = stage.state.population
        if stage.rows is not None:
            fresh = self._history.finished_between(stage.first, stop or stage.stop)
            fresh = fresh if eager else fresh[np.isnan(self._history.f[fresh])]
            return self.fittest(stage.rows, fresh, len(population))[1] if len(fresh) else population
        children, outsiders = self._arrivals(stage, stop)
        if eager:
            population = children.replace_parents(population, children.beat(population, ties=True))
        return _adopted(population, outsiders)

    def breed(
        self, state: State, slots: Indices, progress: float, categorical: Mask, rng: Rng
    ) -> Offspring:
        """The variant's children of the members in `slots`."""
        offspring = contract.propose(self.algorithm, state, slots, progress, rng)
        columns = np.flatnonzero(categorical)
        if len(columns):
            offspring.genes[:, columns] = _as_choices(
                offspring.genes[:, columns], state.population.genes[:, columns], rng
            )
        return offspring

    def next_stage(self, stage: Stage) -> Stage:
        """The stage after `stage`, from those of its trials that have finished."""
        rng, first = self._rng_at(stage.stop), stage.stop
        selected = (self._selected if stage.rows is None else self._selected_by_front)(stage, rng)
        following = replace(selected, generation=stage.generation + 1, first=first)
        if stage.first >= stage.horizon and self.algorithm.scheduled:  # the study outlived it
            rows, population = self._regrown(following)
            state = contract.start(self.algorithm, population, rng)
            return replace(following, state=state, horizon=2 * first, rows=rows)
        return following

    def _selected(self, stage: Stage, rng: Rng) -> Stage:
        children, outsiders = self._arrivals(stage)
        state = contract.select(
            self.algorithm, stage.state, children, stage.progress(stage.stop), rng
        )
        if outsiders is not None:
            state = replace(state, population=_adopted(state.population, outsiders))
        if self._niching:  # settlements refine the best point, so the population can stay wide
            others = stage.state.population.joined(children)
            radius = self._niching.radius(stage.stop) / 2
            state = replace(state, population=_spread(state.population, others, radius))
        return replace(stage, state=state, bred=children)

    def _selected_by_front(self, stage: Stage, rng: Rng) -> Stage:
        """The variant adapts to the ranks of parents and children, and the best of both survive."""
        assert stage.rows is not None
        fresh, size = self._history.finished_between(stage.first, stage.stop), len(stage.rows)
        pool = self._history.ranked(np.append(stage.rows, fresh), size + len(fresh))
        children = self._arrivals(stage)[0]
        children.values = pool.values[size:][~np.isnan(self._history.f[fresh])]
        state = replace(stage.state, population=pool.take(np.arange(size)))
        state = contract.select(self.algorithm, state, children, stage.progress(stage.stop), rng)
        kept = _in_slots(fittest_slots(pool, len(state.population)), size)
        state = replace(state, population=pool.take(kept))
        return replace(stage, state=state, bred=children, rows=np.append(stage.rows, fresh)[kept])

    def fittest(self, members: Indices, others: Indices, size: int) -> tuple[Indices, Population]:
        """The best `size` of both sets of rows. The `members` that stay keep their slots."""
        rows = np.append(members, others)
        pool = self._history.ranked(rows, size)
        kept = _in_slots(fittest_slots(pool, size), len(members))
        return rows[kept], pool.take(kept)

    def _reported(self, stage: Stage) -> Stage:
        if self._on_stage:
            self._on_stage(stage)
        return stage

    def _rng_at(self, number: int) -> Rng:
        # Moving a counter is many times cheaper than seeding a generator for each generation.
        self._first_bits["state"]["counter"][2] = number
        self._bits.state = self._first_bits
        return self._rng

    def _first_bred(self, number: int) -> int | None:
        """Where breeding began, or begins: once a whole population has given results."""
        usable = np.flatnonzero(self._history.is_finished & (self._history.penalties < np.inf))
        if len(usable) < self._fill or not len(self._history.space):
            return None
        filled, bred = int(usable[self._fill - 1]), self._history.bred
        later = bisect_right(bred, filled)
        return bred[later] if later < len(bred) else number if number > filled else None

    def _start(self, first: int) -> Stage:
        earlier = self._history.finished_between(0, first)
        rows, population = self.fittest(earlier[:0], earlier, self.size)
        state = contract.start(self.algorithm, population, self._rng_at(first))
        horizon = self._horizon if first < self._horizon else 2 * first
        return Stage(state, 1, first, horizon, rows=rows if self._history.has_front else None)

    def _arrivals(
        self, stage: Stage, stop: int | None = None
    ) -> tuple[EvaluatedOffspring, Population | None]:
        history = self._history
        rows = history.finished_between(stage.first, stop or stage.stop)
        is_outsider = np.isnan(history.f[rows])
        outsiders = history.members(rows[is_outsider]) if np.count_nonzero(is_outsider) else None
        rows = rows[~is_outsider]
        slots, genes = rows - stage.first, history.genes.take(rows, 0)
        offspring = Offspring(slots, genes, history.f[rows], history.cr[rows], history.groups[rows])
        return offspring.scored(history.values[rows], history.penalties[rows]), outsiders

    def _regrown(self, stage: Stage) -> tuple[Indices | None, Population]:
        """A full population of the best members and the best trial of each stretch of the past.

        The stretches span the search from wide to narrow, which restores steps of every size.
        """
        population, history = stage.state.population, self._history
        past = history.finished_between(0, stage.first)
        if stage.rows is not None:  # a front is wide already
            latest = np.setdiff1d(past[-4 * self.size :], stage.rows)
            return self.fittest(stage.rows, latest, self.size)
        kept = population.take(population.order()[: self.size // 2])
        stretches = np.array_split(past, self.size - len(kept))
        rows = np.array([rows[history.members(rows).best()] for rows in stretches])
        return None, kept.joined(history.members(rows))


def _as_choices(bred: Floats, members: Floats, rng: Rng) -> Floats:
    """Arithmetic on choices means nothing, so a gene that is no member's own is drawn afresh.

    Half the time it is a random member's choice, and otherwise any choice.
    """
    is_inherited = (np.abs(bred[:, None, :] - members) < 1e-12).any(axis=1)
    borrowed = np.take_along_axis(members, (rng.random(bred.shape) * len(members)).astype(int), 0)
    drawn = np.where(rng.random(bred.shape) < 0.5, borrowed, rng.random(bred.shape))
    return np.where(is_inherited, bred, drawn)


def _spread(population: Population, others: Population, radius: float) -> Population:
    """The members that DE-EDM's replacement keeps of both. Those that stay keep their slots."""
    pool, size = population.joined(others), len(population)
    order = pool.order()[: max(size, np.count_nonzero(pool.penalties < np.inf))]
    kept = order[spread_survivors(pool.genes.take(order, 0), size, radius)]
    return pool.take(_in_slots(kept, size))


def _in_slots(kept: Indices, size: int) -> Indices:
    """The rows `kept` of a pool, ordered so that those among its first `size` keep their places."""
    newcomers = kept[kept >= size]
    slots = np.where(np.bincount(kept, minlength=size)[:size] > 0, np.arange(size), -1)
    free = np.flatnonzero(slots < 0)[: len(newcomers)]
    slots[free] = newcomers[: len(free)]
    return np.append(slots[slots >= 0], newcomers[len(free) :])


def _adopted(population: Population, outsiders: Population | None) -> Population:
    """The population with its worst members replaced by the outsiders that are better."""
    if outsiders is None:
        return population
    pool = population.joined(outsiders)
    return pool.take(_in_slots(fittest_slots(pool, len(population)), len(population)))
