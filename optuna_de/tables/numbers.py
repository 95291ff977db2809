"""Reads a column's cells as numbers, however people write them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from optuna_de._support.wording import announce
from optuna_de.core.arrays import Floats, Mask
from optuna_de.tables import cells
from optuna_de.tables.cells import MOSTLY, TEXT, Texts, first, matches, texts_of

SIGNS = "%$€£¥₹₩₽₺₪"
# In a column of numbers these mean "missing" too; elsewhere they can be labels.
_NO_NUMBER = ("none", "-", "--", "\N{EN DASH}", "\N{EM DASH}", ".", "inf", "-inf")
_GROUPS = {".": ", '\N{RIGHT SINGLE QUOTATION MARK}", ",": ". '\N{RIGHT SINGLE QUOTATION MARK}"}
_TYPOGRAPHY = (
    ("\N{MINUS SIGN}", "-"),
    (rf"^[{SIGNS[1:]}]\s*-$|^-\s*[{SIGNS[1:]}]$", "0"),  # in Excel's accounting format
    (rf"^[{SIGNS[1:]}]?\s*\(([^-+].*)\)$", r"-\1"),
    (rf"^([+-]?)[{SIGNS[1:]}]\s*|\s*[{SIGNS}]$", r"\1"),
    (r"^([0-9][^-]*)-$", r"-\1"),
)
_WITH_UNIT = re.compile(r"[-+]?[\d.,' ]*\d ?((?:[^\W\d_]|°)[^\d]{0,15}[23]?)")


def is_number(text: str) -> bool:
    """For a few cells at a time, and with either decimal mark."""
    return bool(re.fullmatch(r"[-+]?[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?", text))


def _parse(texts: Texts, decimal: str) -> Floats:
    """NaN for what is not a bare number with this decimal mark."""
    if not cells.text_bytes(texts).translate(None, f"0123456789-{decimal}".encode()):
        with suppress(pa.ArrowInvalid):  # which spares most columns the slower pattern
            return _floats(texts, pc.not_equal(texts, ""), decimal)
    texts, groups = pc.ascii_trim_whitespace(texts), _GROUPS[decimal]
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{groups}][0-9]{{3}})+)"
    number = rf"{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    fits = matches(texts, rf"[+-]?(?:{number})(?:[eE][+-]?[0-9]+)?")
    for mark in (mark for mark in groups if mark.encode() in cells.text_bytes(texts)):
        texts = pc.replace_substring(texts, mark, "")
    return _floats(texts, fits, decimal)


def _floats(texts: Texts, is_meant: Mask, decimal: str) -> Floats:
    plain = pc.replace_substring(texts, ",", ".") if decimal == "," else texts
    return np.array(pc.if_else(is_meant, plain, None).cast(pa.float64()))


def read_numbers(
    column: pd.Series, decimal: str, missing: Collection[str], unit: str = ""
) -> tuple[Floats, Mask]:
    """The floats, with NaN where there is none, and which cells are neither that nor missing."""
    is_stray = np.zeros(len(column), dtype=bool)
    if column.dtype.kind in "iuf":
        numbers = np.array(pa.array(column), dtype=float)
    elif (is_left := np.isnan(numbers := _parse(texts_of(column, decimal), decimal))).any():
        labels = cells.read_labels(column[is_left], [*missing, *_NO_NUMBER], decimal)
        without_unit = (rf"\s*{re.escape(unit)}$", "")
        bare = cells.rewritten(cells.distinct_texts(labels), without_unit, *_TYPOGRAPHY)
        numbers[is_left] = np.append(_parse(bare, decimal), np.nan)[labels.codes]
        is_stray[is_left] = np.isnan(numbers[is_left]) & labels.notna()
    numbers[np.isinf(numbers)] = np.nan
    if codes := [text for text in missing if text not in cells.MISSING]:  # such as -999
        numbers[np.isin(numbers, _parse(pa.array(codes), decimal))] = np.nan
    return numbers, is_stray


def shared_unit(sample: pd.Series, missing: Collection[str]) -> str:
    """The word after the number in most cells, as in 63 kg, if there is one."""
    if sample.dtype != TEXT or matches(texts_of(sample), "[-+0-9., ]*|[A-Za-z]*").all():
        return ""
    labels = cells.read_labels(sample, [*missing, *_NO_NUMBER]).dropna()
    texts = cells.rewritten(cells.distinct_texts(labels), *_TYPOGRAPHY).take(labels.codes)
    # 1e3 is a number, and has no unit "e3".
    found = (_WITH_UNIT.fullmatch(text) for text in texts.to_pylist() if not is_number(text))
    units = Counter(match[1] for match in found if match)
    return next((unit for unit, count in units.items() if count > len(texts) / 2), "")


def _is_percentage(column: pd.Series) -> Mask:
    if not cells.characters_in(column, "%"):
        return np.zeros(len(column), dtype=bool)
    return matches(texts_of(column), ".*%.*")


def share_scale(column: pd.Series, numbers: Floats) -> float | None:
    """The typical size of percentages, 0 for what may be fractions, and None for other numbers."""
    sizes = np.abs(numbers)
    if (is_percentage := _is_percentage(column) & (sizes > 0)).any():
        return float(np.median(sizes[is_percentage])) if is_percentage[sizes > 0].all() else None
    return None if (sizes > 1).any() else 0.0


def check_scale(column: pd.Series, numbers: Floats, scale: float) -> None:
    """18% is read as 18, so 0.18 must not stand in for it, nor it for 0.18."""
    sizes = np.abs(numbers)
    is_other = (_is_percentage(column) != bool(scale)) & (sizes > 0)
    if is_other.any() and (not scale or np.median(sizes[is_other]) <= max(1, scale / 10)):
        trained = "percentages, such as 18%" if scale else "fractions, such as 0.18"
        raise ValueError(
            f"Column {column.name!r} was trained on {trained}, but {first(column, is_other)}: "
            "write it as in training."
        )


def _marked_cells(
    table: pd.DataFrame, missing: Collection[str], units: dict[str, str]
) -> tuple[dict[str, str], dict[str, str]]:
    """For each decimal mark, a cell that needs it, and one such as 1,234 that reads both ways."""
    needed: dict[str, str] = {}
    unclear: dict[str, str] = {}
    for name, unit in units.items():
        if set(cells.characters_in(column := table[name], ".,")) <= set(needed):
            continue
        point, not_point = read_numbers(column, ".", missing, unit)
        comma, not_comma = read_numbers(column, ",", missing, unit)
        is_read = ~(np.isnan(point) & np.isnan(comma))
        if is_read.sum() < MOSTLY * (is_read | not_point).sum():
            continue
        found, record = {".": is_read & not_comma, ",": is_read & not_point}, needed
        if (not_point == not_comma).all():
            found, record = {".": abs(point) < abs(comma), ",": abs(comma) < abs(point)}, unclear
        for mark, is_found in found.items():
            if is_found.any():
                record.setdefault(mark, f"{first(column, is_found)} in column {name!r}")
    return needed, unclear


def decimal_mark(
    table: pd.DataFrame, missing: Collection[str], units: dict[str, str], trained: str | None = None
) -> str:
    """The mark that some cell needs, or else that of the training file, or else a point.

    `units` names the columns that may hold numbers, and gives each its unit.
    """
    needed, unclear = _marked_cells(cells.sample(table), missing, units)
    if not needed:
        needed, unclear = _marked_cells(table, missing, units)
    if len(needed) == 2 and not trained:
        raise ValueError(
            f"In the file, {' and '.join(needed.values())}: use one decimal mark, or pass "
            "--categorical for a column that holds no amounts."
        )
    # Only where semicolons separate may a point group thousands unannounced.
    doubtful = unclear.get(",") or (table.attrs.get("delimiter") == ";" and unclear.get("."))
    if doubtful and not (needed or trained):
        raise ValueError(f"The decimal mark is open where {doubtful}: name it with --decimal.")
    mark = next(iter(needed)) if len(needed) == 1 else trained or "."
    if doubtful or (mark == "," and unclear) or mark != (trained or mark):
        reason = needed[mark] if len(needed) == 1 else "in the training file"
        announce(f"The decimal mark is {mark!r}, as {reason}; --decimal changes that.")
    return mark
