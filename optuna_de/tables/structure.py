"""Finds what ties a table's rows together: time, an identifier, or being copies of each other.

A score holds on new rows only if the rows that it was taken on are as foreign to the model as
those will be.
"""

from __future__ import annotations

import re
import shlex
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from optuna_de.core.arrays import Indices
from optuna_de.tables import cells, times
from optuna_de.tables.cells import MOSTLY, Column, name_words
from optuna_de.tables.columns import FEW, FEWEST_TIMES
from optuna_de.tables.dataset import Dataset
from optuna_de.tables.numbers import read_numbers

_SUBJECT = (
    "(patient|subject|participant|person|respondent|customer|cust|client|user|member|student|"
    "employee|household|account|speaker|author|player|driver|animal|device|session|e ?mail)"
)
_SUBJECT_ID = re.compile(rf"\b{_SUBJECT} ?(id|no|nr|num|number|nbr|code|key|name|#)$")
_IDENTIFIER = re.compile(
    rf"^{_SUBJECT}$|^id\b|\b(id|[gu]?uid|pid|mrn)$|(case|item|order|product|record|shop|store)id$"
)
# Such an identifier is the key of a short list, which new rows share.
_CATEGORY = re.compile(r"\b(type|category|class|status|kind|genre|region|country|state|channel)\b")
_STEPS = ("year", "quarter", "month", "week", "day", "period", "time", "t", "step")
_PAIRS, _PAIRED_ROWS = 2_000, 50_000


@dataclass(frozen=True)
class Structure:
    """How the rows must be split.

    Attributes:
        keys: Each row's time or group, under the name of its column if it has one.
        reason: What the user should hear of the choice.
        identifiers: Columns that name a row's subject, and that later rows will share.
    """

    kind: Literal["time", "group", "copies", "shuffle"]
    keys: Any = None
    reason: str = ""
    identifiers: Collection[str] = ()

    @property
    def column(self) -> str | None:
        return None if self.keys is None else self.keys.name


def find_structure(data: Dataset) -> Structure:
    """As the flags say, or else by time, by group or by copies, whichever is found first."""
    choices = data.choices
    if choices.shuffle:
        return Structure("shuffle", reason="The rows are split at random, as independent ones.")
    if choices.group:
        return Structure("group", _labels(data, choices.group))
    subjects = _candidates(data, _is_identifier) or _unnamed_identifiers(data)
    if choices.time:
        return Structure("time", data.times(choices.time), identifiers=subjects)
    advice = "If the rows are independent, pass --shuffle."
    timed = _candidates(data, _is_time)
    if timelines := [name for name in timed if _has_enough_times(data, name)]:
        if subjects:
            advice += f" To test on new subjects, pass {_flags('--group', subjects)}."
        return Structure("time", _choose_time(data, timelines), advice, subjects)
    if subjects:
        return Structure("group", _choose_group(data, subjects), advice)
    for name in timed:
        if _similarity(data.target, _pairs(pd.factorize(_labels(data, name))[0])) > 0.25:
            raise ValueError(
                f"{data.target.name!r} changes with {name!r}, which has too few dates to split by "
                f"time: pass {_flags('--group', [name])} to test on another date, or --shuffle."
            )
    if (copies := _copies(data.features)) is not None:
        return Structure("copies", pd.Series(copies), advice)
    return Structure("shuffle", reason="The rows are split at random: nothing ties them together.")


def _flags(flag: str, names: Collection[str]) -> str:
    return " or ".join(f"{flag} {shlex.quote(name)}" for name in list(names)[:5])


def _labels(data: Dataset, name: str) -> pd.Series:
    labels = cells.read_labels(data.raw.columns[name], data.missing)
    return cells.as_features(labels, None, cells.distinct_spellings(labels)).rename(name)


def _codes(column: Column) -> Indices:
    codes: Indices = cells.as_texts(column).fill_null("").dictionary_encode().indices.to_numpy()
    return codes.astype(int)


def _candidates(data: Dataset, is_fit: Callable[[Dataset, str], bool]) -> list[str]:
    """Dropping a column does not untie the rows, but it does settle a choice between two."""
    fit = [name for name in data.raw.columns if name != data.target.name and is_fit(data, name)]
    return [name for name in fit if name not in data.choices.drop] or fit


def _is_time(data: Dataset, name: str) -> bool:
    """Whether the column may say when each row was recorded."""
    words, is_named = name_words(name), times.is_named_date(name)
    is_other = data.columns[name].kind == "number" and not (is_named or words in _STEPS)
    if is_other or times.is_birth_date(name):
        return False
    sample = cells.read_labels(cells.sample(data.raw.columns[name]), data.missing)
    if sample.null_count > len(sample) / 2:  # such as the date of a cancellation
        return False
    # Dates that we cannot read must not pass for labels: `Dataset.times` refuses them.
    if name in data.dated or times.looks_like_dates(name, sample.drop_null()):
        return True
    is_number = (is_named or words in _STEPS) and cells.mostly_match(sample, r"[\d.]+")
    return is_number and _counts_steps(data, name)


def _counts_steps(data: Dataset, name: str) -> bool:
    """A number is a time if it lays out the table, as the year in which a car was built does not.

    Either the rows are in its order, or there is one for each year of each subject or month.
    """
    steps = _labels(data, name)
    if steps.str.fullmatch(r"(19|20)\d\d[0-5]\d").all():  # a year with its month or week
        return True
    if name_words(name) not in ("year", "date"):
        order = pd.to_numeric(steps, errors="coerce").dropna()
        return bool(order.is_monotonic_increasing and order.nunique() > FEW)
    if steps.is_unique or "month" in map(name_words, data.columns):
        return True
    years, distinct = pd.factorize(steps)
    places = (codes * len(distinct) + years for codes in map(_codes, data.raw.columns.values()))
    return any(own.max() < 2 * len(own) and len(np.unique(own)) == len(own) for own in places)


def _month_of(data: Dataset, name: str) -> str | None:
    """The column that numbers the months of a column of years."""
    months = (other for other in data.named("number") if name_words(other) == "month")
    return next(months, None) if name_words(name) == "year" else None


def _has_enough_times(data: Dataset, name: str) -> bool:
    return bool(_month_of(data, name) or _labels(data, name).nunique() >= FEWEST_TIMES)


def _choose_time(data: Dataset, names: list[str]) -> pd.Series:
    names = [name for name in names if name in data.dated] or names  # over their own year
    complete = [name for name in names if (_labels(data, name) != "").mean() >= MOSTLY]
    if len(complete) == 1:
        keys, month = data.times(complete[0]), _month_of(data, complete[0])
        return (keys * 100 + data.features[month].fillna(0)).rename(keys.name) if month else keys
    problem = "Several columns may say" if complete else f"Only for some rows does {names[0]!r} say"
    raise ValueError(
        f"{problem} when a row was recorded: pass {_flags('--time', complete or names)} to test "
        "on the latest rows, or --shuffle if the rows are independent."
    )


def _groups(data: Dataset, name: str, fewest: int) -> Indices | None:
    """A code for each row, if the column's values recur and could be identifiers."""
    texts = cells.as_texts(data.raw.columns[name])
    is_fraction = cells.matches(cells.sample(texts), r"-?\d*[.,]\d*[1-9]\d*")
    if name in data.dated or is_fraction.mean() > 0.5:
        return None
    sizes = np.bincount(codes := _codes(texts))
    is_fit = fewest <= len(sizes) <= 0.98 * len(codes) and sizes.max() <= len(codes) * 2 / 3
    return codes if is_fit else None


def _is_identifier(data: Dataset, name: str) -> bool:
    """By its name. With a few values, as in five shops, it is more likely a category."""
    words = name_words(name)
    is_subject = bool(_SUBJECT_ID.search(words))
    if not (is_subject or _IDENTIFIER.search(words)) or (codes := _groups(data, name, 3)) is None:
        return False
    is_many = codes.max() >= FEW and not _CATEGORY.search(words)
    return is_subject or is_many or _are_alike(data, name, codes)


def _unnamed_identifiers(data: Dataset) -> list[str]:
    """A subject's age recurs with it, so a number counts only as the last and finest choice."""
    numbers = set(data.named("number"))
    labels = _candidates(data, lambda _, name: name not in numbers and _has_alike_rows(data, name))
    numbered = (name for name in data.named("number") if _has_alike_rows(data, name))
    return labels or sorted(numbered, key=lambda name: -data.features[name].nunique())[:1]


def _has_alike_rows(data: Dataset, name: str) -> bool:
    """Tells an identifier of any name from a category that merely recurs."""
    if (codes := _groups(data, name, FEW + 1)) is None or not _are_alike(data, name, codes):
        return False
    numbers, is_text = read_numbers(data.raw.columns[name], data.decimal, data.missing)
    if is_text.any():
        return True
    # Rows with neighbouring amounts are alike too, but not those with neighbouring identifiers.
    ranks = np.unique(numbers, return_inverse=True)[1]
    near, same = (_similarity(data.target, _pairs(ranks // width)) for width in (5, 1))
    return near < 0.6 * same and bool(codes.max() < len(codes) / 2)


def _are_alike(data: Dataset, name: str, codes: Indices) -> bool:
    """Whether a model could recognise a group by its features, and recall its target."""
    if _similarity(data.target, pairs := _pairs(codes)) < 0.5:
        return False
    one, other = (_row_hashes(data.features.iloc[rows]) for rows in pairs)
    pairs = pairs[:, one != other]  # the copies of a row agree in any column
    if _similarity(data.target, pairs) < 0.5:
        return False
    if codes.max() >= max(100, len(codes) / 10):  # too many and too small for a category
        return True
    others = [values for other, values in data.features.items() if other != name]
    return sum(_similarity(values, pairs) >= 0.8 for values in others) >= max(2, len(others) / 3)


def _pairs(codes: Indices) -> Indices:
    """Two rows of one group in each column, in random order."""
    rng = np.random.default_rng(0)
    rows = rng.choice(len(codes), min(len(codes), _PAIRED_ROWS), replace=False)
    rows = rows[np.argsort(codes[rows], kind="stable")]
    places = rng.permutation(np.flatnonzero(np.diff(codes[rows]) == 0))[:_PAIRS]
    return np.stack([rows[places], rows[places + 1]])


def _similarity(column: pd.Series, pairs: Indices) -> float:
    """The intraclass correlation: 1 if each pair agrees, and 0 if it is like any two rows."""
    one, other = column.to_numpy()[pairs]
    within, between = (
        np.nansum((one - partner) ** 2) if column.dtype == float else np.sum(one != partner)
        for partner in (other, np.roll(other, 1))
    )
    return float(1 - within / between) if between and len(one) >= FEW / 2 else 0.0


def _choose_group(data: Dataset, names: list[str]) -> pd.Series:
    """Customers hold their orders, so a split by customer keeps orders whole too."""
    groups = [_labels(data, name) for name in names]
    widest = min(groups, key=pd.Series.nunique)
    if any(widest.groupby(inner).nunique().max() > 1 for inner in groups):
        raise ValueError(
            f"Several columns may say whose a row is: pass {_flags('--group', names)} to test on "
            "new ones, or --shuffle if the rows are independent."
        )
    return widest


def _row_hashes(features: pd.DataFrame) -> Any:
    return pd.util.hash_pandas_object(features, index=False).to_numpy()


def _copies(features: pd.DataFrame) -> Indices | None:
    """A code that rows with the same features share, if there are more of them than by chance.

    A few coarse columns repeat by themselves, and new rows will then repeat them too.
    """
    codes: Indices = pd.factorize(_row_hashes(features))[0]
    if codes.max() < max(FEW, len(codes) / FEW) or not (observed := _equal_pairs(codes)):
        return None
    expected = total = len(codes) * (len(codes) - 1) / 2
    for _, column in features.items():
        expected *= _equal_pairs(pd.factorize(column, use_na_sentinel=False)[0]) / total
    return codes if observed > 1.5 * expected + 3 * np.sqrt(expected) else None


def _equal_pairs(codes: Indices) -> int:
    sizes = np.bincount(codes)
    return int(sizes @ (sizes - 1)) // 2
