"""Turns a raw table into features and a target, as the user's choices and the cells suggest."""

from __future__ import annotations

import shlex
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from optuna_de._support.wording import counted
from optuna_de.core.arrays import Indices
from optuna_de.tables import cells, columns
from optuna_de.tables.cells import MISSING, name_key
from optuna_de.tables.columns import Kind, Reading, read_column
from optuna_de.tables.numbers import decimal_mark, read_numbers, shared_unit
from optuna_de.tables.raw import RawTable, shown
from optuna_de.tables.target import MOST_CLASSES, as_classes, check_missing_class
from optuna_de.tables.times import holds_dates, read_dates

_SPLITS_ROWS = Reading("left out", "the rows are split by it")


@dataclass(frozen=True)
class Choices:
    """What the user has said about the columns. The fields are named after the flags."""

    target: str
    task: str | None = None
    decimal: str | None = None
    na: Collection[str] = ()
    drop: Collection[str] = ()
    keep: Collection[str] = ()
    categorical: Collection[str] = ()
    numeric: Collection[str] = ()
    time: str | None = None
    group: str | None = None
    shuffle: bool = False


@dataclass
class Dataset:
    """A table as a model takes it. Rows without a target are gone.

    Attributes:
        features: The numbers, then the labels.
        columns: How each of the file's columns was read, and why.
        sources: The column that each feature comes from.
        raw: The rows' cells as the file has them.
        choices: With each column named as in the file.
        dated: The file's columns that hold dates.
    """

    features: pd.DataFrame
    target: pd.Series
    columns: dict[str, Reading]
    sources: dict[str, str]
    raw: RawTable
    choices: Choices
    decimal: str
    dated: list[str]

    @property
    def missing(self) -> list[str]:
        return [*MISSING, *self.choices.na]

    def named(self, kind: Kind) -> list[str]:
        return [name for name, reading in self.columns.items() if reading.kind == kind]

    def times(self, name: str) -> pd.Series:
        """The column's dates or numbers, which may be missing."""
        if name in self.dated:
            return read_dates(self.raw, name, self.missing)[0]
        numbers, is_invalid = read_numbers(self.raw.columns[name], self.decimal, self.missing)
        if is_invalid.any():
            raise ValueError(
                f"A split by {name!r} needs numbers, or dates such as 2024-01-31, but "
                f"{self.raw.first(name, is_invalid)}: rewrite it, or pass --shuffle."
            )
        return pd.Series(numbers, name=name)

    def set_aside(self, name: str) -> None:
        """The number or label that splits the rows is no feature: held-out rows have other ones."""
        if self.columns[name].kind in ("number", "label") and not _is_wanted(name, self.choices):
            self.columns[name] = _SPLITS_ROWS
            del self.features[name]


def _resolve(names: Collection[str], given: str, flag: str) -> str:
    key = name_key(given)
    matches = [given] if given in names else [name for name in names if name_key(name) == key]
    if len(matches) != 1:
        listing = ", ".join(map(shown, list(names)[:100])) + (", ..." if len(names) > 100 else "")
        hint = " If the first row is data, pass --no-header." * (flag == "target")
        raise ValueError(f"There is no column {given!r}. Give --{flag} one of: {listing}.{hint}")
    return matches[0]


def _resolved(choices: Choices, names: Collection[str]) -> Choices:
    """The choices with each column named as in the file."""
    target = _resolve(names, choices.target, "target")
    drop, keep, categorical, numeric = (
        {_resolve(names, name, flag) for name in getattr(choices, flag)}
        for flag in ("drop", "keep", "categorical", "numeric")
    )
    if both := (drop & (keep | categorical | numeric)) | (categorical & numeric):
        raise ValueError(f"Two flags disagree about column {both.pop()!r}: give one of them.")
    time, group = (
        None if name is None else _resolve(names, name, flag)
        for flag, name in (("time", choices.time), ("group", choices.group))
    )
    if target in (time, group, *drop):
        raise ValueError(f"--drop, --time or --group names the target, {target!r}: name a feature.")
    choices = replace(choices, drop=drop, keep=keep, categorical=categorical, numeric=numeric)
    return replace(choices, target=target, time=time, group=group)


def _asked(name: str, choices: Choices) -> Kind | None:
    if name in choices.categorical:
        return "label"
    return "number" if name in choices.numeric else None


def _is_wanted(name: str, choices: Choices) -> bool:
    return name in choices.keep or _asked(name, choices) is not None


def interpret(raw: RawTable, choices: Choices) -> Dataset:
    """Reads the target and then each column. What was assumed is added to the table's notes."""
    choices = _resolved(choices, raw.columns)
    target, missing = choices.target, [*MISSING, *choices.na]
    no_target = ["", *choices.na] if target in choices.keep else missing
    written = raw.columns[target]
    labels = cells.read_labels(written, no_target)
    rows = np.flatnonzero(cells.as_mask(labels.is_valid()))
    if not len(rows):
        raise ValueError(f"No row has a {target!r}: the table needs rows below its header.")
    raw = raw.take(rows)
    sample = raw.sample().columns
    dated = [name for name in sample if name != target and holds_dates(name, sample[name], missing)]
    amounts = [name for name in sample if name not in {*choices.categorical, *choices.drop, *dated}]
    units = {name: shared_unit(sample[name], missing) for name in amounts}
    is_amount = choices.task == "regression" or target in choices.numeric
    if units.get(target) and not is_amount and len(labels.unique()) <= MOST_CLASSES:
        units[target] = ""  # "3 stars" is a class
    decimal = choices.decimal or decimal_mark(raw.select(amounts), missing, units)

    y = _read_target(raw, choices, decimal, no_target, units.get(target, ""))
    if y.dtype == object and target not in choices.keep:
        check_missing_class(written, target, choices.na)
    present = np.flatnonzero(y.notna())
    if not len(present):
        raise ValueError(f"No row has a number for {target!r}: choose another --target.")
    raw, rows, y = raw.take(present), rows[present], y[present].reset_index(drop=True)
    if len(rows) < len(written):
        raw.notes.append(f"Left out {counted(len(written) - len(rows), 'row')} with no {target!r}.")

    data = Dataset(pd.DataFrame(), y, {}, {}, raw, choices, decimal, dated)
    features: dict[str, Any] = {}
    for name in raw.columns:
        reading = _read_feature(data, name, units.get(name, ""), rows)
        data.columns[name] = replace(reading, values=None)
        raw.notes += [] if name in choices.drop else _notes_on(name, reading)
        if reading.values is not None:
            own = columns.features_of(name, reading.kind, reading.values, reading.style)
            features |= own
            data.sources |= dict.fromkeys(own, name)
    ordered = sorted(features, key=lambda name: features[name].dtype == object)
    data.features = pd.DataFrame({name: features[name] for name in ordered}, y.index, copy=False)
    return data


def _read_target(
    raw: RawTable, choices: Choices, decimal: str, missing: list[str], unit: str
) -> pd.Series:
    name = choices.target
    reading = read_column(raw, name, decimal, missing, unit, _asked(name, choices))
    is_code = reading.style.get("code_width") is not None and name not in choices.categorical
    if is_code and choices.task == "regression":
        reading = read_column(raw, name, decimal, missing, unit, "number")
    if name in choices.keep and reading.kind == "label":  # every spelling is a class
        reading.style["spellings"] = list(cells.label_counts(reading.values))
    raw.notes += _notes_on(name, reading)
    if reading.kind == "number":
        return pd.Series(reading.values, name=name)
    return as_classes(reading.values, set(reading.style["spellings"])).rename(name)


def _read_feature(data: Dataset, name: str, unit: str, rows: Indices) -> Reading:
    raw, choices = data.raw, data.choices
    asked, is_wanted = _asked(name, choices), _is_wanted(name, choices)
    is_date = name in data.dated and asked is None
    if name == choices.target:
        return Reading("target", "--target names it")
    if name in choices.drop:
        return Reading("left out", "--drop asks for it")
    if name in (choices.time, choices.group) and not (is_wanted or is_date):
        return _SPLITS_ROWS
    if is_date:
        reading = columns.read_date_column(raw, name, data.missing)
    elif name in raw.row_names and not is_wanted:
        return Reading("left out", "it holds the rows' names")
    else:
        reading = read_column(raw, name, data.decimal, data.missing, unit, asked)
    is_first = name == next(iter(raw.columns))
    return reading if is_wanted else columns.if_usable(name, reading, rows, is_first)


def _notes_on(name: str, reading: Reading) -> list[str]:
    notes = []
    if reading.kind == "left out":
        advice = f"--keep {shlex.quote(name)} brings it back."
        notes.append(f"Left out column {name!r}: {reading.reason}. {advice}")
    elif reading.is_guess:
        notes.append(f"Column {name!r} is read as {reading.kind}s: {reading.reason}.")
    if reading.kind == "label":
        notes += columns.similar_labels(name, reading.values, reading.style["spellings"])
    return notes
