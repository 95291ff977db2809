"""Picks a child for several objectives: by hypervolume and by a random scalar, in turns."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from optuna_de.core.arrays import Floats, Indices, Mask, Rng
from optuna_de.screening.acquisition import HypervolumeImprovement
from optuna_de.screening.children import Picked, Screening
from optuna_de.screening.divergence import ORDINARY_RESULTS, diverged, failed_values, typical_of
from optuna_de.screening.niches import Niching
from optuna_de.screening.pick import pick
from optuna_de.screening.surrogate import WIDE, Fits, ValueModel

_FEWEST_ORDINARY = 4  # random trials, to show what an ordinary one scores
_MOST_FRONT = 500  # points of a larger front, drawn anew each time
_ORDINARY = 0.7  # the quantile of the ordinary results that is the reference point
# Most steps go to trade-offs that beat an ordinary trial in every objective. A far step takes in
# the whole front and a margin beyond it, so that its ends keep growing too.
_CYCLE = ("volume", "volume", "far volume", "volume", "scalar")
_FAR_MARGIN = 0.5  # of the front's range
_WEIGHT_SPREAD = 0.4  # of a weight's log
_AUGMENTATION = 0.05  # of the scalar, so that no objective is ever free
_TIE = 1e-9  # of the span up to the reference point


@dataclass(frozen=True)
class TradeOff:
    """What the feasible results say of several objectives, and the weights drawn for this step.

    Attributes:
        front: Its points, or a sample of them.
        typical: See `typical_of`.
        reference: The point up to which hypervolume is gained, and from which the scalar starts.
        varying: The objectives in which the front is better than that.
        weights: Of those objectives, per unit of each.
        by_volume: Whether this step is the hypervolume's, and not the scalar's.
    """

    front: Floats
    typical: Floats
    reference: Floats
    varying: Indices
    weights: Floats
    by_volume: bool

    @classmethod
    def drawn(
        cls, results: Floats, is_random: Mask, front: Floats, step: int, rng: Rng
    ) -> TradeOff:
        """For one `step`, after the feasible `results` in order of time.

        Those of random trials show what is ordinary, unless they are too few.
        """
        first, ideal = results[: 4 * ORDINARY_RESULTS], front.min(axis=0)
        is_sound = ~diverged(first, typical := typical_of(results))
        ordinary, first = first[is_sound & is_random[: len(first)]], first[is_sound]
        ordinary = ordinary if len(ordinary) >= _FEWEST_ORDINARY else first
        reference = np.quantile(ordinary[:ORDINARY_RESULTS], _ORDINARY, axis=0)
        reference = np.where(reference > ideal, reference, first.max(axis=0))
        aim = _CYCLE[step % len(_CYCLE)]
        if aim.startswith("far"):
            reference = np.maximum(reference, ideal + (1 + _FAR_MARGIN) * np.ptp(front, axis=0))
        varying = np.flatnonzero(reference - ideal > 1e-100)
        spans = (reference - ideal)[varying]
        weights = np.exp(_WEIGHT_SPREAD * rng.standard_normal(len(spans))) / spans
        if len(front) > _MOST_FRONT:
            front = front[rng.choice(len(front), _MOST_FRONT, replace=False)]
        return cls(front, typical, reference, varying, weights, aim.endswith("volume"))

    def scalars(self, objectives: Floats) -> Floats:
        """An augmented Chebyshev scalar, as in Knowles's "ParEGO"."""
        gaps = (objectives - self.reference)[:, self.varying] * self.weights
        scalars: Floats = gaps.max(axis=1, initial=-1e3) + _AUGMENTATION * gaps.sum(axis=1)
        return scalars

    def wasted(self, objectives: Floats) -> Mask:
        """Which rows look like failed training, and lie where this step can gain nothing.

        A quick divergence passes for a cheap trade-off, so only the far steps may follow it.
        """
        found = np.zeros(len(objectives), dtype=bool)
        for values, usual, limit in zip(objectives.T, self.typical, self.reference, strict=True):
            if (is_beyond := values > limit).any():
                found |= is_beyond & failed_values(values, usual)
        return found

    def at_floor(self, objectives: Floats) -> Mask:
        """The objectives whose rows tie at the best value alone. Counts tie at any level."""
        ideal = self.front.min(axis=0)
        gaps, tolerance = np.sort(objectives, axis=0) - ideal, _TIE * (self.reference - ideal)
        is_tied = (np.diff(gaps, axis=0) <= tolerance) & (gaps[1:] > tolerance)
        found: Mask = ((np.abs(gaps) <= tolerance).sum(axis=0) > 1) & ~is_tied.any(axis=0)
        return found

    def pick(self, screening: Screening, objectives: Floats, niching: Niching, step: int) -> Picked:
        """As `pick`, for observations whose values are the scalars of these `objectives`."""
        past, sound = screening.past, np.flatnonzero(screening.past.has_value)
        past = past.with_failures(sound[diverged(objectives[sound], self.typical)])
        if not ((is_wasted := self.wasted(objectives[sound])) | (past.penalties[sound] > 0)).all():
            past = past.with_failures(sound[is_wasted])
        screening = replace(screening, past=past)
        if self.by_volume and (picked := self._by_hypervolume(screening, objectives)):
            return picked
        # New weights at each step keep the search moving, so one niche is enough.
        return pick(screening, replace(niching, k=1), step)

    def _by_hypervolume(self, screening: Screening, objectives: Floats) -> Picked | None:
        """`None` if fewer than two objectives allow a model."""
        past, modeller, rng = screening.past, screening.modeller, screening.rng
        by_axis, fits = _models(screening, objectives, rng.permutation(self.varying))
        if len(by_axis) < 2:
            return None
        axes, models = list(by_axis), list(by_axis.values())
        front = np.vstack([self.front[:, axes], _expected(models, modeller.pending)])
        at_floor = self.at_floor(objectives[past.has_value])
        floors = np.where(at_floor, self.front.min(axis=0), -np.inf)[axes]
        gain = HypervolumeImprovement(models, front, self.reference[axes], floors, rng)
        risks, margin_fits = modeller.with_constraints(models[0], WIDE, past)
        children = screening.ranked(lambda points: gain(points) + risks.log_weight(points))
        return Picked(children, fits | margin_fits)


def objective_scope(axis: int) -> str:
    return f"objective {axis}"


def _models(
    screening: Screening, objectives: Floats, axes: Indices
) -> tuple[dict[int, ValueModel], Fits]:
    """A model for each of the `axes` that allows one. Only the oldest fit is renewed."""
    modeller, models, fits = screening.modeller, {}, {}

    def fitted_at(axis: int) -> int:
        return fit.number if (fit := modeller.fits.get(objective_scope(axis))) else -1

    oldest = min(axes.tolist(), key=fitted_at, default=None)
    for axis in axes.tolist():
        past = screening.past.with_values(objectives[:, axis])
        model, new = modeller.values(objective_scope(axis), past, may_refit=axis == oldest)
        if model:
            models[axis] = model
            fits.update(new)
    return models, fits


def _expected(models: list[ValueModel], pending: Floats) -> Floats:
    """The objectives that the points under evaluation are taken to turn out with."""
    if not len(pending):
        return np.empty((0, len(models)))
    return np.column_stack([model.transform.values(model.mean(pending)) for model in models])
