"""The surrogate: a model each of the values, the constraints' margins and the failures."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from optuna_de.core.arrays import Floats, Mask
from optuna_de.core.population import LARGEST_FITNESS
from optuna_de.screening.expectations import Expectations
from optuna_de.screening.models.classifier import Classifier
from optuna_de.screening.models.constraints import Feasibility
from optuna_de.screening.models.cost import CostModel
from optuna_de.screening.models.fitting import Fit
from optuna_de.screening.models.gp import GaussianProcess
from optuna_de.screening.models.transforms import InputTransform, LogGap
from optuna_de.screening.observations import RECENT_ROWS, Observations, training_rows

Scope: TypeAlias = str
"""What a model is fitted to, such as "wide" or "objective 0". It is stored with trials."""
Fits: TypeAlias = dict[Scope, Fit]
ValueModel: TypeAlias = GaussianProcess[LogGap]

WIDE = "wide"  # the scope of the model of the whole space
LONG_SEARCH = 200  # evaluations, past which they are taken to be cheap, and our own time counts
_OFFSETS = (0.1, 0.3, 1.0, 4.0, 30.0)
MOST_PENDING = 32  # of the points under evaluation, the latest that a model reads
_ROWS_TO_FIT = 16  # with fewer, the priors' length scales pick better trials than fitted ones
_LIKELY_SUCCESS = math.log(0.9)
_SUCCESS_POWER = 3.0  # of the chance to succeed; at 1, most trials near an edge fail
_FEASIBILITY_POWER = 2.0  # of the chance to be feasible, which is better known
_LEAST_CHANCE, _UNSAFE_PENALTY = 0.3, 1000.0
_COST_EXPONENT = 0.7  # at 1, settings that are worth their cost come too late
_USUAL = Expectations()


def refit_period(count: int) -> int:
    """In evaluations: a tenth of the `count` so far, and at most 10, or 40 in a long search."""
    return min(10 if count < LONG_SEARCH else 40, max(1, count // 10))


def value_model(
    past: Observations,
    categorical: Mask,
    fit: Fit | None,
    *,
    refit: bool = False,
    pending: Floats | None = None,
    expected: Expectations = _USUAL,
) -> ValueModel | None:
    """The model of the objective; `None` if the values are too few, or too much alike.

    An infeasible point's value counts too, so there is no kink at a constraint's edge, where the
    optimum often lies.
    """
    rows = training_rows(past, past.has_value)
    values = past.values[rows].clip(-LARGEST_FITNESS, LARGEST_FITNESS)
    if (transform := LogGap.of(values, _OFFSETS)) is None:
        return None
    points = past.points[rows]
    if pending is not None:
        points = np.concatenate([points, pending[-MOST_PENDING:]])
    return GaussianProcess(
        points,
        transform,
        categorical,
        fit,
        refit=refit,
        outliers=transform.outlier_weights(),
        prior=expected.prior_mean(points, values, categorical),
    )


class Surrogate:
    """All that is predicted of a point. A part is `None` where `past` gives it nothing to learn.

    A violation counts as a failure unless the model of its constraint knows the edge better.

    Attributes:
        incumbent: The target of `values` to improve on; `None` until a feasible point has a value.
    """

    def __init__(
        self,
        past: Observations,
        pending: Floats,
        categorical: Mask,
        values: ValueModel | None,
        constraints: list[Feasibility | None],
    ) -> None:
        self.values, self._constraints = values, [model for model in constraints if model]
        self._coordinates = (
            values.coordinates if values else InputTransform(past.points, categorical)
        )
        failed, has_feasible = past.penalties == np.inf, bool((past.penalties == 0).any())
        for model, margins in zip(constraints, past.margins.T, strict=True):
            knows_edge = model and (model.is_signed or not has_feasible)
            failed |= margins == np.inf if knows_edge else margins > 0
        failed, self._classifier = failed[-RECENT_ROWS:], None
        if failed.any() and not failed.all():
            self._classifier = Classifier(self._coordinates(past.points[-RECENT_ROWS:]), failed)
        self.incumbent: float | None = None
        is_feasible = past.penalties[training_rows(past, past.has_value)] == 0
        if values and is_feasible.any():
            # A pending point may count as the best only if it is expected to succeed.
            pending = pending[-MOST_PENDING:]
            is_sure = self._log_success(pending) + self._log_feasibility(pending) >= _LIKELY_SUCCESS
            self.incumbent = float(values.means[np.append(is_feasible, is_sure)].min())

    def log_weight(self, points: Floats) -> Floats:
        """The log of an acquisition's weight by the chances to succeed and to be feasible."""
        success = self._log_success(points)
        # Once the safe region has nothing left to gain, a weight alone would not keep trials in it.
        veto: Floats = _UNSAFE_PENALTY * np.maximum(1 - np.exp(success) / _LEAST_CHANCE, 0)
        return _SUCCESS_POWER * success - veto + _FEASIBILITY_POWER * self._log_feasibility(points)

    def _log_success(self, points: Floats) -> Floats:
        if self._classifier is None or not len(points):
            return np.zeros(len(points))
        return self._classifier.log_probability(self._coordinates(points))

    def _log_feasibility(self, points: Floats) -> Floats:
        models = self._constraints if len(points) else []
        return sum((model.log_probability(points) for model in models), np.zeros(len(points)))


@dataclass(frozen=True)
class Modeller:
    """Builds the models for one evaluation, and refits those whose last fit is stale.

    Attributes:
        number: That of the evaluation.
        count: How many observations there are.
        pending: The points under evaluation.
        fits: The last fit of each scope.
        expected: What is expected of the values before they are seen.
        cost: The model of an evaluation's cost, if gains are to be weighed against it.
    """

    number: int
    count: int
    categorical: Mask
    pending: Floats
    fits: Mapping[Scope, Fit] = field(default_factory=dict)
    expected: Expectations = _USUAL
    cost: CostModel | None = None

    def is_stale(self, scope: Scope) -> bool:
        fit = self.fits.get(scope)
        return fit is None or self.number - fit.number >= refit_period(self.number)

    def _is_due(self, scope: Scope) -> bool:
        return self.is_stale(scope) and self.count >= _ROWS_TO_FIT

    def dated(self, scope: Scope, fit: Fit) -> Fits:
        """A new `fit`, marked with this evaluation's number."""
        return {scope: replace(fit, number=self.number)}

    def values(
        self, scope: Scope, past: Observations, may_refit: bool = True
    ) -> tuple[ValueModel | None, Fits]:
        """The model of the values of `past`, and its fit if that is new."""
        refit, fit = may_refit and self._is_due(scope), self.fits.get(scope, self.fits.get(WIDE))
        model = value_model(
            past, self.categorical, fit, refit=refit, pending=self.pending, expected=self.expected
        )
        return model, self.dated(scope, model.fit) if model and refit else {}

    def with_constraints(
        self, values: ValueModel | None, scope: Scope, past: Observations
    ) -> tuple[Surrogate, Fits]:
        """The surrogate that has this model of the `values`, and any new fits of its margins."""
        constraints, fits = [], {}
        for column, margins in enumerate(past.margins.T):
            rows, own = training_rows(past, np.isfinite(margins)), f"{scope} margins {column}"
            data, refit = (past.points[rows], margins[rows], self.categorical), self._is_due(own)
            constraints.append(model := Feasibility.of(*data, self.fits.get(own), refit=refit))
            if model and refit:
                fits.update(self.dated(own, model.process.fit))
        return Surrogate(past, self.pending, self.categorical, values, constraints), fits

    def surrogate(
        self, scope: Scope, past: Observations, reads_values: bool = True
    ) -> tuple[Surrogate, Fits]:
        """The surrogate of `past`, and the fits that are new."""
        past = past.without_divergence()
        values, value_fits = self.values(scope, past) if reads_values else (None, {})
        surrogate, margin_fits = self.with_constraints(values, scope, past)
        return surrogate, value_fits | margin_fits

    def per_cost(self, log_gains: Floats, points: Floats) -> Floats:
        if self.cost is None:
            return log_gains
        return log_gains - _COST_EXPONENT * self.cost.log_cost(points)
