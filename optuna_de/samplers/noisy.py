"""The tuning preset under noise: a setting counts by what the model expects of it."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from optuna_de._support.blas import one_blas_thread
from optuna_de.core.arrays import Floats, Indices, Rng
from optuna_de.core.operators import spread_survivors
from optuna_de.core.population import Offspring, Population
from optuna_de.samplers.novelty import Tried, row_keys
from optuna_de.samplers.observer import Observer
from optuna_de.samplers.table import Table
from optuna_de.screening.acquisition import log_feasibility_weight
from optuna_de.screening.children import Breed, ranked_children
from optuna_de.screening.evidence import Evidence
from optuna_de.screening.knowledge_gradient import KnowledgeGradient
from optuna_de.screening.noise import ENOUGH_REPEATS, NoiseModel, Sample, diverged
from optuna_de.screening.picking import Screen
from optuna_de.screening.settlements import WIDE
from optuna_de.screening.warping import Warping

SCOPE = "noise"
_COARSE_VALUES = 20
_FIRST_TURN, _FEWEST_ROWS = 16, 10
_FIRST_ROWS, _LATEST_ROWS = 50, 150  # not the best rows, which would be the lucky ones
_MOST_PENDING = 32
_CANDIDATES = 12
_SPACING = 0.1  # of the parents, as a share of the cube's diagonal
_CHECK_PERIOD, _CHECKED = 10, 3


def sample_of(
    table: Table, rows: Indices, warping: Warping, is_declared: bool
) -> tuple[Indices, Sample]:
    """Those of the finished `rows`, which are in order, that have an ordinary value."""
    values = Observer(table).observations(rows).values if len(rows) else np.empty(0)
    kept = np.flatnonzero(values < np.inf)
    kept = kept[~diverged(values[kept])]
    rows, values, space = rows[kept], values[kept], table.space
    # An extrapolated value differs from a repeat's by the step at which it was pruned.
    can_repeat = table.is_whole[rows] & ~table.pruned[rows]
    keys = np.where(can_repeat, np.array(row_keys(table.shown[rows]), np.uint64), rows.astype("u8"))
    is_few = space.categorical | (space.high - space.low < _COARSE_VALUES * space.step)
    genes, facts = warping.forward(table.shown[rows]), (bool(is_few.all()), is_declared)
    return rows, Sample(genes, values, keys.view(np.int64), table.pruned[rows], *facts)


class NoisyTurn:
    """What the model of the noise has to say of one trial.

    Attributes:
        repeated: The row of the trial that `children` has chosen to repeat, if any.
    """

    def __init__(
        self, table: Table, tried: Tried, evidence: Evidence, warping: Warping, is_declared: bool
    ) -> None:
        self._table, self._tried, self._evidence, self._warping = table, tried, evidence, warping
        self._is_declared = is_declared
        self.repeated: int | None = None

    def children(self, screen: Screen, size: int, breed: Breed, rng: Rng) -> Offspring | None:
        """From the most to the least telling; `None` if the usual screening will do."""
        may_repeat = self._is_declared or self._table.space.discrete.all()
        if not may_repeat or self._evidence.turn < _FIRST_TURN or self._table.has_front:
            return None
        with one_blas_thread():
            fitted = self._model()
            return self._ranked(*fitted, screen, size, breed, rng) if fitted else None

    def _ranked(
        self,
        rows: Indices,
        sample: Sample,
        model: NoiseModel,
        screen: Screen,
        size: int,
        breed: Breed,
        rng: Rng,
    ) -> Offspring | None:
        evidence, table = self._evidence, self._table
        ranked = np.unique(model.settings)
        ranked = ranked[table.penalties[rows[ranked]] == 0]
        if len(ranked := ranked[model.means[ranked].argsort(kind="stable")]) < 2:
            return None
        candidates = ranked[:_CANDIDATES]
        is_allowed = ~(np.abs(sample.genes[candidates] - evidence.pinned) > 1e-9).any(axis=1)
        is_allowed &= table.is_whole[rows[candidates]] & (not model.is_fixed)
        # Without repeats, noise that the process takes for structure would never show.
        is_unproven = model.repeats < ENOUGH_REPEATS or not model.is_dominant
        if is_unproven and evidence.turn % _CHECK_PERIOD == 0 and is_allowed.any():
            checked = candidates[is_allowed][:_CHECKED]
            return self._repeat(rows[checked[np.bincount(model.settings)[checked].argmin()]])
        if not model.is_dominant:
            return None

        gradient = KnowledgeGradient(model, candidates, sample.genes[candidates])
        surrogate = screen.model(WIDE, evidence.past, evidence)

        @evidence.scorer
        def score(shown: Floats) -> Floats:
            weight = log_feasibility_weight(surrogate, shown) if surrogate else 0.0
            return gradient.of_new(shown) + weight

        genes = self._warping.forward(table.genes[rows[ranked]])
        members = np.resize(spread_survivors(genes, min(size, len(genes)), _SPACING), size)
        parents = Population(genes[members], members.astype(float), np.zeros(size))
        varied = screen.varied(breed, evidence, rng)
        children = ranked_children(parents, varied, score, rng)
        if is_allowed.any():
            gains = evidence.per_cost(gradient.of_repeats(), sample.genes[candidates])
            best = np.where(is_allowed, gains, -np.inf).argmax()
            shown = table.space.snap(self._warping.backward(children.genes))
            new = self._tried.first_untried(shown, shown[:0])
            if new is None or gains[best] > score(children.genes[new : new + 1])[0]:
                return self._repeat(rows[candidates[best]])
        return children

    def _repeat(self, row: Any) -> Offspring:
        self.repeated = int(row)
        return Offspring.unbred(self._warping.forward(self._table.genes[row : row + 1]))

    def _must_repeat_under_noise(self, rows: Indices) -> bool:
        """Whether repeats among these `rows` have differed, and no untried setting is left."""
        table = self._table
        rows = rows[(table.penalties[rows] == 0) & table.is_whole[rows]]
        keys = row_keys(table.shown[rows])
        if len(set(zip(keys, table.values[rows].tolist(), strict=True))) == len(set(keys)):
            return False
        free = np.full(len(table.space), np.nan)
        return self._tried.find_untried(table.shown[:0], free, np.random.default_rng(0)) is None

    def _model(self) -> tuple[Indices, Sample, NoiseModel] | None:
        evidence, table = self._evidence, self._table
        rows = np.flatnonzero(table.finished & ~table.retired)
        rows = np.union1d(rows[:_FIRST_ROWS], rows[-_LATEST_ROWS:])
        if not (self._is_declared or self._must_repeat_under_noise(rows)):
            return None
        rows = self._tried.current(rows)
        rows, sample = sample_of(table, rows, self._warping, self._is_declared)
        fit, pending = evidence.fits.get(SCOPE), evidence.pending[-_MOST_PENDING:]
        refit = evidence.is_stale(SCOPE)
        if len(rows) >= _FEWEST_ROWS:
            with suppress(ValueError):
                model = NoiseModel(sample, pending, evidence.categorical, fit, refit=refit)
                if refit:
                    evidence.keep(SCOPE, model.fit)
                return rows, sample, model
        return None
