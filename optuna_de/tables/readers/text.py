"""Reads text whose cells are parted by a separator, or by runs of spaces."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd
from charset_normalizer import from_bytes

from optuna_de._support.wording import announce, counted
from optuna_de.tables.cells import TEXT, characters_in, name_key, shown
from optuna_de.tables.raw import Format, check_limits
from optuna_de.tables.readers import layout

_SPACES = " "
_ONE_COLUMN = "\x1f"  # a separator that text does not hold
_DELIMITERS = ";\t|,"  # of two that do equally well the comma loses, since numbers can hold it
_HEAD_BYTES = 2**22


def read_text(data: bytes, names: Collection[str], given: Format, trained: Format) -> pd.DataFrame:
    data = _as_utf8(data, given.encoding, trained.encoding or "cp1252")
    # Some programs add a second byte-order mark, and old ones mark the file's end.
    data = data.removeprefix(codecs.BOM_UTF8).removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a\x00")
    data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    start = data[:_HEAD_BYTES].decode(errors="ignore")
    csv.field_size_limit(max(csv.field_size_limit(), _HEAD_BYTES))
    delimiter = given.delimiter or _choose_delimiter(start, names, given, trained)
    head = _head(start, delimiter)
    width = layout.usual_width(head.values())[0]
    check_limits(cells=data.count(b"\n") * width)
    grid = _parse(data, delimiter, max(map(len, head.values()), default=0))
    grid.index = _line_numbers(grid, delimiter, width)
    if delimiter == _SPACES and given.header is not False:  # numpy.savetxt marks its header
        head = {n: row[1:] if row[0] == "#" and row[width:] else row for n, row in head.items()}
    table = layout.find_table(grid, head, names, given.header)
    if delimiter == _SPACES and (is_short := table.iloc[:, -1] == "").any():
        raise ValueError(
            f"Line {is_short.idxmax()} has too few cells, and spaces do not show which are absent: "
            "write NA for them, or name the right separator with --delimiter."
        )
    table.attrs["delimiter"] = delimiter
    return table


def _as_utf8(data: bytes, encoding: str | None, code_page: str) -> bytes:
    """Code pages cannot be told apart, so one is assumed where the text is not Unicode."""
    # UTF-16 without a byte-order mark passes for UTF-8, but every other byte of a digit is NUL.
    even, odd = (data[start:2000:2].count(0) for start in (0, 1))
    if encoding is None and abs(odd - even) > min(odd, even) + len(data[:2000]) / 20:
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    if encoding is None:
        # With no chunks to rate for their looks, the library goes by the byte-order mark and by
        # validity alone. Its rating would take UTF-8 with many symbols for the code page.
        known = ["utf-8", "utf-16", "utf-32", code_page]
        found = from_bytes(data, 1, chunk_size=0, cp_isolation=known, preemptive_behaviour=False)
        if not found or data[:4].count(0) > 2:  # unmarked UTF-32
            raise ValueError("The file is not UTF-8 text: name its encoding with --encoding.")
        if (encoding := codecs.lookup(found[0].encoding).name) == "utf-8":
            return data
        words = re.search(r"\w{0,20}[^\x00-\x7f\ufeff]\w{0,20}", str(found[0])[:_HEAD_BYTES])
        example = f", as in {shown(words[0])}" if words else ""
        announce(f"The file was read as {encoding}{example}; --encoding changes that.")
    try:
        return data.decode(encoding).encode()
    except (LookupError, UnicodeError) as error:
        raise ValueError(f"The file is not {encoding} text ({error}): change --encoding.") from None


def _head(start: str, delimiter: str) -> layout.Head:
    """The csv module takes rows of any length, as titles above a table are."""
    lines: Iterable[str] = io.StringIO(start)
    if delimiter == _SPACES:
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    return layout.head_of((reader.line_num - "".join(row).count("\n"), row) for row in reader)


def _choose_delimiter(start: str, names: Collection[str], given: Format, trained: Format) -> str:
    """The separator that makes a known name a cell of its own, and the rows most alike.

    Knowing a name settles what a sniffer cannot, such as decimal commas in every row.
    """
    top = start.lstrip().partition("\n")[0]
    if trained.decimal and {name_key(top.strip('"'))} == set(map(name_key, names)):
        return _ONE_COLUMN  # all that a model of one feature needs
    merits = {}
    for delimiter in dict.fromkeys([*(trained.delimiter or ""), *_DELIMITERS, _SPACES]):
        head = _head(start, delimiter) if delimiter in start else {}
        width, count = layout.usual_width(head.values())
        named = [] if given.header is False else layout.lines_naming(head, names)
        if delimiter == _SPACES:  # a title's words are no header
            named = [line for line in named if abs(len(head[line]) - width) <= 1]
        merits[delimiter] = (bool(named), count / max(len(head), 1) if count else 0)
    best, *equals = (mark for mark, merit in merits.items() if merit == max(merits.values()))
    if not merits[best][1]:
        return _ONE_COLUMN
    if best == "\t" and _SPACES in equals and re.search(r"\S  +\S", top):
        return _SPACES  # aligned by hand, with both
    if set(equals) - {_SPACES} and best != trained.delimiter:
        if merits[best][0]:
            raise ValueError("The file splits evenly at two separators: name one with --delimiter.")
        announce(f"The separator is taken to be {best!r}; --delimiter changes that.")
    return best


def _parse(data: bytes, delimiter: str, width: int) -> pd.DataFrame:
    """The cells as text, with a spare column in which a row that is too long shows."""
    try:
        return pd.read_csv(
            io.BytesIO(data),
            sep=r"\s+" if delimiter == _SPACES else delimiter,
            engine="c" if delimiter.isascii() else "python",
            names=range(width + 1),
            dtype=TEXT,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        ).fillna("")
    except pd.errors.ParserError as error:
        if found := re.search(r"in line (\d+), saw", str(error)):
            raise layout.too_long(int(found[1])) from None
        found = re.search(r"starting at row (\d+)", str(error))
        raise _unclosed(int(found[1]) + 1) if found else error from None


def _line_numbers(grid: pd.DataFrame, delimiter: str, width: int) -> pd.Index:
    """The line on which each row starts. Quoted cells can run over several."""
    breaks, marks = np.zeros((2, len(grid)), dtype=int)
    for column in (column for _, column in grid.items() if characters_in(column, "\n")):
        spanning = column[column.str.contains("\n", regex=False)]
        breaks[spanning.index] += spanning.str.count("\n").to_numpy(int)
        marks[spanning.index] += spanning.str.count(re.escape(delimiter)).to_numpy(int)
    numbers = pd.Index(1 + np.arange(len(grid)) + np.cumsum(breaks) - breaks, name="line")
    if len(lines := numbers[breaks > 0]):
        # Two stray quotes make one cell of the rows between them, with all their separators.
        if (marks == breaks * (width - 1)).all() and marks.max() > 1:
            raise _unclosed(lines[0])
        rows = counted(len(lines), "row")
        announce(f"Quoted cells run over several lines in {rows} (first: line {lines[0]}).")
    return numbers


def _unclosed(line: int) -> ValueError:
    return ValueError(
        f"Line {line} opens a quote that its cell does not close: remove or close it."
    )
