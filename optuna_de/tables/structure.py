"""Finds what ties a table's rows together: time, an identifier, or being copies of each other.

A score holds on new rows only if the rows that it was taken on are as foreign to the model as
those will be. A clear time or identifier chooses the split, and a doubtful one stops the command.
"""

from __future__ import annotations

import re
import shlex
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from optuna_de.core.arrays import Floats, Indices
from optuna_de.tables import cells, times
from optuna_de.tables.cells import MOSTLY, name_words, read_labels, texts_of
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
_STEPS = re.compile(r"^((fiscal )?year|quarter|(year ?)?month|yyyymm|week|day|period|time|t|step)$")
_FEWEST_UNNAMED = 6  # with fewer values, a column is taken for a category, such as a species
_PAIRS, _PAIRED_ROWS = 2_000, 50_000


@dataclass(frozen=True)
class Structure:
    """How the rows must be split.

    Attributes:
        keys: Each row's time or group, under the name of its column if it has one.
        advice: How to overrule the choice, if it was ours.
        identifiers: Columns that name a row's subject, and that later rows will share.
    """

    kind: Literal["time", "group", "copies", "shuffle"]
    keys: Any = None
    advice: str = ""
    identifiers: Collection[str] = ()

    @property
    def column(self) -> str | None:
        return None if self.keys is None else self.keys.name


def find_structure(data: Dataset) -> Structure:
    """As the flags say, or else by time, by group or by copies, whichever is found first."""
    choices = data.choices
    if choices.shuffle:
        return Structure("shuffle")
    if choices.group:
        return Structure("group", _labels(data, choices.group))
    subjects, doubtful = _identifiers(data)
    if choices.time:
        return Structure("time", _times(data, choices.time), identifiers=subjects)
    advice = "If the rows are independent, pass --shuffle."
    timelines = _timelines(data)
    if enough := [keys for keys in timelines if keys.nunique() >= FEWEST_TIMES]:
        complete = [keys for keys in enough if keys.notna().mean() >= MOSTLY]
        if len(complete) != 1:
            raise _open_choice([keys.name for keys in complete or enough], [])
        advice += f" To test on new subjects, pass {_flags('--group', subjects)}." * bool(subjects)
        return Structure("time", complete[0], advice, subjects)
    if groups := [_labels(data, name) for name in subjects]:
        # Customers hold their orders, so a split by customer keeps orders whole too.
        widest = min(groups, key=pd.Series.nunique)
        if any(widest.groupby(inner).nunique().max() > 1 for inner in groups):
            raise _open_choice([], subjects)
        return Structure("group", widest, advice)
    doubtful += [keys.name for keys in timelines if _sways_target(data, pd.factorize(keys)[0])]
    neighbours = np.arange(len(data.target)) // 2
    steps = _candidates(data, _runs_in_order) if _sways_target(data, neighbours) else []
    if steps or doubtful:
        raise _open_choice(steps, doubtful)
    if (copies := _copies(data.features)) is not None:
        return Structure("copies", pd.Series(copies), advice)
    return Structure("shuffle")


def _open_choice(timed: list[str], grouped: list[str]) -> ValueError:
    later = f"{_flags('--time', timed)} to test on the latest rows, or " * bool(timed)
    other = f"{_flags('--group', grouped)} to test on values that are new, or " * bool(grouped)
    return ValueError(
        f"Rows may be tied by {' or '.join(map(repr, (timed + grouped)[:5]))}, which would flatter "
        f"a random split: pass {later}{other}--shuffle if the rows are independent."
    )


def _flags(flag: str, names: list[str]) -> str:
    return " or ".join(f"{flag} {shlex.quote(name)}" for name in names[:5])


def _labels(data: Dataset, name: str) -> pd.Series:
    labels = read_labels(data.cells[name], data.missing)
    return cells.respelled(labels, cells.distinct_spellings(labels)).rename(name)


def _codes(data: Dataset, name: str) -> Indices:
    return np.array(texts_of(data.cells[name]).dictionary_encode().indices, dtype=int)


def _candidates(data: Dataset, is_fit: Callable[[Dataset, str], bool]) -> list[str]:
    """Dropping a column does not untie the rows, but it does settle a choice between two."""
    fit = [name for name in data.cells if name != data.target.name and is_fit(data, name)]
    return [name for name in fit if name not in data.choices.drop] or fit


def _is_dated(data: Dataset, name: str) -> bool:
    """Whether the column holds the dates on which the rows were recorded, readable or not."""
    words, is_number = name_words(name), data.columns[name].kind == "number"
    if times.BIRTH_NAME.search(words) or (is_number and not times.DATE_NAME.search(words)):
        return False
    sample = read_labels(data.sample[name], data.missing)
    is_rare = sample.isna().mean() > 0.5  # such as the date of a cancellation
    return not is_rare and (name in data.dated or times.looks_like_dates(words, sample))


def _timelines(data: Dataset) -> list[pd.Series]:
    """The columns of dates, or else a year with its month, or else the numbers that are times."""
    names = {name_words(name): name for name in data.cells if name != data.target.name}
    has_months = {"year", "month"} <= set(names) and len(_steps(data, names["month"]))
    if (dated := _candidates(data, _is_dated)) or not has_months:
        return [_times(data, name) for name in dated or _candidates(data, _counts_time)]
    return [_times(data, names["year"]) * 100 + _times(data, names["month"]).fillna(0).to_numpy()]


def _steps(data: Dataset, name: str) -> Floats:
    """The column's numbers if it is named like a time, and otherwise none."""
    if not (_STEPS.search(words := name_words(name)) or times.DATE_NAME.search(words)):
        return np.empty(0)
    numbers = read_numbers(data.cells[name], data.decimal, data.missing)[0]
    return numbers[~np.isnan(numbers)]


def _runs_in_order(data: Dataset, name: str) -> bool:
    """Whether the rows go from step to step, though they may start again for each subject."""
    moves = np.abs(np.diff(ranks := pd.factorize(_steps(data, name), sort=True)[0]))
    return bool(ranks.max(initial=0) + 1 >= FEWEST_TIMES and np.mean(moves[moves > 0] == 1) > 0.7)


def _counts_time(data: Dataset, name: str) -> bool:
    """Whether a number lays out the table, as a duration or the year of a car does not."""
    count = len(np.unique(steps := _steps(data, name)))
    if not (count and 1700 <= steps.min() <= steps.max() <= 2200):
        is_month = count and 1900_00 <= steps.min() <= steps.max() <= 2200_00  # such as 202401
        return bool(is_month or (count > FEW and (np.diff(steps) >= 0).all()))
    # A yearly panel has one row for each subject and year, and few of those are absent.
    places = (_codes(data, other) * count + _codes(data, name) for other in data.cells)
    is_panel = any(own.max() < 2 * len(own) and pd.Index(own).is_unique for own in places)
    return is_panel or _runs_in_order(data, name)


def _times(data: Dataset, name: str) -> pd.Series:
    """The column's dates or numbers, which may be missing."""
    if name in data.dated:
        return times.read_dates(data.cells[name], data.missing)[0]
    numbers, is_stray = read_numbers(data.cells[name], data.decimal, data.missing)
    if is_stray.any():
        raise ValueError(
            f"Column {name!r} is taken for the rows' time, but "
            f"{cells.first(data.cells[name], is_stray)}: write numbers or dates such as 2024-01-31 "
            "(for a week, its first day), name another with --time, or pass --shuffle."
        )
    return pd.Series(numbers, name=name)


def _groups(data: Dataset, name: str, fewest: int) -> Indices | None:
    """A code for each row, if the column's values recur and could be identifiers."""
    is_fraction = cells.matches(texts_of(data.sample[name]), r"-?\d*[.,]\d*[1-9]\d*")
    if name in (*data.dated, data.target.name) or is_fraction.mean() > 0.5:
        return None
    sizes = np.bincount(codes := _codes(data, name))
    is_fit = fewest <= len(sizes) <= 0.98 * len(codes) and sizes.max() <= len(codes) * 2 / 3
    return codes if is_fit else None


def _identifiers(data: Dataset) -> tuple[list[str], list[str]]:
    """The columns that clearly say whose a row is, and those with so few values that they may."""
    if named := _candidates(data, _is_identifier):
        return named, []
    alike = [name for name in data.cells if _has_alike_rows(data, name)]
    many = [name for name in alike if _codes(data, name).max() >= FEW]
    # A subject's age or income recurs with it, so of the numbers only the finest counts.
    numbers = data.features.filter(many).select_dtypes(float)
    finest = sorted(numbers, key=lambda name: (-numbers[name].nunique(), numbers[name].std()))[:1]
    return _candidates(data, lambda _, name: name in many and name not in numbers) or finest, alike


def _is_identifier(data: Dataset, name: str) -> bool:
    """By its name. With a few values, as in five shops, it is more likely a category."""
    words = name_words(name)
    is_subject = bool(_SUBJECT_ID.search(words))
    if not (is_subject or _IDENTIFIER.search(words)) or (codes := _groups(data, name, 3)) is None:
        return False
    is_many = codes.max() >= FEW and not _CATEGORY.search(words)
    return is_subject or is_many or _are_alike(data, name, codes)


def _has_alike_rows(data: Dataset, name: str) -> bool:
    """Tells an identifier of any name from a category that merely recurs."""
    if (codes := _groups(data, name, _FEWEST_UNNAMED)) is None or not _are_alike(data, name, codes):
        return False
    numbers, is_text = read_numbers(data.cells[name], data.decimal, data.missing)
    # Rows with neighbouring amounts are alike too, but not those with neighbouring identifiers.
    ranks = np.unique(numbers, return_inverse=True)[1]
    near, same = (_similarity(data.target, _pairs(ranks // width)) for width in (5, 1))
    return bool(is_text.any() or (near < 0.6 * same and codes.max() < len(codes) / 2))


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


def _sways_target(data: Dataset, codes: Indices) -> bool:
    return _similarity(data.target, _pairs(codes)) > 0.25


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
