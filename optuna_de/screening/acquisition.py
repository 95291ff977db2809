"""Acquisition functions: how much an evaluation promises, on a log scale."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from optuna_de.core.arrays import Floats, Rng
from optuna_de.screening.surrogate import Surrogate, ValueModel

_COLUMNS = 96  # over which the gain in hypervolume is summed, for two objectives
_BEYOND = 0.6  # how far they reach past the best values


def log_expected_improvement(mean: Floats, deviation: Floats, best: float) -> Floats:
    """The log of the expected amount by which a normal variable falls below `best`."""
    z = (best - mean) / deviation
    near = np.maximum(z, -30.0)  # beyond this the formula underflows, and only order matters
    gain = near * ndtr(near) + np.exp(-near * near / 2) / math.sqrt(2 * math.pi)
    scores: Floats = np.log(deviation * gain) + (z - near)
    return scores


def log_constrained_ei(
    model: Surrogate, points: Floats, deviation_factor: Floats | float = 1.0
) -> Floats:
    """The log of the expected improvement, weighted by the chances to succeed and be feasible."""
    assert model.values
    assert model.incumbent is not None
    mean, deviation = model.values.predict(points)
    gain = log_expected_improvement(mean, deviation_factor * deviation, model.incumbent)
    return gain + model.log_weight(points)


class HypervolumeImprovement:
    """The log of the expected gain in hypervolume, with an independent model per objective.

    That gain is the integral, over what the `front` leaves undominated up to the `reference`, of
    the chance to dominate each place. Along the last objective it has a closed form. Across the
    others it is summed over a fixed number of columns, whatever the size of the front. It is
    given as a share of the box between the reference and the best values. Nothing is gained below
    an objective's floor, which is minus infinity if it has none.
    """

    def __init__(
        self,
        models: Sequence[ValueModel],
        front: Floats,
        reference: Floats,
        floors: Floats,
        rng: Rng,
    ) -> None:
        self._models, across = models, len(models) - 1
        count = _COLUMNS * min(across, 2)
        # A Latin hypercube, denser towards the best values, and reaching a little past them.
        draws = (rng.random((count, across)).argsort(axis=0) + rng.random((count, across))) / count
        beyond = _BEYOND * np.isinf(floors[:-1])
        roots, ideal = draws * (1 + beyond) - beyond, front.min(axis=0)
        places = ideal[:-1] + (reference - ideal)[:-1] * roots**3
        self._widths = (3 * (1 + beyond) * roots**2).prod(axis=1) / count
        self._widths *= models[-1].transform.unit / (reference - ideal)[-1]
        is_covered = np.ones((count, len(front)), dtype=bool)
        for axis in range(across):
            is_covered &= front[:, axis] <= places[:, axis, None]
        tops = np.where(is_covered, front[:, -1], np.inf).min(axis=1).clip(max=reference[-1])
        self._limits = [
            model.transform.logs(values)
            for model, values in zip(models, [*places.T, np.append(tops, floors[-1])], strict=True)
        ]

    def __call__(self, points: Floats) -> Floats:
        chances = np.ones(1)
        for model, limits in zip(self._models, self._limits, strict=True):
            mean, deviation = model.transform.unstandardised(*model.predict(points))
            mean, deviation = mean[:, None], deviation[:, None]
            z = (limits - mean) / deviation
            if model is not self._models[-1]:
                chances = chances * ndtr(z)
        # The expected shortfall of a log-normal variable.
        expected = np.exp(np.minimum(mean + deviation * deviation / 2, 50.0))
        shortfalls = np.exp(limits) * ndtr(z) - expected * ndtr(z - deviation)
        depths = np.maximum(shortfalls[:, :-1] - shortfalls[:, -1:], 0.0)
        scores: Floats = np.log((chances * depths) @ self._widths + 1e-300)
        return scores
