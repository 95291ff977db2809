"""Reads a column's cells as text and as labels. Python sees each distinct text only once."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from optuna_de.core.arrays import Mask

Texts: TypeAlias = Any  # a pyarrow.StringArray without nulls
TEXT = pd.ArrowDtype(pa.string())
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
MOSTLY = 0.9
SAMPLE = 500  # rows that show what a column holds


def name_key(name: object) -> str:
    """What two spellings of one column name have in common."""
    return " ".join(_normal(text_of(name)).split()).strip(" \ufeff").casefold()


def resolve(names: Collection[str], given: str, flag: str) -> str:
    """The one of `names` that the user means by `given`."""
    found = [given] if given in names else [n for n in names if name_key(n) == name_key(given)]
    if len(found) != 1:
        listing = ", ".join(map(shown, list(names)[:100])) + (", ..." if len(names) > 100 else "")
        hint = " If the first row is data, pass --no-header." * (flag == "target")
        raise ValueError(f"The file has no {given!r}. Give --{flag} one of: {listing}.{hint}")
    return found[0]


def name_words(name: str) -> str:
    """The name in lower-case words: "order id" for OrderID and for order_id."""
    return " ".join(re.findall(r"[^\W_]+|#", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))).casefold()


def _normal(text: str) -> str:
    """One spelling for accents, wide digits and odd spaces."""
    return unicodedata.normalize("NFKC", text.strip(_PADDING)).strip()


def shown(cell: object) -> str:
    """A cell for a message: quoted, and cut short."""
    text = str(cell)
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def first(column: pd.Series, is_meant: Mask) -> str:
    """Points a message to the first of the cells that are meant."""
    row = is_meant.argmax()
    return f"{column.index.name or 'index'} {column.index[row]} has {shown(column.iloc[row])}"


def sample(table: pd.DataFrame) -> pd.DataFrame:
    rows = np.random.default_rng(0).choice(len(table), min(SAMPLE, len(table)), replace=False)
    return table.take(np.sort(rows))


def text_of(cell: Any, decimal: str = ".") -> str:
    if isinstance(cell, float | Decimal):
        return str(int(cell)) if float(cell).is_integer() else str(cell).replace(".", decimal)
    return str(cell)


def texts_of(column: pd.Series, decimal: str = ".") -> Texts:
    """Cells of any type as a text file would have them."""
    if column.dtype.kind in "iuUM" or pd.api.types.is_string_dtype(column):
        texts = pa.array(column).cast(pa.string())
    else:
        values = pa.array(column).to_pylist() if column.dtype.kind == "m" else column.tolist()
        written = [text_of(cell, decimal) for cell in values]
        texts = pa.array(written, pa.string(), mask=column.isna().to_numpy())
    return (texts.combine_chunks() if isinstance(texts, pa.ChunkedArray) else texts).fill_null("")


def matches(texts: Texts, pattern: str) -> Mask:
    """Which of the texts are `pattern` from end to end."""
    return np.array(pc.match_substring_regex(texts, f"^(?:{pattern})$"))


def rewritten(texts: Texts, *rewrites: tuple[str, str]) -> Texts:
    """The texts after each pattern in turn has been replaced."""
    for pattern, replacement in rewrites:
        texts = pc.replace_substring_regex(texts, pattern, replacement)
    return texts


def text_bytes(texts: Texts) -> bytes:
    """All of them in one string, which is far quicker to search than each is."""
    return bytes(texts.buffers()[2] or b"")


def characters_in(column: pd.Series, characters: Iterable[str]) -> list[str]:
    content = b"" if column.dtype.kind in "iuf" else text_bytes(texts_of(column))
    return [
        each for each in characters if each.encode()[-1] in content and each.encode() in content
    ]


def read_labels(column: pd.Series, missing: Collection[str], decimal: str = ".") -> pd.Categorical:
    """Tidied text, with gaps for the spellings in `missing`, in any letter case.

    The categories are in the order in which they first occur.
    """
    absent = {text.strip().casefold() for text in missing}
    encoded = texts_of(column, decimal).dictionary_encode()
    tidied = map(_normal, encoded.dictionary.to_pylist())
    present = np.array([None if text.casefold() in absent else text for text in tidied], object)
    codes, labels = pd.factorize(present)
    return pd.Categorical.from_codes(codes[encoded.indices], pd.Index(labels, object))


def distinct_texts(labels: pd.Categorical) -> Texts:
    return pa.array(labels.categories, pa.string())


def mostly_match(labels: pd.Categorical, pattern: str) -> bool:
    is_match = matches(distinct_texts(labels), pattern)[labels.dropna().codes]
    return bool(len(is_match) and is_match.mean() >= MOSTLY)


def label_counts(labels: pd.Categorical) -> Counter[str]:
    return Counter(labels.value_counts().to_dict())


def distinct_spellings(labels: pd.Categorical) -> list[str]:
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


def respelled(
    labels: pd.Categorical, spellings: Sequence[str], code_width: int | None = None
) -> pd.Series:
    """Each label as the first of `spellings` that it fits, or else caseless. A gap is empty text.

    pandas and spreadsheets also turn the code 02139 into 2139 or 2139.0; `code_width` undoes that.
    """
    own, usual = set(spellings), {text.casefold(): text for text in reversed(spellings)}

    def spell(text: str) -> str:
        if code_width is not None and (code := re.fullmatch(r"(-?[0-9]+)(\.0+)?", text)):
            return code[1] if text.startswith("-") else code[1].zfill(code_width)
        return text if text in own else usual.get(text.casefold(), text.casefold())

    texts = np.array([*map(spell, labels.categories), ""], dtype=object)
    return pd.Series(texts[labels.codes], dtype=object, copy=False)
