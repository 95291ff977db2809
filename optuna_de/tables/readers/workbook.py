"""Reads one sheet of an Excel workbook, as the text that it would be saved as."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Collection, Iterator
from itertools import zip_longest
from typing import Any

import numpy as np
import openpyxl
import pyarrow as pa

from optuna_de.tables import limits
from optuna_de.tables.cells import MISSING, name_key, text_of
from optuna_de.tables.raw import Format, RawTable
from optuna_de.tables.readers import header
from optuna_de.tables.readers.header import Row

_LAST_ROW = 2**20  # Excel's
# In a number format: text, an escaped character, a blank as wide as one, a filling, and a colour.
_DECORATION = re.compile(r'"[^"]*"|[\\_*].|\[[^]]*\]')


def read_workbook(data: bytes, names: Collection[str], given: Format, trained: Format) -> RawTable:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            book = openpyxl.load_workbook(
                io.BytesIO(data), read_only=True, data_only=True, keep_links=False
            )
            return _read_sheet(book.worksheets, names, given, trained)
    except (ArithmeticError, LookupError, OSError, SyntaxError, TypeError) as error:
        raise ValueError(f"The workbook cannot be read ({error}): save it again.") from None


def _read_sheet(
    sheets: list[Any], names: Collection[str], given: Format, trained: Format
) -> RawTable:
    notes: list[str] = []
    sheet = _named(sheets, given.sheet) if given.sheet else _likeliest(sheets, names, trained.sheet)
    if len(sheets) > 1 and not given.sheet:
        notes.append(f"Read {sheet.title!r}, of {len(sheets)} sheets; --sheet changes that.")
    rows = {line: row for line, row in _rows(sheet, given.decimal or ".") if row}
    limits.check_cells(len(rows) * max(map(len, rows.values()), default=0))
    columns = [pa.array(texts) for texts in zip_longest(*rows.values(), fillvalue="")]
    # A sheet stores no empty cells at the end of a row, nor need its table start in column A.
    head = header.head_of(rows.items())
    width = max((len(row) for _, row in head), default=0)
    head = [(line, row + [""] * (width - len(row))) for line, row in head]
    return header.find_table(columns, np.array(list(rows)), head, names, given.header, notes)


def _named(sheets: list[Any], name: str) -> Any:
    numbered = {str(index + 1): sheet for index, sheet in enumerate(sheets)}
    known = numbered | {name_key(sheet.title): sheet for sheet in sheets}
    if name_key(name) not in known:
        listing = ", ".join(repr(sheet.title) for sheet in sheets)
        raise ValueError(f"There is no sheet {name!r}. Give --sheet one of: {listing}.")
    return known[name_key(name)]


def _likeliest(sheets: list[Any], names: Collection[str], trained: str | None) -> Any:
    """The first sheet with a known name at the top of a table, or else anywhere near it."""

    def merit(sheet: Any) -> tuple[bool, ...]:
        if not (head := header.head_of(_rows(sheet))):
            return ()
        named = header.rows_naming(head, names)
        is_trained = name_key(sheet.title) == name_key(trained)
        is_header = header.first_full_row(head) in named
        return is_header, bool(named), is_trained, sheet.sheet_state == "visible"

    return sorted(sheets, key=merit, reverse=True)[0]


def _rows(sheet: Any, decimal: str = ".") -> Iterator[Row]:
    sheet.reset_dimensions()  # the stated size can be wrong, and rows would be padded to it
    count = size = 0
    for line, cells in zip(range(1, _LAST_ROW + 1), sheet.iter_rows(), strict=False):
        limits.check_cells(count := count + len(cells))
        row = ["" if cell.value is None else _text(cell, decimal) for cell in cells]
        # A repeated text is stored once, so its size shows only when its uses are counted.
        limits.check_bytes(size := size + sum(map(len, row)), limits.TEXT)
        while row and not row[-1]:
            row.pop()
        yield line, row


def _text(cell: Any, decimal: str) -> str:
    if cell.data_type == "e" and str(cell.value).casefold() not in MISSING:
        return "#N/A"  # an error that is newer than our list
    if isinstance(cell.value, bool) or not isinstance(cell.value, int | float):
        return str(cell.value).removesuffix(" 00:00:00") if cell.is_date else str(cell.value)
    style = _DECORATION.sub("", cell.number_format or "").partition(";")[0]
    sign = "%" if "%" in style else ""
    text = text_of(float(f"{cell.value * 100:.15g}") if sign else cell.value, decimal)
    if text.isdecimal() and not style.strip("0"):  # a code, shown with its leading zeros
        return text.zfill(len(style))
    # With a fourth decimal, 1.234 cannot be taken for thousands.
    return text + "0" * bool(re.fullmatch(r"-?[1-9]\d{0,2}[.,]\d{3}", text)) + sign
