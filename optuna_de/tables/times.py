"""Reads a column's cells as dates, and turns dates into features."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from optuna_de.tables import cells
from optuna_de.tables.cells import MOSTLY, Texts, matches, name_words, rewritten, shown

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_YEAR, _DAY = r"(?:1[89]|2[01])\d\d", r"\d\d?(?:st|nd|rd|th)?"
_DATE = (
    r"(?i:(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4}"
    rf"|{_YEAR}(?:0[1-9]|1[0-2])[0-3]\d(?:[0-2]\d[0-5]\d(?:[0-5]\d)?)?"
    rf"|{_DAY}[- ]?{_MONTH}[- ]?\d{{2,4}}|{_MONTH} {_DAY},? \d{{4}})(?:,?[ T].*)?"
    rf"|{_YEAR}(?:[-/]\d\d?|[- ]?q[1-4])|(?:\d\d?[-/.]|q[1-4][-/ ]){_YEAR}|{_MONTH}[- ]{_YEAR})"
)
# What is surely a date, though perhaps in a form or a language that we do not read.
_DATE_LIKE = (
    rf"(?i:{_YEAR}[-/]\d\d?[-/]\d\d?\b.*|\d\d?\.?[ /]\pL{{3,}}\.?[ /]{_YEAR}\b.*|{_YEAR}-?w\d\d"
    rf"|{_MONTH}[- ']\d\d|.{{0,20}}\d\d:\d\d.{{0,12}} {_YEAR})"
)
_UNIX_TIME = r"1\d{9}(?:\.\d+|(?:\d{3})*)"  # in seconds to nanoseconds, from 2001 to 2033
_SERIAL = r"[2-5]\d{4}(?:\.\d+)?"  # a spreadsheet's count of days, from 1954 to 2064
_THREE_NUMBERS = r"^(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)\b"
_ORDERS = {"day first": r"\3-\2-\1", "month first": r"\3-\1-\2", "year first": r"\1-\2-\3"}
_TO_ISO = (
    (r"^([0-6]\d-\d\d?-)", r"20\1"),
    (r"^([7-9]\d-\d\d?-)", r"19\1"),
    (rf"^(\d\d?|[Qq][1-4])[-/. ]({_YEAR})$", r"\2-\1"),
    *((rf"^(\d+)[- ]?[Qq]{quarter + 1}$", rf"\1-{3 * quarter + 1:02}") for quarter in range(4)),
)
DATE_NAME = re.compile(r"(?<!\bto )\b(date|datetime|timestamp|datum|fecha)\b")
_UNIX_NAME = re.compile(rf"{DATE_NAME.pattern}|\b(time|ts|epoch|created|at|utc)$")
# A birth date gives an age, and says nothing of when a row was recorded.
BIRTH_NAME = re.compile(r"birth|\b(dob|born|b ?day)\b|geburt|geboorte|naissance|nacimiento|nascita")
_CALENDAR = ("hour", "weekday", "month")


def holds_dates(sample: pd.Series, missing: Collection[str]) -> bool:
    """Numbers that could be amounts count only under a name that suits a date."""
    words, pattern = name_words(sample.name), _DATE
    pattern += f"|{_UNIX_TIME}" * bool(_UNIX_NAME.search(words))
    pattern += f"|{_SERIAL}" * bool(DATE_NAME.search(words) or words == "day")
    distinct = [text.strip() for text in cells.texts_of(sample).unique()[:20].to_pylist() if text]
    if sum(bool(re.fullmatch(pattern, text)) for text in distinct) < len(distinct) / 2:
        return False  # far quicker, where there are thousands of columns
    labels = cells.read_labels(sample, missing).dropna()
    return cells.mostly_match(labels, pattern) and any(
        dates.take(labels.codes).count() >= MOSTLY * len(labels)
        for dates in _readings(cells.distinct_texts(labels)).values()
    )


def looks_like_dates(words: str, labels: pd.Categorical) -> bool:
    named = r"|\d{5,}(?:\.\d+)?|.*\d.*[^\d.,].*\d.*" * bool(DATE_NAME.search(words))
    return cells.mostly_match(labels, _DATE_LIKE + named)


def read_dates(
    column: pd.Series, missing: Collection[str], trained: str | None = None
) -> tuple[pd.Series, str]:
    """Dates in UTC, which may be missing, and which of day, month and year they start with."""
    name, labels = column.name, cells.read_labels(column, missing)
    readings = _readings(texts := cells.distinct_texts(labels))
    most = max(dates.count() for dates in readings.values())
    fitting = {order: dates for order, dates in readings.items() if dates.count() == most}
    if most < len(texts):
        is_stray = labels.codes == next(iter(fitting.values())).isna().argmax()
        raise ValueError(
            f"Column {name!r} holds dates, but {cells.first(column, is_stray)}: write it as "
            "2024-01-31, or pass it as --na if it means missing."
        )
    if not (order := _choose_order(fitting, trained)):
        raise ValueError(
            f"Dates of {name!r} such as {shown(texts[0])} may start with the day or with the "
            f"month: {'' if trained else 'sort the rows by date, or '}write them as 2024-01-31."
        )
    return fitting[order].reindex(labels.codes).reset_index(drop=True).rename(name), order


def _readings(texts: Texts) -> dict[str, pd.Series]:
    """The dates under each order of day, month and year that the texts could have."""
    numbered = texts.take(np.flatnonzero(matches(texts, f"{_THREE_NUMBERS}.*")))
    if not len(numbered):
        return {"year first": _parsed(texts)}
    orders = dict(_ORDERS)
    if matches(numbered, r"\d+\D\d+\D\d{4}.*").any():
        del orders["year first"]
    readings = {o: _parsed(rewritten(texts, (_THREE_NUMBERS, to))) for o, to in orders.items()}
    if matches(numbered, r"\d+\..*").all() and readings["day first"].notna().all():
        del readings["month first"]  # those who write dots put the day first
    return readings


def _choose_order(fitting: dict[str, pd.Series], trained: str | None) -> str | None:
    """The training file's, or else one that keeps the rows sorted. None where that is open."""
    if trained in fitting:
        return trained
    first, *others = fitting.values()
    likely = [
        order
        for order, dates in fitting.items()
        if dates.is_monotonic_increasing or dates.is_monotonic_decreasing
    ]
    if not likely and all(first.rank().equals(dates.rank()) for dates in others):
        likely = list(fitting)
    if likely and not trained:
        # Read the wrong way round, a regular series has long gaps.
        return min(likely, key=lambda order: fitting[order].sort_values().diff().max())
    is_open = {"day first", "month first"} <= set(fitting) and not first.equals(others[0])
    return None if is_open else next(iter(fitting))


def _parsed(texts: Texts) -> pd.Series:
    """NaT for what is no date. The year comes first, unless the month is a word."""
    texts = rewritten(texts, *_TO_ISO)
    is_date = matches(texts, _DATE)
    written = pd.Series(texts.to_numpy(zero_copy_only=False), dtype=object)
    options: dict[str, Any] = {"errors": "coerce", "utc": True}
    dates = pd.to_datetime(written.where(is_date), format="ISO8601", **options)
    dates = dates.dt.as_unit("us").copy()
    # The lenient parser is slow, and would read a 13th month as a day.
    is_left = is_date & dates.isna() & ~matches(texts, r"\d{4}[-/.](?:1[3-9]|[2-9]\d).*")
    if is_left.any():
        lenient = pd.to_datetime(written[is_left], format="mixed", **options)
        dates[is_left] = lenient.dt.as_unit("us")
    if (is_count := matches(texts, f"{_SERIAL}|{_UNIX_TIME}")).any():
        n = written[is_count].astype(float).to_numpy()
        seconds = np.where(n < 1e5, (n - 25_569) * 86_400, n / 1e3 ** (np.log10(n) // 3 - 3))
        dates[is_count] = pd.to_datetime(seconds.round(), unit="s", utc=True).as_unit("us")
    return dates


def useful_parts(dates: pd.Series) -> list[str]:
    """The parts of the calendar that vary, and whose whole cycle a model gets to see."""
    known = dates.drop_duplicates().dropna().dt
    if BIRTH_NAME.search(name_words(dates.name)) or dates.count() < 2:
        return ["time"]
    days, is_daily = (dates.max() - dates.min()).days, known.day.nunique() > 4
    is_useful = {
        "time": True,
        "day": is_daily and days >= 60,
        "hour": days >= 1 and known.hour.nunique() > 1,
        "weekday": is_daily and days >= 7 and known.day_of_week.nunique() > 1,
        "month": days >= 364 and known.month.nunique() > 1,
    }
    return [part for part in is_useful if is_useful[part]]


def date_features(name: str, dates: pd.Series, parts: Collection[str]) -> dict[str, Any]:
    """The part "time" counts the days since 1970, for trends and ages.

    A part of the calendar is a number, which trees cut best, and a label, for linear models.
    """
    features, labels = {}, np.array([*map(str, range(24)), ""], dtype=object)
    for part in parts:
        if part == "time":
            numbers = (dates - pd.Timestamp(0, tz="UTC").as_unit("us")) / pd.Timedelta(days=1)
        else:
            numbers = getattr(dates.dt, "day_of_week" if part == "weekday" else part).astype(float)
        features[f"{name} ({part})"] = numbers
        if part in _CALENDAR:
            codes = numbers.fillna(-1).astype(int)
            features[f"{name} ({part} as label)"] = pd.Series(labels[codes], dtype=object)
    return features
