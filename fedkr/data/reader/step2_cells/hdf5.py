"""TensorFlow Federated's FEMNIST: /examples/WRITER/pixels and /examples/WRITER/label."""

import math
from typing import Any

import h5py
import numpy as np

from fedkr.data.reader.shared.context import ReadContext, SourceFile
from fedkr.data.table import Table
from fedkr.data.writers import rows_of_writers
from fedkr.errors import FedkrError, error_quoting
from fedkr.limits import check_table_size


def read(source: SourceFile, reading: ReadContext) -> Table:
    try:
        with h5py.File(source.path, "r") as file:
            examples = _inside(file, "examples")
            names = np.array(list(examples))
            writers = [
                _inside(examples, n)
                for n in names[rows_of_writers(names, reading.settings, source.name)]
            ]
            pixels, labels = ([_inside(w, part) for w in writers] for part in ("pixels", "label"))
            sizes, shape = [len(part) for part in pixels], pixels[0].shape[1:]
            if any(
                p.shape[1:] != shape or y.size != len(p)
                for p, y in zip(pixels, labels, strict=True)
            ):
                raise ValueError("the writers' shapes differ")
            check_table_size(source.name, sum(sizes), math.prod(shape), pixels[0].dtype.itemsize)
            x = np.empty((sum(sizes), *shape), np.result_type(*{part.dtype for part in pixels}))
            for part, end in zip(pixels, np.cumsum(sizes), strict=True):
                x[end - len(part) : end] = part
            y = np.concatenate([part[()].ravel() for part in labels])
            return Table(
                source.name, x, y, np.repeat([w.name.split("/")[-1] for w in writers], sizes)
            )
    except FedkrError:
        raise
    except (OSError, KeyError, ValueError, TypeError, IndexError, AttributeError) as error:
        problem = f"{source.name} is damaged, or not in TensorFlow Federated's layout"
        hint = "It needs /examples/WRITER/pixels and /examples/WRITER/label."
        raise error_quoting(problem, error, hint) from None


def _inside(group: Any, name: str) -> Any:
    """HDF5 can point at other files, and a data file must not make us read those."""
    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise KeyError(f"no {name}")
    item = group[name]
    if isinstance(item, h5py.Dataset) and (item.external or item.is_virtual):
        raise KeyError(f"{name} lies in another file")
    return item
