"""Read TensorFlow Federated's FEMNIST: /examples/WRITER/pixels and /examples/WRITER/label."""

import math
from typing import Any

import h5py
import numpy as np

from fedkr.core.model import Array
from fedkr.data.reader.shared.context import ReadContext, SourceFile
from fedkr.data.table import Table
from fedkr.data.writers import rows_of_writers
from fedkr.errors import FedkrError, error_quoting
from fedkr.limits import check_table_size


def read(source: SourceFile, context: ReadContext) -> Table:
    """Read the images and labels of the chosen writers, with each row's writer as its group."""
    try:
        with h5py.File(source.path, "r") as file:
            return _read_examples(_member(file, "examples"), source.name, context)
    except FedkrError:
        raise
    except (OSError, KeyError, ValueError, TypeError, IndexError, AttributeError) as error:
        problem = f"{source.name} is damaged, or not in TensorFlow Federated's layout"
        hint = "It needs /examples/WRITER/pixels and /examples/WRITER/label."
        raise error_quoting(problem, error, hint) from None


def _read_examples(examples: Any, file_name: str, context: ReadContext) -> Table:
    all_names = np.array(list(examples))
    chosen_names = all_names[rows_of_writers(all_names, context.settings, file_name)]
    writers = [_member(examples, name) for name in chosen_names]
    pixel_arrays = [_member(writer, "pixels") for writer in writers]
    label_arrays = [_member(writer, "label") for writer in writers]

    row_counts = [len(pixels) for pixels in pixel_arrays]
    image_shape = pixel_arrays[0].shape[1:]
    for pixels, labels in zip(pixel_arrays, label_arrays, strict=True):
        if pixels.shape[1:] != image_shape or labels.size != len(pixels):
            raise ValueError("the writers' shapes differ")
    itemsize = pixel_arrays[0].dtype.itemsize
    check_table_size(file_name, sum(row_counts), math.prod(image_shape), itemsize)

    x = _load_images(pixel_arrays, row_counts, image_shape)
    y = np.concatenate([labels[()].ravel() for labels in label_arrays])
    writer_names = [writer.name.split("/")[-1] for writer in writers]
    return Table(file_name, x, y, np.repeat(writer_names, row_counts))


def _load_images(
    pixel_arrays: list[Any], row_counts: list[int], image_shape: tuple[int, ...]
) -> Array:
    """Load the writers' images, one writer at a time, into an array (n_rows, *image_shape)."""
    dtype = np.result_type(*{pixels.dtype for pixels in pixel_arrays})
    x = np.empty((sum(row_counts), *image_shape), dtype)
    for pixels, end in zip(pixel_arrays, np.cumsum(row_counts), strict=True):
        x[end - len(pixels) : end] = pixels
    return x


def _member(group: Any, name: str) -> Any:
    """Return a group's member, or raise KeyError unless it lies in this very file.

    HDF5 can point at other files, and a data file must not make us read those.
    """
    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise KeyError(f"no {name}")
    member = group[name]
    if isinstance(member, h5py.Dataset) and (member.external or member.is_virtual):
        raise KeyError(f"{name} lies in another file")
    return member
