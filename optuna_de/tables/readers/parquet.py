"""Reads a Parquet file, once it is known to fit in memory."""

from __future__ import annotations

from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from optuna_de.tables.raw import check_limits, distinct_names


def read_parquet(data: bytes) -> pd.DataFrame:
    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        _check_size(file)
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


def _check_size(file: Any) -> None:
    metadata = file.metadata
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    chunks = [group.column(index) for group in groups for index in range(metadata.num_columns)]
    texts = [chunk for chunk in chunks if chunk.physical_type.endswith("BYTE_ARRAY")]
    stored = [chunk.total_uncompressed_size for chunk in texts]
    cells = sum(chunk.num_values for chunk in chunks)  # lists count by their items
    check_limits(size=sum(stored) // 2, cells=cells, columns=metadata.num_columns)
    # A repeated text is stored once, so its size shows only as it is read. No text is larger than
    # its chunk, which says how many rows can be read at a time.
    rows, size = min(8192, 2**31 // max(stored, default=1)), 0
    paths = list({chunk.path_in_schema for chunk in texts})
    for batch in file.iter_batches(rows, columns=paths, use_threads=False):
        size += batch.nbytes - 4 * batch.num_rows * batch.num_columns  # less the offsets
        check_limits(size=size)
