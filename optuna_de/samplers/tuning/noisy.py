"""The tuning preset under noise: a setting counts by what the model expects of it."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from optuna_de.core.arrays import Floats, Indices
from optuna_de.core.operators import spread_survivors
from optuna_de.core.population import Offspring, Population
from optuna_de.samplers.tuning.novelty import Tried
from optuna_de.samplers.tuning.observations import Observer
from optuna_de.screening.children import Screening
from optuna_de.screening.knowledge_gradient import KnowledgeGradient
from optuna_de.screening.noise import ENOUGH_REPEATS, NoiseModel, Sample, diverged
from optuna_de.screening.surrogate import WIDE, Fits
from optuna_de.screening.warping import Warping
from optuna_de.study.history import StudyHistory
from optuna_de.study.space import point_keys

SCOPE = "noise"
_COARSE_VALUES = 20
_FIRST_TURN, _FEWEST_ROWS = 16, 10
_FIRST_ROWS, _LATEST_ROWS = 50, 150  # not the best rows, which would be the lucky ones
_MOST_PENDING = 32
_CANDIDATES = 12
_SPACING = 0.1  # of the parents, as a share of the cube's diagonal
_CHECK_PERIOD, _CHECKED = 10, 3


def sample_of(
    history: StudyHistory, rows: Indices, warping: Warping, is_declared: bool
) -> tuple[Indices, Sample]:
    """Those of the finished `rows`, which are in order, that have an ordinary value."""
    values = (
        Observer(history).observations(rows, averaged=False).values if len(rows) else np.empty(0)
    )
    kept = np.flatnonzero(values < np.inf)
    kept = kept[~diverged(values[kept])]
    rows, values, space = rows[kept], values[kept], history.space
    # An extrapolated value differs from a repeat's by the step at which it was pruned.
    can_repeat = history.is_in_space[rows] & ~history.pruned[rows]
    keys = np.where(
        can_repeat, np.array(point_keys(history.points[rows]), np.uint64), rows.astype("u8")
    )
    is_few = space.categorical | (space.high - space.low < _COARSE_VALUES * space.step)
    genes, facts = warping.forward(history.points[rows]), (bool(is_few.all()), is_declared)
    return rows, Sample(genes, values, keys.view(np.int64), history.pruned[rows], *facts)


class NoisyTurn:
    """What the model of the noise has to say of one trial.

    Attributes:
        repeated: The row of the trial that `children` has chosen to repeat, if any.
    """

    def __init__(
        self,
        history: StudyHistory,
        tried: Tried,
        screening: Screening,
        step: int,
        is_declared: bool,
    ) -> None:
        self._history, self._tried, self._screening = history, tried, screening
        self._step, self._is_declared, self._warping = step, is_declared, screening.domain.warping
        self.repeated: int | None = None
        self.fits: Fits = {}

    def children(self) -> Offspring | None:
        """From the most to the least telling; `None` if the usual screening will do."""
        may_repeat = self._is_declared or self._history.space.discrete.all()
        if not may_repeat or self._step < _FIRST_TURN or self._history.has_front:
            return None
        fitted = self._model()
        return self._ranked(*fitted) if fitted else None

    def _ranked(self, rows: Indices, sample: Sample, model: NoiseModel) -> Offspring | None:
        screening, history, modeller = self._screening, self._history, self._screening.modeller
        ranked = np.unique(model.settings)
        ranked = ranked[history.penalties[rows[ranked]] == 0]
        if len(ranked := ranked[model.means[ranked].argsort(kind="shistory")]) < 2:
            return None
        candidates = ranked[:_CANDIDATES]
        is_allowed = ~(np.abs(sample.genes[candidates] - screening.domain.pinned) > 1e-9).any(
            axis=1
        )
        is_allowed &= history.is_in_space[rows[candidates]] & (not model.is_fixed)
        # Without repeats, noise that the process takes for structure would never show.
        is_unproven = model.repeats < ENOUGH_REPEATS or not model.is_dominant
        if is_unproven and self._step % _CHECK_PERIOD == 0 and is_allowed.any():
            checked = candidates[is_allowed][:_CHECKED]
            return self._repeat(rows[checked[np.bincount(model.settings)[checked].argmin()]])
        if not model.is_dominant:
            return None

        gradient = KnowledgeGradient(model, candidates, sample.genes[candidates])
        surrogate, fits = modeller.surrogate(WIDE, screening.past)
        self.fits |= fits

        def acquisition(points: Floats) -> Floats:
            return gradient.of_new(points) + surrogate.log_weight(points)

        size = len(screening.parents)
        genes = self._warping.forward(history.genes[rows[ranked]])
        members = np.resize(spread_survivors(genes, min(size, len(genes)), _SPACING), size)
        parents = Population(genes[members], members.astype(float), np.zeros(size))
        children = replace(screening, parents=parents).ranked(acquisition)
        if is_allowed.any():
            gains = modeller.per_cost(gradient.of_repeats(), sample.genes[candidates])
            best = np.where(is_allowed, gains, -np.inf).argmax()
            points = history.space.snap(self._warping.backward(children.genes))
            new = self._tried.first_untried(points, points[:0])
            first = screening.domain.points(children.genes[[new or 0]])
            if new is None or gains[best] > modeller.per_cost(acquisition(first), first)[0]:
                return self._repeat(rows[candidates[best]])
        return children

    def _repeat(self, row: Any) -> Offspring:
        self.repeated = int(row)
        return Offspring.unbred(self._warping.forward(self._history.genes[row : row + 1]))

    def _must_repeat_under_noise(self, rows: Indices) -> bool:
        """Whether repeats among these `rows` have differed, and no untried setting is left."""
        history = self._history
        rows = rows[(history.penalties[rows] == 0) & history.is_in_space[rows]]
        keys = point_keys(history.points[rows])
        if len(set(zip(keys, history.values[rows].tolist(), strict=True))) == len(set(keys)):
            return False
        free = np.full(len(history.space), np.nan)
        return self._tried.find_untried(history.points[:0], free, np.random.default_rng(0)) is None

    def _model(self) -> tuple[Indices, Sample, NoiseModel] | None:
        modeller, history = self._screening.modeller, self._history
        rows = np.flatnonzero(history.is_finished & ~history.retired)
        rows = np.union1d(rows[:_FIRST_ROWS], rows[-_LATEST_ROWS:])
        if not (self._is_declared or self._must_repeat_under_noise(rows)):
            return None
        rows = self._tried.current(rows)
        rows, sample = sample_of(history, rows, self._warping, self._is_declared)
        fit, pending = modeller.fits.get(SCOPE), modeller.pending[-_MOST_PENDING:]
        refit = modeller.is_stale(SCOPE)
        if len(rows) >= _FEWEST_ROWS:
            with suppress(ValueError):
                model = NoiseModel(sample, pending, modeller.categorical, fit, refit=refit)
                if refit:
                    self.fits |= modeller.dated(SCOPE, model.fit)
                return rows, sample, model
        return None
