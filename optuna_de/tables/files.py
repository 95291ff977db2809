"""Reads a user's file into a table of raw cells, whose index is the line number."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import charset_normalizer
import pandas as pd
from sklearn import datasets

from optuna_de.tables.cells import name_key

BUNDLED = ("iris", "wine", "digits", "breast_cancer", "diabetes")
MAX_BYTES = 200 * 2**20
MAX_CELLS = 50_000_000
_DELIMITERS = ",;\t|"
_SAMPLE_ROWS = 200
_TOTALS = ("total", "totals", "grand total", "sum")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclass
class RawTable:
    """`notes` has a line for each thing that was assumed or skipped."""

    cells: pd.DataFrame
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)


def read_source(source: str, target: str, encoding: str | None, delimiter: str | None) -> RawTable:
    """A CSV, TSV or Parquet file, or one of scikit-learn's bundled datasets."""
    path = Path(source)
    if not path.is_file():
        name = source.lower().replace("-", "_")
        if name not in BUNDLED:
            raise ValueError(f"{source} is not a file, nor one of {', '.join(BUNDLED)}.")
        return RawTable(getattr(datasets, f"load_{name}")(as_frame=True).frame)
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"{source} is over the limit of {MAX_BYTES >> 20} MB: tune on a sample.")
    data = path.read_bytes()
    if data.startswith(b"PAR1") or path.suffix.lower() == ".parquet":
        return RawTable(_read_parquet(path))
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(f"{source} is a workbook or an archive: save it as CSV or Parquet.")
    notes: list[str] = []
    text = _decode(data, encoding, notes).lstrip("\ufeff").rstrip("\x1a\x00")
    if not text.strip(f" \r\n{_DELIMITERS}"):
        raise ValueError(f"{source} is empty: it needs a header and rows.")
    try:
        delimiter = delimiter or _detect_delimiter(text, target)
        return RawTable(_read_cells(text, delimiter, target, notes), delimiter, notes)
    except csv.Error as error:
        raise ValueError(f"{source} is not a CSV table ({error}): check its quotes.") from None


def _check_size(rows: int, columns: int) -> None:
    if rows * columns > MAX_CELLS:
        raise ValueError(f"The table is over the limit of {MAX_CELLS:,} cells: tune on a sample.")


def _read_parquet(path: Path) -> pd.DataFrame:
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(path)
    except pyarrow.ArrowException:
        raise ValueError(f"{path} is empty or not a whole Parquet file: save it again.") from None
    _check_size(file.metadata.num_rows, file.metadata.num_columns)
    cells: pd.DataFrame = file.read().to_pandas().rename(columns=str)
    return cells.set_axis(range(1, len(cells) + 1))


def _decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if b"\x00" in data[:200] and not marked:  # UTF-16 without its mark
        marked = "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    try:
        return data.decode(encoding or marked or "utf-8")
    except LookupError:
        raise ValueError(f"--encoding {encoding} is unknown: try utf-8 or cp1252.") from None
    except UnicodeError:
        if encoding or marked:
            raise ValueError(
                f"The file is not {encoding or marked} text: check --encoding."
            ) from None
    # Code pages cannot be told apart for sure, so only the commonest is assumed, and said.
    if not charset_normalizer.from_bytes(data, cp_isolation=["cp1252"]):
        guess = charset_normalizer.from_bytes(data).best()
        example = guess.encoding if guess else "latin-1"
        raise ValueError(f"The file is not UTF-8: name its encoding, as in --encoding {example}.")
    notes.append("The file is not UTF-8, and was read as Windows-1252; --encoding changes that.")
    return data.decode("cp1252")


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The rows that hold anything, each with its line number."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip() for cell in row]
        if any(cells):
            yield reader.line_num, cells


def _usual_width(rows: list[list[str]]) -> tuple[int, int]:
    """The commonest number of cells in a row, and how many rows have it."""
    widths = Counter(len(row) for row in rows if len(row) > 1)
    return widths.most_common(1)[0] if widths else (1, 0)


def _detect_delimiter(text: str, target: str) -> str:
    """The delimiter that makes `target` a cell of its own, and the rows most alike.

    Knowing the target settles what a sniffer cannot, such as decimal commas in every row.
    """
    merits = {}
    for delimiter in _DELIMITERS:
        with suppress(csv.Error):
            rows = [row for _, row in itertools.islice(_rows(text, delimiter), _SAMPLE_ROWS)]
            has_target = any(
                len(row) > 1 and name_key(target) in map(name_key, row) for row in rows
            )
            merits[delimiter] = (has_target, _usual_width(rows)[1])
    best = max(merits, key=merits.__getitem__, default=",")
    if not merits.get(best, (False, 0))[1]:
        raise ValueError("The file has only one column: name its separator with --delimiter.")
    if merits[best][0] and list(merits.values()).count(merits[best]) > 1:
        raise ValueError("The file splits evenly at two separators: name one with --delimiter.")
    return best


def _header_position(rows: list[list[str]], target: str) -> int:
    """The fullest row that names the target; failing that, the first that is mostly filled."""
    filled = [sum(map(bool, row)) for row in rows]
    named = [
        i for i, row in enumerate(rows) if filled[i] > 1 and name_key(target) in map(name_key, row)
    ]
    if named:
        return max(named, key=filled.__getitem__)
    return next(index for index, count in enumerate(filled) if count > max(filled) / 2)


def _read_cells(text: str, delimiter: str, target: str, notes: list[str]) -> pd.DataFrame:
    numbered = list(_rows(text, delimiter))
    position = _header_position([row for _, row in numbered[:_SAMPLE_ROWS]], target)
    header_line, header = numbered[position]
    if position:
        notes.append(f"The header is on line {header_line}; what is above it was skipped.")
    body = [(line, row) for line, row in numbered[position + 1 :] if row != header]
    _check_size(len(body), len(header))
    firsts = [next(filter(None, row)).casefold().rstrip(":") for _, row in body]
    if firsts and firsts[-1] in _TOTALS and firsts.count(firsts[-1]) == 1:
        notes.append(f"Left out line {body.pop()[0]}: it is a row of totals.")
    short = [line for line, row in body if len(row) < len(header) and any(header[len(row) :])]
    if short:
        notes.append(f"{len(short)} rows (first: line {short[0]}) end early; the rest is missing.")
    for line, row in body:
        if any(row[len(header) :]):
            raise ValueError(
                f"Line {line} has {len(row)} cells, but the header has {len(header)}: quote cells "
                f"that hold {delimiter!r}, or name the right separator with --delimiter."
            )
    names = [name or f"Unnamed: {index}" for index, name in enumerate(header)]
    padded = [row[: len(names)] + [""] * (len(names) - len(row)) for _, row in body]
    return pd.DataFrame(padded, [line for line, _ in body], names, dtype=object)
