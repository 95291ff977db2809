"""What a study's trials are worth without their luck, by a model of all of them."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from optuna import Study
from scipy.special import stdtrit

from optuna_de._support.blas import one_blas_thread
from optuna_de.core.arrays import Floats, Indices
from optuna_de.samplers.tuning.noisy import sample_of
from optuna_de.samplers.tuning.scales import Scales, candidate_warps
from optuna_de.screening.noise import EARLY_TRIALS, FIRST_TRIALS, NoiseModel, diverged
from optuna_de.study.history import StudyHistory

FEWEST_TRIALS = 10  # with a value, before anything is said of them
_MOST_ROWS = 300
_LEADERS = 10
_LARGEST = 1e150  # so that squares stay finite
_REFITS = 3  # each takes only a few steps
# In deviations, as measured on the noisy tasks. The model takes its own fit for certain, so the
# trial that it favours is a little worse than it says, and 1.645 would hold too seldom.
_CAUTION, _NINETY_PER_CENT = 0.3, 2.0


class Estimate(NamedTuple):
    """Of the trial to use, in the objective's units and with lower as better."""

    number: int
    value: float
    interval: tuple[float, float]
    noise: float


class StudyModel:
    """A study's table and the model of its values.

    Attributes:
        trials: The finished ones.
        usable: The numbers of the complete and feasible trials with a finite value.
        rows: Those of the trials that the model reads. Pruned and infeasible ones inform it too.
        model: `None` if the values are too few, or too much alike.
    """

    def __init__(self, study: Study) -> None:
        table = history = StudyHistory(study, is_bounded=True, heeds_frozen=False)
        history.update(study)
        finished = history.rows_after(0)
        self.trials, self.table = history.finished, table
        self.usable: Indices = np.sort(finished[np.isfinite(table.feasible_values[finished])])
        self.warping = Scales(table.space, candidate_warps(table.space)).warping(history.warps[1])
        self.model: NoiseModel | None = None
        rows = np.sort(finished[~table.retired[finished]])
        rows = rows[_representative(table, rows)]
        is_declared = history.plan[1].get("noisy") is True
        self.rows, self.sample = sample_of(table, rows, self.warping, is_declared)
        if min(len(self.usable), len(self.rows)) >= FEWEST_TRIALS and len(table.space):
            self.model = self.fit()

    def fit(self, least_unit: float = 0.0) -> NoiseModel | None:
        model, data = None, (self.sample, self.sample.genes[:0], self.warping.categorical)
        with one_blas_thread(), suppress(ValueError):
            for _ in range(_REFITS):
                last = model.fit if model else None
                model = NoiseModel(*data, last, refit=True, least_unit=least_unit)
        return model

    @property
    def luckiest(self) -> int:
        """The number of the usable trial with the best value."""
        return int(self.usable[self.table.feasible_values[self.usable].argmin()])

    @property
    def typical(self) -> float:
        return typical_value(self.sample.values)

    def estimate(self) -> Estimate:
        """Without noise that is the best trial and its value."""
        model = self.model
        values = self.table.feasible_values[self.usable].clip(-_LARGEST, _LARGEST)
        if not len(self.table.space) and np.ptp(values):  # all trials repeat one setting
            mean, noise = float(values.mean()), float(values.std(ddof=1))
            error = float(stdtrit(len(values) - 1, 0.95)) * noise / math.sqrt(len(values))
            return Estimate(self.luckiest, mean, (mean - error, mean + error), noise)
        places = np.flatnonzero(np.isin(self.rows, self.usable))
        if model is None or not model.luck or len(places) < FEWEST_TRIALS // 2:
            value = float(self.table.feasible_values[self.luckiest])
            return Estimate(self.luckiest, value, (value, value), 0.0)
        means = model.means + _CAUTION * model.deviations
        place = places[means[places].argmin()]
        mean, reach = means[place], _NINETY_PER_CENT * model.deviations[place]
        steps = np.array([0, -reach, reach, -model.noise, model.noise])
        value, low, high, lucky, unlucky = model.values(mean + steps).tolist()
        skew = (lucky + unlucky) / 2 - value  # by which the mean of a value exceeds its median
        interval = low + skew, high + skew
        return Estimate(int(self.rows[place]), value + skew, interval, (unlucky - lucky) / 2)


def typical_value(values: Floats) -> float:
    """Of the first trials, which a sampler has not yet steered, given the `values` in order."""
    early = values[:EARLY_TRIALS]
    return float(np.median(early[~diverged(early)][:FIRST_TRIALS]))


def _representative(table: StudyHistory, rows: Indices) -> Indices:
    """The places of the `rows` nearest to the best ones, and of an even sample of the others.

    To keep the best rows themselves would keep the lucky and drop the unlucky.
    """
    if len(rows) <= _MOST_ROWS:
        return np.arange(len(rows))
    genes, half = table.genes[rows], _MOST_ROWS // 2
    centre = np.median(genes[table.members(rows).order()[:_LEADERS]], axis=0)
    near, others = np.split(np.abs(genes - centre).sum(axis=1).argsort(kind="stable"), [half])
    return np.union1d(near, others[np.linspace(0, len(others) - 1, half, dtype=int)])
