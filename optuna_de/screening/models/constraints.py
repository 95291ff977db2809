"""The model of one constraint's margins."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import log_ndtr

from optuna_de.core.arrays import Floats, Mask
from optuna_de.screening.models.fitting import Fit
from optuna_de.screening.models.gp import GaussianProcess
from optuna_de.screening.models.transforms import OutcomeTransform

_CUT_OFF_DEPTH = 0.3  # of the median violation
_LOG_FROM = np.array([0.3, 3.0, 30.0])  # median margins, past which a target grows as a log
_STARTS, _LONE_STARTS, _ROUNDS = 4, 2, 6  # of the search for a band
_BAND_MISFIT = 0.25  # of a plane's, below which the margins are taken for a band's


@dataclass(frozen=True)
class Feasibility:
    """Predicts whether a constraint holds, from how far it was missed or met.

    Attributes:
        lowest: The lowest feasible target, which is finite for a band.
        is_signed: False if violations are cut off at 0, which hides how far inside a point lies.
    """

    process: GaussianProcess[OutcomeTransform]
    lowest: float
    is_signed: bool

    @classmethod
    def of(
        cls, points: Floats, margins: Floats, categorical: Mask, fit: Fit | None, *, refit: bool
    ) -> Self | None:
        """`None` if it was never violated, or the margins say no more than yes and no."""
        if len(np.unique(margins)) < 3 or margins.max() <= 0:
            return None
        unit = np.median(np.abs(margins[margins != 0]))
        is_signed, lowest = bool(margins.min() != 0), -np.inf
        if band := unfolded_band(np.nan_to_num(points[:, ~categorical], nan=0.5), margins):
            margins, lowest = band
        elif not is_signed:
            margins = np.where(margins == 0, -_CUT_OFF_DEPTH * unit, margins)
        widths = unit * _LOG_FROM
        targets = np.arcsinh(margins[:, None] / widths)
        deviations = targets.std(axis=0)
        log_jacobians = -np.log(np.hypot(widths, margins[:, None]) * deviations).sum(axis=0)
        transform = OutcomeTransform(targets / deviations, log_jacobians)
        process = GaussianProcess(points, transform, categorical, fit, refit=refit)
        lowest = (np.arcsinh(lowest / widths) / deviations)[process.transform.chosen]
        return cls(process, lowest, is_signed)

    def log_probability(self, points: Floats) -> Floats:
        """That each point's target lies between the lowest feasible one and 0."""
        mean, deviation = self.process.predict(points)
        if self.lowest > -np.inf:  # by symmetry, so that the difference keeps its digits
            mean = np.maximum(mean, self.lowest - mean)
        upper, lower = log_ndtr(-mean / deviation), log_ndtr((self.lowest - mean) / deviation)
        logs: Floats = upper + np.log(np.maximum(-np.expm1(lower - upper), 1e-12))
        return logs


def unfolded_band(points: Floats, margins: Floats) -> tuple[Floats, float] | None:
    """If the margins are about |plane| - w, the margins of one edge alone, and -2 w.

    A smooth model would round off the kink, and with it all of a narrow band. The points' sides
    and the plane are fitted in turns, from the spectral starts of phase retrieval.
    """
    count, dim = points.shape
    if count < 2 * dim + 6:
        return None
    terms = np.column_stack([points - points.mean(axis=0), np.ones(count)])
    best, found = _BAND_MISFIT * _least_squares(terms, margins)[1], None
    basis = np.linalg.qr(terms)[0]
    starts = basis @ np.linalg.eigh(basis.T * margins @ basis)[1][:, -_STARTS:]
    # Those miss a side that has only one distant point, which the others predict badly.
    leverages = (basis * basis).sum(axis=1)
    excess = (margins - basis @ (basis.T @ margins)) / np.maximum(1 - leverages, 1e-9)
    lone = 1 - 2 * np.eye(count)[excess.argsort()[-_LONE_STARTS:]]
    for plane in (*starts.T, *lone):
        sides = np.zeros(count)
        for _ in range(_ROUNDS):
            if (sides == (sides := np.where(plane > 0, 1.0, -1.0))).all():
                break
            folded = np.column_stack([terms * sides[:, None], -np.ones(count)])
            weights, misfit = _least_squares(folded, margins)
            plane, width = terms @ weights[:-1], max(weights[-1], -margins.min())
            if misfit < best and width > 0 and abs(sides.sum()) <= count - 4:
                best, found = misfit, (sides * (margins + width) - width, -2 * width)
    return found


def _least_squares(terms: Floats, targets: Floats) -> tuple[Floats, float]:
    """The weights, and the length of the residual."""
    weights = np.linalg.lstsq(terms, targets, rcond=None)[0].astype(float, copy=False)
    return weights, float(np.linalg.norm(terms @ weights - targets))
