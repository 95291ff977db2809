"""What a Gaussian process reads: coordinates for genes, and targets for values."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from optuna_de.core.arrays import Floats, Indices, Mask

_UNSEEN = -1.0
_FEW = 8  # up to so many points scale by the range, and from twice as many by their spread
_TAIL = 10.0  # median gaps, past which only a gap's order of magnitude counts


class InputTransform:
    """Maps genes (NaN where inactive) to coordinates scaled by the spread of the `known` points.

    So the same lengths fit a population however far it has converged. A categorical gets one
    coordinate per known choice and one for the rest, which puts all choices equally far apart.

    Attributes:
        parameter_of: The parameter that each coordinate belongs to.
        widths: The spread that each coordinate was divided by.
    """

    def __init__(self, known: Floats, categorical: Mask) -> None:
        self._numeric = np.flatnonzero(~categorical)
        numbers = known[:, self._numeric]
        active = ~np.isnan(numbers)
        counts = np.maximum(active.sum(axis=0), 1)
        self._centre = np.where(active, numbers, 0.0).sum(axis=0) / counts
        variance = (np.where(active, numbers - self._centre, 0.0) ** 2).sum(axis=0) / counts
        weight = np.clip(counts / _FEW - 1, 0, 1)
        variance = weight * variance + (1 - weight) / 12
        self._centre = weight * self._centre + (1 - weight) / 2
        self._width = np.where(variance > 1e-24, np.sqrt(12.0 * variance), 1.0)
        columns = np.flatnonzero(categorical)
        choices = [np.append(np.unique(g[~np.isnan(g)]), _UNSEEN) for g in known[:, columns].T]
        self._choice_columns = np.repeat(columns, [len(found) for found in choices])
        self._choices = np.concatenate([np.empty(0), *choices])
        self._unseen = np.flatnonzero(self._choices == _UNSEEN)
        self.widths: Floats = np.append(self._width, np.ones(len(self._choices)))
        self.parameter_of: Indices = np.concatenate([self._numeric, self._choice_columns])

    def __call__(self, genes: Floats) -> Floats:
        numbers: Floats = (genes[:, self._numeric] - self._centre) / self._width
        numbers[np.isnan(numbers)] = 0.0
        if not len(self._choices):
            return numbers
        chosen = genes[:, self._choice_columns] == self._choices
        is_seen = np.logical_or.reduceat(chosen, np.append(0, self._unseen[:-1] + 1), axis=1)
        chosen[:, self._unseen] = ~(
            is_seen | np.isnan(genes[:, self._choice_columns[self._unseen]])
        )
        return np.concatenate([numbers, chosen * math.sqrt(0.5)], axis=1)


@dataclass(frozen=True)
class OutcomeTransform:
    """Some candidate transforms of the values, of which a process takes the likeliest.

    Attributes:
        targets: The transformed values, with a column for each candidate.
        log_jacobians: Of the candidates, which makes their likelihoods comparable.
        chosen: The column in use.
    """

    targets: Floats
    log_jacobians: Floats
    chosen: int = 0

    @staticmethod
    def identity(values: Floats) -> OutcomeTransform:
        return OutcomeTransform(values[:, None], np.zeros(1))


@dataclass(frozen=True, kw_only=True)
class LogGap(OutcomeTransform):
    """The standardised log(gap + offset), where a gap is (value - best) / unit.

    A small offset magnifies differences near the best value, and a large one leaves a bowl a bowl.
    The objective's own unit and offset have no effect.
    """

    best: float
    unit: float
    offsets: tuple[float, ...]
    known_gaps: Floats

    @classmethod
    def of(cls, values: Floats, offsets: tuple[float, ...], least_unit: float = 0.0) -> Self | None:
        """With the median gap as its unit; `None` if nearly all the `values` are equal."""
        best = float(values.min(initial=np.inf))
        positive = np.sort(values[values > best] - best)
        if len(positive) < 2:
            return None
        unit = max(positive[(len(positive) - 1) // 2], positive[-1] * 1e-200, least_unit)
        gaps = _damped((values - best) / unit)
        logs = np.log(gaps[:, None] + offsets)
        deviations = logs.std(axis=0)
        return cls(
            targets=(logs - logs.mean(axis=0)) / deviations,
            log_jacobians=-logs.sum(axis=0) - len(gaps) * np.log(deviations),
            best=best,
            unit=unit,
            offsets=offsets,
            known_gaps=gaps,
        )

    @property
    def offset(self) -> float:
        return self.offsets[self.chosen]

    def logs(self, values: Floats) -> Floats:
        """The log(gap + offset) of any `values`."""
        gaps = _damped((values - self.best) / self.unit)
        return np.log(np.maximum(gaps + self.offset, 1e-30))

    def unstandardised(self, mean: Floats, deviation: Floats) -> tuple[Floats, Floats]:
        """A prediction of targets, as one of log(gap + offset)."""
        logs = np.log(self.known_gaps + self.offset)
        centre, spread = float(logs.mean()), float(logs.std())
        return centre + spread * mean, spread * deviation

    def values(self, targets: Floats) -> Floats:
        """The inverse transform, into the objective's units."""
        gaps = np.exp(self.unstandardised(targets, targets)[0]) - self.offset
        growth = np.exp(np.clip(gaps / _TAIL - 1, 0, 100))
        return self.best + self.unit * np.minimum(gaps, _TAIL) * growth

    def outlier_weights(self) -> Floats:
        """Each value's share of the extra noise: none in the better half, and 1 for the worst.

        Training goes wrong in one direction only, so a bad value says less than a good one.
        """
        above = np.maximum(np.log1p(self.known_gaps) - np.log(2.0), 0.0)
        weights: Floats = (above / (above.max() + 1e-12)) ** 6
        return weights


def _damped(gaps: Floats) -> Floats:
    damped: Floats = np.minimum(gaps, _TAIL) + _TAIL * np.log(np.maximum(gaps / _TAIL, 1.0))
    return damped
