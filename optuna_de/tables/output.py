"""Writes a table for people and their spreadsheets."""

from __future__ import annotations

from pathlib import Path
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from optuna_de.tables import cells
from optuna_de.tables.cells import Column
from optuna_de.tables.numbers import SIGNS

_FORMULA = r"(?s)[\s\x00]*[-+=@\x{FF0B}\x{FF0D}\x{FF1D}\x{FF20}].*|[\t\r].*"
# A sign before a number, plain words or more signs, as in -5, +ve and +/-, computes nothing.
_HARMLESS = rf" *[-+](?:[0-9.,' {SIGNS}\x{{A0}}\x{{202F}}]*(?:[eE][-+]?[0-9]+)?[\pL ]*|[-+/]+)"
_UNWRITTEN = (".xlsx", ".xlsm", ".xls", ".ods", ".zip", ".gz", ".bz2", ".xz", ".json")


def check_destination(path: Path, source: Path) -> None:
    if path.suffix.lower() in _UNWRITTEN:
        raise ValueError(f"--output cannot be {path.suffix}: name a .csv, .tsv or .parquet file.")
    if path.exists() and source.exists() and path.samefile(source):
        raise ValueError("--output would overwrite the file that is read: give another name.")


def _as_inert_text(column: Column) -> Column:
    """An apostrophe before a cell keeps a spreadsheet from running it."""
    if cells.is_typed_number(column):
        return column.cast(pa.string())
    texts = cells.as_texts(column)
    is_formula = cells.matches(texts, _FORMULA)
    if not is_formula.any():
        return texts
    is_formula &= ~cells.matches(texts, _HARMLESS)
    return pc.if_else(is_formula, pc.binary_join_element_wise("'", texts, ""), texts)


def write_text(columns: dict[str, Column], stream: IO[bytes], delimiter: str = ",") -> None:
    names, *texts = map(_as_inert_text, [pa.array(list(columns)), *columns.values()])
    # The writer quotes a carriage return only if its own line end has one.
    ending = "\r\n" if any(cells.may_hold(column, "\r") for column in [names, *texts]) else "\n"
    rows = pa.table(texts, names=names.to_pylist()).to_pandas()
    rows.to_csv(stream, sep=delimiter, index=False, lineterminator=ending, encoding="utf-8")
    stream.flush()


def write_file(columns: dict[str, Column], path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as stream:
        if path.suffix.lower() == ".parquet":
            pq.write_table(pa.table(columns), stream)
        else:
            write_text(columns, stream, "\t" if path.suffix.lower() == ".tsv" else ",")
