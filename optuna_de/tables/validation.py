"""Which rows test a model, and which validate it in each fold: at random, by time or by group."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import KFold, StratifiedKFold

from optuna_de._support.wording import counted
from optuna_de.core.arrays import Indices
from optuna_de.tables.structure import Structure
from optuna_de.tables.times import time_text


@dataclass(frozen=True)
class Split:
    """The rows to tune on and to test on.

    Attributes:
        folds: For each, the rows that train and those that validate, as places in `train`.
        note: How the rows were split.
    """

    train: Indices
    test: Indices
    folds: list[tuple[Indices, Indices]]
    note: str = ""


def split_rows(
    structure: Structure, y: Any, classify: bool, share: float, folds: int, seed: int
) -> Split:
    """Holds out about `share` of the rows. Where times or groups are few, so are the folds."""
    strata = pd.factorize(y)[0] if classify else np.zeros(len(y), dtype=int)
    if structure.kind == "shuffle":
        return replace(_at_random(y, strata, classify, share, folds, seed), note=structure.reason)
    if structure.kind == "time":
        split = _by_time(structure.keys, share, folds)
    else:
        split = _by_group(structure.keys, strata, share, folds, seed)
    # R² needs two rows, and a classifier two classes.
    usable = [
        (seen, held)
        for seen, held in split.folds
        if min(len(seen), len(held)) > 1 and (not classify or np.ptp(strata[split.train[seen]]))
    ]
    if len(usable) < 2 or len(split.test) < 2:
        raise ValueError(
            f"Split by {structure.column or 'identical rows'!r}, the folds or the test split have "
            f"a single row{' or class' * classify}: change --folds or --test-size, or pass "
            "--shuffle if the rows are independent."
        )
    fewer = f"There is room for only {len(usable)} folds." * (len(usable) < folds)
    note = " ".join(filter(None, [split.note, fewer, structure.reason]))
    return replace(split, folds=usable, note=note)


def with_both_classes(split: Split, y: Any) -> Split:
    """A fold without the rare class would reward the model that never predicts it."""
    folds = [fold for fold in split.folds if len(pd.unique(y[split.train[fold[1]]])) > 1]
    return replace(split, folds=folds) if len(folds) > 1 else split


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
    folds = _fitting_folds(folds, len(moments), 2, times.name)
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
        f"The rows are split by time: the test has the latest, with {times.name!r} from "
        f"{time_text(moments[cuts[1]])} to {time_text(moments[-1])}."
    )
    if unknown := int((ranks < 0).sum()):
        note += f" Left out {counted(unknown, 'row')} with no {times.name!r}."
    return Split(train, np.flatnonzero(ranks >= cuts[1]), pairs, note)


def _by_group(groups: pd.Series, strata: Indices, share: float, folds: int, seed: int) -> Split:
    """Whole groups, spread so that each side has its share of every class."""
    codes, names = pd.factorize(groups)
    folds = _fitting_folds(folds, len(names), 1, groups.name)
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
        f"The rows are split by group: the test has {len(tested):,} of the {len(names):,} values "
        f"of {groups.name!r}."
    )
    if groups.name is None:
        repeats = counted(len(codes) - len(names), "row")
        note = f"Identical rows stay on one side of each split; the table repeats {repeats}."
    if unknown := int((groups == "").sum()):
        note += f" One group holds the {counted(unknown, 'row')} with no {groups.name!r}."
    return Split(train, np.flatnonzero(fold[codes] < 0), pairs, note)


def _fitting_folds(folds: int, count: int, spare: int, name: str) -> int:
    if count - spare < 2:
        raise ValueError(
            f"{name!r} has {counted(count, 'different value')}, too few for a test split and two "
            "folds: split by another column, or pass --shuffle."
        )
    return min(folds, count - spare)
