"""The input transform: from genes to the coordinates that the kernel reads."""

from __future__ import annotations

import math

import numpy as np

from optuna_de.core.arrays import Floats, Indices, Mask

_UNSEEN = -1.0
_FEW = 8  # up to so many points scale by the range, and from twice as many by their spread


class Features:
    """Maps genes (NaN where inactive) to coordinates scaled by the spread of the `known` points.

    So the same lengths fit a population however far it has converged. A categorical gets one
    coordinate per known choice and one for the rest, which puts all choices equally far apart. If
    `rotated`, the points' correlations are undone too, which straightens a valley that lies across
    the axes.

    Attributes:
        owners: The parameter that each coordinate belongs to.
        widths: The spread that each coordinate was divided by.
    """

    def __init__(self, known: Floats, categorical: Mask, rotated: bool) -> None:
        self._numeric = np.flatnonzero(~categorical)
        numbers = known[:, self._numeric]
        active = ~np.isnan(numbers)
        counts = np.maximum(active.sum(axis=0), 1)
        self._centre = np.where(active, numbers, 0.0).sum(axis=0) / counts
        variance = (np.where(active, numbers - self._centre, 0.0) ** 2).sum(axis=0) / counts
        trust = np.clip(counts / _FEW - 1, 0, 1)
        variance = trust * variance + (1 - trust) / 12
        self._centre = trust * self._centre + (1 - trust) / 2
        self._width = np.where(variance > 1e-24, np.sqrt(12.0 * variance), 1.0)
        self._whitening = None
        if rotated:
            z = np.nan_to_num((numbers - self._centre) / self._width) * math.sqrt(12.0)
            correlation = z.T @ z / len(z)
            np.fill_diagonal(correlation, 1.0)
            variances, axes = np.linalg.eigh(correlation)
            self._whitening = (axes / np.sqrt(np.maximum(variances, 0) + 1e-8)) @ axes.T
        columns = np.flatnonzero(categorical)
        choices = [np.append(np.unique(g[~np.isnan(g)]), _UNSEEN) for g in known[:, columns].T]
        self._choice_columns = np.repeat(columns, [len(found) for found in choices])
        self._choices = np.concatenate([np.empty(0), *choices])
        self._unseen = np.flatnonzero(self._choices == _UNSEEN)
        self.widths: Floats = np.append(self._width, np.ones(len(self._choices)))
        self.owners: Indices = np.concatenate([self._numeric, self._choice_columns])

    def __call__(self, genes: Floats) -> Floats:
        numbers: Floats = (genes[:, self._numeric] - self._centre) / self._width
        numbers[np.isnan(numbers)] = 0.0
        if self._whitening is not None:
            numbers = numbers @ self._whitening
        if not len(self._choices):
            return numbers
        chosen = genes[:, self._choice_columns] == self._choices
        is_seen = np.logical_or.reduceat(chosen, np.append(0, self._unseen[:-1] + 1), axis=1)
        chosen[:, self._unseen] = ~(
            is_seen | np.isnan(genes[:, self._choice_columns[self._unseen]])
        )
        return np.concatenate([numbers, chosen * math.sqrt(0.5)], axis=1)


def quadratic_trend(genes: Floats, categorical: Mask) -> Floats:
    """How far out each row's numbers lie: -1 at the centre, 0 on average and 2 in a corner."""
    squares = 12.0 * (genes[:, ~categorical] - 0.5) ** 2 - 1.0
    squares[np.isnan(squares)] = 0.0
    means: Floats = squares.sum(axis=1) / max(1, squares.shape[1])
    return means
