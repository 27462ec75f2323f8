"""Parquet files, with Hugging Face's FEMNIST among them."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from fedkr.core.model import Array
from fedkr.data.readers.images import LABEL_NAMES, WRITER_NAMES, stack_images
from fedkr.data.readers.sheet import Sheet
from fedkr.data.table import Table
from fedkr.data.writers import rows_of_writers
from fedkr.errors import FedkrError
from fedkr.limits import MAX_BYTES, check_table_size
from fedkr.settings import ReadSettings


def read(path: Path, settings: ReadSettings) -> Table | Sheet:
    try:
        with pq.ParquetFile(path) as file:
            schema, about = file.schema_arrow, file.metadata
            groups = (about.row_group(at) for at in range(about.num_row_groups))
            if sum(group.total_byte_size for group in groups) > MAX_BYTES:
                raise FedkrError(
                    f"{path} unpacks to more than the limit of {MAX_BYTES >> 30} GiB. Split it."
                )
            if "image" in schema.names and pa.types.is_struct(schema.field("image").type):
                return _read_images(file, str(path), settings)
        return _read_table(path, schema, about.num_rows)
    except (pa.ArrowException, OSError) as error:
        raise FedkrError(f"{path} is damaged or is no parquet file ({error}).") from None


def _read_table(path: Path, schema: pa.Schema, rows: int) -> Sheet:
    check_table_size(str(path), rows, len(schema))
    index = [
        n for n in (schema.pandas_metadata or {}).get("index_columns", ()) if isinstance(n, str)
    ]
    index = [name for name in index if name.startswith("__index_level_")]
    # Lists can hold any number of values, and repeated text unpacks to any size.
    nested = [field.name for field in schema if pa.types.is_nested(field.type)]
    wordy = [
        field.name for field in schema if "string" in str(field.type) or "binary" in str(field.type)
    ]
    names = [name for name in schema.names if name not in index]
    with pq.ParquetFile(path, read_dictionary=[n for n in wordy if n not in nested]) as file:
        content = file.read([name for name in names if name not in nested])
    stand_in = pa.chunked_array([pa.nulls(rows, pa.list_(pa.null()))]) if nested else None
    columns = iter(content.columns)
    sheet = Sheet(
        str(path),
        names,
        [stand_in if n in nested else next(columns) for n in names],
        np.arange(rows) + 1,
    )
    sheet.notes += ["its pandas index is left out."] * bool(index)
    return sheet


def _read_images(file: pq.ParquetFile, name: str, settings: ReadSettings) -> Table:
    check_table_size(name, file.metadata.num_rows, 1)

    def column(*candidates: str) -> Array | None:
        for found in (c for c in candidates if c in file.schema_arrow.names):
            return np.array(file.read([found])[found].to_pylist())
        return None

    groups, y = column(*WRITER_NAMES), column(*LABEL_NAMES)
    wanted = np.arange(file.metadata.num_rows)
    if groups is not None:  # choose first, since decoding is the slow part
        wanted = rows_of_writers(groups, settings.writers, name)

    def encoded() -> Iterator[bytes | None]:
        start = 0
        for batch in file.iter_batches(4096, columns=["image"]):
            first, last = np.searchsorted(wanted, [start, start + len(batch)])
            yield from batch["image"].field("bytes").take(wanted[first:last] - start).to_pylist()
            start += len(batch)

    x = stack_images(encoded(), wanted + 1, name, colour=False)
    y, groups = (None if part is None else part[wanted] for part in (y, groups))
    return Table(name, x, y, groups)
