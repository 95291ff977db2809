"""Judges what one column is: numbers, labels, dates, or of no use to a model."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypedDict

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from optuna_de._support.wording import counted
from optuna_de.core.arrays import Floats, Indices
from optuna_de.tables import cells, times
from optuna_de.tables.cells import MOSTLY, SAMPLE, Column
from optuna_de.tables.numbers import SIGNS, read_numbers, share_scale
from optuna_de.tables.raw import RawTable, shown

Kind = Literal["number", "label", "date", "left out", "target"]
FEW = 20  # so few rows cannot show an identifier, and so few different values are not many
FEWEST_TIMES = 4  # one to test on, one to start from, and two folds
_ID_NAME = re.compile(
    r"(?i:(^|[\W_])(id|uuid|index|idx|key|no|nr|number)\.?$|^id[\W_]"
    r"|(case|client|customer|employee|item|order|passenger|patient|product|record|row|user)id$"
    r"|^(unnamed: \d+|#|obs|serial|row[\W_]?(names?|num|number)?)$)|[a-z](I[dD]|No|Number)$"
)


class Style(TypedDict, total=False):
    """How the training file wrote a column. A saved model stores this, to read new rows alike.

    Attributes:
        unit: The word that may follow its numbers.
        scale: Their typical size if they were percentages, and 0 if they were fractions.
        code_width: For labels that look like numbers, their common length, or else 0.
        spellings: Labels that differ only in letter case and are yet distinct.
        order: What its dates start with.
        parts: The parts of its dates that are features.
    """

    unit: str
    scale: float | None
    code_width: int | None
    spellings: list[str]
    order: str
    parts: list[str]


@dataclass(frozen=True)
class Reading:
    """How a column is read, and why.

    Attributes:
        values: Floats for numbers, an Arrow array for labels, and a Series for dates.
        is_guess: Whether the user should hear the reason without asking.
    """

    kind: Kind
    reason: str
    values: Any = None
    is_guess: bool = False
    style: Style = field(default_factory=Style)


def features_of(name: str, kind: Kind, values: Any, style: Style) -> dict[str, Any]:
    """What a model gets of a column, in training and in prediction alike."""
    if kind == "date":
        return times.date_features(name, values, style["parts"])
    if kind == "label":
        values = cells.as_features(values, style.get("code_width"), style.get("spellings", []))
    return {name: values}


def read_date_column(raw: RawTable, name: str, missing: Collection[str]) -> Reading:
    dates, order = times.read_dates(raw, name, missing)
    parts = times.useful_parts(name, dates)
    reason = f"its dates, read {order}, give the {', '.join(parts)}"
    return Reading("date", reason, dates, style={"order": order, "parts": parts})


def read_column(
    raw: RawTable, name: str, decimal: str, missing: Collection[str], unit: str, asked: Kind | None
) -> Reading:
    """The column as numbers if all its cells are, or else as labels."""
    column = raw.columns[name]
    if asked == "label":
        return _as_codes(column, missing, "--categorical asks for it")
    numbers, is_invalid = read_numbers(column, decimal, missing, unit)
    count = int(np.count_nonzero(~np.isnan(numbers)))
    if not (count or asked):
        return _as_labels(cells.read_labels(column, missing), "it holds text")
    if is_invalid.any():
        labels, stray = cells.read_labels(column, missing), raw.first(name, is_invalid)
        if asked or (not unit and _has_few_words(labels, is_invalid, numbers)):
            raise ValueError(
                f"Column {name!r} holds numbers, but {stray}: correct it, pass it as --na if it "
                "means missing, pass --categorical if these are codes, or --drop the column."
            )
        reason = f"it mixes numbers and text, as {stray}; --na makes that a missing number"
        return replace(_as_labels(labels, reason), is_guess=bool(count > is_invalid.sum()))
    if asked is None and (code := _first_code(column, numbers)):
        reason = f"codes such as {shown(code)} have leading zeros; --numeric changes that"
        return replace(_as_codes(column, missing, reason), is_guess=True)
    style: Style = {"unit": unit, "scale": share_scale(column, numbers)}
    signs = cells.may_hold(column, SIGNS) if pa.types.is_string(column.type) else []
    if unit or signs:
        dropped = " and ".join(map(repr, [unit] if unit else signs))
        reason = f"its cells are numbers with {dropped}; --categorical changes that"
        return Reading("number", reason, numbers, bool(unit or signs[1:]), style)
    gaps = f", but for {len(numbers) - count:,} missing" * (count < len(numbers))
    return Reading("number", f"every cell is a number{gaps}", numbers, style=style)


def _has_few_words(labels: Column, is_invalid: Any, numbers: Floats) -> bool:
    """Many different numbers beside a few words are no labels, however often the words occur."""
    words = len(pc.filter(labels, is_invalid).unique())
    amounts = len(pc.filter(labels, ~np.isnan(numbers)).unique())
    return amounts > FEW and words <= (1 - MOSTLY) * (words + amounts)


def _first_code(column: Column, numbers: Floats) -> str | None:
    is_amount = (numbers < 0) | (np.floor(numbers) < numbers)
    if not pa.types.is_string(column.type) or is_amount.any():
        return None
    texts = cells.trimmed(column)
    texts = pc.filter(texts, pc.starts_with(texts, "0")).unique()
    codes = pc.filter(texts, cells.matches(texts, "0[0-9]+"))
    return str(codes[0]) if len(codes) else None


def _as_labels(labels: Column, reason: str, code_width: int | None = None) -> Reading:
    style: Style = {"code_width": code_width, "spellings": cells.distinct_spellings(labels)}
    return Reading("label", reason, labels, style=style)


def _as_codes(column: Column, missing: Collection[str], reason: str) -> Reading:
    labels = cells.read_labels(column, missing)
    distinct = labels.unique()
    digits = pc.filter(distinct, cells.matches(distinct, "[0-9]+"))
    widths = pc.binary_length(digits).unique().to_pylist()
    is_padded = len(widths) == 1 and cells.matches(digits, "0.+").any()
    return _as_labels(labels, reason, widths[0] if is_padded else 0)


def similar_labels(name: str, labels: Column, apart: Collection[str]) -> list[str]:
    """A note on two labels that may or may not be meant as one."""
    distinct = labels.unique().drop_null()
    seen: dict[str, str] = {}
    for label in distinct.to_pylist() if len(distinct) <= SAMPLE else ():
        similar = seen.setdefault(label.casefold().rstrip(".,;"), label)
        if similar != label:
            is_one = similar.casefold() == label.casefold() and not {similar, label} <= set(apart)
            outcome = "one label" if is_one else "two labels"
            return [f"Column {name!r} has {shown(similar)} and {shown(label)}, read as {outcome}."]
    return []


def if_usable(name: str, reading: Reading, rows: Indices, is_first: bool) -> Reading:
    """The reading, or why the column is left out.

    `rows` are the values' positions in the file, which has rows without a target too.
    """
    column = reading.values if reading.kind == "label" else cells.from_pandas(reading.values)
    if not len(values := column.drop_null()):
        return Reading("left out", "it is empty")
    if len(values) == len(rows) and pc.min(values) == pc.max(values):
        return Reading("left out", "it has the same value in every row")
    if reading.kind == "number":
        is_id = not reading.style["unit"] and _is_identifier(name, reading.values, rows, is_first)
        return Reading("left out", "it is an identifier") if is_id else reading
    distinct = len(values.unique())
    if reading.kind == "date":
        reason = f"it has only {counted(distinct, 'date')}"
        return Reading("left out", reason) if distinct < FEWEST_TIMES else reading
    if distinct <= max(FEW, len(values) / 2):
        return reading
    if reading.is_guess and reading.style["code_width"] is None:
        return Reading("left out", reading.reason)
    counts = f"{counted(distinct, 'value')} in {counted(len(values), 'row')}"
    return Reading("left out", f"it is an identifier or free text, with {counts}")


def _is_identifier(name: str, numbers: Floats, rows: Indices, is_first: bool) -> bool:
    """Whole numbers that hardly repeat, and either are named like an identifier or count rows."""
    values, is_named = numbers[~np.isnan(numbers)], bool(_ID_NAME.search(name))
    if len(values) < (FEW / 2 if is_named else FEW) or (values != values.round()).any():
        return False
    if len(distinct := np.sort(pd.unique(values))) < MOSTLY * len(values):
        return False
    steps = np.diff(values) / np.diff(rows[~np.isnan(numbers)])
    is_year = (distinct[0] >= 1700 and distinct[-1] <= 2200) or "year" in name.casefold()
    if is_named or is_year:
        return is_named
    if max((steps > 0).mean(), (steps < 0).mean()) < MOSTLY:  # shuffled rows
        return bool(is_first and len(distinct) == len(values) > np.ptp(values) / 1.5)
    return bool(np.median(np.abs(steps)) <= 3 or (is_first and _is_drawn_evenly(distinct)))


def _is_drawn_evenly(ordered: Floats) -> bool:
    """As the numbers of a sample of rows are. Amounts crowd, and a grid's steps are all alike."""
    line, gaps = np.linspace(ordered[0], ordered[-1], len(ordered)), np.diff(ordered)
    is_even = np.abs(ordered - line).max() <= np.ptp(ordered) / 8
    return bool(is_even and (gaps == np.median(gaps)).mean() < 0.5)
