"""Decides what each column of a raw table is: the target, a number, a category, or of no use."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

import pandas as pd

from optuna_de.tables.cells import as_labels, as_numbers, name_key, number_texts, parse_numbers
from optuna_de.tables.files import RawTable

_MOSTLY = 0.9
_FEWEST_TO_JUDGE = 20  # rows, before "all different" marks an identifier
_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|uuid|index|key)$|^id[\W_]|^unnamed: \d+$)|[a-z]I[dD]$")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = (
    r"(?i)(?:\d{4}[-/.]\d{1,2}[-/.]\d{1,2}|\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4}"
    rf"|\d{{1,2}}[- ]{_MONTH}[- ]\d{{2,4}}|{_MONTH} \d{{1,2}},? \d{{4}})(?:[ T].*)?"
)


@dataclass
class Dataset:
    """Raw feature cells, and how to read them. Rows without a target are gone."""

    features: pd.DataFrame
    target: pd.Series
    numeric: list[str]
    categorical: list[str]
    decimal: str
    missing: list[str]
    notes: list[str]


def _target_column(names: list[str], target: str) -> str:
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise ValueError(f"Two columns are named {repeated[0]!r}: rename one in the file.")
    matches = [target] if target in names else [n for n in names if name_key(n) == name_key(target)]
    if len(matches) > 1:
        raise ValueError(
            f"--target {target} fits {' and '.join(map(repr, matches))}: spell it exactly."
        )
    if not matches:
        listing = ", ".join(map(repr, names[:100])) + (", ..." if len(names) > 100 else "")
        raise ValueError(f"There is no column {target!r}. Give --target one of: {listing}.")
    return matches[0]


def _decimal_mark(texts: dict[str, pd.Series], delimiter: str | None) -> str:
    """The mark that some cell needs; 1,234 alone could be either."""
    needed, unclear = {}, None
    for name, cells in texts.items():
        point, comma = parse_numbers(cells, "."), parse_numbers(cells, ",")
        if (point.notna() | comma.notna()).mean() >= _MOSTLY:
            for mark, own, other in ((".", point, comma), (",", comma, point)):
                if len(only := cells[own.notna() & other.isna()]):
                    needed[mark] = f"{only.iloc[0]!r} (column {name!r}, line {only.index[0]})"
            differ = cells[point.notna() & comma.notna() & (point != comma)]
            # Only where semicolons separate may a point group thousands unannounced.
            if len(differ) and (delimiter == ";" or differ.str.contains(",").any()):
                unclear = f"{differ.iloc[0]!r} (column {name!r}, line {differ.index[0]})"
    if len(needed) == 2:
        raise ValueError(
            f"The file has both {' and '.join(needed.values())}: use one decimal mark."
        )
    if not needed and unclear:
        raise ValueError(f"{unclear} can be read two ways: pass --decimal . or --decimal ,")
    return next(iter(needed), ".")


def _is_numeric(name: str, texts: pd.Series, decimal: str) -> bool:
    strays = texts[parse_numbers(texts, decimal).isna()]
    # Many different numbers beside a few words are no categories, however often the words occur.
    words, spellings = strays.nunique(), texts.nunique()
    if words and spellings - words > _FEWEST_TO_JUDGE and words <= (1 - _MOSTLY) * spellings:
        raise ValueError(
            f"Column {name!r} holds numbers, but line {strays.index[0]} has {strays.iloc[0]!r}: "
            f"correct it, pass --na {strays.iloc[0]!r} if it means missing, or --drop the column."
        )
    return bool(len(texts)) and not len(strays)


def _why_useless(name: str, values: pd.Series, is_numeric: bool) -> str | None:
    present = values.dropna()
    distinct = present.nunique()
    if distinct == 0 or (distinct == 1 and len(present) == len(values)):
        return "it has the same value in every row"
    is_unique = distinct == len(present) >= _FEWEST_TO_JUDGE
    if is_numeric:
        is_whole = is_unique and bool((present % 1 == 0).all())
        counts_rows = bool((present.diff().dropna() == 1).mean() >= _MOSTLY)
        is_id = is_whole and (counts_rows or _ID_NAME.search(name))
        return "it is an identifier" if is_id else None
    text = present.astype(str)
    if text.str.fullmatch(_DATE).mean() >= _MOSTLY:
        return "it holds dates"
    if distinct > max(_FEWEST_TO_JUDGE, len(present) / 2):
        return "it is free text" if text.str.count(" ").mean() >= 2 else "it is an identifier"
    return None


def interpret(
    raw: RawTable, target: str, decimal: str | None, missing: Collection[str], drop: Collection[str]
) -> Dataset:
    """`missing` lists further spellings of a missing value, and `drop` columns to leave out."""
    cells, notes = raw.cells, list(raw.notes)
    target = _target_column(list(cells.columns), target)
    if unknown := {name_key(name) for name in drop} - {name_key(n) for n in cells if n != target}:
        raise ValueError(f"--drop {unknown.pop()} names no feature column: check its spelling.")
    cells = cells[[name for name in cells if name_key(name) not in map(name_key, drop)]]
    missing = [token.strip().casefold() for token in missing]
    has_target = as_labels(cells[target], missing).notna()
    cells = cells[has_target]
    if not len(cells):
        raise ValueError(
            f"No row has a value for {target!r}: the table needs rows below its header."
        )

    typed = {n for n in cells if pd.api.types.is_any_real_numeric_dtype(cells[n])}
    labels = {name: as_labels(cells[name], missing) for name in cells.columns if name not in typed}
    texts = {name: number_texts(column) for name, column in labels.items()}
    decimal = decimal or _decimal_mark(texts, raw.delimiter)
    numeric = [n for n in cells.columns if n in typed or _is_numeric(n, texts[n], decimal)]
    values = labels | {name: as_numbers(cells[name], decimal, missing) for name in numeric}

    goals = values[target].dropna()
    if dropped := len(has_target) - len(goals):
        notes.append(f"Left out {dropped} rows that have no {target!r}.")
    features = []
    for name in cells.columns.drop(target):
        if reason := _why_useless(name, values[name][goals.index], name in numeric):
            notes.append(f"Left out column {name!r}: {reason}.")
            continue
        features.append(name)
        if name not in numeric and parse_numbers(texts[name], decimal).notna().mean() > 0.5:
            notes.append(f"Column {name!r} mixes numbers and text, so it is read as categories.")
    if not features:
        raise ValueError(f"No column is left to predict {target!r} from: add features that vary.")
    return Dataset(
        cells.loc[goals.index, features],
        goals,
        [name for name in features if name in numeric],
        [name for name in features if name not in numeric],
        decimal,
        missing,
        notes,
    )
