"""Opens a user's file, unpacks it, and hands it to the reader of its format."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import pandas as pd
from sklearn import datasets

from optuna_de.tables.raw import LIMITS, Format, check_limits
from optuna_de.tables.readers.parquet import read_parquet
from optuna_de.tables.readers.text import read_text
from optuna_de.tables.readers.workbook import read_workbook

BUNDLED = ("iris", "wine", "digits", "breast_cancer", "diabetes")
_ZIP = b"PK\x03\x04"
_STREAMS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_TABLES = (".csv", ".tsv", ".parquet", ".xlsx")
_DAMAGE = (EOFError, RuntimeError, gzip.BadGzipFile, lzma.LZMAError, zipfile.BadZipFile, zlib.error)


def read_source(
    source: str, names: Collection[str], given: Format, trained: Format | None = None
) -> pd.DataFrame:
    """The cells of a file, or of one of scikit-learn's bundled datasets.

    The index says where each row is, for messages, and its name is the word for that. `attrs` may
    hold the file's "delimiter", and as "row_names" the columns that it marks as an index.

    Args:
        names: Columns that the table should have. They show its separator, header and sheet.
        trained: How a model's training file was read. It settles what this file leaves open.
    """
    if not (path := Path(source)).is_file():
        if (name := source.lower().replace("-", "_")) not in BUNDLED:
            raise ValueError(f"{source} is not a file, nor one of {', '.join(BUNDLED)}.")
        return getattr(datasets, f"load_{name}")(as_frame=True).frame
    check_limits(size=path.stat().st_size)
    try:
        return _read(_unpacked(path.read_bytes()), names, given, trained or Format())
    except _DAMAGE as error:
        raise ValueError(f"{source} cannot be unpacked ({error}): save it as CSV.") from None


def _read(data: bytes, names: Collection[str], given: Format, trained: Format) -> pd.DataFrame:
    members = zipfile.ZipFile(io.BytesIO(data)).infolist() if data.startswith(_ZIP) else []
    if any(member.filename == "xl/workbook.xml" for member in members):
        check_limits(size=sum(member.file_size for member in members))
        return read_workbook(data, names, given, trained)
    if data.startswith((_ZIP, b"\xd0\xcf\x11\xe0", b"\x1f\x8b")) or data[257:262] == b"ustar":
        raise ValueError(
            "This kind of workbook or archive is not read: save it as CSV, Parquet or .xlsx, "
            "with no password."
        )
    if given.sheet:
        raise ValueError("--sheet is for Excel workbooks, and this file is not one: leave it out.")
    if re.match(rb"PAR1[\x15 ]", data):
        return read_parquet(data)
    return read_text(data, names, given, trained)


def _unpacked(data: bytes) -> bytes:
    """What a compressed file or an archive holds. The stated size is not relied on."""
    stream = next((o(io.BytesIO(data)) for m, o in _STREAMS.items() if re.match(m, data)), None)
    if data.startswith(_ZIP):
        archive = zipfile.ZipFile(io.BytesIO(data))
        if not {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):  # not a workbook
            stream = archive.open(_only_table(archive.namelist()))
    if stream:
        data = stream.read(int(LIMITS["MB"] * 2**20) + 1)
        check_limits(size=len(data))
    return data


def _only_table(members: list[str]) -> str:
    files = [name for name in members if not re.search(r"(^|/)(\.[^/]*)?$", name)]  # not hidden
    tables = [name for name in files if name.lower().endswith(_TABLES)] or files
    if len(tables) != 1:
        listing = ", ".join(map(repr, tables[:5])) or "nothing"
        raise ValueError(f"The archive must hold one table, and has {listing}: unpack it.")
    return tables[0]
