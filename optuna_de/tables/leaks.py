"""Finds the columns that alone give the target away, on rows that were held out."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from optuna_de.core.arrays import Floats, Indices
from optuna_de.tables.columns import FEW
from optuna_de.tables.validation import Split

_SAMPLE_ROWS = 4_000
# The share of a constant guess's error that a leak leaves, at most.
_LEFT_OF_CLASSES, _LEFT_OF_RANKS = 0.04, 0.02


def leaking_features(features: pd.DataFrame, y: Any, classify: bool, split: Split) -> list[str]:
    rows = np.random.default_rng(0).permutation(len(y))  # the file's order must tell nothing
    classes = pd.Series(pd.factorize(y)[0][rows] if classify else np.zeros(len(y)))
    # An equal number of each class where it has them, so that a leak of a rare one shows.
    is_used = classes.groupby(classes).cumcount() < _SAMPLE_ROWS / classes.nunique()
    rows = rows[is_used]
    target = classes[is_used].to_numpy() if classify else rankdata(y[rows])
    folds = [(split.train[seen], split.train[held]) for seen, held in split.folds]
    masks = [[np.isin(rows, side) for side in pair] for pair in [(split.train, split.test), *folds]]
    pairs = [(seen, held) for seen, held in masks if seen.any() and held.any()]
    if sum(held.sum() for _, held in pairs) < FEW:
        return []
    gives_away = _gives_classes if classify else _gives_ranks
    return [name for name, x in features.iloc[rows].items() if gives_away(_coded(x), target, pairs)]


def _coded(column: pd.Series) -> Any:
    """As numbers, among which being missing is a value too, far from the others."""
    values = column.to_numpy() if column.dtype == float else pd.factorize(column)[0]
    known = np.nan_to_num(values)
    return np.where(np.isnan(values), known.min() - np.ptp(known) - 1, values)


def _look_up(x: Floats, y: Any, wanted: Floats) -> Any:
    """The mean of `y` at each value of `x`, and a line between neighbouring values."""
    values, codes = np.unique(x, return_inverse=True)
    return np.interp(wanted, values, np.bincount(codes, y) / np.bincount(codes))


def _gives_classes(x: Floats, classes: Indices, pairs: list[Any]) -> bool:
    """By the balanced error, in which each class weighs the same."""
    counts = np.bincount(np.concatenate([classes[held] for _, held in pairs]))
    allowed = _LEFT_OF_CLASSES * (np.count_nonzero(counts) - 1)
    for seen, held in pairs:
        is_wrong = _look_up(x[seen], classes[seen], x[held]).round() != classes[held]
        if (allowed := allowed - np.sum(1 / counts[classes[held][is_wrong]])) <= 0:
            return False
    return True


def _gives_ranks(x: Floats, ranks: Floats, pairs: list[Any]) -> bool:
    """By looking values up, or by having the target's order, which also follows a trend."""
    own, errors = rankdata(x), np.zeros(3)
    allowed = _LEFT_OF_RANKS * sum(held.sum() * ranks[held].var() for _, held in pairs)
    for seen, held in pairs:
        guesses = [_look_up(x[seen], ranks[seen], x[held]), own[held], len(own) + 1 - own[held]]
        errors += ((guesses - ranks[held]) ** 2).sum(axis=1)
        if errors.min() >= allowed:
            return False
    return True
