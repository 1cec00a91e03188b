"""Long tables as Parquet files, written piece by piece."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from hubsec.formats.files import PathLike, writing

_GROUP_BYTES = 2**25  # of the rows that are held back, to be written as one row group


@contextmanager
def parquet_writer(
    path: PathLike, *, few_values: bool = False
) -> Iterator[Callable[[Mapping[str, Any]], None]]:
    """Yield a function that appends columns by name. The file appears when the block ends well.

    `few_values` says that the floats take few distinct values, which a dictionary packs best.
    """
    held: list[Any] = []
    writer, size = None, 0

    def flush() -> None:
        nonlocal writer, size
        table = pa.Table.from_batches(held).combine_chunks()
        writer = writer or _open(file, table.schema, few_values)
        writer.write_table(table, row_group_size=len(table))
        held.clear()
        size = 0

    def append(columns: Mapping[str, Any]) -> None:
        nonlocal size
        held.append(pa.record_batch(dict(columns)))
        size += held[-1].get_total_buffer_size()
        if size >= _GROUP_BYTES:
            flush()

    with writing(path) as file:
        try:
            yield append
            if held:
                flush()
        finally:
            if writer:
                writer.close()


def _open(file: Any, schema: Any, few_values: bool) -> Any:
    encodings = {}
    for column in schema:
        if pa.types.is_integer(column.type) or pa.types.is_timestamp(column.type):
            encodings[column.name] = "DELTA_BINARY_PACKED"
        elif pa.types.is_floating(column.type) and not few_values:
            # The leading bytes of a meter's readings hardly change, and pack well side by side.
            encodings[column.name] = "BYTE_STREAM_SPLIT"
    return pq.ParquetWriter(
        file,
        schema,
        compression="zstd",
        use_dictionary=[name for name in schema.names if name not in encodings],
        column_encoding=encodings,
    )


def write_parquet(path: PathLike, frame: Any) -> None:
    """Write a small pandas table's columns, but not its index."""
    with writing(path) as file:
        frame.to_parquet(file, index=False, compression="zstd")
