"""Read parquet files: a table, or encoded images as Hugging Face's FEMNIST has them.

Images make no sheet of features, so their labels and writers are found here, and not in step 4.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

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

# A progress callback hears how many images are done, and of how many.
ProgressCallback = Callable[[int, int], None]

# The unpacked size is checked after each batch of so many rows. Larger takes fewer calls, but can
# pass the limit by more.
_BATCH_ROWS = 2**17
# Delta-encoded text can't stay a dictionary, so a file with some is checked more often.
_DELTA_TEXT_BATCH_ROWS = 1024
# So many encoded images are in memory at a time.
_IMAGE_BATCH_ROWS = 4096
# Before it is read, a value is taken to unpack to this.
_BYTES_PER_VALUE = 8


def read(source: SourceFile, context: ReadContext) -> Table | Sheet:
    """Read a file with a column of encoded images as a `Table`, and any other as a `Sheet`."""
    with _report_damage(source.name):
        with pq.ParquetFile(source.path) as file:
            schema = file.schema_arrow
            metadata = file.metadata
            _check_size(source, sum(group.total_byte_size for group in _row_groups(metadata)))
            if any(map(_is_image_field, schema)):
                return _read_images(file, source.name, context.settings)
        return _read_sheet(source, schema, metadata, context.settings.also_reads("index"))


def read_images(path: Path, advance: ProgressCallback) -> Table:
    """Read all the rows of a file of encoded images, and tell `advance` of the progress."""
    with _report_damage(str(path)), pq.ParquetFile(path) as file:
        return _read_images(file, str(path), ReadSettings(), advance)


@contextmanager
def _report_damage(name: str) -> Iterator[None]:
    """Turn Arrow's errors into one that names the file."""
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise error_quoting(f"{name} is damaged or is no parquet file", error) from None


def _row_groups(metadata: pq.FileMetaData) -> list[pq.RowGroupMetaData]:
    return [metadata.row_group(index) for index in range(metadata.num_row_groups)]


def _check_size(source: SourceFile, n_bytes: int) -> None:
    if n_bytes > MAX_BYTES:
        limit = f"the limit of {MAX_BYTES >> 30} GiB"
        raise FedkrError(f"{source.name} unpacks to more than {limit}. Split it.")


def _is_image_field(field: pa.Field) -> bool:
    if field.name != "image" or not pa.types.is_struct(field.type):
        return False
    return field.type.get_field_index("bytes") >= 0


def _read_sheet(
    source: SourceFile, schema: pa.Schema, metadata: pq.FileMetaData, with_index: bool
) -> Sheet:
    """Read the columns with the types that the file gives them."""
    check_table_size(source.name, metadata.num_rows, len(schema))
    chunks: list[pq.ColumnChunkMetaData] = []
    for group in _row_groups(metadata):
        chunks.extend(group.column(index) for index in range(group.num_columns))
    # The values are counted too, since a row may hold a list of any length.
    _check_size(source, _BYTES_PER_VALUE * sum(chunk.num_values for chunk in chunks))

    left_out = [] if with_index else _unnamed_index_columns(schema)
    names = [name for name in schema.names if name not in left_out]
    content = _read_columns(source, names, chunks)

    sheet = Sheet(source.name, content.columns, np.arange(metadata.num_rows) + 1, names)
    if left_out:
        sheet.notes.append("its pandas index is left out; see --also-read.")
    return sheet


def _unnamed_index_columns(schema: pa.Schema) -> list[str]:
    """Return the columns in which pandas has saved an index that has no name."""
    pandas_metadata: dict[str, Any] = schema.pandas_metadata or {}
    return [
        name
        for name in pandas_metadata.get("index_columns", ())
        if isinstance(name, str) and name.startswith("__index_level_")
    ]


def _read_columns(
    source: SourceFile, names: list[str], chunks: list[pq.ColumnChunkMetaData]
) -> pa.Table:
    """Read the named columns in batches, and stop as soon as they pass the limit."""
    text_columns = set()
    delta_columns = set()
    for chunk in chunks:
        if chunk.physical_type == "BYTE_ARRAY":
            text_columns.add(chunk.path_in_schema)
        if any("DELTA" in encoding for encoding in chunk.encodings):
            delta_columns.add(chunk.path_in_schema)
    # Repeated text would unpack to any size, so it stays a dictionary where Arrow can do that.
    dictionary_columns = sorted((text_columns - delta_columns) & set(names))
    batch_rows = _DELTA_TEXT_BATCH_ROWS if delta_columns & text_columns else _BATCH_ROWS

    batches = []
    n_bytes = 0
    with pq.ParquetFile(source.path, read_dictionary=dictionary_columns) as file:
        for batch in file.iter_batches(batch_rows, columns=names):
            batches.append(batch)
            n_bytes += batch.nbytes
            _check_size(source, n_bytes)
        return pa.Table.from_batches(batches) if batches else file.read(names)


def _read_images(
    file: pq.ParquetFile,
    name: str,
    settings: ReadSettings,
    advance: ProgressCallback | None = None,
) -> Table:
    """Decode the chosen writers' images in grey, and return them with their labels and writers."""
    check_table_size(name, file.metadata.num_rows, 1)
    writers = _read_first_column(file, WRITER_NAMES)
    labels = _read_first_column(file, LABEL_NAMES)

    # Choose the rows first, since decoding is the slow part.
    if writers is None:
        wanted = np.arange(file.metadata.num_rows)
    else:
        wanted = rows_of_writers(writers, settings, name)
    x = stack_images(_encoded_images(file, wanted, advance), wanted + 1, name, colour=False)

    y = None if labels is None else labels[wanted]
    groups = None if writers is None else writers[wanted]
    return Table(name, x, y, groups)


def _read_first_column(file: pq.ParquetFile, names: tuple[str, ...]) -> Array | None:
    """Read the first of the named columns that the file has, if it has any."""
    for name in names:
        if name in file.schema_arrow.names:
            return np.array(file.read([name])[name].to_pylist())
    return None


def _encoded_images(
    file: pq.ParquetFile, wanted: Array, advance: ProgressCallback | None
) -> Iterator[bytes | None]:
    """Yield the bytes of each wanted row's image. `wanted` holds indices in rising order."""
    batch_start = 0
    for batch in file.iter_batches(_IMAGE_BATCH_ROWS, columns=["image"]):
        batch_end = batch_start + len(batch)
        n_done_before, n_done = np.searchsorted(wanted, [batch_start, batch_end])
        rows_in_batch = wanted[n_done_before:n_done] - batch_start
        yield from batch["image"].field("bytes").take(rows_in_batch).to_pylist()

        batch_start = batch_end
        if advance:
            advance(int(n_done), len(wanted))
