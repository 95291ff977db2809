"""The tuning preset: a stratified start, screened children, and no configuration twice."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from optuna import Study
from optuna.trial import FrozenTrial

from optuna_de._support.blas import one_blas_thread
from optuna_de.algorithms import contract
from optuna_de.algorithms.base import State
from optuna_de.core.arrays import Floats, Indices, Rng, fill_nan
from optuna_de.core.population import Offspring, Population
from optuna_de.samplers.breeder import OPENING_TRIALS, Breeder, Choice
from optuna_de.samplers.conditions import Conditions
from optuna_de.samplers.evolution import Stage
from optuna_de.samplers.guide import Guide
from optuna_de.samplers.history import History
from optuna_de.samplers.metadata import TrialMetadata
from optuna_de.samplers.noisy import NoisyTurn
from optuna_de.samplers.novelty import Tried
from optuna_de.samplers.observer import Observer
from optuna_de.samplers.plan import Plan
from optuna_de.samplers.scales import Scales, candidate_warps
from optuna_de.samplers.space import Space
from optuna_de.samplers.table import Table
from optuna_de.screening.belief import Belief
from optuna_de.screening.cost import FEWEST_COSTS, CostModel
from optuna_de.screening.evidence import Evidence, refit_period
from optuna_de.screening.hyperparameters import Fit
from optuna_de.screening.observations import Observations
from optuna_de.screening.picking import Parts, Screen
from optuna_de.screening.settlements import WIDE, Distances, Scope
from optuna_de.screening.trade_offs import ORDINARY_RESULTS, TradeOff
from optuna_de.screening.training_set import BEST_ROWS, RECENT_ROWS
from optuna_de.screening.warp_choice import likelier_warping
from optuna_de.screening.warping import Warp, Warping

_SPARE_DRAWS = 32
_SPACING = 2.0  # a cost-aware design pays four times as much to be twice as far from the rest


@dataclass(frozen=True)
class PresetParts:
    """What the tuning preset is made of. An ablation swaps one part."""

    screening: Parts = field(default_factory=Parts)
    tried: Callable[[Table], Tried] = Tried
    warps: Callable[[Space, bool], list[dict[str, Warp]]] = candidate_warps


class TuningPreset(Breeder):
    """One layer over any variant, for tens to hundreds of costly trials."""

    def __init__(
        self, history: History, plan: Plan, entropy: int, guide: Guide, parts: PresetParts
    ) -> None:
        super().__init__(history, plan, entropy)
        self._guide, self._parts = guide, parts
        self._screen = Screen.for_settings(plan.algorithm.niching(), parts.screening)
        self._claims: dict[int, dict[object, float]] = defaultdict(dict)
        self._reset()

    def _reset(self) -> None:
        self._table = self.history.table
        self._tried, self._observer = self._parts.tried(self._table), Observer(self._table)
        self._scales = Scales(self.space, self._parts.warps(self.space, self._table.has_front))

    def update(self, study: Study) -> Indices:
        fresh = super().update(study)
        if self.history.table is not self._table:
            self._reset()
        if len(current := fresh[~self._table.retired[fresh]]):
            self._tried.add(current)
            self._observer.add(current)
        return fresh

    def forget(self, number: int) -> None:
        self._claims.pop(number, None)

    def choose(self, stage: Stage | None, pinned: Floats, number: int, rng: Rng) -> Choice:
        if not len(self.space):
            return Choice(Offspring.unbred(pinned[None]))
        conditions = self._conditions()
        pending, running = self._running(number, conditions)
        if self._is_drawn(stage, number) or not (len(self._observer) or len(pending)):
            choice = Choice(self._drawn(pinned, pending, conditions, number, rng))
        else:
            choice = self._screened(stage, pinned, pending, conditions, number, rng)
        if choice.repeats is not None:
            return choice
        row, genes = self._untried(choice.child.genes, running, pinned, rng)
        return replace(choice, child=replace(choice.child.take(np.array([row])), genes=genes[None]))

    def _is_drawn(self, stage: Stage | None, number: int) -> bool:
        table, has_belief = self._table, self._guide.has_belief(self.history.turn(number))
        if stage is None and len(self._observer) < self.plan.startup(has_belief):
            return True
        # Several objectives take their reference point from drawn trials, so more are mixed in.
        if not table.has_front or self.history.turn(number) % 2 == 0:
            return False
        return bool(np.count_nonzero(table.is_drawn) < OPENING_TRIALS + ORDINARY_RESULTS)

    def _drawn(
        self, pinned: Floats, pending: Floats, conditions: Conditions, number: int, rng: Rng
    ) -> Offspring:
        """The point of the initial design, and spare ones."""
        genes = np.vstack([self.drawn_genes(number), rng.random((_SPARE_DRAWS, len(pinned)))])
        genes = fill_nan(pinned, genes)
        unwarped = Warping([], {}, self.space.categorical)
        if cost := self._cost_model(unwarped):  # prefer cheap points that are far from the others
            others = np.vstack([self._table.shown[self._observer.rows], pending])
            shown = conditions.masked(self.space.snap(genes))
            nearest = Distances(others, self.space.categorical, None).nearest(shown).clip(1e-9, 1)
            genes = genes[
                (cost.log_cost(shown) - _SPACING * np.log(nearest)).argsort(kind="stable")
            ]
        return Offspring.unbred(genes)

    def _screened(
        self,
        stage: Stage | None,
        pinned: Floats,
        pending: Floats,
        conditions: Conditions,
        number: int,
        rng: Rng,
    ) -> Choice:
        """Children from the most to the least promising."""
        space, table, turn = self.space, self._table, self.history.turn(number)
        trade_off, rows = None, self._tried.current(self._observer.rows)
        if table.has_front and len(table.front):
            trade_off, rows = self._trade_off(turn, rng)
        past = self._observer.observations(rows)
        fits = {s: fit for s, fit in self.history.fits.items() if len(fit.scales) == len(space) + 1}
        warping = self._warping(past, rows, fits, turn, rng)
        belief, weights = self._belief(past, rows, warping, turn)
        if trade_off:
            past = past.with_values(trade_off.scalars(table.objectives[rows]))
        evidence = Evidence(
            number,
            turn,
            replace(past, genes=warping.forward(past.genes)),
            warping.forward(table.genes[rows]),
            warping.forward(pending),
            fits,
            warping.categorical,
            conditions.switches,
            warping.forward(pinned),
            lambda genes: warping.forward(conditions.masked(space.snap(warping.backward(genes)))),
            self._cost_model(warping),
            belief,
        )
        state = self._parents(stage, evidence, warping, rng)
        progress = stage.progress(number) if stage else 0.0

        def breed(parents: Population, slots: Indices) -> Offspring:
            given = replace(state, population=parents)
            return self.breed(given, slots, progress, evidence.categorical, rng)

        parents = state.population
        noise = NoisyTurn(table, self._tried, evidence, warping, self.plan.noisy)
        if trade_off:
            objectives = table.objectives[rows]
            children = trade_off.ranked(self._screen, evidence, objectives, parents, breed, rng)
        elif (denoised := noise.children(self._screen, len(parents), breed, rng)) is not None:
            children = denoised
        else:
            children = self._screen.ranked(evidence, parents, breed, rng)
        children.genes = fill_nan(pinned, warping.backward(children.genes))
        warps = self._scales.to_json(warping)
        new_warps = None if warps == self.history.warps[1] else warps
        return Choice(children, evidence.new_fits, new_warps, weights, noise.repeated)

    def _belief(
        self, past: Observations, rows: Indices, warping: Warping, turn: int
    ) -> tuple[Belief | None, list[float] | None]:
        """The guide's, on warped genes, and any new weights of its sources."""
        if not self._guide.has_belief(turn):
            return None, None
        values = self._table.objectives[rows] if self._table.has_front else past.values[:, None]
        values = np.where(past.penalties[:, None] > 0, np.inf, values)
        belief, weights = self._guide.belief(turn, past.genes, values)
        return lambda genes: belief(warping.backward(genes)), weights

    def _parents(
        self, stage: Stage | None, evidence: Evidence, warping: Warping, rng: Rng
    ) -> State:
        """The population, once all its members are complete and feasible.

        Until then the best observations breed in its place, beside random points if they are few.
        """
        evolution = self.evolution
        members = evolution.parents(stage, eager=True) if stage else None
        if stage and members and not members.has_penalties():
            warped = replace(members, genes=warping.forward(members.genes))
            return replace(stage.state, population=warped)
        size, past = len(members) if members else evolution.size, evidence.past
        best = past.order()[: min(size, np.count_nonzero(past.penalties < np.inf))]
        genes = np.vstack([evidence.genes[best], rng.random((size - len(best), len(self.space)))])
        stand_ins = Population(genes, np.arange(float(size)), np.zeros(size))
        if stage:
            return replace(stage.state, population=stand_ins)
        return contract.start(evolution.algorithm, stand_ins, rng)

    def _warping(
        self, past: Observations, rows: Indices, fits: Mapping[Scope, Fit], turn: int, rng: Rng
    ) -> Warping:
        """The stored warps, reconsidered as often as the models are refitted."""
        warping, table = self._scales.warping(self.history.warps[1]), self._table
        if not (parts := self._parts.screening.model) or turn % refit_period(turn):
            return warping
        targets = [(past, fits.get(WIDE))]
        if table.has_front:  # two of the objectives will do
            targets = [
                (past.with_values(table.objectives[rows, axis]), fits.get(f"objective {axis}"))
                for axis in range(2)
            ]
        return likelier_warping(warping, targets, parts, rng)

    def _trade_off(self, number: int, rng: Rng) -> tuple[TradeOff, Indices]:
        """This turn's weights, and the rows for its models: the best by them, and the latest."""
        table = self._table
        feasible = np.flatnonzero(table.finished & (table.penalties == 0))
        results = table.objectives[feasible]
        is_random = table.is_drawn[feasible] & (feasible >= OPENING_TRIALS)
        trade_off = TradeOff.drawn(results, is_random, table.objectives[table.front], number, rng)
        scalars = trade_off.scalars(results)
        limit = np.partition(scalars, min(BEST_ROWS, len(scalars)) - 1)[:BEST_ROWS].max()
        best = self._observer.distinct(feasible[scalars <= limit][:BEST_ROWS])
        return trade_off, self._tried.current(np.union1d(best, self._observer.rows[-RECENT_ROWS:]))

    def _cost_model(self, warping: Warping) -> CostModel | None:
        table = self._table
        if not self.plan.cost_aware:
            return None
        # The first trials span the space, and the latest show the region of interest.
        rows = np.flatnonzero(table.finished & ~table.retired & ~np.isnan(table.costs))
        rows = np.union1d(rows[: RECENT_ROWS // 4], rows[-RECENT_ROWS // 2 :])
        if len(rows) < FEWEST_COSTS or not table.costs[rows].any():
            return None
        with one_blas_thread():
            genes = warping.forward(table.shown[rows])
            return CostModel(genes, table.costs[rows], warping.categorical)

    def _conditions(self) -> Conditions:
        table = self._table
        # A failed trial may have stopped before it asked for all its parameters.
        rows = self._observer.rows
        sound = rows[table.penalties[rows] < np.inf]
        return Conditions(table.shown[self._tried.current(sound)], self.space.discrete)

    def _running(self, number: int, conditions: Conditions) -> tuple[Floats, Floats]:
        """What the other running trials are likely to be, and all that they may be."""
        space = self.space
        others = [
            (trial, metadata) for trial, metadata in self.history.running if trial.number != number
        ]
        if not others:
            return np.empty((0, len(space))), np.empty((0, len(space)))
        asked = space.encode(space.read([trial.params for trial, _ in others]))
        planned = space.snap(
            space.read_genes([metadata.genes if metadata else {} for _, metadata in others])
        )
        likely = fill_nan(asked, conditions.masked(planned))
        # One with fewer parameters than predicted may be on a shorter branch, so that counts too.
        fewer = asked[(np.isnan(asked) != np.isnan(likely)).any(axis=1)]
        fewer = fewer[np.array([not self._tried.is_partial(genes) for genes in fewer], dtype=bool)]
        return likely[~np.isnan(likely).all(axis=1)], np.concatenate([likely, fewer])

    def _untried(
        self, ranked: Floats, running: Floats, pinned: Floats, rng: Rng
    ) -> tuple[int, Floats]:
        """The first untried row and its genes; failing that any untried genes, or else a repeat."""
        row = self._tried.first_untried(self.space.snap(ranked), running)
        if row is not None:
            return row, ranked[row]
        genes = self._tried.find_untried(running, pinned, rng)
        return 0, ranked[0] if genes is None else genes

    def independent_gene(
        self, trial: FrozenTrial, metadata: TrialMetadata | None, alone: Space, options: list[float]
    ) -> float:
        """The first of the `options` that repeats no trial, or else another such gene."""
        (name,), space = alone.names, self.space
        rng = self.rng(trial.number, len(trial.params), 2)
        genes = np.append(options, alone.alternatives(0, _SPARE_DRAWS, rng))[:, None]
        if metadata and name in metadata.genes:
            meant: dict[str, Any] = space.params(
                np.nan_to_num(space.read_genes([metadata.genes])[0])
            )
            numbers = space.read([meant | trial.params | alone.params(gene) for gene in genes])
            row = self._tried.first_untried(space.encode(numbers), numbers[:0])
            return options[-1] if row is None else float(genes[row, 0])
        if not alone.discrete[0]:
            return options[0]
        # Threads that meet a new parameter together, with the same values so far, part ways.
        path = (name, repr(trial.params))
        taken = Counter(claims[path] for claims in self._claims.values() if path in claims)
        gene: float = min(alone.snap(genes)[:, 0].tolist(), key=taken.__getitem__)
        self._claims[trial.number][path] = gene
        return gene
