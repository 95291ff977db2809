"""Reads text whose cells are parted by a separator, or by runs of spaces."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace

import charset_normalizer
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from optuna_de._support.wording import counted
from optuna_de.core.arrays import Indices
from optuna_de.tables import limits
from optuna_de.tables.cells import Column, as_mask, may_hold, name_key
from optuna_de.tables.raw import Format, RawTable, shown
from optuna_de.tables.readers import header
from optuna_de.tables.readers.header import Layout, Row

_SPACES = " "
_ONE_COLUMN = "\x1f"  # a separator that text does not hold
_DELIMITERS = ";\t|,"  # of two that do equally well the comma loses, since numbers can hold it
_HEAD_BYTES = 2**22
_CHUNK_CELLS = 4_000_000


def read_text(data: bytes, names: Collection[str], given: Format, trained: Format) -> RawTable:
    notes: list[str] = []
    data = _as_utf8(data, given.encoding, trained.encoding or "cp1252", notes)
    # Some programs add a second byte-order mark, and old ones mark the file's end.
    data = data.removeprefix(codecs.BOM_UTF8).removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a\x00")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not re.search(rb"[^\s,;|\"]", data):
        raise ValueError("The file is empty: it needs a header and rows.")
    start = data[:_HEAD_BYTES].decode(errors="ignore")
    csv.field_size_limit(max(csv.field_size_limit(), _HEAD_BYTES))
    delimiter = given.delimiter or _choose_delimiter(start, names, given, trained, notes)
    if not (head := _head(start, delimiter)):
        raise ValueError("The file starts with no rows: remove the empty lines at its top.")
    layout = header.find_layout(head, names, given.header, notes)
    if delimiter == _SPACES and layout.header[0] == "#" and len(head[-1][1]) < layout.width:
        layout = Layout(layout.header[1:], layout.width - 1, layout.skipped)  # numpy.savetxt's
    lines = io.BytesIO(data)
    for _ in range(layout.skipped - (given.header is not False)):
        lines.readline()
    if given.header is not False:  # its names may hold line breaks
        next(_rows(map(bytes.decode, lines), delimiter))
    skipped = data.count(b"\n", 0, lines.tell())
    columns = _parse(lines, delimiter, layout, max(len(row) for _, row in head), skipped)
    numbers = _line_numbers(columns, skipped + 1, delimiter, layout.width, notes)
    table = header.assemble(columns, numbers, layout, given.header, notes)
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
        # In order of precedence, since most bytes are valid in a code page or in unmarked UTF-16.
        known = ["utf-8", "utf-16", "utf-32", codecs.lookup(code_page).name]
        known += ["utf-16-le", "utf-16-be"] * (b"\0" in data)
        fitting = charset_normalizer.from_bytes(data, cp_isolation=known, threshold=0.7)
        if not fitting:
            raise ValueError("The file is not UTF-8 text: name its encoding with --encoding.")
        encoding = min((codecs.lookup(each.encoding).name for each in fitting), key=known.index)
        if encoding == "utf-8":
            return data
        start = data[:_HEAD_BYTES].decode(encoding, "ignore")
        words = re.search(r"\w{0,20}[^\x00-\x7f\ufeff]\w{0,20}", start)
        example = f", as in {shown(words[0])}" if words else ""
        notes.append(f"The file was read as {encoding}{example}; --encoding changes that.")
    try:
        return data.decode(encoding).encode()
    except (LookupError, UnicodeError) as error:
        raise ValueError(
            f"The file cannot be read as {encoding} ({error}): pass another --encoding, such as "
            "utf-8 or cp1252."
        ) from None


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """The csv module takes rows of any length, as titles above a table are."""
    if delimiter == _SPACES:
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    for row in reader:
        yield line, row
        line = reader.line_num + 1


def _head(start: str, delimiter: str) -> list[Row]:
    return header.head_of(_rows(io.StringIO(start), delimiter))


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


def _parse(
    lines: io.BytesIO, delimiter: str, layout: Layout, widest: int, skipped: int
) -> list[Column]:
    """The cells as text, with a spare column in which a row that is too long shows."""
    width = max(widest, layout.width) + 1
    blocks = [pa.table({str(index): pa.array([], pa.string()) for index in range(width)})]
    try:
        for chunk in pd.read_csv(
            lines,
            sep=r"\s+" if delimiter == _SPACES else delimiter,
            engine="c" if delimiter.isascii() else "python",
            names=blocks[0].column_names,
            dtype=pd.ArrowDtype(pa.string()),
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            chunksize=_CHUNK_CELLS // width,
        ):
            blocks.append(pa.Table.from_pandas(chunk, blocks[0].schema, False, nthreads=1))
            limits.check_cells(sum(map(len, blocks)) * layout.width)
    except pd.errors.ParserError as error:  # which counts rows from the first that it was given
        if found := re.search(r"in line (\d+), saw (\d+)", str(error)):
            raise header.too_long(skipped + int(found[1]), layout) from None
        found = re.search(r"starting at row (\d+)", str(error))
        raise _unclosed(skipped + 1 + int(found[1])) if found else error from None
    return [column.combine_chunks().fill_null("") for column in pa.concat_tables(blocks).columns]


def _line_numbers(
    columns: list[Column], first: int, delimiter: str, width: int, notes: list[str]
) -> Indices:
    """The line on which each row starts. Quoted cells can run over several."""
    breaks, marks = np.zeros((2, len(columns[0])), dtype=int)
    for column in columns:
        if may_hold(column, "\n"):
            own = pc.count_substring(column, "\n").to_numpy()
            breaks += own
            marks += pc.count_substring(column, delimiter).to_numpy() * (own > 0)
    numbers: Indices = first + np.arange(len(breaks)) + np.cumsum(breaks) - breaks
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
