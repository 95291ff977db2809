"""Which rows test a model, and which validate it in each fold: at random, by time or by group."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import KFold, StratifiedKFold

from optuna_de._support.wording import counted
from optuna_de.core.arrays import Indices
from optuna_de.tables.dataset import Dataset
from optuna_de.tables.times import time_text


@dataclass(frozen=True)
class Split:
    """The rows to tune on and to test on.

    Attributes:
        folds: For each, the rows that train and those that validate, as places in `train`.
        note: How the rows were split, unless at random.
    """

    train: Indices
    test: Indices
    folds: list[tuple[Indices, Indices]]
    note: str = ""


def split_rows(data: Dataset, y: Any, task: str, share: float, folds: int, seed: int) -> Split:
    """Holds out about `share` of the rows, as the table's times or groups demand."""
    classify = task == "classification"
    strata = pd.factorize(y)[0] if classify else np.zeros(len(y), dtype=int)
    if data.times is not None:
        split, flag = _by_time(data.times, share, folds), "--time"
    elif data.groups is not None:
        split, flag = _by_group(data.groups, strata, share, folds, seed), "--group"
    else:
        return _at_random(y, strata, classify, share, folds, seed)
    # R² needs two rows.
    if min(len(split.test), *(len(rows) for fold in split.folds for rows in fold)) < 2:
        raise ValueError(
            f"With {flag}, the test split or one of {folds} folds has a single row: lower "
            "--folds, or change --test-size."
        )
    if classify and any(np.ptp(strata[split.train[rows]]) == 0 for rows, _ in split.folds):
        raise ValueError(
            f"With {flag}, a fold would train on a single class of {data.target.name!r}: lower "
            "--folds, or split by another column."
        )
    return split


def _at_random(
    y: Any, strata: Indices, classify: bool, share: float, folds: int, seed: int
) -> Split:
    """`share` of each class, but never so many that too few are left for the folds."""
    keep = folds if classify else 2 * folds
    rng, is_test = np.random.default_rng(seed), np.zeros(len(y), dtype=bool)
    for code in range(strata.max() + 1):
        rows = rng.permutation(np.flatnonzero(strata == code))
        is_test[rows[: max(0, min(round(share * len(rows)), len(rows) - keep))]] = True
    if is_test.sum() < 2:
        raise ValueError(f"{len(y)} rows are too few for a test split and {folds} folds: add rows.")
    train = np.flatnonzero(~is_test)
    splitter = (StratifiedKFold if classify else KFold)(folds, shuffle=True, random_state=seed)
    return Split(train, np.flatnonzero(is_test), list(splitter.split(train, y[train])))


def _by_time(times: pd.Series, share: float, folds: int) -> Split:
    """The latest rows test. Each fold validates on one stretch, and trains on all before it."""
    ranks, moments = pd.factorize(times, sort=True)
    _check_count(len(moments), folds, 2, f"--time {times.name} has", "different value")
    ends = np.cumsum(np.bincount(ranks[ranks >= 0]))
    # Rows of one moment stay together, so each cut is the count of moments before it.
    cuts = [len(moments)]
    for stretches in range(folds + 1, 0, -1):
        wanted = ends[cuts[-1] - 1] * (stretches / (stretches + 1) if cuts[1:] else 1 - share)
        cuts.append(int(np.clip(np.abs(ends - wanted).argmin() + 1, stretches, cuts[-1] - 1)))
    train = np.flatnonzero((ranks >= 0) & (ranks < cuts[1]))
    stretch = np.searchsorted(cuts[::-1], ranks[train], side="right")
    pairs = [
        (np.flatnonzero(stretch < k), np.flatnonzero(stretch == k)) for k in range(1, folds + 1)
    ]
    note = (
        f"Testing on the latest rows, with {times.name!r} from {time_text(moments[cuts[1]])} to "
        f"{time_text(moments[-1])}. Each fold validates on later rows than it trains on."
    )
    if unknown := int((ranks < 0).sum()):
        note += f" Left out {counted(unknown, 'row')} with no {times.name!r}."
    return Split(train, np.flatnonzero(ranks >= cuts[1]), pairs, note)


def _by_group(groups: pd.Series, strata: Indices, share: float, folds: int, seed: int) -> Split:
    """Whole groups, spread so that each side has its share of every class."""
    codes, names = pd.factorize(groups)
    _check_count(len(names), folds, 1, f"--group {groups.name} has", "group")
    rng, sizes = np.random.default_rng(seed), np.bincount(codes)
    # A group counts as of its rarest class, which is the one that a fold could lack.
    table = pd.DataFrame({"size": sizes, "order": rng.random(len(names))})
    rarity = np.bincount(strata).argsort(kind="stable").argsort()
    table["class"] = pd.Series(rarity[strata]).groupby(codes).min()
    table = table.sort_values("order")
    by_class = table.groupby("class")["size"]
    places = ((by_class.cumsum() - table["size"] / 2) / by_class.transform("sum")).sort_values()
    count = np.abs(np.cumsum(sizes[places.index]) - share * len(codes)).argmin() + 1
    tested = places.index[: min(count, len(names) - folds)]
    rest = table.drop(tested).sort_values(["class", "size"], kind="stable").index
    fold = np.full(len(names), -1)
    fold[rest] = np.arange(len(rest)) % folds
    train = np.flatnonzero(fold[codes] >= 0)
    own = fold[codes[train]]
    pairs = [(np.flatnonzero(own != k), np.flatnonzero(own == k)) for k in range(folds)]
    note = (
        f"Testing on {len(tested):,} of the {len(names):,} groups of {groups.name!r}. No group is "
        "on both sides of a fold."
    )
    if unknown := int((groups == "").sum()):
        note += f" One group holds the {counted(unknown, 'row')} with no {groups.name!r}."
    return Split(train, np.flatnonzero(fold[codes] < 0), pairs, note)


def _check_count(count: int, folds: int, spare: int, subject: str, noun: str) -> None:
    if count < folds + spare:
        fix = f"pass --folds {count - spare}" if count - spare >= 2 else "choose another column"
        raise ValueError(
            f"{subject} {counted(count, noun)}, too few for a test split and {folds} folds: {fix}."
        )
