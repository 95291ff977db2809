"""The surrogate model: a Gaussian process on transformed inputs and outputs."""

from __future__ import annotations

import math

import numpy as np

from optuna_de.core.arrays import Floats, Mask
from optuna_de.core.population import Population
from optuna_de.screening.failures import FailureRisk
from optuna_de.screening.features import Features
from optuna_de.screening.gaussian_process import GaussianProcess
from optuna_de.screening.hyperparameters import Fit, prior_scales, refitted
from optuna_de.screening.targets import warped_targets
from optuna_de.screening.training_set import RISK_ROWS, informative_rows, telling_columns

_FEWEST_ROWS = 4
_MAX_PENDING = 32
_HOPEFUL_AGE = 100  # every third of a search's first evaluations looks far afield


class Surrogate:
    """Predicts the targets of genes. Genes are NaN where a parameter is inactive.

    Args:
        past: Evaluations in order of time; the best and the latest are read.
        pending: Points under evaluation.
        categorical: The parameters whose genes are labels.
        fit: The last fit, or `None`.
        refit: Whether to improve on it.
        age: How many evaluations this search has begun.

    Raises:
        ValueError: If no model can be fitted.
    """

    def __init__(
        self,
        past: Population,
        pending: Floats,
        categorical: Mask,
        fit: Fit | None,
        *,
        refit: bool,
        age: int,
    ) -> None:
        failed = past.penalties == np.inf
        known = past.take(np.flatnonzero(~failed))
        known = known.take(informative_rows(known))
        if len(known) < _FEWEST_ROWS:
            raise ValueError("There are too few values.")
        targets = warped_targets(known)
        self._columns = telling_columns(known.genes, targets)
        genes, labels = known.genes[:, self._columns], categorical[self._columns]

        prior = prior_scales(len(labels))
        scales = (
            fit.scales.copy() if fit else np.append(np.full(len(categorical), prior[0]), prior[-1])
        )
        entries = np.append(self._columns, -1)
        used = Fit(scales[entries], bool(fit and fit.rotated))
        if refit:
            used = refitted(used, genes, labels, targets)
        scales[entries] = used.scales
        self.fit = Fit(scales, used.rotated)

        self._features = Features(genes, labels, used.rotated)
        self._stretch = np.exp(-used.scales[self._features.owners])
        self._process = GaussianProcess(
            self._features(genes) * self._stretch,
            targets,
            math.exp(used.scales[-1]),
            self._points(pending[-_MAX_PENDING:]) * self._stretch,
            hopeful=age < _HOPEFUL_AGE and age % 3 == 0,
        )
        failed = failed[-RISK_ROWS:]
        has_both = failed.any() and not failed.all()
        self._risk = (
            FailureRisk(self._points(past.genes[-RISK_ROWS:]), failed) if has_both else None
        )

    def _points(self, genes: Floats) -> Floats:
        return self._features(genes[:, self._columns])

    @property
    def best(self) -> float:
        """The target to improve on."""
        return self._process.best

    def predict(self, genes: Floats) -> tuple[Floats, Floats, Floats | float]:
        """The mean and the deviation of each row's target, and its risk of failing."""
        points = self._points(genes)
        risk = self._risk(points) if self._risk else 0.0
        return *self._process.predict(points * self._stretch), risk
