"""Picks a child: finds whose turn it is, fits that turn's model, and ranks children by it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from optuna_de.core.arrays import Floats, Indices, Mask, Rng
from optuna_de.core.population import Offspring, Population
from optuna_de.screening.acquisition import log_expected_improvement, log_feasibility_weight
from optuna_de.screening.belief import WeightedBelief
from optuna_de.screening.blas import one_blas_thread
from optuna_de.screening.children import ROUNDS, Breed, ranked_children, redraw_genes
from optuna_de.screening.evidence import LONG_SEARCH, Evidence
from optuna_de.screening.hyperparameters import Fit
from optuna_de.screening.observations import Observations
from optuna_de.screening.settlements import Distances, Scope, Turn, shrunk_radius, whose_turn
from optuna_de.screening.surrogate import (
    ModelParts,
    Surrogate,
    without_divergence,
)

_NEW_ENOUGH = 0.2  # of the cube's diagonal; seeking more would lead only to its corners
_FEWEST_LOCAL_VALUES = 4
_ROUGH_ROUNDS = 3  # of breeding, for a step that explores and need not be precise
_PRIOR_TURNS, _PRIOR_WEIGHT = 3, 4.0
_WIDE_DEVIATION_FACTOR = 2.0  # the wide model is to explore, since local models exploit
_LOCAL_ROWS, _LOCAL_ROWS_PER_PARAMETER = 15, 3
WIDE_REDRAWS, _LOCAL_REDRAWS = 0.6, 0.15  # shares of the children
_DISTANCE_PENALTY = 100.0  # what a child's score loses for being a whole distance off its limit


@dataclass(frozen=True)
class Parts:
    """What screening is made of. An ablation swaps one part."""

    model: ModelParts | None = field(default_factory=ModelParts)
    turn: Callable[[Population, Distances, int, int, float], Turn] = whose_turn
    redraw: Callable[[Floats, float, Mask, Rng], None] = redraw_genes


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
    ) -> tuple[Offspring, dict[Scope, Fit]]:
        """Children from the most to the least promising, and any fit that was made for them."""
        with one_blas_thread():
            past, radius = evidence.past, shrunk_radius(self.d_i, evidence.turn)
            distances = Distances(past.genes, evidence.categorical, evidence.fits.get("wide"))
            turn = self.parts.turn(past, distances, evidence.turn, self.k, radius)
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
    ) -> tuple[Offspring, dict[Scope, Fit]]:
        def score(genes: Floats) -> Floats:
            assert model
            shown = evidence.show(genes)
            scores = _log_constrained_ei(model, shown, _WIDE_DEVIATION_FACTOR)
            if turn.min_distance:
                nearest = distances.between(np.arange(len(evidence.past)), shown).min(axis=0)
                scores -= _DISTANCE_PENALTY * np.maximum(1 - nearest / turn.min_distance, 0)
            return evidence.per_cost(scores, shown)

        model, made = self.model(
            "wide", evidence.past, evidence, reads_values=not turn.ignores_values
        )
        varied = self.varied(breed, evidence, evidence.pinned, WIDE_REDRAWS, rng)
        if model and model.best is None:
            rounds = 1 if turn.ignores_values else ROUNDS
            return _space_filling(model, evidence, population, varied, rng, rounds), made
        rounds = _ROUGH_ROUNDS if turn.min_distance else ROUNDS
        return ranked_children(population, varied, score if model else None, rng, rounds), made

    def _local(
        self,
        turn: Turn,
        evidence: Evidence,
        distances: Distances,
        size: int,
        breed: Breed,
        rng: Rng,
    ) -> tuple[Offspring, dict[Scope, Fit]] | None:
        """`None` if a pinned gene lies outside the settlement."""

        def score(genes: Floats) -> Floats:
            assert model
            shown = evidence.show(genes)
            if is_own:
                shown = np.where(np.isnan(leader), np.nan, np.where(np.isnan(shown), leader, shown))
            away = np.minimum(distances.between(np.array([turn.leader]), shown)[0], 1.0)
            excess: Floats = np.maximum(away / reach - 1, 0)
            scores = _log_constrained_ei(model, shown, 1.0) - _DISTANCE_PENALTY * excess
            return evidence.per_cost(scores, shown)

        past, leader = evidence.past, evidence.past.genes[turn.leader]
        if (np.abs(evidence.pinned - leader) > 1e-9).any():
            return None
        apart = distances.between(np.array([turn.leader]))[0]
        in_branch = int(np.count_nonzero(np.isfinite(apart)))
        count = _LOCAL_ROWS + _LOCAL_ROWS_PER_PARAMETER * int(np.count_nonzero(~np.isnan(leader)))
        rows = np.sort(apart.argsort(kind="stable")[: min(count, in_branch)])
        reach = turn.reach or (apart[rows].max() + 1e-12 if in_branch > count else 1.0)
        # Sources are too coarse to be worth their time at this scale.
        model, made = self.model(turn.scope, past.take(rows), replace(evidence, belief=None))
        is_own = bool(model and model.best is not None)
        is_own &= int(past.has_value[rows].sum()) >= _FEWEST_LOCAL_VALUES
        if not is_own:  # a young settlement borrows the wide model
            model, made = self.model("wide", past, evidence)
            if model and model.best is None:
                return None

        # Its best members, topped up from nearby.
        members = np.resize(
            np.lexsort((past.values, past.penalties, np.maximum(apart, reach))), size
        )
        parents = Population(evidence.genes[members], np.arange(float(size)), np.zeros(size))
        pinned = evidence.pinned.copy()
        pinned[evidence.switches] = evidence.genes[turn.leader, evidence.switches]
        pinned = np.where(np.isnan(evidence.pinned), pinned, evidence.pinned)
        varied = self.varied(breed, evidence, pinned, _LOCAL_REDRAWS, rng)
        rounds = _ROUGH_ROUNDS if turn.reach and evidence.turn >= LONG_SEARCH else ROUNDS
        return ranked_children(parents, varied, score if model else None, rng, rounds), made

    def varied(
        self, breed: Breed, evidence: Evidence, pinned: Floats, redraws: float, rng: Rng
    ) -> Breed:
        """`breed` with a share of the children partly redrawn, and the `pinned` genes set."""

        def varied(parents: Population, slots: Indices) -> Offspring:
            offspring = breed(parents, slots)
            self.parts.redraw(offspring.genes, redraws, evidence.categorical, rng)
            np.copyto(offspring.genes, pinned, where=~np.isnan(pinned))
            return offspring

        return varied

    def model(
        self, scope: Scope, past: Observations, evidence: Evidence, reads_values: bool = True
    ) -> tuple[Surrogate | None, dict[Scope, Fit]]:
        """The surrogate, unless the parts leave it out, and the fits that are new."""
        if (parts := self.parts.model) is None:
            return None, {}
        past = without_divergence(past, parts)
        values, made = evidence.value_model(scope, past, parts) if reads_values else (None, {})
        model, more = evidence.surrogate(scope, past, values, parts)
        return model, made | more


def _log_constrained_ei(model: Surrogate, shown: Floats, deviation_factor: float) -> Floats:
    """The log of the constrained expected improvement, with the model's deviation scaled."""
    assert model.values
    assert model.best is not None
    mean, deviation = model.values.predict(shown)
    gain = log_expected_improvement(mean, deviation_factor * deviation, model.best)
    return gain + log_feasibility_weight(model, shown)


def _space_filling(
    model: Surrogate,
    evidence: Evidence,
    population: Population,
    breed: Breed,
    rng: Rng,
    rounds: int,
) -> Offspring:
    """Without a value to improve on, the best child is a new one that is likely to give one."""
    known, free = np.vstack([evidence.past.genes, evidence.pending]), np.isnan(evidence.pinned)
    distances, rows = Distances(known, evidence.categorical, None), np.arange(len(known))
    belief = None
    # After the first few only every other turn follows a belief, which may lead onto a plateau.
    if evidence.belief and rounds > 1 and (evidence.turn < _PRIOR_TURNS or evidence.turn % 2 == 0):
        belief = WeightedBelief(evidence.belief, evidence.past.genes, evidence.past.values)

    def scattered(parents: Population, slots: Indices) -> Offspring:
        offspring = breed(parents, slots)
        offspring.genes[::2, free] = rng.random(offspring.genes[::2, free].shape)
        return offspring

    def score(genes: Floats) -> Floats:
        shown = evidence.show(genes)
        nearest = distances.between(rows, shown).min(axis=0).clip(1e-9, _NEW_ENOUGH)
        scores = 2 * np.log(nearest) + log_feasibility_weight(model, shown)
        return evidence.per_cost(
            scores - _PRIOR_WEIGHT * belief(shown).mean if belief else scores, shown
        )

    return ranked_children(population, scattered, score, rng, rounds)
