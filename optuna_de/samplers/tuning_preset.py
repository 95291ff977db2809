"""The tuning preset: a stratified start, screened children, and no configuration twice."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from optuna.trial import FrozenTrial

from optuna_de.core.arrays import Floats, Indices, Rng
from optuna_de.core.population import Brood, Population
from optuna_de.samplers.breeder import Breeder
from optuna_de.samplers.conditions import Conditions
from optuna_de.samplers.evolution import Stage
from optuna_de.samplers.novelty import Tried
from optuna_de.samplers.pruned import past_and_stake
from optuna_de.samplers.space import Space
from optuna_de.samplers.stamp import Stamp
from optuna_de.samplers.table import Table
from optuna_de.screening.blas import one_blas_thread
from optuna_de.screening.cost import FEWEST_COSTS, CostModel
from optuna_de.screening.hyperparameters import Fit
from optuna_de.screening.picking import Evidence, Parts, Screen
from optuna_de.screening.settlements import Distances, Scope
from optuna_de.screening.trade_offs import TradeOff
from optuna_de.screening.training_set import BEST_ROWS, RECENT_ROWS, rows_to_keep

_SPARE_DRAWS = 32
_SPACING = 2.0  # a cost-aware first design pays four times as much to be twice as far from the rest


@dataclass(frozen=True)
class PresetParts:
    """What the tuning preset is made of. An ablation swaps one part."""

    screening: Parts = field(default_factory=Parts)
    tried: Callable[[Table], Tried] = Tried


class TuningPreset:
    """One layer over any variant, for tens to hundreds of costly trials."""

    def __init__(self, breeder: Breeder, parts: PresetParts) -> None:
        self._breeder, self._parts, self.history = breeder, parts, breeder.history
        self._screen = Screen.for_settings(breeder.plan.algorithm.settings(), parts.screening)
        self._claims: dict[int, dict[object, float]] = defaultdict(dict)
        self._reset()

    def _reset(self) -> None:
        self._table, self.space = self.history.table, self._breeder.space
        self._tried = self._parts.tried(self._table)
        self._rows = np.empty(0, dtype=np.intp)  # the best and the latest trials

    def observe(self, fresh: Indices) -> None:
        """Takes the rows that are new to the table."""
        if self.history.table is not self._table:
            self._reset()
        if len(fresh := fresh[~self._table.retired[fresh]]):
            self._tried.add(fresh)
            rows = np.sort(np.concatenate([self._rows, fresh]))
            self._rows = rows[rows_to_keep(self._table.members(rows))]

    def forget(self, number: int) -> None:
        """Trial `number` has ended."""
        self._claims.pop(number, None)

    def first_genes(self, drawn: Floats, pinned: Floats, number: int, rng: Rng) -> Floats:
        """The genes of a trial of the first design, for which `drawn` were drawn."""
        if not len(drawn):
            return drawn
        spare = np.where(np.isnan(pinned), rng.random((_SPARE_DRAWS, len(drawn))), pinned)
        conditions, ranked = self._conditions(), np.vstack([drawn, spare])
        pending, running = self._running(number, conditions)
        if cost := self._cost_model():  # far from the others, for little
            others = np.vstack([self._table.shown[self._rows], pending])
            shown = conditions.masked(self.space.snap(ranked))
            distances = Distances(others, self.space.categorical, None)
            nearest = distances.between(np.arange(len(others)), shown).min(axis=0).clip(1e-9, 1)
            ranked = ranked[
                (cost.log_cost(shown) - _SPACING * np.log(nearest)).argsort(kind="stable")
            ]
        return self._untried(ranked, running, pinned, rng)[1]

    def child(
        self, stage: Stage, pinned: Floats, number: int, rng: Rng
    ) -> tuple[Brood, Mapping[Scope, Fit]]:
        """A brood of one, and any fit that was made for it.

        A fit is stored with the trial that made it, so a resumed study has the same models.
        """
        space, conditions = self.space, self._conditions()
        pending, running = self._running(number, conditions)
        table, rows = self._table, self._tried.current(self._rows)
        trade_off = None
        if table.has_front and len(table.front):
            trade_off, rows = self._trade_off(number, rng)
        past, stake = past_and_stake(table, rows)
        if trade_off:
            past.values = trade_off.scalars(table.objectives[rows])
        evidence = Evidence(
            number,
            past,
            self._table.genes[rows],
            pending,
            {s: fit for s, fit in self.history.fits.items() if len(fit.scales) == len(space) + 1},
            space.categorical,
            conditions.switches,
            pinned,
            lambda genes: conditions.masked(space.snap(genes)),
            self._cost_model(),
            stake,
        )
        parents = self._breeder.evolution.parents(stage, eager=True)

        def breed(parents: Population, slots: Indices) -> Brood:
            return self._breeder.breed(stage, parents, slots, number, rng)

        children, fits = (
            trade_off.ranked(self._screen, evidence, table.objectives[rows], parents, breed, rng)
            if trade_off
            else self._screen.ranked(evidence, parents, breed, rng)
        )
        row, genes = self._untried(children.genes, running, pinned, rng)
        return replace(children.take(np.array([row])), genes=genes[None]), fits

    def _trade_off(self, number: int, rng: Rng) -> tuple[TradeOff, Indices]:
        """This turn's weights, and the rows for its models: the best by them, and the latest."""
        table = self._table
        feasible = np.flatnonzero(table.finished & (table.penalties == 0))
        results = table.objectives[feasible]
        trade_off = TradeOff.drawn(results, table.objectives[table.front], number, rng)
        scalars = trade_off.scalars(results)
        limit = np.partition(scalars, min(BEST_ROWS, len(scalars)) - 1)[:BEST_ROWS].max()
        best = feasible[scalars <= limit][:BEST_ROWS]
        return trade_off, self._tried.current(np.union1d(best, self._rows[-RECENT_ROWS:]))

    def _cost_model(self) -> CostModel | None:
        table = self._table
        if not self._breeder.plan.cost_aware:
            return None
        # The first trials span the space, and the latest show the region of interest.
        rows = np.flatnonzero(table.finished & ~table.retired & ~np.isnan(table.costs))
        rows = np.union1d(rows[: RECENT_ROWS // 4], rows[-RECENT_ROWS // 2 :])
        if len(rows) < FEWEST_COSTS or not table.costs[rows].any():
            return None
        with one_blas_thread():
            return CostModel(table.shown[rows], table.costs[rows], self.space.categorical)

    def _conditions(self) -> Conditions:
        table = self.history.table
        # A failed trial may have stopped before it asked for all its parameters.
        sound = self._rows[table.penalties[self._rows] < np.inf]
        return Conditions(table.shown[self._tried.current(sound)], self.space.discrete)

    def _running(self, number: int, conditions: Conditions) -> tuple[Floats, Floats]:
        """What the other running trials are likely to be, and all that they may be."""
        space = self.space
        others = [(trial, stamp) for trial, stamp in self.history.running if trial.number != number]
        if not others:
            return np.empty((0, len(space))), np.empty((0, len(space)))
        asked = space.encode(space.read([trial.params for trial, _ in others]))
        planned = space.snap(
            space.read_genes([stamp.genes if stamp else {} for _, stamp in others])
        )
        likely = np.where(np.isnan(asked), conditions.masked(planned), asked)
        # One that has fewer parameters than expected may have all that it will ask for.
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

    def lone_gene(
        self, trial: FrozenTrial, stamp: Stamp | None, alone: Space, options: list[float]
    ) -> float:
        """The gene of a parameter that is sampled `alone`, given the `options` for it."""
        (name,), space = alone.names, self.space
        rng = self._breeder.rng(trial.number, len(trial.params), 2)
        genes = np.append(options, alone.alternatives(0, _SPARE_DRAWS, rng))[:, None]
        if stamp and name in stamp.genes:
            meant: dict[str, Any] = space.params(np.nan_to_num(space.read_genes([stamp.genes])[0]))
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
