"""Reads a column's cells as numbers, however people write them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from optuna_de.core.arrays import Floats, Mask
from optuna_de.tables import cells
from optuna_de.tables.cells import MOSTLY, Column
from optuna_de.tables.raw import RawTable

SIGNS = "%$€£¥₹₩₽₺₪"
# In a column of numbers these mean "missing" too; elsewhere they can be labels.
_NO_NUMBER = ("none", "-", "--", "\N{EN DASH}", "\N{EM DASH}", ".", "inf", "-inf")
_GROUPS = {".": ", '\N{RIGHT SINGLE QUOTATION MARK}", ",": ". '\N{RIGHT SINGLE QUOTATION MARK}"}
# A character that calls for a change, what to look for, and what to put in its place.
_REWRITES = (
    ("\N{MINUS SIGN}", "\N{MINUS SIGN}", "-"),
    ("(", r"^\(([^-+].*)\)$", r"-\1"),
    (SIGNS, rf"^([+-]?)[{SIGNS[1:]}]\s*|\s*[{SIGNS}]$", r"\1"),
    ("-", r"^([0-9][^-]*)-$", r"-\1"),
)
_PROBE = 4_000  # rows that show whether reading each distinct text only once would pay
_WITH_UNIT = re.compile(r"[-+\N{MINUS SIGN}]?[\d.,' ]*\d ?((?:[^\W\d_]|°)[^\d]{0,15}[23]?)")


def _fits(texts: Column, decimal: str) -> Mask:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{_GROUPS[decimal]}][0-9]{{3}})+)"
    number = rf"{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return cells.matches(texts, rf"[+-]?(?:{number})(?:[eE][+-]?[0-9]+)?")


def _parse(texts: Column, decimal: str) -> Floats:
    """NaN for what is not a bare number with this decimal mark."""
    if not cells.text_bytes(texts).translate(None, f"0123456789-{decimal}".encode()):
        with suppress(pa.ArrowInvalid):  # which spares most columns the slower pattern
            plain = pc.replace_substring(texts, ",", ".") if decimal == "," else texts
            return np.array(pc.if_else(pc.equal(plain, ""), None, plain).cast(pa.float64()))
    fits = _fits(texts, decimal)
    plain = texts if fits.all() else pc.filter(texts, fits)
    for mark in cells.may_hold(plain, _GROUPS[decimal] + decimal.strip(".")):
        plain = pc.replace_substring(plain, mark, "." if mark == decimal else "")
    numbers = np.full(len(texts), np.nan)
    numbers[fits] = plain.cast(pa.float64()).to_numpy()
    return numbers


def _bare(texts: Column, missing: Collection[str], unit: str) -> Column:
    """The texts without units and typographic signs, and null where missing."""
    texts = cells.read_labels(texts, [*missing, *_NO_NUMBER])
    if unit:
        shorter = cells.trimmed(pc.utf8_slice_codeunits(texts, 0, -len(unit)))
        texts = pc.if_else(pc.ends_with(texts, unit), shorter, texts)
    for characters, pattern, replacement in _REWRITES:
        if cells.may_hold(texts, characters):
            texts = pc.replace_substring_regex(texts, pattern, replacement)
    return texts


def read_numbers(
    column: Column, decimal: str, missing: Collection[str], unit: str = ""
) -> tuple[Floats, Mask]:
    """The floats, with NaN where there is none, and which cells are neither that nor missing."""
    if cells.is_typed_number(column):
        numbers = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False).copy()
        is_invalid = np.zeros(len(numbers), dtype=bool)
    elif len(column) > _PROBE and len(cells.as_texts(column[:_PROBE]).unique()) < _PROBE / 2:
        encoded = cells.as_texts(column).dictionary_encode(null_encoding="encode")
        numbers, is_invalid = read_numbers(encoded.dictionary, decimal, missing, unit)
        rows = encoded.indices.to_numpy()
        return numbers[rows], is_invalid[rows]
    else:
        texts = cells.as_texts(column)
        numbers = _parse(cells.trimmed(texts), decimal)
        is_invalid = np.isnan(numbers)
        if len(rest := np.flatnonzero(is_invalid)):
            bare = _bare(texts.take(rest), missing, unit)
            numbers[rest] = _parse(bare, decimal)
            is_invalid[rest] = np.isnan(numbers[rest]) & cells.as_mask(bare.is_valid())
    numbers[np.isinf(numbers)] = np.nan
    if codes := [text for text in missing if text not in cells.MISSING]:  # such as -999
        numbers[np.isin(numbers, _parse(pa.array(codes), decimal))] = np.nan
    return numbers, is_invalid


def shared_unit(sample: Column, missing: Collection[str]) -> str:
    """The word after the number in most cells, as in 63 kg, if there is one."""
    if not pa.types.is_string(sample.type) or cells.matches(sample, "[-+0-9., ]*").all():
        return ""
    texts = _bare(sample, missing, "").drop_null()
    candidates = pc.filter(texts, cells.matches(texts, r"[-+0-9.].*[^0-9][23]?")).to_pylist()
    # 1e3 is a number, and has no unit "e3".
    found = (_WITH_UNIT.fullmatch(text) for text in candidates if not is_number(text))
    units = Counter(match[1] for match in found if match).most_common(1)
    return units[0][0] if units and units[0][1] > len(texts) / 2 else ""


def _is_percentage(column: Column) -> Mask:
    if not (pa.types.is_string(column.type) and cells.may_hold(column, "%")):
        return np.zeros(len(column), dtype=bool)
    return cells.as_mask(pc.match_substring(column, "%"))


def share_scale(column: Column, numbers: Floats) -> float | None:
    """The typical size of percentages, 0 for what may be fractions, and None for other numbers."""
    sizes = np.abs(numbers)
    if (is_percentage := _is_percentage(column) & (sizes > 0)).any():
        return float(np.median(sizes[is_percentage])) if is_percentage[sizes > 0].all() else None
    return None if (sizes > 1).any() else 0.0


def check_scale(raw: RawTable, name: str, numbers: Floats, scale: float | None) -> None:
    """18% is read as 18, so 0.18 must not stand in for it, nor it for 0.18."""
    if scale is None:
        return
    sizes = np.abs(numbers)
    is_other = (_is_percentage(raw.columns[name]) != bool(scale)) & (sizes > 0)
    if is_other.any() and (not scale or np.median(sizes[is_other]) <= max(1, scale / 10)):
        trained = "percentages, such as 18%" if scale else "fractions, such as 0.18"
        raise ValueError(
            f"Column {name!r} was trained on {trained}, but {raw.first(name, is_other)}: write it "
            "as in training."
        )


def is_number(text: str) -> bool:
    """For a few cells at a time, and with either decimal mark."""
    return bool(re.fullmatch(r"[-+]?[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?", text))


def _marked_cells(
    raw: RawTable, missing: Collection[str], units: dict[str, str]
) -> tuple[dict[str, str], dict[str, str]]:
    """For each decimal mark, a cell that needs it, and one such as 1,234 that reads both ways."""
    needed: dict[str, str] = {}
    unclear: dict[str, str] = {}
    for name, column in raw.columns.items():
        if not (pa.types.is_string(column.type) and cells.may_hold(column, ".,")):
            continue
        texts = column
        point, comma = _fits(texts, "."), _fits(texts, ",")
        if not (point | comma).all():  # which spares plain numbers the slower tidying
            texts = _bare(column, missing, units.get(name, ""))
            point, comma = _fits(texts, "."), _fits(texts, ",")
        if (point | comma).sum() < MOSTLY * (len(texts) - texts.null_count):
            continue
        found, record = {".": point & ~comma, ",": comma & ~point}, needed
        if not (point ^ comma).any():
            record = unclear
            found = {m: point & cells.as_mask(pc.match_substring(texts, m)) for m in ".,"}
        for mark, is_found in found.items():
            if mark not in record and is_found.any():
                record[mark] = f"{raw.first(name, is_found)} in column {name!r}"
    return needed, unclear


def decimal_mark(
    raw: RawTable, missing: Collection[str], units: dict[str, str], trained: str | None = None
) -> str:
    """The mark that some cell needs, or else that of the training file, or else a point."""
    needed, unclear = _marked_cells(raw.sample(), missing, units)
    if not needed:
        needed, unclear = _marked_cells(raw, missing, units)
    if len(needed) == 2 and not trained:
        raise ValueError(
            f"In the file, {' and '.join(needed.values())}: use one decimal mark, or pass "
            "--categorical for a column that holds no amounts."
        )
    # Only where semicolons separate may a point group thousands unannounced.
    doubtful = unclear.get(",") or (raw.delimiter == ";" and unclear.get("."))
    if doubtful and not (needed or trained):
        raise ValueError(f"The decimal mark is open where {doubtful}: name it with --decimal.")
    mark = next(iter(needed)) if len(needed) == 1 else trained or "."
    if doubtful or (mark == "," and unclear) or mark != (trained or mark):
        reason = needed[mark] if len(needed) == 1 else "in the training file"
        raw.notes.append(f"The decimal mark is {mark!r}, as {reason}; --decimal changes that.")
    return mark
