"""Which rows test a model, and which validate it in each fold: at random, by time or by group."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import KFold, StratifiedKFold

from optuna_de._support.wording import announce, counted
from optuna_de.core.arrays import Indices
from optuna_de.tables.cells import text_of
from optuna_de.tables.structure import Structure


@dataclass(frozen=True)
class Split:
    """The rows to tune on and to test on.

    Attributes:
        folds: For each, the rows that train and those that validate, as places in `train`.
    """

    train: Indices
    test: Indices
    folds: list[tuple[Indices, Indices]]


def split_rows(
    structure: Structure, y: Any, classify: bool, is_rare: bool, share: float, folds: int, seed: int
) -> Split:
    """Holds out about `share` of the rows. Where times or groups are few, so are the folds."""
    strata = pd.factorize(y)[0] if classify else np.zeros(len(y), dtype=int)
    if structure.kind == "shuffle":
        announce("The rows are split at random, as independent ones.")
        return _at_random(strata, classify, share, folds, seed)
    is_time = structure.kind == "time"
    codes, keys = pd.factorize(structure.keys, sort=is_time)
    too_few = ValueError(
        f"Split by {structure.column or 'identical rows'!r}, the test split or the folds get too "
        f"few rows{' or classes' * classify}: change --folds or --test-size, split by another "
        "column, or pass --shuffle if the rows are independent."
    )
    if (last := min(folds, len(keys) - 1 - is_time)) < 2:
        raise too_few
    # Each time or group gets the number of the fold that it validates, or `last` for the test.
    parts = _by_time(codes, share, last) if is_time else _by_group(codes, strata, share, last, seed)
    train = np.flatnonzero((codes >= 0) & (parts[codes] < last))
    test = np.flatnonzero((codes >= 0) & (parts[codes] == last))
    own, pairs = parts[codes[train]], []
    for fold in range(last):
        seen, held = map(np.flatnonzero, [own < fold if is_time else own != fold, own == fold])
        # R² needs two rows, and a classifier two classes.
        if min(len(seen), len(held)) > 1 and (not classify or np.ptp(strata[train[seen]])):
            pairs.append((seen, held))
    if len(pairs) < 2 or len(test) < 2:
        raise too_few
    # A fold without the rare class would reward the model that never predicts it.
    mixed = [(seen, held) for seen, held in pairs if np.ptp(strata[train[held]])]
    pairs = mixed if is_rare and len(mixed) > 1 else pairs
    fewer = f" There is room for only {len(pairs)} folds." * (len(pairs) < folds)
    announce(f"{_described(structure, keys[parts == last])}{fewer} {structure.advice}".strip())
    return Split(train, test, pairs)


def _described(structure: Structure, tested: pd.Index) -> str:
    name, keys = structure.column, structure.keys
    if structure.kind == "copies":
        repeats = counted(len(keys) - keys.nunique(), "row")
        return f"Identical rows stay on one side of each split; the table repeats {repeats}."
    if structure.kind == "time":
        span = re.sub(r"( 00:00:00)?\+00:00", "", " to ".join(map(text_of, tested[[0, -1]])))
        held, fate = f"the latest, with {name!r} from {span}", "Left out"
    else:
        held = f"{len(tested):,} of the {keys.nunique():,} values of {name!r}"
        fate = "One group holds"
    unknown = int((keys.isna() | (keys == "")).sum())
    gaps = f" {fate} {counted(unknown, 'row')} with no {name!r}." if unknown else ""
    return f"The rows are split by {structure.kind}: the test has {held}.{gaps}"


def _at_random(strata: Indices, classify: bool, share: float, folds: int, seed: int) -> Split:
    """`share` of each class, but never so many that too few are left for the folds."""
    keep = folds if classify else 2 * folds
    rng, is_test = np.random.default_rng(seed), np.zeros(len(strata), dtype=bool)
    for code in range(strata.max() + 1):
        rows = rng.permutation(np.flatnonzero(strata == code))
        is_test[rows[: max(0, min(round(share * len(rows)), len(rows) - keep))]] = True
    if is_test.sum() < 2:
        raise ValueError(f"{len(strata)} rows are too few for a test and {folds} folds: add rows.")
    train = np.flatnonzero(~is_test)
    splitter = (StratifiedKFold if classify else KFold)(folds, shuffle=True, random_state=seed)
    return Split(train, np.flatnonzero(is_test), list(splitter.split(train, strata[train])))


def _by_time(ranks: Indices, share: float, folds: int) -> Indices:
    """The latest times test, and each fold validates on one stretch. The first, -1, only trains."""
    ends = np.cumsum(np.bincount(ranks[ranks >= 0]))
    # Rows of one moment stay together, so each cut is the count of moments before it.
    cuts = [len(ends)]
    for stretches in range(folds + 1, 0, -1):
        wanted = ends[cuts[-1] - 1] * (stretches / (stretches + 1) if cuts[1:] else 1 - share)
        cuts.append(int(np.clip(np.abs(ends - wanted).argmin() + 1, stretches, cuts[-1] - 1)))
    return np.searchsorted(cuts[::-1], np.arange(len(ends)), side="right") - 1


def _by_group(codes: Indices, strata: Indices, share: float, folds: int, seed: int) -> Indices:
    """Whole groups, spread so that each side has its share of every class."""
    sizes = np.bincount(codes)
    table = pd.DataFrame({"size": sizes, "order": np.random.default_rng(seed).random(len(sizes))})
    # A group counts as of its rarest class, which is the one that a fold could lack.
    rarity = np.bincount(strata).argsort(kind="stable").argsort()
    table["class"] = pd.Series(rarity[strata]).groupby(codes).min()
    table = table.sort_values("order")
    by_class = table.groupby("class")["size"]
    places = ((by_class.cumsum() - table["size"] / 2) / by_class.transform("sum")).sort_values()
    count = np.abs(np.cumsum(sizes[places.index]) - share * len(codes)).argmin() + 1
    tested = places.index[: min(count, len(sizes) - folds)]
    rest = table.drop(tested).sort_values(["class", "size"], kind="stable").index
    parts = np.full(len(sizes), folds)
    parts[rest] = np.arange(len(rest)) % folds
    return parts
