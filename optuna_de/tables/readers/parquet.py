"""Reads a Parquet file, once it is known to fit in memory."""

from __future__ import annotations

from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from optuna_de.tables.raw import check_limits, distinct_names

_BATCH_ROWS = 8192


def read_parquet(data: bytes) -> pd.DataFrame:
    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        _check_size(data, file.metadata)
        table = file.read(use_threads=False)
    except (pa.ArrowException, OSError):
        raise ValueError("The file is empty or not a whole Parquet file: save it again.") from None
    columns = dict(zip(distinct_names(table.column_names), map(_plain, table.columns), strict=True))
    frame = pd.DataFrame(columns, pd.RangeIndex(1, len(table) + 1, name="row"))
    frame.attrs["row_names"] = (table.schema.pandas_metadata or {}).get("index_columns", [])
    return frame


def _plain(column: Any) -> Any:
    """Text and numbers each get one type, however the file stores them."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if pa.types.is_decimal(column.type):
        column = column.cast(pa.string()).cast(pa.float64())
    usual = dict.fromkeys([pa.large_string(), pa.string_view()], pa.string())
    usual[pa.binary_view()] = pa.binary()
    return pd.arrays.ArrowExtensionArray(column.cast(usual.get(column.type, column.type)))


def _check_size(data: bytes, metadata: Any) -> None:
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    chunks = [(i, group.column(i)) for group in groups for i in range(metadata.num_columns)]
    fixed = [(i, chunk) for i, chunk in chunks if chunk.physical_type == "FIXED_LEN_BYTE_ARRAY"]
    size = sum(metadata.schema.column(i).length * chunk.num_values for i, chunk in fixed)
    texts = [chunk for _, chunk in chunks if chunk.physical_type == "BYTE_ARRAY"]
    stored = size + sum(chunk.total_uncompressed_size for chunk in texts) // 2
    cells = sum(chunk.num_values for _, chunk in chunks)  # lists count by their items
    check_limits(size=stored, cells=cells, columns=metadata.num_columns)
    # A repeated text is stored once, so its size shows only when its uses are counted.
    coded = {chunk.path_in_schema for chunk in texts if chunk.has_dictionary_page}
    file = pq.ParquetFile(pa.BufferReader(data), read_dictionary=list(coded))
    paths = list({chunk.path_in_schema for chunk in texts})
    for group in range(metadata.num_row_groups if paths else 0):
        for batch in file.iter_batches(_BATCH_ROWS, [group], paths, use_threads=False):
            check_limits(size=(size := size + sum(map(_text_bytes, batch.columns))))


def _text_bytes(column: Any) -> int:
    if pa.types.is_dictionary(column.type):
        return int(pc.sum(pc.binary_length(column.dictionary).take(column.indices)).as_py() or 0)
    if pa.types.is_struct(column.type):
        return sum(map(_text_bytes, column.flatten()))
    if pa.types.is_nested(column.type):
        return _text_bytes(column.values)
    return int(max(0, column.nbytes - 4 * len(column)))  # less the offsets
