"""Turns a file into features and a target, as the user's choices and the cells suggest."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from optuna_de._support.wording import announce, counted
from optuna_de.tables import cells, columns
from optuna_de.tables.cells import MISSING, resolve
from optuna_de.tables.columns import Kind, Reading, read_column
from optuna_de.tables.numbers import decimal_mark, shared_unit
from optuna_de.tables.raw import Format
from optuna_de.tables.readers import read_source
from optuna_de.tables.target import MOST_CLASSES, check_missing_class, choose_task
from optuna_de.tables.times import holds_dates

_SPLITS_ROWS = Reading("left out", "the rows are split by it")


@dataclass(frozen=True)
class Choices:
    """What the user has said about the columns. The fields are named after the flags."""

    target: str
    task: str | None = None
    na: Collection[str] = ()
    drop: Collection[str] = ()
    keep: Collection[str] = ()
    categorical: Collection[str] = ()
    numeric: Collection[str] = ()
    time: str | None = None
    group: str | None = None
    shuffle: bool = False

    def kind_of(self, name: str) -> Kind | None:
        if name in self.numeric or (name, self.task) == (self.target, "regression"):
            return "number"
        return "label" if name in self.categorical else None

    def wants(self, name: str) -> bool:
        return name in self.keep or self.kind_of(name) is not None


@dataclass
class Dataset:
    """A table as a model takes it. Rows without a target are gone.

    Attributes:
        cells: The rows as the file has them, of which `sample` holds a few hundred.
        columns: How each of the file's columns was read, and why.
        dated: The file's columns that hold dates.
        choices: With each column named as in the file.
        features: The numbers, then the labels.
        sources: The column that each feature comes from.
    """

    cells: pd.DataFrame
    sample: pd.DataFrame
    columns: dict[str, Reading]
    dated: list[str]
    target: pd.Series
    task: str
    given: Format
    choices: Choices
    decimal: str
    missing: list[str]

    def __post_init__(self) -> None:
        features: dict[str, Any] = {}
        self.sources: dict[str, str] = {}
        for name, reading in self.columns.items():
            if reading.values is not None:
                own = columns.features_of(name, reading.kind, reading.values, reading.style)
                features |= own
                self.sources |= dict.fromkeys(own, name)
        ordered = sorted(features.items(), key=lambda pair: pair[1].dtype == object)
        self.features = pd.DataFrame(dict(ordered), self.target.index, copy=False)

    def set_aside(self, name: str) -> None:
        """The identifier that splits the rows is no feature: held-out rows have other ones."""
        if self.columns[name].kind in ("number", "label") and not self.choices.wants(name):
            self.columns[name] = _SPLITS_ROWS
            del self.features[name]


def _resolved(choices: Choices, names: Collection[str]) -> Choices:
    """The choices with each column named as in the file."""
    named: dict[str, Any] = {}
    for flag in ("target", "time", "group"):
        if (name := getattr(choices, flag)) is not None:
            named[flag] = resolve(names, name, flag)
    for flag in ("drop", "keep", "categorical", "numeric"):
        named[flag] = {resolve(names, name, flag) for name in getattr(choices, flag)}
    own = replace(choices, **named)
    if both := {*filter(own.wants, own.drop), *(named["categorical"] & named["numeric"])}:
        raise ValueError(f"Two flags disagree about column {both.pop()!r}: give one of them.")
    if own.target in (own.time, own.group, *own.drop):
        raise ValueError("--drop, --time or --group names the target: name a feature.")
    return own


def read_dataset(source: str, given: Format, choices: Choices) -> Dataset:
    """Reads the target and then each column, and says what was assumed."""
    raw = read_source(source, [choices.target], given)
    if len(raw.columns) < 2:
        raise ValueError("The file has only one column: name its separator with --delimiter.")
    choices = _resolved(choices, raw.columns)
    if not (Path(source).is_file() or choices.time or choices.group):
        choices = replace(choices, shuffle=True)  # the rows of a built-in data set are independent
    target, missing = choices.target, [*MISSING, *choices.na]
    no_target = ["", *choices.na] if target in choices.keep else missing
    labels = cells.read_labels(raw[target], no_target)
    table = raw[labels.notna()]

    sample = cells.sample(table)
    dated = [name for name in table if name != target and holds_dates(sample[name], missing)]
    no_amounts = {*choices.categorical, *choices.drop, *dated}
    units = {name: shared_unit(sample[name], missing) for name in table if name not in no_amounts}
    if choices.kind_of(target) is None and len(labels.categories) <= MOST_CLASSES:
        units[target] = ""  # "3 stars" is a class
    decimal = given.decimal or decimal_mark(table, missing, units)

    y = _read_target(table[target], choices, decimal, no_target, units.get(target, ""))
    if y.isna().all():
        raise ValueError(f"No row has a {target!r}: the table needs rows below its header.")
    if y.dtype == object and target not in choices.keep:
        check_missing_class(raw[target], choices.na)
    table, y = table[y.notna().to_numpy()], y.dropna(ignore_index=True).rename(target)
    if absent := len(raw) - len(table):
        announce(f"Left out {counted(absent, 'row')} with no {target!r}.")
    rows = np.searchsorted(raw.index, table.index)

    def read_feature(name: str) -> Reading:
        asked = choices.kind_of(name) or ("date" if name in dated else None)
        if not (asked or choices.wants(name)):
            if name in (choices.time, choices.group):
                return _SPLITS_ROWS
            if name in raw.attrs.get("row_names", ()):
                return Reading("left out", "it holds the rows' names")
        reading = read_column(table[name], decimal, missing, units.get(name, ""), asked)
        reason = columns.why_unusable(name, reading, rows, name == table.columns[0])
        return Reading("left out", reason) if reason and not choices.wants(name) else reading

    readings = dict.fromkeys(table, Reading("left out", "--drop asks for it"))
    readings[target] = Reading("target", "--target names it")
    for name in table.columns.drop([target, *choices.drop]):
        readings[name] = read_feature(name)
        columns.announce_guesses(name, readings[name])
    task = choose_task(y, choices.task)
    return Dataset(table, sample, readings, dated, y, task, given, choices, decimal, missing)


def _read_target(
    column: pd.Series, choices: Choices, decimal: str, missing: list[str], unit: str
) -> pd.Series:
    """Numbers, or classes in their commonest letter case."""
    name = choices.target
    reading = read_column(column, decimal, missing, unit, choices.kind_of(name))
    if reading.kind == "label":
        by_count = [text for text, _ in cells.label_counts(reading.values).most_common()]
        usual = {text.casefold(): text for text in reversed(by_count)}
        # With --keep, every spelling is a class.
        reading.style["spellings"] += by_count if name in choices.keep else usual.values()
    columns.announce_guesses(name, reading)
    return pd.Series(columns.features_of(name, reading.kind, reading.values, reading.style)[name])
