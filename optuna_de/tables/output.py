"""Writes a table for people and their spreadsheets."""

from __future__ import annotations

import shutil
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from optuna_de._support.platforms import replace_file
from optuna_de.tables.cells import TEXT, characters_in, matches, texts_of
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


def _as_inert_text(column: pd.Series) -> pd.Series:
    """An apostrophe before a cell keeps a spreadsheet from running it."""
    texts = pa.array(column).cast(pa.string()) if column.dtype.kind == "f" else texts_of(column)
    written = pd.Series(texts := texts.fill_null(""), dtype=TEXT)
    return written.mask(matches(texts, _FORMULA) & ~matches(texts, _HARMLESS), "'" + written)


def write_table(table: pd.DataFrame, stream: IO[bytes], suffix: str = ".csv") -> None:
    if suffix == ".parquet":
        pq.write_table(pa.table(dict(table.items())), stream)
        return
    names, *columns = map(_as_inert_text, [table.columns.to_series(), *dict(table).values()])
    # The writer quotes a carriage return only if its own line end has one.
    ending = "\r\n" if any(characters_in(each, "\r") for each in [names, *columns]) else "\n"
    rows, delimiter = pd.concat(columns, axis=1), "\t" if suffix == ".tsv" else ","
    rows.to_csv(stream, sep=delimiter, header=list(names), index=False, lineterminator=ending)
    stream.flush()


def write_file(table: pd.DataFrame, path: Path) -> None:
    """An earlier file stays whole until the new one is."""
    if path.exists() and not path.is_file():  # a pipe or a device
        with path.open("wb") as stream:
            write_table(table, stream)
        return
    suffix, path = path.suffix.lower(), path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(prefix=".", dir=path.parent) as folder:
        with (draft := Path(folder, path.name)).open("wb") as stream:
            write_table(table, stream, suffix)
        if path.exists():
            shutil.copymode(path, draft)
        replace_file(draft, path)
