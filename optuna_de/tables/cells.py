"""Reads a column's cells as labels. Arrow does the work; Python sees only distinct values."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from optuna_de.core.arrays import Mask

Column: TypeAlias = Any  # a pyarrow.Array
# As Excel, Google Sheets and LibreOffice write them into a text file.
_SHEET_ERRORS = (
    *("#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!", "#spill!", "#calc!", "#field!"),
    *("#blocked!", "#busy!", "#connect!", "#external!", "#python!", "#timeout!", "#unknown!"),
    *("#getting_data", "#error!", *(f"err:{code}" for code in range(501, 541))),
    *("#nv", "#wert!", "#bezug!", "#zahl!"),  # German
    *("#valeur!", "#nom?", "#nombre!", "#nul!"),  # French
    *("#n/d", "#¡div/0!", "#¡valor!", "#¡ref!", "#¡num!", "#¿nombre?", "#¡nulo!"),  # Spanish
)
MISSING = ("", "?", "na", "n/a", "#n/a", "<na>", "nan", "null", *_SHEET_ERRORS)
_PADDING = " \t\n\r\v\f\x1c\x1d\x1e\x1f\x00"
_PLAIN_TYPES = {
    pa.large_string(): pa.string(),
    pa.string_view(): pa.string(),
    pa.binary_view(): pa.binary(),
}
MOSTLY = 0.9
SAMPLE = 500  # cells that show what a column holds
_SAMPLE_ROWS = 4_000  # rows that show whether a column repeats itself


def name_key(name: object) -> str:
    """What two spellings of one column name have in common."""
    return " ".join(_normal(text_of(name)).split()).strip(" \ufeff").casefold()


def name_words(name: str) -> str:
    """The name in lower-case words: "order id" for OrderID and for order_id."""
    return " ".join(re.findall(r"[^\W_]+|#", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))).casefold()


def text_of(cell: Any, decimal: str = ".") -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else str(cell).replace(".", decimal)
    return str(cell)


def _normal(text: str) -> str:
    """One spelling for accents, wide digits and odd spaces."""
    return unicodedata.normalize("NFKC", text).strip()


def from_pandas(cells: pd.Series, decimal: str = ".") -> Column:
    """A column of mixed objects becomes text, with its floats written with `decimal`."""
    try:
        return whole(pa.array(cells, from_pandas=True))
    except (pa.ArrowException, OverflowError):
        texts = [text_of(cell, decimal) for cell in cells]
        return pa.array(texts, pa.string(), mask=cells.isna().to_numpy())


def whole(column: Column) -> Column:
    """One plain array, whatever the chunks and the encoding."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if pa.types.is_decimal(column.type):
        column = column.cast(pa.string()).cast(pa.float64())
    if column.type in _PLAIN_TYPES:
        column = column.cast(_PLAIN_TYPES[column.type])
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def is_typed_number(column: Column) -> bool:
    return bool(pa.types.is_integer(column.type) or pa.types.is_floating(column.type))


def as_mask(flags: Column) -> Mask:
    mask: Mask = flags.fill_null(False).to_numpy(zero_copy_only=False)
    return mask


def matches(texts: Column, pattern: str) -> Mask:
    """Which of the texts are `pattern` from end to end."""
    return as_mask(pc.match_substring_regex(texts, f"^(?:{pattern})$"))


def sample(column: Column) -> Column:
    return column.take(np.linspace(0, len(column) - 1, min(len(column), SAMPLE), dtype=int))


def mostly_match(texts: Column, pattern: str) -> bool:
    return bool(len(texts) and matches(sample(texts), pattern).mean() >= MOSTLY)


def text_bytes(texts: Column) -> bytes:
    """All its cells in one string: far quicker to search than each cell is."""
    data = texts.buffers()[2]
    return b"" if data is None else bytes(data.to_pybytes())


def may_hold(texts: Column, characters: str) -> list[str]:
    content = text_bytes(texts)
    return [c for c in characters if c.encode()[-1] in content and c.encode() in content]


def trimmed(texts: Column) -> Column:
    return pc.ascii_trim(texts, _PADDING) if may_hold(texts, _PADDING) else texts


def as_texts(column: Column) -> Column:
    if pa.types.is_string(column.type):
        return column
    if pa.types.is_timestamp(column.type) or pa.types.is_integer(column.type):
        return column.cast(pa.string())
    try:
        return _map_distinct(column, text_of)
    except pa.ArrowNotImplementedError:  # lists and records cannot be hashed
        return pa.array([None if c is None else str(c) for c in column.to_pylist()], pa.string())


def _map_distinct(column: Column, change: Callable[[Any], str]) -> Column:
    encoded = column.dictionary_encode()
    changed = pa.array(map(change, encoded.dictionary.to_pylist()), pa.string())
    return changed.take(encoded.indices)


def _map_beyond_ascii(texts: Column, change: Callable[[str], str]) -> Column:
    """Arrow's Unicode rules differ from Python's, on which saved models' labels depend."""
    is_other = as_mask(pc.invert(pc.string_is_ascii(texts)))
    if not is_other.any():
        return texts
    return pc.replace_with_mask(texts, is_other, _map_distinct(pc.filter(texts, is_other), change))


def tidied(texts: Column) -> Column:
    return _map_beyond_ascii(trimmed(texts), _normal)


def casefolded(texts: Column) -> Column:
    return _map_beyond_ascii(pc.ascii_lower(texts), str.casefold)


def without(texts: Column, spellings: Collection[str]) -> Column:
    """Null where a text, in any letter case, is one of `spellings`."""
    is_listed = pc.is_in(casefolded(texts), pa.array(spellings, pa.string()))
    return pc.if_else(is_listed, None, texts)


def distinct_texts(column: Column) -> tuple[Column, Any]:
    """The texts to work on, and the index that spreads a result for each over the rows."""
    texts = as_texts(column)
    if len(texts) <= _SAMPLE_ROWS or len(texts[:_SAMPLE_ROWS].unique()) > _SAMPLE_ROWS / 2:
        return texts, slice(None)
    encoded = texts.dictionary_encode(null_encoding="encode")
    return encoded.dictionary, encoded.indices.to_numpy()


def read_labels(column: Column, missing: Collection[str]) -> Column:
    """Tidied text, and null for the spellings in `missing`."""
    texts, rows = distinct_texts(column)
    labels = without(tidied(texts), missing)
    return labels if isinstance(rows, slice) else labels.take(rows)


def distinct_spellings(labels: Column) -> list[str]:
    """The labels whose letter case has a meaning, as in AA, Aa and aa, with the commonest first.

    A second spelling in under a tenth of a label's rows, or in one or two, is taken for a slip.
    """
    texts, counts = labels.drop_null().value_counts().flatten()
    keys = casefolded(texts)
    if len(keys.unique()) == len(keys):
        return []
    spellings = defaultdict(list)
    for index in np.argsort(-counts.to_numpy(), kind="stable"):
        if (count := counts[index].as_py()) > 2:
            spellings[keys[index].as_py()].append((texts[index].as_py(), count))
    return [
        text
        for found in spellings.values()
        if found[1:] and found[1][1] >= (1 - MOSTLY) * sum(count for _, count in found)
        for text, _ in found
    ]


def as_features(labels: Column, code_width: int | None, apart: Sequence[str]) -> pd.Series:
    """Labels as a model takes them: "" if missing, and caseless but for the spellings `apart`.

    pandas and spreadsheets also turn the code 02139 into 2139 or 2139.0; `code_width` undoes that.
    """
    encoded = labels.fill_null("").dictionary_encode()
    texts = casefolded(encoded.dictionary)
    if code_width is not None:
        texts = pc.replace_substring_regex(texts, r"^(-?[0-9]+)\.0+$", r"\1")
        texts = pc.if_else(matches(texts, "[0-9]+"), pc.utf8_lpad(texts, code_width, "0"), texts)
    values = np.array(texts.to_pylist(), dtype=object)
    if apart:
        usual, own = {text.casefold(): text for text in reversed(apart)}, set(apart)
        pairs = zip(encoded.dictionary.to_pylist(), values, strict=True)
        values[:] = [text if text in own else usual.get(key, key) for text, key in pairs]
    return pd.Series(values[encoded.indices.to_numpy()], dtype=object, copy=False)
