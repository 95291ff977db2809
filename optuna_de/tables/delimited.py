"""Reads text whose cells are parted by a separator, or by runs of spaces."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from optuna_de._support.wording import counted
from optuna_de.tables import layout as layouts
from optuna_de.tables.cells import name_key
from optuna_de.tables.encoding import as_utf8
from optuna_de.tables.layout import Layout, Row
from optuna_de.tables.raw import Format, RawTable
from optuna_de.tables.splitting import SPACES, UNUSED, split_body

_DELIMITERS = ";\t|,"  # of two that do equally well the comma loses, since numbers can hold it
_HEAD_BYTES = 2**22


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
        offset, skipped = _body_start(data, delimiter, layout.skipped)
    layout = replace(layout, skipped=skipped)
    columns, lines, short, spanning = split_body(data, offset, delimiter, layout)
    table = layouts.assemble(columns, lines, layout, given.header, notes)
    short = short[np.isin(short, table.lines)]
    if len(short) and delimiter == SPACES:
        raise ValueError(
            f"Line {short[0]} has too few cells, and spaces do not show which are absent: "
            "write NA for them, or name the right separator with --delimiter."
        )
    for what, found in (
        ("Quoted cells run over several lines in", spanning),
        ("Cells are absent at the end of", short),
    ):
        if len(found):
            notes.append(f"{what} {counted(len(found), 'row')} (first: line {found[0]}).")
    return replace(table, delimiter=delimiter)


@contextmanager
def _cells_of_any_length() -> Iterator[None]:
    before = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(before)


def _split(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    if delimiter == SPACES:
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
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
        return UNUSED  # all that a model of one feature needs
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
            return UNUSED
        raise ValueError("The file has only one column: name its separator with --delimiter.")
    if best == "\t" and SPACES in equals and re.search(r"\S  +\S", top):
        return SPACES  # aligned by hand, with both
    if set(equals) - {SPACES} and best != trained.delimiter:
        if merits[best][0]:
            raise ValueError("The file splits evenly at two separators: name one with --delimiter.")
        notes.append(f"The separator is taken to be {best!r}; --delimiter changes that.")
    return best


def _body_start(data: bytes, delimiter: str, skipped: int) -> tuple[int, int]:
    """The bytes and the lines before the first row. A quoted name can run over several lines."""
    size = count = 0

    def lines() -> Iterator[str]:
        nonlocal size, count
        for line in io.TextIOWrapper(io.BytesIO(data), "utf-8", newline=""):
            size, count = size + len(line.encode()), count + 1
            yield line

    rows = _split(lines(), delimiter)
    while count < skipped and next(rows, None):
        pass
    return size, count
