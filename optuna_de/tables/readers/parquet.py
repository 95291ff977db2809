"""Reads a Parquet file, once it is known to fit in memory."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from optuna_de.tables import limits
from optuna_de.tables.cells import Column, whole
from optuna_de.tables.raw import RawTable, distinct_names

_BATCH_ROWS = 8192


def read_parquet(data: bytes) -> RawTable:
    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        _check_size(data, file.metadata)
        table = file.read(use_threads=False)
    except (pa.ArrowException, OSError):
        raise ValueError("The file is empty or not a whole Parquet file: save it again.") from None
    notes: list[str] = []
    names = distinct_names(table.column_names, notes)
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    return RawTable(
        dict(zip(names, map(whole, table.columns), strict=True)),
        np.arange(len(table)) + 1,
        row_names=[name for name in names if name in index],
        notes=notes,
    )


def _check_size(data: bytes, metadata: Any) -> None:
    limits.check_columns(metadata.num_columns)
    limits.check_cells(metadata.num_rows * metadata.num_columns)
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    chunks = [(i, group.column(i)) for group in groups for i in range(metadata.num_columns)]
    limits.check_cells(sum(chunk.num_values for _, chunk in chunks))  # lists count by their items
    fixed = [(i, chunk) for i, chunk in chunks if chunk.physical_type == "FIXED_LEN_BYTE_ARRAY"]
    size = sum(metadata.schema.column(i).length * chunk.num_values for i, chunk in fixed)
    texts = [chunk for _, chunk in chunks if chunk.physical_type == "BYTE_ARRAY"]
    limits.check_bytes(
        size + sum(chunk.total_uncompressed_size for chunk in texts) // 2, limits.TEXT
    )
    # A repeated text is stored once, so its size shows only when its uses are counted.
    coded = {chunk.path_in_schema for chunk in texts if chunk.has_dictionary_page}
    file = pq.ParquetFile(pa.BufferReader(data), read_dictionary=list(coded))
    paths = list({chunk.path_in_schema for chunk in texts})
    for group in range(metadata.num_row_groups if paths else 0):
        for batch in file.iter_batches(_BATCH_ROWS, [group], paths, use_threads=False):
            limits.check_bytes(size := size + sum(map(_text_bytes, batch.columns)), limits.TEXT)


def _text_bytes(column: Column) -> int:
    if pa.types.is_dictionary(column.type):
        return int(pc.sum(pc.binary_length(column.dictionary).take(column.indices)).as_py() or 0)
    if pa.types.is_struct(column.type):
        return sum(map(_text_bytes, column.flatten()))
    if pa.types.is_nested(column.type):
        return _text_bytes(column.values)
    return int(max(0, column.nbytes - 4 * len(column)))  # less the offsets
