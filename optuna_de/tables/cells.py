"""Reads the cells of one column as numbers or as labels."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

_MISSING = frozenset({"", "?", "na", "n/a", "#n/a", "<na>", "nan", "null"})
_SHEET_ERRORS = frozenset({"#div/0!", "#value!", "#ref!", "#num!", "#name?"})
# In a column of numbers these mean "missing" too; elsewhere they can be labels.
_NO_NUMBER = frozenset({"none", "-", "--", "\N{EN DASH}", "\N{EM DASH}", ".", "inf", "-inf"})
_UNITS = r"^[$€£]\s*|\s*[%$€£]$"


def name_key(name: object) -> str:
    """What two spellings of one column name have in common."""
    return re.sub(r"\s+", " ", _text(name)).strip(" \ufeff").casefold()


def _text(cell: Any) -> str:
    text = str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)
    # One spelling for accents, wide digits and odd spaces.
    return unicodedata.normalize("NFKC", text).strip()


def as_labels(cells: pd.Series, missing: Collection[str] = ()) -> pd.Series:
    """Trimmed text, and NaN where the cell is missing."""
    text = cells.astype(object).map(_text, na_action="ignore").astype(object)
    spellings = [*_MISSING, *_SHEET_ERRORS, *missing]
    is_missing = text.isna() | text.map(str).astype(str).str.casefold().isin(spellings)
    return text.where(~is_missing, np.nan)


def number_texts(labels: pd.Series) -> pd.Series:
    """The cells that should hold a number, without units and typographic signs."""
    text = labels.dropna().astype(str)
    text = text[~text.str.casefold().isin(_NO_NUMBER)]
    return text.str.replace("\N{MINUS SIGN}", "-").str.replace(_UNITS, "", regex=True)


def parse_numbers(texts: pd.Series, decimal: str) -> pd.Series:
    """The numbers in `texts` with this decimal mark, and NaN for what is not one."""
    point = re.escape(decimal)
    group = "[, ']" if decimal == "." else "[. ']"
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+)"
    pattern = rf"[+-]?(?:{whole}(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][+-]?[0-9]+)?"
    plain = texts.str.replace(group, "", regex=True).str.replace(decimal, ".")
    return plain.where(texts.str.fullmatch(pattern)).astype(float)


def as_numbers(cells: pd.Series, decimal: str, missing: Collection[str] = ()) -> pd.Series:
    """The column as floats, and NaN where there is no finite number."""
    if pd.api.types.is_numeric_dtype(cells):
        numbers = cells.astype(float)
    else:
        is_number = cells.map(lambda cell: isinstance(cell, int | float)).astype(bool)
        parsed = parse_numbers(number_texts(as_labels(cells[~is_number], missing)), decimal)
        numbers = parsed.reindex(cells.index).fillna(cells[is_number].astype(float))
    return numbers.where(np.isfinite(numbers))
