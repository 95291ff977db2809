"""Judges what one column is: numbers, labels, dates, or of no use to a model."""

from __future__ import annotations

import re
import shlex
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypedDict

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from optuna_de._support.wording import announce, counted
from optuna_de.core.arrays import Floats, Indices
from optuna_de.tables import cells, times
from optuna_de.tables.cells import MOSTLY, SAMPLE, shown
from optuna_de.tables.numbers import SIGNS, read_numbers, share_scale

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
        values: Floats for numbers, a Categorical for labels, and a Series for dates.
        flag: What overrules a guess. The user hears of those without asking.
    """

    kind: Kind
    reason: str
    values: Any = None
    style: Style = field(default_factory=Style)
    flag: str = ""

    def __str__(self) -> str:
        return f"{self.reason}; {self.flag} changes that" if self.flag else self.reason


def features_of(name: str, kind: Kind, values: Any, style: Style) -> dict[str, Any]:
    """What a model gets of a column, in training and in prediction alike."""
    if kind == "date":
        return times.date_features(name, values, style["parts"])
    if kind == "label":
        values = cells.respelled(values, style.get("spellings", []), style.get("code_width"))
    return {name: values}


def read_column(
    column: pd.Series, decimal: str, missing: Collection[str], unit: str, asked: Kind | None
) -> Reading:
    """The column as `asked`, or as numbers if all its cells are, or else as labels."""
    if asked == "date":
        dates, order = times.read_dates(column, missing)
        parts = times.useful_parts(dates)
        reason = f"its dates, read {order}, give the {', '.join(parts)}"
        return Reading("date", reason, dates, {"order": order, "parts": parts})
    if asked == "label":
        return _as_labels(column, missing, "--categorical asks for it", are_codes=True)
    numbers, is_stray = read_numbers(column, decimal, missing, unit)
    count = int(np.count_nonzero(~np.isnan(numbers)))
    if not (count or asked):
        return _as_labels(column, missing, "it holds text")
    if is_stray.any():
        stray, reading = cells.first(column, is_stray), _as_labels(column, missing, "it holds text")
        # Many different numbers beside a few words are no labels, however often the words occur.
        words = len(reading.values[is_stray].unique())
        amounts = len(reading.values[~np.isnan(numbers)].unique())
        if asked or (not unit and amounts > FEW and amounts >= MOSTLY * (words + amounts)):
            other = "omit --numeric and --task" if asked else "pass --categorical or --drop"
            raise ValueError(
                f"Column {column.name!r} is taken for numbers, but {stray}: correct it, pass it as "
                f"--na if it means missing, or {other} if these are no amounts."
            )
        mixed = replace(reading, reason=f"it mixes numbers and text, as {stray}", flag="--na")
        return mixed if count > is_stray.sum() else reading
    if asked is None and not ((numbers < 0) | (np.floor(numbers) < numbers)).any():
        texts = pc.ascii_trim_whitespace(cells.texts_of(column))
        distinct = pc.filter(texts, pc.starts_with(texts, "0")).unique()
        if codes := pc.filter(distinct, cells.matches(distinct, r"0\d+")).to_pylist():
            reason = f"codes such as {shown(codes[0])} have leading zeros"
            return replace(_as_labels(column, missing, reason, are_codes=True), flag="--numeric")
    style: Style = {"unit": unit, "scale": share_scale(column, numbers)}
    if dropped := [unit] if unit else cells.characters_in(column, SIGNS):
        reason = f"its cells are numbers with {' and '.join(map(repr, dropped))}"
        return Reading("number", reason, numbers, style, "--categorical")
    gaps = f", but for {len(numbers) - count:,} missing" * (count < len(numbers))
    return Reading("number", f"every cell is a number{gaps}", numbers, style)


def _as_labels(
    column: pd.Series, missing: Collection[str], reason: str, are_codes: bool = False
) -> Reading:
    labels = cells.read_labels(column, missing)
    style: Style = {"code_width": None, "spellings": cells.distinct_spellings(labels)}
    if are_codes:
        digits = [text for text in labels.categories if text.isdecimal()]
        is_padded = len(set(map(len, digits))) == 1 and any(re.match("0.", d) for d in digits)
        style["code_width"] = len(digits[0]) if is_padded else 0
    return Reading("label", reason, labels, style)


def announce_guesses(name: str, reading: Reading) -> None:
    if reading.kind == "left out":
        advice = f"--keep {shlex.quote(name)} brings it back."
        announce(f"Left out column {name!r}: {reading.reason}. {advice}")
    elif reading.flag:
        announce(f"Column {name!r} is read as {reading.kind}s: {reading}.")
    seen: dict[str, str] = {}
    for label in reading.values.categories[:SAMPLE] if reading.kind == "label" else ():
        if (similar := seen.setdefault(label.casefold().rstrip(".,;"), label)) != label:
            pair = cells.respelled(pd.Categorical([similar, label]), reading.style["spellings"])
            outcome = counted(pair.nunique(), "label")
            announce(f"Column {name!r} has {shown(similar)} and {shown(label)}, read as {outcome}.")
            return


def why_unusable(name: str, reading: Reading, rows: Indices, is_first: bool) -> str | None:
    """Why a model has no use for the column.

    `rows` are the values' positions in the file, which has rows without a target too.
    """
    values = reading.values[~pd.isna(reading.values)]
    if not len(values):
        return "it is empty"
    if len(values) == len(rows) and (values == values[0]).all():
        return "it has the same value in every row"
    if reading.kind == "number":
        is_id = not reading.style["unit"] and _is_identifier(name, reading.values, rows, is_first)
        return "it is an identifier" if is_id else None
    distinct = len(values.unique())
    if reading.kind == "date":
        return f"it has only {counted(distinct, 'date')}" if distinct < FEWEST_TIMES else None
    if distinct <= max(FEW, len(values) / 2):
        return None
    if reading.flag == "--na":  # which would save the column
        return str(reading)
    counts = f"{counted(distinct, 'value')} in {counted(len(values), 'row')}"
    return f"it is an identifier or free text, with {counts}"


def _is_identifier(name: str, numbers: Floats, rows: Indices, is_first: bool) -> bool:
    """Whole numbers that hardly repeat, and either are named like an identifier or count rows."""
    values, is_named = numbers[~np.isnan(numbers)], bool(_ID_NAME.search(name))
    if len(values) < (FEW / 2 if is_named else FEW) or np.ptp(values) + 1 < MOSTLY * len(values):
        return False  # too few, or too close together to be distinct
    if (values % 1).any() or len(distinct := np.unique(values)) < MOSTLY * len(values):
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
