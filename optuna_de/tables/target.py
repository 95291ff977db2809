"""The column to predict: its values, and the task that they suggest."""

from __future__ import annotations

import shlex
from collections.abc import Collection
from typing import Any

import pandas as pd

from optuna_de._support.wording import announce, counted
from optuna_de.tables import cells
from optuna_de.tables.cells import shown

MOST_CLASSES = 20  # whole numbers with more values than this are an amount
_WORDS = ("na", "n/a", "null")  # the spellings of a missing value that can be classes too


def check_missing_class(column: pd.Series, own: Collection[str]) -> None:
    """A common NA may be a class, such as North America, or many rows without a target."""
    counts = cells.label_counts(cells.read_labels(column, ["", *own]))
    name, common = column.name, max(2, min(counts.total() / 20, max(counts.values()) / 4))
    for label, count in counts.items():
        if label.casefold() in _WORDS and count > common:
            raise ValueError(
                f"{name!r} is {shown(label)} in {counted(count, 'row')}: pass --keep "
                f"{shlex.quote(name)} if that is a class, or --na {label} if it means missing."
            )


def choose_task(target: pd.Series, asked: str | None) -> str:
    distinct = target.nunique()
    is_few = distinct <= min(MOST_CLASSES, len(target) / 3)
    is_class = target.dtype != float or distinct <= 2 or (is_few and _is_whole(target))
    task = asked or ("classification" if is_class else "regression")
    values = counted(distinct, "different number" if target.dtype == float else "label")
    why = "as asked" if asked else f"as {target.name!r} has {values}; --task changes that"
    announce(f"Task: {task}, {why}.")
    return task


def _is_whole(target: pd.Series) -> bool:
    return bool((target % 1 == 0).all() and target.abs().max() < 2**63)


def checked_target(target: pd.Series, task: str, folds: int) -> Any:
    """The target as a model takes it."""
    is_numeric = target.dtype == float
    if target.nunique() < 2:
        raise ValueError(f"{target.name!r} is the same in every row: choose another --target.")
    if task == "regression":
        return target.to_numpy()
    classes = target.astype(int if _is_whole(target) else str) if is_numeric else target
    counts = classes.value_counts()
    if (fewest := int(counts.iloc[-1])) < folds:
        fixes = ["remove or merge that class"]
        fixes += [f"pass --folds {fewest}"] * (fewest > 1)
        fixes += ["pass --task regression"] * is_numeric
        raise ValueError(
            f"Class {shown(counts.index[-1])} of {target.name!r} has {counted(fewest, 'row')}, "
            f"too few for {folds} folds: {', or '.join(fixes)}."
        )
    return classes.to_numpy()
