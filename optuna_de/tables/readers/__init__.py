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
from pathlib import Path, PurePosixPath
from typing import IO

from optuna_de.tables import limits
from optuna_de.tables.raw import Format, RawTable
from optuna_de.tables.readers.parquet import read_parquet
from optuna_de.tables.readers.text import read_text
from optuna_de.tables.readers.totals import without_totals

BUNDLED = ("iris", "wine", "digits", "breast_cancer", "diabetes")
_ZIP = b"PK\x03\x04"
_STREAMS: dict[bytes, Callable[..., IO[bytes] | io.BufferedIOBase]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_TABLES = (".csv", ".tsv", ".parquet", ".xlsx")
_UNPACKED = "The file, unpacked,"
_DAMAGE = (EOFError, RuntimeError, lzma.LZMAError, zipfile.BadZipFile, zlib.error)


def read_source(
    source: str, names: Collection[str], given: Format, trained: Format | None = None
) -> RawTable:
    """A file, or one of scikit-learn's bundled datasets.

    Args:
        names: Columns that the table should have. They show its separator, header and sheet.
        trained: How a model's training file was read. It settles what this file leaves open.
    """
    path = Path(source)
    if not path.is_file():
        return _read_bundled(source)
    limits.check_bytes(path.stat().st_size, source)
    notes: list[str] = []
    try:
        data = _unpacked(path.read_bytes(), notes)
        table = _read(data, path.suffix.lower(), names, given, trained or Format())
    except (*_DAMAGE, gzip.BadGzipFile) as error:
        raise ValueError(f"{source} cannot be unpacked ({error}): save it as CSV.") from None
    table.notes[:0] = notes
    return table


def _read_bundled(source: str) -> RawTable:
    name = source.lower().replace("-", "_")
    if name not in BUNDLED:
        raise ValueError(f"{source} is not a file, nor one of {', '.join(BUNDLED)}.")
    from sklearn import datasets

    return RawTable.of_frame(getattr(datasets, f"load_{name}")(as_frame=True).frame)


def _read(
    data: bytes, suffix: str, names: Collection[str], given: Format, trained: Format
) -> RawTable:
    if data.startswith(_ZIP):
        archive = zipfile.ZipFile(io.BytesIO(data))
        if "xl/workbook.xml" in archive.namelist():
            from optuna_de.tables.readers.workbook import read_workbook

            limits.check_bytes(sum(member.file_size for member in archive.infolist()), _UNPACKED)
            return without_totals(read_workbook(data, names, given, trained))
    if data.startswith((_ZIP, b"\xd0\xcf\x11\xe0", b"\x1f\x8b")) or data[257:262] == b"ustar":
        raise ValueError(
            "This kind of workbook or archive is not read: save it as CSV, Parquet or .xlsx, "
            "with no password."
        )
    if given.sheet:
        raise ValueError("--sheet is for Excel workbooks, and this file is not one: leave it out.")
    if re.match(rb"PAR1[\x15 ]", data) or suffix == ".parquet":
        return read_parquet(data)
    return without_totals(read_text(data, names, given, trained))


def _unpacked(data: bytes, notes: list[str]) -> bytes:
    """What a compressed file or an archive holds. The stated size is not relied on."""
    stream = next((o(io.BytesIO(data)) for m, o in _STREAMS.items() if re.match(m, data)), None)
    if data.startswith(_ZIP):
        archive = zipfile.ZipFile(io.BytesIO(data))
        if not {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):  # not a workbook
            member = _only_table(archive, notes)
            limits.check_bytes(member.file_size, _UNPACKED)
            stream = archive.open(member)
    if stream is None:
        return data
    with stream:
        data = stream.read(limits.MAX_BYTES + 1)
    limits.check_bytes(len(data), _UNPACKED)
    return data


def _only_table(archive: zipfile.ZipFile, notes: list[str]) -> zipfile.ZipInfo:
    members = [
        member
        for member in archive.infolist()
        if not (member.is_dir() or PurePosixPath(member.filename).name.startswith("."))
    ]
    tables = [m for m in members if m.filename.lower().endswith(_TABLES)] or members
    if len(tables) != 1:
        listing = ", ".join(repr(member.filename) for member in tables[:5]) or "nothing"
        raise ValueError(f"The archive must hold one table, and has {listing}: unpack it.")
    if len(members) > 1:
        notes.append(f"Read {tables[0].filename!r}, the only table in the archive.")
    return tables[0]
