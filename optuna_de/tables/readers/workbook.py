"""Reads one sheet of an Excel workbook, as the text that it would be saved as."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Collection, Iterator
from itertools import zip_longest
from typing import Any

import openpyxl
import pandas as pd

from optuna_de._support.wording import announce
from optuna_de.tables.cells import MISSING, TEXT, name_key, resolve, text_of
from optuna_de.tables.raw import Format, check_limits
from optuna_de.tables.readers import layout

_LAST_ROW = 2**20  # Excel's
# In a number format: text, an escaped character, a blank as wide as one, a filling, and a colour.
_DECORATION = re.compile(r'"[^"]*"|[\\_*].|\[[^]]*\]')


def read_workbook(
    data: bytes, names: Collection[str], given: Format, trained: Format
) -> pd.DataFrame:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            sheets = openpyxl.load_workbook(
                io.BytesIO(data), read_only=True, data_only=True, keep_links=False
            ).worksheets
            sheet = _choose_sheet(sheets, names, given.sheet, trained.sheet)
            rows = {line: row for line, row in _rows(sheet, given.decimal or ".") if row}
    except (ArithmeticError, LookupError, OSError, SyntaxError, TypeError) as error:
        raise ValueError(f"The workbook cannot be read ({error}): save it again.") from None
    if len(sheets) > 1 and not given.sheet:
        announce(f"Read {sheet.title!r}, of {len(sheets)} sheets; --sheet changes that.")
    check_limits(cells=len(rows) * max(map(len, rows.values()), default=0))
    columns = dict(enumerate(zip_longest(*rows.values(), fillvalue="")))
    grid = pd.DataFrame(columns, pd.Index(rows, name="line"), dtype=TEXT)
    head = layout.head_of(rows.items())
    width = max(map(len, head.values()), default=0)  # a sheet stores no empty cells at a row's end
    head = {line: row + [""] * (width - len(row)) for line, row in head.items()}
    return layout.find_table(grid, head, names, given.header)


def _choose_sheet(
    sheets: list[Any], names: Collection[str], given: str | None, trained: str | None
) -> Any:
    """As `given`, or the first with a known name at the top of a table, or anywhere near it."""
    known = {sheet.title: sheet for sheet in sheets}
    if given:
        known = {str(number): sheet for number, sheet in enumerate(sheets, 1)} | known
        return known[resolve(known, given, "sheet")]

    def merit(sheet: Any) -> tuple[bool, ...]:
        if not (head := layout.head_of(_rows(sheet))):
            return ()
        named = layout.lines_naming(head, names)
        is_trained = name_key(sheet.title) == name_key(trained)
        is_header = layout.first_full_line(head) in named
        return is_header, bool(named), is_trained, sheet.sheet_state == "visible"

    return sorted(sheets, key=merit, reverse=True)[0]


def _rows(sheet: Any, decimal: str = ".") -> Iterator[tuple[int, list[str]]]:
    sheet.reset_dimensions()  # the stated size can be wrong, and rows would be padded to it
    count = size = 0
    for line, cells in zip(range(1, _LAST_ROW + 1), sheet.iter_rows(), strict=False):
        row = ["" if cell.value is None else _text(cell, decimal) for cell in cells]
        # A repeated text is stored once, so its size shows only when its uses are counted.
        check_limits(size=(size := size + sum(map(len, row))), cells=(count := count + len(row)))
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
