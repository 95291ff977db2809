"""Reads text whose cells are parted by a separator, or by runs of spaces."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from optuna_de.tables import layout as layouts
from optuna_de.tables import limits
from optuna_de.tables.cells import Column, matches, may_hold, name_key
from optuna_de.tables.encoding import as_utf8
from optuna_de.tables.layout import Body, Layout, Row
from optuna_de.tables.raw import Format, RawTable, counted

SPACES = " "
_DELIMITERS = ";\t|,"  # of two that do equally well the comma loses, since numbers can hold it
_ONE_COLUMN = "\x1f"  # a separator that text does not hold
_HEAD_BYTES = 2**22
_MOST_RAGGED = 10_000
_LINE_END = re.compile(rb"\r\n?|\n")


def read_delimited(data: bytes, names: Collection[str], given: Format, trained: Format) -> RawTable:
    notes: list[str] = []
    data = as_utf8(data, given.encoding, notes, trained.encoding)
    data = data.removeprefix(codecs.BOM_UTF8).removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a\x00")
    if not re.search(rb"[^\s,;|\"]", data):
        raise ValueError("The file is empty: it needs a header and rows.")
    with _cells_of_any_length():
        start = data[:_HEAD_BYTES].decode(errors="ignore")
        delimiter = given.delimiter or _detect_delimiter(start, names, given, trained, notes)
        if not (head := _head(start, delimiter)):
            raise ValueError("The file starts with no rows: remove the empty lines at its top.")
        layout = layouts.find_layout(head, names, given.header, notes)
        if (
            delimiter == SPACES
            and layout.header[0] == "#"
            and layouts.usual_width(head)[0] < layout.width
        ):
            layout = Layout(layout.header[1:], layout.width - 1, layout.skipped)  # numpy.savetxt's
        read = _read_by_arrow(data, delimiter, layout, notes)
        columns, lines, short = read or layouts.gather(_rows(data, delimiter, notes), layout)
    if short and delimiter == SPACES:
        raise ValueError(
            f"Line {short[0]} has too few cells, and spaces do not show which are absent: "
            "write NA for them, or name the right separator with --delimiter."
        )
    if short:
        rows = counted(len(short), "row")
        notes.append(f"Cells are absent at the end of {rows} (first: line {short[0]}).")
    return replace(
        layouts.assemble(columns, lines, layout, given.header, notes), delimiter=delimiter
    )


@contextmanager
def _cells_of_any_length() -> Iterator[None]:
    before = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(before)


def _split(lines: Iterable[str], delimiter: str, strict: bool = False) -> Iterator[Row]:
    if delimiter == SPACES:
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = 1
    for row in reader:
        yield line, row
        line = reader.line_num + 1


def _head(start: str, delimiter: str) -> list[Row]:
    return layouts.head_of(_split(io.StringIO(start, newline=""), delimiter))


def _detect_delimiter(
    start: str, names: Collection[str], given: Format, trained: Format, notes: list[str]
) -> str:
    """The separator that makes a known name a cell of its own, and the rows most alike.

    Knowing a name settles what a sniffer cannot, such as decimal commas in every row.
    """
    top = start.lstrip().partition("\n")[0].partition("\r")[0]
    if trained.decimal and {name_key(top.strip('"'))} == set(map(name_key, names)):
        return _ONE_COLUMN  # all that a model of one feature needs
    merits = {}
    for delimiter in dict.fromkeys([*(trained.delimiter or ""), *_DELIMITERS, SPACES]):
        head = _head(start, delimiter) if delimiter in start else []
        width, count = layouts.usual_width(head)
        named = [] if given.header is False else layouts.rows_naming(head, names)
        if delimiter == SPACES:  # a title's words are no header
            named = [index for index in named if abs(len(head[index][1]) - width) <= 1]
        merits[delimiter] = (bool(named), count / max(len(head), 1) if count else 0)
    best, *equals = (mark for mark, merit in merits.items() if merit == max(merits.values()))
    if not merits[best][1]:
        if trained.decimal and given.header is False:
            return _ONE_COLUMN
        raise ValueError("The file has only one column: name its separator with --delimiter.")
    if best == "\t" and SPACES in equals and re.search(r"\S  +\S", top):
        return SPACES  # aligned by hand, with both
    if set(equals) - {SPACES} and best != trained.delimiter:
        if merits[best][0]:
            raise ValueError("The file splits evenly at two separators: name one with --delimiter.")
        notes.append(f"The separator is taken to be {best!r}; --delimiter changes that.")
    return best


def _read_by_arrow(data: bytes, delimiter: str, layout: Layout, notes: list[str]) -> Body | None:
    """Several times faster than `csv`, for a file with plain quoting and few ragged rows."""
    ends = [end.end() for end in itertools.islice(_LINE_END.finditer(data), layout.skipped)]
    start = ends[-1] if ends else 0
    count = data.count(b"\n", start) + (not data.endswith((b"\n", b"\r")))
    if b"\r" in data:
        count += data.count(b"\r", start) - data.count(b"\r\n", start)
    if not (has_quotes := data.find(b'"', start) >= 0):
        limits.check_cells(count * layout.width)
    if delimiter == SPACES or not delimiter.isascii() or len(ends) < layout.skipped:
        return None
    spaced_quote = rb'[%b\r\n] +"' % re.escape(delimiter.encode())  # Arrow takes it for text
    if has_quotes and b' "' in data and re.search(spaced_quote, data):
        return None
    try:
        columns, ragged = _arrow_columns(pa.py_buffer(data)[start:], delimiter, layout.width)
    except pa.ArrowInvalid:
        return None
    aside = np.array(list(ragged), dtype=int) - 1
    spans = np.ones(len(columns[0]) + len(aside), dtype=int)  # the lines that each row takes
    regular = np.delete(np.arange(len(spans)), aside)
    if len(spans) != count:
        if not _has_sound_quotes(data[start:], delimiter):
            return None
        spans[regular] += sum(map(_line_breaks, columns))
        spans[aside] += _line_breaks(pa.array(ragged.values(), pa.string()))
    starts = np.cumsum(spans) - spans + layout.skipped + 1
    notes += _spanning_note(starts[spans > 1].tolist())
    lines = starts[regular]
    rows = ((starts[n - 1], next(_split([text], delimiter))[1]) for n, text in ragged.items())
    others, other_lines, short = layouts.gather(rows, layout)
    if len(other_lines):
        lines = np.concatenate([lines, other_lines])
        order = np.argsort(lines, kind="stable")
        for index, other in enumerate(others):
            columns[index] = pa.concat_arrays([columns[index], other]).take(order)
        lines = lines[order]
    return columns, lines, short


def _has_sound_quotes(body: bytes, delimiter: str) -> bool:
    ends = rf"\x{ord(delimiter):02x}\r\n"
    cell = rf'(?:"(?:[^"]|"")*" *|[^"{ends}][^{ends}]*)?'
    return bool(matches(pa.array([body]), rf"{cell}(?:[{ends}]{cell})*")[0])


def _line_breaks(texts: Column) -> Any:
    if not may_hold(texts, "\r\n"):
        return 0
    return pc.count_substring_regex(texts, r"\r\n?|\n").to_numpy()


def _arrow_columns(body: Any, delimiter: str, width: int) -> tuple[list[Column], dict[int, str]]:
    """The rows of `width` cells, and the text of each other one by its number."""
    names, ragged, rows = list(map(str, range(width))), dict[int, str](), 0

    def set_aside(row: Any) -> str:
        ragged[row.number] = row.text
        return "skip" if len(ragged) <= _MOST_RAGGED else "error"

    chunks = [[pa.array([], pa.string())] for _ in names]
    for batch in pyarrow.csv.open_csv(
        pa.BufferReader(body),
        pyarrow.csv.ReadOptions(
            use_threads=False, block_size=max(2**22, 2**12 * width), column_names=names
        ),
        pyarrow.csv.ParseOptions(
            delimiter=delimiter,
            newlines_in_values=True,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        pyarrow.csv.ConvertOptions(
            check_utf8=False, column_types=dict.fromkeys(names, pa.string())
        ),
    ):
        limits.check_cells((rows := rows + len(batch)) * width)
        for pieces, piece in zip(chunks, batch.columns, strict=True):
            pieces.append(piece)
    return [pa.concat_arrays(chunks.pop(0)) for _ in names], ragged


def _rows(data: bytes, delimiter: str, notes: list[str]) -> Iterator[Row]:
    """Every row. An unclosed quote, which would swallow the rows after it, is refused."""
    used: list[str] = []

    def lines() -> Iterator[str]:
        for text in io.TextIOWrapper(io.BytesIO(data), "utf-8", newline=""):
            if len(text) > limits.MAX_LINE:
                raise ValueError(f"A line is over the limit of {limits.MAX_LINE >> 20} MB.")
            used.append(text)
            yield text

    spanning = []
    for line, row in _split(lines(), delimiter):
        if len(used) > 1:
            spanning.append(line)
            _check_quotes(used, delimiter, line)
        used.clear()
        yield line, row
    notes += _spanning_note(spanning)


def _spanning_note(lines: list[int]) -> list[str]:
    rows = counted(len(lines), "row")
    return [f"Quoted cells run over several lines in {rows} (first: line {n})." for n in lines[:1]]


def _check_quotes(lines: list[str], delimiter: str, first: int) -> None:
    tight = lines if delimiter == SPACES else (re.sub('" +', '"', line) for line in lines)
    try:
        list(_split(tight, delimiter, strict=True))
    except csv.Error:
        raise ValueError(
            f"Line {first} opens a quote that does not close at the end of a cell: close it, or "
            "remove it."
        ) from None
