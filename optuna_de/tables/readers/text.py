"""Reads text whose cells are parted by a separator, or by runs of spaces."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Collection, Iterable
from dataclasses import replace

import charset_normalizer
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from optuna_de._support.wording import counted
from optuna_de.core.arrays import Indices
from optuna_de.tables import limits
from optuna_de.tables.cells import Column, as_mask, from_pandas, may_hold, name_key
from optuna_de.tables.raw import Format, RawTable, shown
from optuna_de.tables.readers import header
from optuna_de.tables.readers.header import Row

_SPACES = " "
_ONE_COLUMN = "\x1f"  # a separator that text does not hold
_DELIMITERS = ";\t|,"  # of two that do equally well the comma loses, since numbers can hold it
_HEAD_BYTES = 2**22


def read_text(data: bytes, names: Collection[str], given: Format, trained: Format) -> RawTable:
    notes: list[str] = []
    data = _as_utf8(data, given.encoding, trained.encoding or "cp1252", notes)
    # Some programs add a second byte-order mark, and old ones mark the file's end.
    data = data.removeprefix(codecs.BOM_UTF8).removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a\x00")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    start = data[:_HEAD_BYTES].decode(errors="ignore")
    if not re.search(r'[^\s,;|"]', start):
        raise ValueError("The file is empty: it needs a header and rows.")
    if start.count("\0") > len(start) / 5:
        raise ValueError(
            "The file is full of NUL bytes, as UTF-16 without a byte-order mark is: name its "
            "encoding with --encoding, such as utf-16-le."
        )
    csv.field_size_limit(max(csv.field_size_limit(), _HEAD_BYTES))
    delimiter = given.delimiter or _choose_delimiter(start, names, given, trained, notes)
    head = _head(start, delimiter)
    width = header.usual_width(head)[0]
    limits.check_cells(data.count(b"\n") * width)
    columns = _parse(data, delimiter, max((len(row) for _, row in head), default=0))
    lines = _line_numbers(columns, delimiter, width, notes)
    if delimiter == _SPACES and given.header is not False:  # numpy.savetxt marks its header
        head = [(n, row[1:] if row[0] == "#" and row[width:] else row) for n, row in head]
    table = header.find_table(columns, lines, head, names, given.header, notes)
    if delimiter == _SPACES:
        is_short = as_mask(pc.equal(list(table.columns.values())[-1], ""))
        if is_short.any():
            raise ValueError(
                f"Line {table.lines[is_short][0]} has too few cells, and spaces do not show which "
                "are absent: write NA for them, or name the right separator with --delimiter."
            )
    return replace(table, delimiter=delimiter)


def _as_utf8(data: bytes, encoding: str | None, code_page: str, notes: list[str]) -> bytes:
    """Code pages cannot be told apart, so one is assumed where the text is not Unicode."""
    if encoding is None:
        # With no chunks to rate for their looks, the library goes by the byte-order mark and by
        # validity alone. Its rating would take UTF-8 with many symbols for the code page.
        match = charset_normalizer.from_bytes(
            data,
            chunk_size=0,
            cp_isolation=["utf-8", "utf-16", "utf-32", code_page],
            preemptive_behaviour=False,
        ).best()
        if match is None:
            raise ValueError("The file is not UTF-8 text: name its encoding with --encoding.")
        encoding = codecs.lookup(match.encoding).name
        if encoding == "utf-8":
            return data
        words = re.search(r"\w{0,20}[^\x00-\x7f\ufeff]\w{0,20}", str(match)[:_HEAD_BYTES])
        example = f", as in {shown(words[0])}" if words else ""
        notes.append(f"The file was read as {encoding}{example}; --encoding changes that.")
    try:
        return data.decode(encoding).encode()
    except (LookupError, UnicodeError) as error:
        raise ValueError(
            f"The file cannot be read as {encoding} ({error}): pass another --encoding, such as "
            "utf-8 or cp1252."
        ) from None


def _head(start: str, delimiter: str) -> list[Row]:
    """The csv module takes rows of any length, as titles above a table are."""
    lines: Iterable[str] = io.StringIO(start)
    if delimiter == _SPACES:
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    return header.head_of((reader.line_num - "".join(row).count("\n"), row) for row in reader)


def _choose_delimiter(
    start: str, names: Collection[str], given: Format, trained: Format, notes: list[str]
) -> str:
    """The separator that makes a known name a cell of its own, and the rows most alike.

    Knowing a name settles what a sniffer cannot, such as decimal commas in every row.
    """
    top = start.lstrip().partition("\n")[0]
    if trained.decimal and {name_key(top.strip('"'))} == set(map(name_key, names)):
        return _ONE_COLUMN  # all that a model of one feature needs
    merits = {}
    for delimiter in dict.fromkeys([*(trained.delimiter or ""), *_DELIMITERS, _SPACES]):
        head = _head(start, delimiter) if delimiter in start else []
        width, count = header.usual_width(head)
        named = [] if given.header is False else header.rows_naming(head, names)
        if delimiter == _SPACES:  # a title's words are no header
            named = [index for index in named if abs(len(head[index][1]) - width) <= 1]
        merits[delimiter] = (bool(named), count / max(len(head), 1) if count else 0)
    best, *equals = (mark for mark, merit in merits.items() if merit == max(merits.values()))
    if not merits[best][1]:
        if trained.decimal and given.header is False:
            return _ONE_COLUMN
        raise ValueError("The file has only one column: name its separator with --delimiter.")
    if best == "\t" and _SPACES in equals and re.search(r"\S  +\S", top):
        return _SPACES  # aligned by hand, with both
    if set(equals) - {_SPACES} and best != trained.delimiter:
        if merits[best][0]:
            raise ValueError("The file splits evenly at two separators: name one with --delimiter.")
        notes.append(f"The separator is taken to be {best!r}; --delimiter changes that.")
    return best


def _parse(data: bytes, delimiter: str, width: int) -> list[Column]:
    """The cells as text, with a spare column in which a row that is too long shows."""
    try:
        frame = pd.read_csv(
            io.BytesIO(data),
            sep=r"\s+" if delimiter == _SPACES else delimiter,
            engine="c" if delimiter.isascii() else "python",
            names=range(width + 1),
            dtype=pd.ArrowDtype(pa.string()),
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        if found := re.search(r"in line (\d+), saw", str(error)):
            raise header.too_long(int(found[1])) from None
        found = re.search(r"starting at row (\d+)", str(error))
        raise _unclosed(int(found[1]) + 1) if found else error from None
    return [from_pandas(column).fill_null("") for _, column in frame.items()]


def _line_numbers(columns: list[Column], delimiter: str, width: int, notes: list[str]) -> Indices:
    """The line on which each row starts. Quoted cells can run over several."""
    breaks, marks = np.zeros((2, len(columns[0])), dtype=int)
    for column in columns:
        if may_hold(column, "\n"):
            own = pc.count_substring(column, "\n").to_numpy()
            breaks += own
            marks += pc.count_substring(column, delimiter).to_numpy() * (own > 0)
    numbers: Indices = 1 + np.arange(len(breaks)) + np.cumsum(breaks) - breaks
    if len(spanning := numbers[breaks > 0]):
        # Two stray quotes make one cell of the rows between them, with all their separators.
        if (marks == breaks * (width - 1)).all() and marks.max() > 1:
            raise _unclosed(spanning[0])
        rows = counted(len(spanning), "row")
        notes.append(f"Quoted cells run over several lines in {rows} (first: line {spanning[0]}).")
    return numbers


def _unclosed(line: int) -> ValueError:
    return ValueError(
        f"Line {line} opens a quote that its cell does not close: remove or close it."
    )
