"""Picks a child: finds whose turn it is, fits that turn's model, and ranks children by it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from optuna_de._support.blas import one_blas_thread
from optuna_de.core.arrays import Floats, Indices, Mask, Rng, fill_nan
from optuna_de.core.population import Offspring, Population
from optuna_de.screening.acquisition import log_expected_improvement, log_feasibility_weight
from optuna_de.screening.belief import WeightedBelief
from optuna_de.screening.children import ROUNDS, Breed, ranked_children, redraw_genes
from optuna_de.screening.evidence import LONG_SEARCH, Evidence
from optuna_de.screening.observations import Observations
from optuna_de.screening.settlements import WIDE, Distances, Scope, Turn, shrunk_radius, whose_turn
from optuna_de.screening.surrogate import ModelParts, Surrogate, without_divergence

_NEW_ENOUGH = 0.2  # of the cube's diagonal; seeking more would lead only to its corners
_FEWEST_LOCAL_VALUES = 4
_ROUGH_ROUNDS = 3  # of breeding, for a step that explores and need not be precise
_PRIOR_TURNS = 3  # in which a space-filling step always follows guesses and sources
_PRIOR_WEIGHT = 4.0  # of their score, against twice the log of the distance to the nearest point
_WIDE_DEVIATION_FACTOR = 2.0  # the wide model is to explore, since local models exploit
_LOCAL_ROWS, _LOCAL_ROWS_PER_PARAMETER = 15, 3
_WIDE_REDRAWS, _LOCAL_REDRAWS = 0.6, 0.15  # shares of the children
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
    ) -> Offspring:
        """Children from the most to the least promising."""
        with one_blas_thread():
            past, radius = evidence.past, shrunk_radius(self.d_i, evidence.turn)
            distances = Distances(past.genes, evidence.categorical, evidence.fits.get(WIDE))
            turn = self.parts.turn(past, distances, evidence.turn, self.k, radius)
            if turn.scope != WIDE:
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
    ) -> Offspring:
        model = self.model(WIDE, evidence.past, evidence, reads_values=not turn.ignores_values)
        varied = self.varied(breed, evidence, rng)
        if model is None:
            return ranked_children(population, varied, None, rng)
        if model.best is None:
            return _space_filling(turn, model, evidence, population, varied, rng)

        def acquisition(shown: Floats) -> Floats:
            scores = _log_constrained_ei(model, shown, _WIDE_DEVIATION_FACTOR)
            if turn.min_distance:
                scores -= _DISTANCE_PENALTY * np.maximum(
                    1 - distances.nearest(shown) / turn.min_distance, 0
                )
            return scores

        rounds = _ROUGH_ROUNDS if turn.min_distance else ROUNDS
        return ranked_children(population, varied, evidence.scorer(acquisition), rng, rounds)

    def _local(
        self,
        turn: Turn,
        evidence: Evidence,
        distances: Distances,
        size: int,
        breed: Breed,
        rng: Rng,
    ) -> Offspring | None:
        """`None` if a pinned gene lies outside the niche, or no model has a value to improve on."""
        past, leader = evidence.past, evidence.past.genes[turn.leader]
        if (np.abs(evidence.pinned - leader) > 1e-9).any():
            return None
        apart = distances.between(np.array([turn.leader]))[0]
        in_branch = int(np.count_nonzero(np.isfinite(apart)))
        count = _LOCAL_ROWS + _LOCAL_ROWS_PER_PARAMETER * int(np.count_nonzero(~np.isnan(leader)))
        rows = np.sort(apart.argsort(kind="stable")[: min(count, in_branch)])
        reach = turn.reach or (apart[rows].max() + 1e-12 if in_branch > count else 1.0)
        # Sources are too coarse to be worth their time at this scale.
        local = replace(evidence, belief=None, new_fits={})
        model = self.model(turn.scope, past.take(rows), local)
        is_own = bool(model and model.best is not None)
        is_own &= int(past.has_value[rows].sum()) >= _FEWEST_LOCAL_VALUES
        if is_own:  # a young niche uses the wide model instead
            evidence.new_fits.update(local.new_fits)
        elif (model := self.model(WIDE, past, evidence)) and model.best is None:
            return None

        def acquisition(shown: Floats) -> Floats:
            assert model
            away = np.minimum(distances.between(np.array([turn.leader]), shown)[0], 1.0)
            excess: Floats = np.maximum(away / reach - 1, 0)
            return _log_constrained_ei(model, shown, 1.0) - _DISTANCE_PENALTY * excess

        def in_leaders_branch(genes: Floats) -> Floats:
            shown = evidence.show(genes)
            return np.where(np.isnan(leader), np.nan, fill_nan(shown, leader))

        # Its best members, topped up from nearby.
        members = np.resize(
            np.lexsort((past.values, past.penalties, np.maximum(apart, reach))), size
        )
        parents = Population(evidence.genes[members], np.arange(float(size)), np.zeros(size))
        pinned = evidence.pinned.copy()
        pinned[evidence.switches] = evidence.genes[turn.leader, evidence.switches]
        pinned = fill_nan(evidence.pinned, pinned)
        local = replace(
            evidence, pinned=pinned, show=in_leaders_branch if is_own else evidence.show
        )
        varied = self.varied(breed, local, rng, _LOCAL_REDRAWS)
        rounds = _ROUGH_ROUNDS if turn.reach and evidence.turn >= LONG_SEARCH else ROUNDS
        return ranked_children(
            parents, varied, local.scorer(acquisition) if model else None, rng, rounds
        )

    def varied(
        self, breed: Breed, evidence: Evidence, rng: Rng, redraws: float = _WIDE_REDRAWS
    ) -> Breed:
        """`breed` with a share of the children partly redrawn, and the pinned genes set."""

        def varied(parents: Population, slots: Indices) -> Offspring:
            offspring = breed(parents, slots)
            self.parts.redraw(offspring.genes, redraws, evidence.categorical, rng)
            np.copyto(offspring.genes, evidence.pinned, where=~np.isnan(evidence.pinned))
            return offspring

        return varied

    def model(
        self, scope: Scope, past: Observations, evidence: Evidence, reads_values: bool = True
    ) -> Surrogate | None:
        """The surrogate, unless the parts leave it out."""
        if (parts := self.parts.model) is None:
            return None
        past = without_divergence(past, parts)
        values = evidence.value_model(scope, past, parts) if reads_values else None
        return evidence.surrogate(scope, past, values, parts)


def _log_constrained_ei(model: Surrogate, shown: Floats, deviation_factor: float) -> Floats:
    """The log of the constrained expected improvement, with the model's deviation scaled."""
    assert model.values
    assert model.best is not None
    mean, deviation = model.values.predict(shown)
    gain = log_expected_improvement(mean, deviation_factor * deviation, model.best)
    return gain + log_feasibility_weight(model, shown)


def _space_filling(
    turn: Turn, model: Surrogate, evidence: Evidence, population: Population, breed: Breed, rng: Rng
) -> Offspring:
    """Without a value to improve on, the best child is a new one that is likely to give one."""
    known, free = np.vstack([evidence.past.genes, evidence.pending]), np.isnan(evidence.pinned)
    distances, belief = Distances(known, evidence.categorical, None), None
    # After the first few only every other turn follows a belief, which may lead onto a plateau.
    may_believe = evidence.turn < _PRIOR_TURNS or evidence.turn % 2 == 0
    if evidence.belief and may_believe and not turn.ignores_values:
        belief = WeightedBelief(evidence.belief, evidence.past.genes, evidence.past.values)

    def scattered(parents: Population, slots: Indices) -> Offspring:
        offspring = breed(parents, slots)
        offspring.genes[::2, free] = rng.random(offspring.genes[::2, free].shape)
        return offspring

    def acquisition(shown: Floats) -> Floats:
        nearest = distances.nearest(shown).clip(1e-9, _NEW_ENOUGH)
        scores: Floats = 2 * np.log(nearest) + log_feasibility_weight(model, shown)
        return scores - _PRIOR_WEIGHT * belief(shown).mean if belief else scores

    rounds = 1 if turn.ignores_values else ROUNDS
    return ranked_children(population, scattered, evidence.scorer(acquisition), rng, rounds)
