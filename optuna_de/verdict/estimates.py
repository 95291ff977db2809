"""Which setting is best and what its true value is, as far as repeats have measured the noise."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from optuna import Study
from scipy.special import stdtrit

from optuna_de._support.blas import one_blas_thread
from optuna_de.core.arrays import Indices
from optuna_de.samplers.tuning.noisy import is_used_up, results_of
from optuna_de.samplers.tuning.novelty import Tried
from optuna_de.samplers.tuning.scales import Scales, candidate_warps
from optuna_de.screening.noise import NoiseModel, Results, Smoother
from optuna_de.study.history import StudyHistory
from optuna_de.study.repeats import (
    chance_ties,
    later_repeats,
    repeated_settings,
    shows_exactness,
    shows_noise,
)

_MOST_ROWS = 300
_LEADERS = 10
_LARGEST = 1e150  # so that squares stay finite
_REFITS = 3  # each takes only a few steps
_CAUTION = 0.5  # deviations, by which the setting that the model favours is worse than it says


class Estimate(NamedTuple):
    """Of the setting of trial `number`, in the objective's units."""

    number: int
    value: float
    interval: tuple[float, float]
    noise: float

    @classmethod
    def unmeasured(cls, number: int, value: float) -> Estimate:
        return cls(number, value, (math.nan, math.nan), math.nan)

    def signed(self, sign: float) -> Estimate:
        low, high = sorted(sign * end for end in self.interval)
        return Estimate(self.number, sign * self.value, (low, high), self.noise)


class StudyModel:
    """What the finished trials of a study say of its settings, with lower as better.

    Attributes:
        usable: The complete and feasible trials with a finite value, in order.
        repeated: The trials of each setting that has several complete ones.
        is_noisy: Whether those have differed.
    """

    def __init__(self, study: Study) -> None:
        self.history = history = StudyHistory(study, is_bounded=True, heeds_frozen=False)
        history.update(study)
        self.usable = np.flatnonzero(history.is_finished & np.isfinite(history.feasible_values))
        self.repeated = repeated_settings(history)
        self.is_noisy = shows_noise(history, self.repeated)
        space = history.space
        self.warping = Scales(space, candidate_warps(space)).warping(history.warps[1])

    @property
    def best_observed(self) -> int:
        """The number of the usable trial with the best value."""
        return int(self.usable[self.history.feasible_values[self.usable].argmin()])

    def trials_of(self, number: int) -> Indices:
        """The complete trials that have the setting of this one."""
        return next((rows for rows in self.repeated if number in rows), np.array([number]))

    def branch_of(self, number: int) -> list[int]:
        """The usable trials that have the same parameters' names as this one, the best first."""
        trials, values = self.history.trials, self.history.feasible_values
        names = trials[number].params.keys()
        alike = [row for row in self.usable.tolist() if trials[row].params.keys() == names]
        return sorted(alike, key=values.__getitem__)

    def is_exact(self, number: int) -> bool:
        """By the repeats in this trial's branch: one model can be exact and another noisy."""
        history, names = self.history, self.history.trials[number].params.keys()
        alike = [rows for rows in self.repeated if history.trials[rows[0]].params.keys() == names]
        return not shows_noise(history, alike) and shows_exactness(history, alike)

    def is_used_up(self) -> bool:
        """Whether every setting has been tried."""
        history, tried = self.history, Tried(self.history)
        tried.add(np.flatnonzero(history.is_finished & (history.penalties < np.inf)))
        return is_used_up(history, tried)

    def estimate(self) -> Estimate:
        """That of the setting to use. Unless repeats have differed, it is the best trial's."""
        number = self.best_observed
        if self.is_noisy and self.ranking and not self.is_exact(number):
            if not self.is_exact(self.ranking[0].number):
                return self.ranking[0]
            number = self.branch_of(self.ranking[0].number)[0]
        value = float(self.history.feasible_values[number])
        if self.is_exact(number):
            return Estimate(number, value, (value, value), 0.0)
        return Estimate.unmeasured(number, value)

    @cached_property
    def ranking(self) -> list[Estimate]:
        """Under noise, the leading settings from the best down."""
        history = self.history
        rows, results = self.results(np.flatnonzero(history.is_finished & ~history.retired))
        smoother = self.smoother(results)
        places = np.unique(results.settings)
        places = places[np.isin(rows[places], self.usable)]
        if smoother is None or not len(places):
            return self._ranked_by_own_trials()
        # The model does not see a repeat that diverged, or that broke a constraint by chance.
        sound = np.intersect1d([*rows, *chance_ties(history, self.repeated)], self.usable)
        unsound = [row for same in self.repeated if not np.isin(same, sound).all() for row in same]
        model = NoiseModel(smoother, history.space.discrete)
        cautious = (model.means + _CAUTION * model.deviations)[places]
        places = places[np.lexsort((cautious, np.isin(rows[places], unsound)))[:_LEADERS]]
        return [_estimate_of(model, place, int(rows[place])) for place in places.tolist()]

    def results(self, rows: Indices) -> tuple[Indices, Results]:
        """Of the `rows` that have an ordinary value, or of a fair sample of very many."""
        return results_of(self.history, self._sample(rows), self.warping, self.repeated)

    def smoother(self, results: Results, least_unit: float = 0.0) -> Smoother | None:
        found, categorical = None, self.warping.categorical
        with one_blas_thread():
            for _ in range(_REFITS):
                fit = found.process.fit if found else None
                found = Smoother.of(results, categorical, fit, refit=True, least_unit=least_unit)
        return found

    def _sample(self, rows: Indices) -> Indices:
        """The latest repeats, the rows nearest to the best ones, and an even sample of the rest.

        To keep the best rows for their values would keep the lucky and drop the unlucky.
        """
        if len(rows) <= _MOST_ROWS:
            return rows
        genes, third = self.history.genes[rows], _MOST_ROWS // 3
        centre = np.median(genes[self.history.members(rows).order()[:_LEADERS]], axis=0)
        by_distance = rows[np.abs(genes - centre).sum(axis=1).argsort(kind="stable")]
        near, others = np.split(by_distance, [third])
        spread = others[np.linspace(0, len(others) - 1, third, dtype=int)]
        repeats = np.concatenate([rows[:0], *sorted(self.repeated, key=lambda same: same[-1])])
        kept = np.concatenate([near, spread, repeats[-third:], [self.best_observed]])
        return np.intersect1d(rows, kept)

    def _ranked_by_own_trials(self) -> list[Estimate]:
        """For results that are too few or too much alike for a model: Student's intervals."""
        values = self.history.values.clip(-_LARGEST, _LARGEST)
        degrees = sum(len(rows) - 1 for rows in self.repeated)
        noise = math.sqrt(sum(len(rows) * values[rows].var() for rows in self.repeated) / degrees)
        current = self.usable[~self.history.retired[self.usable]]
        firsts = np.setdiff1d(current, later_repeats(self.repeated)).tolist()
        own = {number: values[self.trials_of(number)] for number in firsts}
        means = {number: float(each.mean()) for number, each in own.items()}
        errors = {number: noise / math.sqrt(len(each)) for number, each in own.items()}
        # By the mean plus one standard error, so that a single lucky trial seldom wins.
        leaders = sorted(own, key=lambda number: means[number] + errors[number])[:_LEADERS]
        t = float(stdtrit(degrees, 0.95))
        return [
            Estimate(n, means[n], (means[n] - t * errors[n], means[n] + t * errors[n]), noise)
            for n in leaders
        ]


def _estimate_of(model: NoiseModel, place: int, number: int) -> Estimate:
    # Student's factor would do if the repeats were all that is known. Below it the factor is
    # calibrated on the tune tasks: a process is too sure with few results and too unsure with many.
    count = len(model.means)
    repeats = max(count - len(np.unique(model.smoother.results.settings)), 1)
    factor = min(stdtrit(repeats, 0.95), 1 + 15 / count + 1.5 * model.own_weights[place])
    deviation, noise = model.deviations[place], model.noise
    steps = np.array([0, -factor * deviation, factor * deviation, -noise, noise])
    targets = model.means[place] + _CAUTION * deviation + steps
    median, low, high, lucky, unlucky = model.process.transform.values(targets).tolist()
    skew = (lucky + unlucky) / 2 - median  # by which the mean of a value exceeds its median
    return Estimate(number, median + skew, (low + skew, high + skew), (unlucky - lucky) / 2)
