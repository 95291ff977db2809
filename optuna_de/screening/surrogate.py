"""The surrogate model: a Gaussian process for the values, and a classifier for the failures."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from optuna_de.core.arrays import Floats, Indices, Mask
from optuna_de.core.population import Population
from optuna_de.screening.feasibility import Feasibility
from optuna_de.screening.features import Features, remoteness
from optuna_de.screening.gaussian_process import GaussianProcess
from optuna_de.screening.hyperparameters import Fit, prior_vector, refitted
from optuna_de.screening.targets import GapScale, failed_values, log_warps, outlier_weights
from optuna_de.screening.training_set import RECENT_ROWS, informative_rows, telling_columns

FEWEST_ROWS = 4
_FEWEST_FEASIBLE = 4  # with fewer, the classifier cannot find a small feasible region again
_ROWS_FOR_BOWL = 20  # with fewer, a good first step to a bound is mistaken for the trend
_MAX_PENDING = 32


@dataclass(frozen=True)
class ModelParts:
    """What the model is made of.

    Attributes:
        bowl: The weight of a trend from the centre outwards. Many parameters that each matter a
            little share it, where the kernel alone would take each for a slope towards a bound.
    """

    failures: Callable[[Floats], Mask] = failed_values
    outliers: Callable[[Floats], Floats] = outlier_weights
    offsets: tuple[float, ...] = (0.25, 1.0, 4.0, 30.0)
    classifier: Callable[[Floats, Mask], Feasibility] | None = Feasibility
    may_rotate: bool = True
    bowl: float = 0.5


class Surrogate:
    """Predicts the targets of genes, which are NaN where a parameter is inactive.

    Args:
        past: Evaluations in order of time; the best and the latest are read.
        pending: Points under evaluation.
        categorical: The parameters whose genes are labels.
        fit: The last fit, or `None`.
        parts: The transforms and the classifier.
        refit: Whether to improve on `fit`.
        stake: The power of the chance to succeed; below 1, failures are risked more readily.

    Attributes:
        fit: The fit in use.
        scale: Turns values into gaps.
        offset: The targets are log(gap + offset), standardised.
        best: The target to improve on.

    Raises:
        ValueError: If no model can be fitted.
    """

    def __init__(
        self,
        past: Population,
        pending: Floats,
        categorical: Mask,
        fit: Fit | None,
        parts: ModelParts,
        *,
        refit: bool,
        stake: float = 1.0,
    ) -> None:
        values, rows, failed = _outcomes(past, parts.failures)
        self.scale = GapScale.of(values[rows])
        gaps, pending = self.scale.gaps(values[rows]), pending[-_MAX_PENDING:]
        warps, outliers = log_warps(gaps, np.array(parts.offsets)), parts.outliers(gaps)
        self._columns = telling_columns(past.genes[rows], warps[0][:, 0])
        genes, labels = past.genes[rows][:, self._columns], categorical[self._columns]

        every, self._categorical = np.concatenate([past.genes[rows], pending]), categorical
        self._bowl = parts.bowl if len(rows) >= _ROWS_FOR_BOWL else 0.0
        trend = self._trend(every)

        def condition(vector: Floats, rotated: bool) -> None:
            self._features = Features(genes, labels, rotated)
            self._stretch = np.exp(-vector[self._features.owners])
            points = self._features(every[:, self._columns])
            noise = np.full(len(points), math.exp(vector[-2]))
            noise[: len(rows)] += math.exp(vector[-1]) * outliers
            self._process = GaussianProcess(points * self._stretch, trend, noise, *warps)

        vector = np.append(fit.scales, fit.outlier_noise) if fit else prior_vector(past.genes[rows])
        entries, rotated = np.append(self._columns, [-2, -1]), bool(fit and fit.rotated)
        condition(vector[entries], rotated)
        if refit:
            data = genes, labels, self._process.targets, outliers, trend[: len(rows)]
            vector[entries], rotated = refitted((vector[entries], rotated), *data, parts.may_rotate)
            condition(vector[entries], rotated)
        self.fit = Fit(vector[:-1], rotated, float(vector[-1]))
        self.offset = parts.offsets[self._process.warp]
        logs = np.log(gaps + self.offset)
        self._centre, self._spread = float(logs.mean()), float(logs.std())

        failed, lost = failed[-RECENT_ROWS:], failed[rows]
        self._feasibility, self._stake = None, stake
        if parts.classifier and failed.any() and not failed.all():
            self._feasibility = parts.classifier(self._points(past.genes[-RECENT_ROWS:]), failed)
        # A pending point may count as the best only if it is expected to succeed.
        is_unsure = self._log_feasibility(self._points(pending)) < math.log(0.9)
        self.best = float(self._process.means[~np.append(lost, is_unsure)].min())

    def _points(self, genes: Floats) -> Floats:
        return self._features(genes[:, self._columns])

    def _trend(self, genes: Floats) -> Floats:
        return self._bowl * remoteness(genes, self._categorical)

    def _log_feasibility(self, points: Floats) -> Floats:
        if self._feasibility is None:
            return np.zeros(len(points))
        return self._feasibility.log_probability(points)

    def predict(self, genes: Floats) -> tuple[Floats, Floats, Floats]:
        """The mean and the deviation of each row's target, and the log of its chance to succeed."""
        points = self._points(genes)
        mean, deviation = self._process.predict(points * self._stretch, self._trend(genes))
        return mean, deviation, self._stake * self._log_feasibility(points)

    def predict_logs(self, genes: Floats) -> tuple[Floats, Floats, Floats]:
        """As `predict`, but for log(gap + offset) itself."""
        mean, deviation, log_feasibility = self.predict(genes)
        return self._centre + self._spread * mean, self._spread * deviation, log_feasibility


def has_enough_feasible(violations: Floats) -> bool:
    """Whether the values are modelled, and not these finite `violations`."""
    # Where the infeasible points all miss by the same amount, their violations lead nowhere.
    fewest = _FEWEST_FEASIBLE if len(np.unique(violations)) > 2 else 1
    return bool(np.count_nonzero(violations == 0) >= fewest)


def _outcomes(past: Population, failures: Callable[[Floats], Mask]) -> tuple[Floats, Indices, Mask]:
    """The values to model, the rows to read them from, and the rows that count as failures.

    An infeasible point fails but keeps its value, so the model has no kink at a constraint's edge,
    where the optimum often lies. Until a few points are feasible, the violations are the values.
    """
    sound = np.flatnonzero(past.penalties < np.inf)
    if len(sound) < FEWEST_ROWS:
        raise ValueError("There are too few values.")
    has_feasible = has_enough_feasible(past.penalties[sound])
    values = np.full(len(past), np.inf)
    scores = Population(past.genes[:0], past.values[sound], np.zeros(len(sound)))
    values[sound] = (
        scores if has_feasible else replace(scores, values=past.penalties[sound])
    ).fitness()
    failed = past.penalties > 0 if has_feasible else past.penalties == np.inf
    diverged = failures(values[sound])
    if not (diverged | failed[sound]).all():
        failed[sound[diverged]] = True
        sound = sound[~diverged]
    return values, sound[informative_rows(past.take(sound))], failed
