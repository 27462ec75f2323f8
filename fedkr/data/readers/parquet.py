"""Parquet files, with Hugging Face's FEMNIST among them."""

import io
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from PIL import Image

from fedkr.core.model import Array
from fedkr.data.readers import rows_of_writers
from fedkr.data.table import Table
from fedkr.errors import FedkrError
from fedkr.limits import check_table_size
from fedkr.settings import ReadSettings


def read(path: Path, settings: ReadSettings) -> Table:
    try:
        with pq.ParquetFile(path) as file:
            return _read_images(file, str(path), settings)
    except (pa.ArrowException, OSError) as error:
        raise FedkrError(f"{path} is damaged or is no parquet file ({error}).") from None


def _read_images(file: pq.ParquetFile, name: str, settings: ReadSettings) -> Table:
    check_table_size(name, file.metadata.num_rows, 1)

    def column(*candidates: str) -> Array | None:
        for found in (c for c in candidates if c in file.schema_arrow.names):
            return np.array(file.read([found])[found].to_pylist())
        return None

    groups, y = column("writer_id"), column("character", "label")
    wanted = np.arange(file.metadata.num_rows)
    if groups is not None:  # choose first, since decoding is the slow part
        wanted = rows_of_writers(groups, settings.writers, name)
    x: Array = np.zeros((0, 0), np.uint8)
    start = 0
    for batch in file.iter_batches(4096, columns=["image"]):
        images = batch["image"].field("bytes")
        for at in range(*np.searchsorted(wanted, [start, start + len(batch)])):
            where = f"{name}, row {wanted[at] + 1}"
            pixels = _decode(images[wanted[at] - start].as_py(), where, len(wanted))
            if at == 0:
                x = np.empty((len(wanted), *pixels.shape), np.uint8)
            if pixels.shape != x.shape[1:]:
                raise FedkrError(f"{where} has an image of another size. Make them all alike.")
            x[at] = pixels
        start += len(batch)
    y, groups = (None if part is None else part[wanted] for part in (y, groups))
    return Table(name, x, y, groups)


def _decode(data: bytes | None, where: str, rows: int) -> Array:
    try:
        with Image.open(io.BytesIO(data or b"")) as image:
            check_table_size(where, rows, image.width * image.height, 1)
            return np.asarray(image if image.mode == "L" else image.convert("L"))
    except (OSError, SyntaxError, Image.DecompressionBombError):
        raise FedkrError(f"{where} holds no readable image. Copy the file again.") from None
