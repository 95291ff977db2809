"""Reads the column that says when each row happened."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from optuna_de.tables import cells
from optuna_de.tables.columns import DATE, MONTH, mostly_match
from optuna_de.tables.numbers import read_numbers
from optuna_de.tables.raw import RawTable, shown

_YEAR = r"(?:1[89]|2[01])\d\d"
_PERIOD = rf"(?i:{_YEAR}(?:[-/]\d\d?|[- ]?q[1-4])|\d\d?[-/.]{_YEAR}|{MONTH}[- ]{_YEAR})"
_DATED = f"{DATE}|{_PERIOD}"
_THREE_NUMBERS = r"^(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)(?!\d)"
_DAY_FIRST, _MONTH_FIRST, _YEAR_FIRST = r"\3-\2-\1", r"\3-\1-\2", r"\1-\2-\3"
_DATE_NAME = re.compile(r"(?i:(^|[\W_])(date|datetime|timestamp)($|[\W_]))|[a-z]Date$")


def holds_dates(name: str, column: cells.Column, missing: Collection[str]) -> bool:
    """Whether its cells, or for numbers such as 20240131 its name, say so."""
    if cells.is_typed_number(column) and not _DATE_NAME.search(name):
        return False
    labels = cells.read_labels(column, missing).drop_null()
    if len(labels.unique()) < 2:
        return False
    return mostly_match(labels, _DATED + r"|[0-9.]{5,}" * bool(_DATE_NAME.search(name)))


def read_times(raw: RawTable, name: str, decimal: str, missing: Collection[str]) -> pd.Series:
    """Dates or numbers, which may be missing."""
    labels = cells.read_labels(raw.columns[name], missing)
    if not len(labels.drop_null()):
        raise ValueError(f"--time {name} names an empty column: choose another.")
    times, is_invalid = read_numbers(raw.columns[name], decimal, missing)
    found = pd.Series(times, name=name)
    if mostly_match(labels.drop_null(), _DATED):
        codes, texts = pd.factorize(labels.to_pandas())
        dates = _dates(pd.Series(texts, dtype=object), name)
        found = dates.reindex(codes).reset_index(drop=True).rename(name)
        is_invalid = found.isna().to_numpy() & (codes >= 0)
    if is_invalid.any():
        row = int(is_invalid.argmax())
        raise ValueError(
            f"--time {name} needs dates such as 2024-01-31, or numbers, but {raw.where(row)} has "
            f"{shown(labels[row])}: correct it, or pass it as --na if it means missing."
        )
    return found


def _dates(texts: pd.Series, name: str) -> pd.Series:
    """The distinct `texts`, which are in the file's order, all read the same way round."""
    texts = texts.str.replace(rf"^(\d\d?)[-/.]({_YEAR})$", r"\2-\1", regex=True)
    parts = texts.str.extract(_THREE_NUMBERS).dropna()
    if parts.empty:
        return _parsed(texts)
    ways = [_DAY_FIRST, _MONTH_FIRST] + [_YEAR_FIRST] * bool((parts[2].str.len() == 2).all())
    readings = [_parsed(texts.str.replace(_THREE_NUMBERS, way, regex=True)) for way in ways]
    most = max(dates.count() for dates in readings)
    for dates in readings:
        known = dates.dropna()
        if len(known) == most and (known.is_monotonic_increasing or known.is_monotonic_decreasing):
            return dates
    fitting = [dates for dates in readings if dates.count() == most]
    example = texts[parts.index[0]]
    is_open = readings[0].count() == readings[1].count() == most and "." not in example[:3]
    if is_open and not fitting[0].rank().equals(fitting[1].rank()):
        raise ValueError(
            f"Dates of {name!r} such as {shown(example)} may start with the day or with the "
            "month: sort the rows by date, or write the dates as 2024-01-31."
        )
    return fitting[0]


def _parsed(texts: pd.Series) -> pd.Series:
    """NaT for what is no date. The year comes first, unless the month is a word."""
    texts = texts.str.replace(r"^([0-6]\d)(?=-\d\d?-)", r"20\1", regex=True)
    texts = texts.str.replace(r"^([7-9]\d)(?=-\d\d?-)", r"19\1", regex=True)
    options: dict[str, Any] = {"errors": "coerce", "utc": True}
    dates = pd.to_datetime(texts, format="ISO8601", **options).dt.as_unit("us")
    # The lenient parser is slow, makes a date of any word such as "May", and would read a 13th
    # month as a day.
    is_left = dates.isna() & texts.str.fullmatch(_DATED)
    is_left &= ~texts.str.match(r"\d{4}[-/.](?:1[3-9]|[2-9]\d)")
    if is_left.any():
        dates[is_left] = pd.to_datetime(texts[is_left], format="mixed", **options).dt.as_unit("us")
    return dates


def time_text(time: Any) -> str:
    if isinstance(time, float | np.floating):
        return cells.text_of(float(time))
    return str(time.tz_localize(None)).removesuffix(" 00:00:00")
