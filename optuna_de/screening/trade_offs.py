"""Picks a child for several objectives: by hypervolume and by a random scalar, in turns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from optuna_de._support.blas import one_blas_thread
from optuna_de.core.arrays import Floats, Indices, Mask, Rng
from optuna_de.core.population import Offspring, Population
from optuna_de.screening.acquisition import HypervolumeImprovement, log_feasibility_weight
from optuna_de.screening.children import Breed, ranked_children
from optuna_de.screening.evidence import Evidence
from optuna_de.screening.picking import Screen
from optuna_de.screening.settlements import WIDE
from optuna_de.screening.surrogate import ModelParts, ValueModel
from optuna_de.screening.targets import beyond_cliff, failed_values

ORDINARY_RESULTS, _FEWEST_ORDINARY = 10, 4  # that show what an ordinary trial scores
_MOST_FRONT = 500  # points of a larger front, drawn anew each time
_ORDINARY = 0.7  # the quantile of the ordinary results that is the reference point
# Most turns go to trade-offs that beat an ordinary trial in every objective. A far turn takes in
# the whole front and a margin beyond it, so that its ends keep growing too.
_TURNS = ("volume", "volume", "far volume", "volume", "scalar")
_FAR_MARGIN = 0.5  # of the front's range
_WEIGHT_SPREAD = 0.4  # of a weight's log
_AUGMENTATION = 0.05  # of the scalar, so that no objective is ever free
_TIE = 1e-9  # of the span up to the reference point


def typical_of(results: Floats) -> Floats:
    """The median of the first results, which no search has improved yet."""
    typical: Floats = np.median(results[:ORDINARY_RESULTS], axis=0)
    return typical


def diverged(objectives: Floats, typical: Floats | float = -np.inf) -> Mask:
    """Which rows lie beyond a cliff in an objective, and gain nothing for it in any other.

    A kind of model can be a hundred times slower than the rest and still be wanted. A jump to a
    value that is better than the `typical` one only shows that the best have all but reached a
    floor. So if most of the first results diverged, their cliff may be missed.
    """
    found = np.zeros(len(objectives), dtype=bool)
    least_gaps = typical - objectives.min(axis=0, initial=np.inf)
    for values, least_gap in zip(objectives.T, least_gaps, strict=True) if len(objectives) else ():
        if (beyond := beyond_cliff(values, least_gap=least_gap)).any():
            theirs, others = np.median(objectives[beyond], axis=0), objectives[~beyond]
            is_trade_off = (theirs < np.quantile(others, 0.25, axis=0)).any()
            found |= beyond & (np.ptp(values[beyond]) == 0 or not is_trade_off)
    return found if not found.all() else ~found


@dataclass(frozen=True)
class TradeOff:
    """What the feasible results say of several objectives, and the weights drawn for this turn.

    Attributes:
        front: Its points, or a sample of them.
        typical: See `typical_of`.
        reference: The point up to which hypervolume is gained, and from which the scalar starts.
        varying: The objectives in which the front is better than that.
        weights: Of those objectives, per unit of each.
        by_volume: Whether this turn is the hypervolume's, and not the scalar's.
    """

    front: Floats
    typical: Floats
    reference: Floats
    varying: Indices
    weights: Floats
    by_volume: bool

    @classmethod
    def drawn(
        cls, results: Floats, is_random: Mask, front: Floats, number: int, rng: Rng
    ) -> TradeOff:
        """For evaluation `number`, after the feasible `results` in order of time.

        Those of random trials show what is ordinary, unless they are too few.
        """
        first, ideal = results[: 4 * ORDINARY_RESULTS], front.min(axis=0)
        is_sound = ~diverged(first, typical := typical_of(results))
        ordinary, first = first[is_sound & is_random[: len(first)]], first[is_sound]
        ordinary = ordinary if len(ordinary) >= _FEWEST_ORDINARY else first
        reference = np.quantile(ordinary[:ORDINARY_RESULTS], _ORDINARY, axis=0)
        reference = np.where(reference > ideal, reference, first.max(axis=0))
        turn = _TURNS[number % len(_TURNS)]
        if turn.startswith("far"):
            reference = np.maximum(reference, ideal + (1 + _FAR_MARGIN) * np.ptp(front, axis=0))
        varying = np.flatnonzero(reference - ideal > 1e-100)
        spans = (reference - ideal)[varying]
        weights = np.exp(_WEIGHT_SPREAD * rng.standard_normal(len(spans))) / spans
        if len(front) > _MOST_FRONT:
            front = front[rng.choice(len(front), _MOST_FRONT, replace=False)]
        return cls(front, typical, reference, varying, weights, turn.endswith("volume"))

    def scalars(self, objectives: Floats) -> Floats:
        """An augmented Chebyshev scalar, as in Knowles's "ParEGO"."""
        gaps = (objectives - self.reference)[:, self.varying] * self.weights
        scalars: Floats = gaps.max(axis=1, initial=-1e3) + _AUGMENTATION * gaps.sum(axis=1)
        return scalars

    def wasted(self, objectives: Floats) -> Mask:
        """Which rows look like failed training, and lie where this turn can gain nothing.

        A quick divergence passes for a cheap trade-off, so only the far turns may follow it.
        """
        found = np.zeros(len(objectives), dtype=bool)
        for values, usual, limit in zip(objectives.T, self.typical, self.reference, strict=True):
            if (is_beyond := values > limit).any():
                found |= is_beyond & failed_values(values, usual - values.min())
        return found

    def at_floor(self, objectives: Floats) -> Mask:
        """The objectives whose rows tie at the best value alone. Counts tie at any level."""
        ideal = self.front.min(axis=0)
        gaps, tolerance = np.sort(objectives, axis=0) - ideal, _TIE * (self.reference - ideal)
        is_tied = (np.diff(gaps, axis=0) <= tolerance) & (gaps[1:] > tolerance)
        found: Mask = ((np.abs(gaps) <= tolerance).sum(axis=0) > 1) & ~is_tied.any(axis=0)
        return found

    def ranked(
        self,
        screen: Screen,
        evidence: Evidence,
        objectives: Floats,
        population: Population,
        breed: Breed,
        rng: Rng,
    ) -> Offspring:
        """As `Screen.ranked`, for evidence whose values are the scalars of these `objectives`."""
        past, sound = evidence.past, np.flatnonzero(evidence.past.has_value)
        past = past.discarding(sound[diverged(objectives[sound], self.typical)])
        if not ((is_wasted := self.wasted(objectives[sound])) | (past.penalties[sound] > 0)).all():
            past = past.discarding(sound[is_wasted])
        evidence = replace(evidence, past=past)
        if self.by_volume and (parts := screen.parts.model):
            with one_blas_thread():
                if score := self._by_hypervolume(evidence, objectives, parts, rng):
                    return ranked_children(
                        population, screen.varied(breed, evidence, rng), score, rng
                    )
        # New weights at each turn keep the search moving, so one niche is enough.
        return replace(screen, k=1).ranked(evidence, population, breed, rng)

    def _by_hypervolume(
        self, evidence: Evidence, objectives: Floats, parts: ModelParts, rng: Rng
    ) -> Callable[[Floats], Floats] | None:
        """Scores children, unless fewer than two objectives allow a model."""
        own = replace(evidence, new_fits={})
        models = _models(own, objectives, rng.permutation(self.varying), parts)
        if len(models) < 2:
            return None
        evidence.new_fits.update(own.new_fits)
        axes, values = list(models), list(models.values())
        front = np.vstack([self.front[:, axes], _expected(values, evidence.pending)])
        at_floor = self.at_floor(objectives[evidence.past.has_value])
        floors = np.where(at_floor, self.front.min(axis=0), -np.inf)[axes]
        gain = HypervolumeImprovement(values, front, self.reference[axes], floors, rng)
        risks = evidence.surrogate(WIDE, evidence.past, values[0], parts)
        return evidence.scorer(lambda shown: gain(shown) + log_feasibility_weight(risks, shown))


def _models(
    evidence: Evidence, objectives: Floats, axes: Indices, parts: ModelParts
) -> dict[int, ValueModel]:
    """A model for each of the `axes` that allows one. Only the oldest fit is renewed."""
    models: dict[int, ValueModel] = {}
    scopes = {axis: f"objective {axis}" for axis in axes.tolist()}
    ages = {a: fit.number if (fit := evidence.fits.get(s)) else -1 for a, s in scopes.items()}
    for axis, scope in scopes.items():
        past = evidence.past.with_values(objectives[:, axis])
        is_oldest = axis == min(ages, key=ages.__getitem__)
        if model := evidence.value_model(scope, past, parts, may_refit=is_oldest):
            models[axis] = model
    return models


def _expected(models: list[ValueModel], pending: Floats) -> Floats:
    """The objectives that the points under evaluation are taken to turn out with."""
    if not len(pending):
        return np.empty((0, len(models)))
    logs = [model.predict_logs(pending)[0].clip(max=20.0) for model in models]
    return np.column_stack(
        [
            m.scale.best + m.scale.unit * (np.exp(x) - m.offset)
            for m, x in zip(models, logs, strict=True)
        ]
    )
