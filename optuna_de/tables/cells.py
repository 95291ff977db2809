"""Reads a column's cells as text and as labels. Python sees each distinct value only once."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter, defaultdict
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
    return unicodedata.normalize("NFKC", text.strip(_PADDING)).strip()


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
    column = column.cast(_PLAIN_TYPES.get(column.type, column.type))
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


def _map_distinct(column: Column, change: Callable[[Any], str | None]) -> Column:
    encoded = column.dictionary_encode()
    changed = pa.array(map(change, encoded.dictionary.to_pylist()), pa.string())
    return changed.take(encoded.indices)


def read_labels(column: Column, missing: Collection[str]) -> Column:
    """Tidied text, and null for the spellings in `missing`, in any letter case."""
    absent = {text.strip().casefold() for text in missing}

    def label(cell: str) -> str | None:
        return None if (text := _normal(cell)).casefold() in absent else text

    return _map_distinct(as_texts(column), label)


def label_counts(labels: Column) -> Counter[str]:
    texts, counts = labels.drop_null().value_counts().flatten()
    return Counter(dict(zip(texts.to_pylist(), counts.to_pylist(), strict=True)))


def distinct_spellings(labels: Column) -> list[str]:
    """The labels whose letter case has a meaning, as in AA, Aa and aa, with the commonest first.

    A second spelling in under a tenth of a label's rows, or in one or two, is taken for a slip.
    """
    counts, spellings = label_counts(labels), defaultdict(list)
    for text, count in counts.most_common():
        if count > 2:
            spellings[text.casefold()].append(text)
    return [
        text
        for found in spellings.values()
        if found[1:] and counts[found[1]] >= sum(counts[text] for text in found) / 10
        for text in found
    ]


def respelled(labels: Column, spell: Callable[[str], str]) -> pd.Series:
    """Each label as `spell` writes it, and a missing one as it writes the empty text."""
    encoded = labels.fill_null("").dictionary_encode()
    texts = np.array([spell(text) for text in encoded.dictionary.to_pylist()], dtype=object)
    return pd.Series(texts[encoded.indices.to_numpy()], dtype=object, copy=False)


def as_features(labels: Column, code_width: int | None, apart: Sequence[str]) -> pd.Series:
    """Labels as a model takes them: caseless, but for the spellings `apart`.

    pandas and spreadsheets also turn the code 02139 into 2139 or 2139.0; `code_width` undoes that.
    """
    own, commonest = set(apart), {text.casefold(): text for text in reversed(apart)}

    def spell(text: str) -> str:
        if code_width is not None and (code := re.fullmatch(r"(-?[0-9]+)(\.0+)?", text)):
            return code[1] if text.startswith("-") else code[1].zfill(code_width)
        return text if text in own else commonest.get(text.casefold(), text.casefold())

    return respelled(labels, spell)
