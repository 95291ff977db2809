"""Turns a raw table into features and a target, as the user's choices and the cells suggest."""

from __future__ import annotations

import shlex
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from optuna_de._support.wording import counted
from optuna_de.core.arrays import Indices
from optuna_de.tables import cells
from optuna_de.tables.cells import MISSING, name_key
from optuna_de.tables.columns import Kind, Reading, if_usable, read_column, similar_labels
from optuna_de.tables.numbers import decimal_mark, shared_unit
from optuna_de.tables.raw import RawTable, shown
from optuna_de.tables.target import MOST_CLASSES, as_classes
from optuna_de.tables.times import holds_dates, read_times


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


@dataclass
class Dataset:
    """A table as a model takes it. Rows without a target are gone.

    Attributes:
        features: The numbers, then the labels.
        columns: How each of the file's columns was read, and why.
        missing: The user's spellings of a missing value.
        dated: The file's columns that hold dates.
        times: Each row's time, if the rows are to be split by that.
        groups: Likewise its group.
    """

    features: pd.DataFrame
    target: pd.Series
    columns: dict[str, Reading]
    decimal: str
    missing: list[str]
    notes: list[str]
    dated: list[str]
    times: pd.Series | None
    groups: pd.Series | None

    def named(self, kind: Kind) -> list[str]:
        return [name for name, reading in self.columns.items() if reading.kind == kind]

    def check_features(self) -> None:
        if self.features.columns.empty:
            raise ValueError(
                f"No column is left to predict {self.target.name!r} from: add features that "
                "vary, or --keep one."
            )


def spellings_of_missing(given: Collection[str]) -> list[str]:
    return [token.strip().casefold() for token in given]


def _resolve(names: Collection[str], given: str, flag: str) -> str:
    key = name_key(given)
    matches = [given] if given in names else [name for name in names if name_key(name) == key]
    if len(matches) > 1:
        raise ValueError(
            f"--{flag} {given} fits {' and '.join(map(repr, matches))}: spell it exactly."
        )
    if not matches:
        listing = ", ".join(map(shown, list(names)[:100])) + (", ..." if len(names) > 100 else "")
        is_numbered = all(name == str(index + 1) for index, name in enumerate(names))
        hint = " If the first row is data, pass --no-header." * (
            flag == "target" and not is_numbered
        )
        raise ValueError(f"There is no column {given!r}. Give --{flag} one of: {listing}.{hint}")
    return matches[0]


def _resolved(choices: Choices, names: Collection[str]) -> Choices:
    """The choices with each column named as in the file."""
    target = _resolve(names, choices.target, "target")
    drop, keep, categorical, numeric = (
        {_resolve(names, name, flag) for name in getattr(choices, flag)}
        for flag in ("drop", "keep", "categorical", "numeric")
    )
    if target in drop:
        raise ValueError(f"--drop {target} names the target: drop only features.")
    if both := (drop & (keep | categorical | numeric)) | (categorical & numeric):
        raise ValueError(f"Two flags disagree about column {both.pop()!r}: give one of them.")
    time, group = (
        None if name is None else _resolve(names, name, flag)
        for flag, name in (("time", choices.time), ("group", choices.group))
    )
    if target in (time, group):
        raise ValueError(
            f"The rows cannot be split by the target, {target!r}: name another column."
        )
    choices = replace(choices, drop=drop, keep=keep, categorical=categorical, numeric=numeric)
    return replace(choices, target=target, time=time, group=group)


def _asked(name: str, choices: Choices) -> Kind | None:
    if name in choices.categorical:
        return "label"
    return "number" if name in choices.numeric else None


def interpret(raw: RawTable, choices: Choices) -> Dataset:
    choices = _resolved(choices, raw.columns)
    target, own = choices.target, spellings_of_missing(choices.na)
    missing, names = [*MISSING, *own], list(raw.columns)
    sample = raw.sample().columns
    dated = [name for name in names if name != target and holds_dates(name, sample[name], missing)]
    splitting = raw.select(filter(None, [choices.time, choices.group]))
    raw = raw.select(name for name in names if name not in choices.drop)
    raw.notes = list(raw.notes)
    no_target = ["", *own] if target in choices.keep else missing
    labels = cells.read_labels(raw.columns[target], no_target)
    rows = np.flatnonzero(cells.as_mask(labels.is_valid()))
    if not len(rows):
        raise ValueError(
            f"No row has a value for {target!r}: the table needs rows below its header."
        )
    written, raw = raw.columns[target], raw.take(rows)

    amounts = raw.select(name for name in raw.columns if name not in choices.categorical)
    units = {name: shared_unit(cut, missing) for name, cut in amounts.sample().columns.items()}
    is_amount = choices.task == "regression" or target in choices.numeric
    if units.get(target) and not is_amount and len(labels.unique()) <= MOST_CLASSES:
        units[target] = ""  # "3 stars" is a class
    decimal = choices.decimal or decimal_mark(amounts, missing, units)
    del amounts

    def read(name: str, missing: list[str], asked: Kind | None) -> Reading:
        return read_column(raw, name, decimal, missing, units.get(name, ""), asked)

    reading = read(target, no_target, _asked(target, choices))
    if is_amount and reading.code_width is not None and target not in choices.categorical:
        reading = read(target, no_target, "number")
    if reading.is_guess:
        raw.notes.append(f"Column {target!r} is read as {reading.kind}s: {reading.reason}.")
    if reading.kind == "number":
        present = np.flatnonzero(~np.isnan(reading.values))
        y = pd.Series(reading.values[present], name=target)
        raw, rows = raw.take(present), rows[present]
    else:
        y = as_classes(reading.values, target, target in choices.keep, raw.notes)
    if not len(rows):
        raise ValueError(f"No row has a number for {target!r}: choose another --target.")
    if len(rows) < len(written):
        raw.notes.append(_no_target_note(written, rows, target, reading.kind, own))

    readings = {name: Reading("left out", "--drop asks for it") for name in names}
    readings[target] = Reading("target", "--target names it")
    features: dict[Kind, dict[str, object]] = {"number": {}, "label": {}}
    for name in [name for name in raw.columns if name != target]:
        asked = _asked(name, choices)
        if asked is not None or name in choices.keep:
            reading = read(name, missing, asked)
        elif name in splitting.columns:
            reading = Reading("left out", f"--{'time' if choices.time else 'group'} names it")
        elif name in raw.row_names:
            reading = Reading("left out", "it holds the rows' names")
        else:
            reading = if_usable(name, read(name, missing, None), rows, name == names[0])
        readings[name] = replace(reading, values=None)
        del raw.columns[name]  # its text makes room for the next column's numbers
        if reading.kind == "left out":
            raw.notes.append(
                f"Left out column {name!r}: {reading.reason}. "
                f"--keep {shlex.quote(name)} brings it back."
            )
            continue
        if reading.is_guess:
            raw.notes.append(f"Column {name!r} is read as {reading.kind}s: {reading.reason}.")
        values = reading.values
        if reading.kind == "label":
            raw.notes += similar_labels(name, values)
            values = cells.as_features(values, reading.code_width)
        features[reading.kind][name] = values
    frame = pd.DataFrame(features["number"] | features["label"], index=y.index, copy=False)
    splitting, times, groups = splitting.take(rows), None, None
    if choices.time:
        times = read_times(splitting, choices.time, decimal, missing)
    if choices.group:
        labels = cells.read_labels(splitting.columns[choices.group], missing)
        groups = cells.as_features(labels).rename(choices.group)
    return Dataset(frame, y, readings, decimal, own, raw.notes, dated, times, groups)


def _no_target_note(
    written: cells.Column, rows: Indices, target: str, kind: Kind, own: list[str]
) -> str:
    is_gone = np.ones(len(written), dtype=bool)
    is_gone[rows] = False
    note = f"Left out {counted(int(is_gone.sum()), 'row')} with no {target!r}."
    words = cells.read_labels(pc.filter(written, is_gone), ["", *own]).drop_null()
    if kind == "label" and len(words):
        note += f" If {shown(words[0])} is a class, --keep {shlex.quote(target)} keeps it."
    return note
