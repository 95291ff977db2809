"""The surrogate: a model each of the values, the constraints' margins and the failures."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from optuna_de.core.arrays import Floats, Indices, Mask
from optuna_de.core.population import LARGEST_FITNESS
from optuna_de.screening.belief import Belief, WeightedBelief
from optuna_de.screening.classifier import Classifier
from optuna_de.screening.features import Features
from optuna_de.screening.hyperparameters import Fit
from optuna_de.screening.margins import MarginModel
from optuna_de.screening.observations import Observations
from optuna_de.screening.regression import BOWL, GapRegression
from optuna_de.screening.targets import GapScale, failed_values, outlier_weights
from optuna_de.screening.training_set import RECENT_ROWS, informative_rows

_MAX_PENDING = 32


@dataclass(frozen=True)
class ModelParts:
    """What the surrogate is made of.

    Attributes:
        bowl: The weight of a quadratic trend about the centre. Many parameters that each matter
            a little share it, where the kernel alone would take each for a slope towards a bound.
    """

    failures: Callable[[Floats], Mask] = failed_values
    outliers: Callable[[Floats], Floats] = outlier_weights
    offsets: tuple[float, ...] = (0.25, 1.0, 4.0, 30.0)
    classifier: Callable[[Floats, Mask], Classifier] | None = Classifier
    reads_margins: bool = True
    may_rotate: bool = True
    bowl: float = BOWL


def without_divergence(past: Observations, parts: ModelParts) -> Observations:
    """With the values that mean only that training went wrong turned into failures."""
    rows = np.flatnonzero(past.has_value)
    if not len(rows):
        return past
    diverged = parts.failures(past.values[rows].clip(-LARGEST_FITNESS, LARGEST_FITNESS))
    is_all = (diverged | (past.penalties[rows] > 0)).all()
    return past if is_all else past.discarding(rows[diverged])


class ValueModel(GapRegression):
    """The model of the objective's values.

    An infeasible point's value counts too, so there is no kink at a constraint's edge, where the
    optimum often lies.

    Attributes:
        rows: Those of `past` that it reads.

    Raises:
        ValueError: If the values are too few, or too much alike.
    """

    def __init__(
        self,
        past: Observations,
        pending: Floats,
        categorical: Mask,
        fit: Fit | None,
        parts: ModelParts,
        *,
        refit: bool,
        belief: Belief | None = None,
    ) -> None:
        rows = np.flatnonzero(past.has_value)
        self.rows: Indices = rows[informative_rows(past.take(rows))]
        values = past.values[self.rows].clip(-LARGEST_FITNESS, LARGEST_FITNESS)
        scale = GapScale.of(values)
        gaps = scale.gaps(values)
        genes = np.concatenate([past.genes[self.rows], pending[-_MAX_PENDING:]])
        super().__init__(
            scale,
            gaps,
            parts.offsets,
            genes=genes,
            categorical=categorical,
            outliers=parts.outliers(gaps),
            fit=fit,
            refit=refit,
            may_rotate=parts.may_rotate,
            bowl=parts.bowl,
            belief=WeightedBelief(belief, genes, values) if belief else None,
        )


class Surrogate:
    """All that is predicted of a point. A part is `None` where `past` gives it nothing to learn.

    Attributes:
        best: The target of `values` to improve on; `None` until a feasible point has a value.
    """

    def __init__(
        self,
        past: Observations,
        pending: Floats,
        categorical: Mask,
        values: ValueModel | None,
        margins: MarginModel | None,
        parts: ModelParts,
    ) -> None:
        self.values, self.margins = values, margins
        self._points = values.points if values else Features(past.genes, categorical, False)
        failed = past.penalties > 0
        if margins and (margins.is_signed or failed.all()):  # it knows the edge better
            failed &= (past.penalties == np.inf) | (past.margins == np.inf)
        failed, self._classifier = failed[-RECENT_ROWS:], None
        if parts.classifier and failed.any() and not failed.all():
            self._classifier = parts.classifier(self._points(past.genes[-RECENT_ROWS:]), failed)
        self.best: float | None = None
        if values and (is_feasible := past.penalties[values.rows] == 0).any():
            # A pending point may count as the best only if it is expected to succeed.
            pending = pending[-_MAX_PENDING:]
            is_sure = self.log_success(pending) + self.log_feasibility(pending) >= math.log(0.9)
            self.best = float(values.process.means[np.append(is_feasible, is_sure)].min())

    def log_success(self, genes: Floats) -> Floats:
        """The log of each row's chance not to fail, up to a constant."""
        if self._classifier is None or not len(genes):
            return np.zeros(len(genes))
        return self._classifier.log_probability(self._points(genes))

    def log_feasibility(self, genes: Floats) -> Floats:
        """The log of each row's chance to meet the constraints."""
        if self.margins is None or not len(genes):
            return np.zeros(len(genes))
        return self.margins.log_probability(genes)
