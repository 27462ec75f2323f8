"""Parquet files, with Hugging Face's FEMNIST among them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from fedkr.core.model import Array
from fedkr.data.reader.shared.context import ReadContext, SourceFile
from fedkr.data.reader.shared.sheet import Sheet
from fedkr.data.reader.step2_cells.image_columns import LABEL_NAMES, WRITER_NAMES, stack_images
from fedkr.data.table import Table
from fedkr.data.writers import rows_of_writers
from fedkr.errors import FedkrError, error_quoting
from fedkr.limits import MAX_BYTES, check_table_size
from fedkr.settings import ReadSettings

Advance = Callable[[int, int], None]


def read(source: SourceFile, reading: ReadContext) -> Table | Sheet:
    with _damage_named(source.name):
        with pq.ParquetFile(source.path) as file:
            schema, about = file.schema_arrow, file.metadata
            groups = (about.row_group(at) for at in range(about.num_row_groups))
            _check_size(source, sum(group.total_byte_size for group in groups))
            images = (own.type for own in schema if own.name == "image")
            if any(pa.types.is_struct(own) and own.get_field_index("bytes") >= 0 for own in images):
                return _read_images(file, source.name, reading.settings)
        return _read_table(source, schema, about, reading.settings.also_reads("index"))


def read_images(path: Path, advance: Advance) -> Table:
    """All the rows of a file of encoded images. `advance` hears how many are done, of how many."""
    with _damage_named(str(path)), pq.ParquetFile(path) as file:
        return _read_images(file, str(path), ReadSettings(), advance)


@contextmanager
def _damage_named(name: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise error_quoting(f"{name} is damaged or is no parquet file", error) from None


def _read_table(
    source: SourceFile, schema: pa.Schema, about: pq.FileMetaData, with_index: bool
) -> Sheet:
    check_table_size(source.name, about.num_rows, len(schema))
    groups = [about.row_group(at) for at in range(about.num_row_groups)]
    chunks = [group.column(at) for group in groups for at in range(group.num_columns)]
    _check_size(source, 8 * sum(chunk.num_values for chunk in chunks))  # a list has any length
    index = (schema.pandas_metadata or {}).get("index_columns", ()) if not with_index else ()
    index = [name for name in index if isinstance(name, str) and name.startswith("__index_level_")]
    names = [name for name in schema.names if name not in index]
    # Repeated text would unpack to any size, so it stays a dictionary where Arrow can do that.
    delta = {c.path_in_schema for c in chunks if any("DELTA" in kind for kind in c.encodings)}
    wordy = {c.path_in_schema for c in chunks if c.physical_type == "BYTE_ARRAY"}
    batches, size = [], 0
    with pq.ParquetFile(source.path, read_dictionary=sorted((wordy - delta) & set(names))) as file:
        for batch in file.iter_batches(1024 if delta & wordy else 2**17, columns=names):
            batches.append(batch)
            _check_size(source, size := size + batch.nbytes)
        content = pa.Table.from_batches(batches) if batches else file.read(names)
    sheet = Sheet(source.name, content.columns, np.arange(about.num_rows) + 1, names)
    sheet.notes.extend(["its pandas index is left out; see --also-read."] * bool(index))
    return sheet


def _check_size(source: SourceFile, size: int) -> None:
    if size > MAX_BYTES:
        limit = f"the limit of {MAX_BYTES >> 30} GiB"
        raise FedkrError(f"{source.name} unpacks to more than {limit}. Split it.")


def _read_images(
    file: pq.ParquetFile, name: str, settings: ReadSettings, advance: Advance | None = None
) -> Table:
    check_table_size(name, file.metadata.num_rows, 1)

    def column(*candidates: str) -> Array | None:
        for found in (c for c in candidates if c in file.schema_arrow.names):
            return np.array(file.read([found])[found].to_pylist())
        return None

    groups, y = column(*WRITER_NAMES), column(*LABEL_NAMES)
    wanted = np.arange(file.metadata.num_rows)
    if groups is not None:  # choose first, since decoding is the slow part
        wanted = rows_of_writers(groups, settings, name)

    def encoded() -> Iterator[bytes | None]:
        start = 0
        for batch in file.iter_batches(4096, columns=["image"]):
            first, last = np.searchsorted(wanted, [start, start + len(batch)])
            yield from batch["image"].field("bytes").take(wanted[first:last] - start).to_pylist()
            start += len(batch)
            if advance:
                advance(int(last), len(wanted))

    x = stack_images(encoded(), wanted + 1, name, colour=False)
    y, groups = (None if part is None else part[wanted] for part in (y, groups))
    return Table(name, x, y, groups)
