"""Picks a child: finds whose turn it is, fits that turn's model, and ranks children by it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from optuna_de.core.arrays import Floats, Indices, Mask, Rng
from optuna_de.core.population import Brood, Population
from optuna_de.screening.acquisition import log_expected_improvement
from optuna_de.screening.blas import one_blas_thread
from optuna_de.screening.children import Breed, ranked_children, redraw_genes
from optuna_de.screening.cost import CostModel
from optuna_de.screening.hyperparameters import Fit
from optuna_de.screening.settlements import Distances, Scope, Turn, shrunk_radius, whose_turn
from optuna_de.screening.surrogate import ModelParts, Surrogate

_REFIT_PERIOD = 10  # evaluations; shorter while each is still a tenth of all that is known
_LOCAL_ROWS, _LOCAL_ROWS_PER_PARAMETER = 15, 3
WIDE_REDRAWS, _LOCAL_REDRAWS = 0.6, 0.15  # shares of the children
_THRIFT = 0.7  # the power of the cost; at 1, settings that are worth their cost come too late
_TRESPASS = 100.0  # what a child's score loses for being a whole distance off its limit


@dataclass(frozen=True)
class Parts:
    """What screening is made of. An ablation swaps one part."""

    model: ModelParts | None = field(default_factory=ModelParts)
    turn: Callable[[Population, Distances, int, int, float], Turn] = whose_turn
    redraw: Callable[[Floats, float, Mask, Rng], None] = redraw_genes


@dataclass(frozen=True)
class Evidence:
    """What is known when evaluation `number` is chosen.

    Attributes:
        past: The best and the latest evaluations in order of time, with their genes as shown.
        genes: Those of `past` in full, to breed from.
        pending: The points under evaluation, as shown.
        fits: The last fit of each scope.
        categorical: The parameters whose genes are labels.
        switches: The parameters that decide which others are active.
        pinned: The genes that are settled already, and NaN for the rest.
        show: Gives genes as an evaluation would show them: on their grid, and NaN where inactive.
        cost: The model of an evaluation's cost, if gains are to be weighed against it.
        stake: What a failure wastes, where a whole evaluation is 1.
    """

    number: int
    past: Population
    genes: Floats
    pending: Floats
    fits: Mapping[Scope, Fit]
    categorical: Mask
    switches: Indices
    pinned: Floats
    show: Callable[[Floats], Floats]
    cost: CostModel | None = None
    stake: float = 1.0

    def per_cost(self, scores: Floats, shown: Floats) -> Floats:
        """Logs of gains, weighed against the cost."""
        return scores - _THRIFT * self.cost.log_cost(shown) if self.cost else scores


@dataclass(frozen=True)
class Screen:
    """Screening for one search, with IMDE's `k` settlements at DE-EDM's distance `d_i`."""

    parts: Parts = field(default_factory=Parts)
    k: int = 2
    d_i: float = 0.3

    @classmethod
    def for_settings(cls, settings: Mapping[str, float], parts: Parts) -> Screen:
        """Takes whichever of the two a variant has among its `settings`."""
        return cls(parts, int(settings.get("k", cls.k)), settings.get("d_i", cls.d_i))

    def ranked(
        self, evidence: Evidence, population: Population, breed: Breed, rng: Rng
    ) -> tuple[Brood, dict[Scope, Fit]]:
        """Children from the most to the least promising, and any fit that was made for them."""
        with one_blas_thread():
            past, radius = evidence.past, shrunk_radius(self.d_i, evidence.number)
            distances = Distances(past.genes, evidence.categorical, evidence.fits.get("wide"))
            turn = self.parts.turn(past, distances, evidence.number, self.k, radius)
            if turn.scope != "wide":
                local = self._local(turn, evidence, distances, len(population), breed, rng)
                if local:
                    return local
            return self._wide(turn, evidence, distances, population, breed, rng)

    def _wide(
        self,
        turn: Turn,
        evidence: Evidence,
        distances: Distances,
        population: Population,
        breed: Breed,
        rng: Rng,
    ) -> tuple[Brood, dict[Scope, Fit]]:
        def score(genes: Floats) -> Floats:
            assert model
            shown = evidence.show(genes)
            scores = log_expected_improvement(model, shown)
            if turn.least:
                nearest = distances.between(np.arange(len(evidence.past)), shown).min(axis=0)
                scores -= _TRESPASS * np.maximum(1 - nearest / turn.least, 0)
            return evidence.per_cost(scores, shown)

        model, made = self.model("wide", evidence.past, evidence)
        varied = self.varied(breed, evidence, evidence.pinned, WIDE_REDRAWS, rng)
        children = ranked_children(population, varied, score if model else None, rng)
        if model is None and self.parts.model:  # a plateau, where any other place may tell more
            free = np.isnan(evidence.pinned)
            children.genes[:, free] = rng.random((len(children.genes), np.count_nonzero(free)))
        return children, made

    def _local(
        self,
        turn: Turn,
        evidence: Evidence,
        distances: Distances,
        size: int,
        breed: Breed,
        rng: Rng,
    ) -> tuple[Brood, dict[Scope, Fit]] | None:
        """`None` if a pinned gene lies outside the settlement."""

        def score(genes: Floats) -> Floats:
            assert model
            shown = evidence.show(genes)
            if is_own:
                shown = np.where(np.isnan(leader), np.nan, np.where(np.isnan(shown), leader, shown))
            away = np.minimum(distances.between(np.array([turn.leader]), shown)[0], 1.0)
            excess: Floats = np.maximum(away / reach - 1, 0)
            scores = log_expected_improvement(model, shown) - _TRESPASS * excess
            return evidence.per_cost(scores, shown)

        past, leader = evidence.past, evidence.past.genes[turn.leader]
        if (np.abs(evidence.pinned - leader) > 1e-9).any():
            return None
        apart = distances.between(np.array([turn.leader]))[0]
        in_branch = int(np.count_nonzero(np.isfinite(apart)))
        count = _LOCAL_ROWS + _LOCAL_ROWS_PER_PARAMETER * int(np.count_nonzero(~np.isnan(leader)))
        rows = np.sort(apart.argsort(kind="stable")[: min(count, in_branch)])
        reach = turn.reach or (apart[rows].max() + 1e-12 if in_branch > count else 1.0)
        model, made = self.model(turn.scope, past.take(rows), evidence)
        if not (is_own := model is not None):  # a young settlement borrows the wide model
            model, made = self.model("wide", past, evidence)

        # Its best members, topped up from nearby.
        members = np.resize(
            np.lexsort((past.values, past.penalties, np.maximum(apart, reach))), size
        )
        parents = Population(evidence.genes[members], np.arange(float(size)), np.zeros(size))
        pinned = evidence.pinned.copy()
        pinned[evidence.switches] = evidence.genes[turn.leader, evidence.switches]
        pinned = np.where(np.isnan(evidence.pinned), pinned, evidence.pinned)
        varied = self.varied(breed, evidence, pinned, _LOCAL_REDRAWS, rng)
        return ranked_children(parents, varied, score if model else None, rng), made

    def varied(
        self, breed: Breed, evidence: Evidence, pinned: Floats, redraws: float, rng: Rng
    ) -> Breed:
        """`breed` with a share of the children partly redrawn, and the `pinned` genes set."""

        def varied(parents: Population, slots: Indices) -> Brood:
            brood = breed(parents, slots)
            self.parts.redraw(brood.genes, redraws, evidence.categorical, rng)
            np.copyto(brood.genes, pinned, where=~np.isnan(pinned))
            return brood

        return varied

    def model(
        self, scope: Scope, past: Population, evidence: Evidence, may_refit: bool = True
    ) -> tuple[Surrogate | None, dict[Scope, Fit]]:
        """The model, if one fits, and its fit if that is new."""
        if self.parts.model is None:
            return None, {}
        number, fit = evidence.number, evidence.fits.get(scope)
        is_stale = fit is None or number - fit.number >= min(_REFIT_PERIOD, number // 10)
        refit = may_refit and is_stale
        try:
            model = Surrogate(
                past,
                evidence.pending,
                evidence.categorical,
                fit or evidence.fits.get("wide"),
                self.parts.model,
                refit=refit,
                stake=evidence.stake,
            )
        except ValueError:
            return None, {}
        return model, {scope: replace(model.fit, number=number)} if refit else {}
