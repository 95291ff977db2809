"""A Gaussian process from genes to one target, with its input transform and its fit."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from optuna_de.core.arrays import Floats, Mask
from optuna_de.screening.features import Features, quadratic_trend
from optuna_de.screening.gaussian_process import GaussianProcess, Trend
from optuna_de.screening.hyperparameters import Fit, refitted, unfitted_vector
from optuna_de.screening.targets import GapScale, log_warps
from optuna_de.screening.training_set import informative_columns

BOWL = 0.5
_ROWS_FOR_BOWL = 20  # with fewer, a good first step to a bound is mistaken for the trend


class Regression:
    """Predicts a target from genes, which are NaN where a parameter is inactive.

    Args:
        genes: The known points, and then those under evaluation.
        categorical: The parameters whose genes are labels.
        targets: The known points' targets, with a column for each candidate transform, and the
            log Jacobians of those.
        outliers: Each known point's share of the extra noise.
        fit: The last fit, or `None`.
        refit: Whether to improve on `fit`.
        may_rotate: Whether a refit may undo the parameters' correlations.
        bowl: The weight of a quadratic trend about the centre, once enough points are known.
        belief: Gives what else is expected of the targets.

    Attributes:
        fit: The fit in use.
        process: The posterior.
    """

    def __init__(
        self,
        genes: Floats,
        categorical: Mask,
        targets: tuple[Floats, Floats],
        outliers: Floats,
        fit: Fit | None,
        *,
        refit: bool,
        may_rotate: bool = True,
        bowl: float = 0.0,
        belief: Callable[[Floats], Trend] | None = None,
    ) -> None:
        count = len(outliers)
        self._columns = informative_columns(genes[:count], targets[0][:, 0])
        self._categorical, self._belief = categorical, belief
        self._bowl = bowl if count >= _ROWS_FOR_BOWL else 0.0
        known, labels = genes[:count, self._columns], categorical[self._columns]
        trend = self._trend(genes)

        def condition(vector: Floats, rotated: bool) -> None:
            self._features = Features(known, labels, rotated)
            self._stretch = np.exp(-vector[self._features.owners])
            noise = np.full(len(genes), math.exp(vector[-2]))
            noise[:count] += math.exp(vector[-1]) * outliers
            self.process = GaussianProcess(
                self.points(genes) * self._stretch, trend, noise, *targets
            )

        vector = (
            np.append(fit.scales, fit.outlier_noise)
            if fit
            else unfitted_vector(genes[:count], categorical)
        )
        entries, rotated = np.append(self._columns, [-2, -1]), bool(fit and fit.rotated)
        condition(vector[entries], rotated)
        if refit:
            data = known, labels, self.process.targets, outliers, trend.basis[:count]
            vector[entries], rotated = refitted((vector[entries], rotated), *data, may_rotate)
            condition(vector[entries], rotated)
        self.fit = Fit(vector[:-1], rotated, float(vector[-1]))

    def points(self, genes: Floats) -> Floats:
        """The coordinates of the `genes`, before the length scales."""
        return self._features(genes[:, self._columns])

    def _trend(self, genes: Floats) -> Trend:
        mean, basis = self._belief(genes) if self._belief else (np.zeros(len(genes)), genes[:, :0])
        if self._bowl:
            bowl = self._bowl * quadratic_trend(genes, self._categorical)
            basis = np.concatenate([basis, bowl[:, None]], axis=1)
        return Trend(mean, basis)

    def mean(self, genes: Floats) -> Floats:
        """That of each row's target."""
        return self.process.mean(self.points(genes) * self._stretch, self._trend(genes))

    def predict(self, genes: Floats) -> tuple[Floats, Floats]:
        """The mean and the deviation of each row's target."""
        return self.process.predict(self.points(genes) * self._stretch, self._trend(genes))


class GapRegression(Regression):
    """Predicts the standardised log(gap + offset), where the gap is that to the best value.

    The `scale` gave the known points' `gaps`, and `offset` is the likeliest of the `offsets`. The
    other arguments are those of `Regression`.
    """

    def __init__(
        self, scale: GapScale, gaps: Floats, offsets: tuple[float, ...], **arguments: Any
    ) -> None:
        super().__init__(targets=log_warps(gaps, np.array(offsets)), **arguments)
        self.scale, self.offset = scale, offsets[self.process.warp]
        logs = np.log(gaps + self.offset)
        self._centre, self._spread = float(logs.mean()), float(logs.std())

    def predict_logs(self, genes: Floats) -> tuple[Floats, Floats]:
        """As `predict`, but for log(gap + offset) itself."""
        mean, deviation = self.predict(genes)
        return self._centre + self._spread * mean, self._spread * deviation

    def values(self, targets: Floats) -> Floats:
        """In the objective's units."""
        return self.scale.values(np.exp(self._centre + self._spread * targets) - self.offset)
