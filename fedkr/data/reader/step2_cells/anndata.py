"""AnnData's .h5ad: the matrix X, with a row for each cell. Labels and sites come from `obs`."""

import warnings
from typing import Any

import numpy as np

from fedkr.core.model import Array
from fedkr.core.sparse_matrix import is_scipy_sparse
from fedkr.data.names import column_key, numbers_as_levels, require_columns
from fedkr.data.persons import person_keys
from fedkr.data.reader.shared.context import ReadContext, SourceFile
from fedkr.data.reader.step2_cells.sparse_matrix import (
    check_sparse_size,
    report_damaged_file,
    validate_sparse_matrix,
)
from fedkr.data.table import Table
from fedkr.errors import FedkrError, require_extra
from fedkr.limits import check_table_size


def read(source: SourceFile, reading: ReadContext) -> Table:
    require_extra("anndata", "h5ad", "An .h5ad file")
    import anndata

    name, own = source.name, reading.settings
    with report_damaged_file(name, ".h5ad"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of older layouts, and of repeated names
        cells = anndata.read_h5ad(source.path, backed="r")  # so its layers stay on disk
        try:
            x = _matrix(cells, name)
        finally:
            cells.file.close()
    genes, notes = tuple(map(str, cells.var_names)), list[str]()
    if len(set(map(column_key, genes))) < len(genes):
        notes.append(f"{name} has repeated names in var, so its columns go by their positions.")
    # A model reads the features alone, and the file need not have the columns of its run.
    label, site, group, person = (
        None if title is None or reading.model_schema else _column(cells.obs, title, name)
        for title in (own.label, own.site, own.group, own.person)
    )
    for title, values in ((own.site, site), (own.group, group)):
        if values is not None and (values == "").any():
            raise FedkrError(f"{name} has blanks in {title!r}. Every row needs its site or group.")
    numbers = np.arange(len(x)) + 1
    persons = None if person is None else person_keys(person, name, str(own.person), numbers)
    return Table(
        name,
        x,
        label,
        next((values for values in (site, group, persons) if values is not None), None),
        None if notes else genes,
        grouped_by_site=site is not None,
        notes=tuple(notes),
        writers=group,
        persons=persons,
        row_names=np.array(cells.obs_names, str),
    )


def _matrix(cells: Any, name: str) -> Array:
    if "X" not in cells.file:
        raise FedkrError(f"{name} has no matrix X. Put the layer to cluster there.")
    if hasattr(stored := cells.file["X"], "keys"):
        check_sparse_size(name, cells.shape, stored["data"].size)
    else:
        check_table_size(name, cells.n_obs, cells.n_vars, stored.dtype.itemsize)
    x = cells.X.to_memory() if hasattr(cells.X, "to_memory") else cells.X[()]
    return validate_sparse_matrix(x, name) if is_scipy_sparse(x) else np.asarray(x)


def _column(obs: Any, title: str, name: str) -> Array:
    [at] = require_columns([title], list(map(str, obs.columns)), f"The obs of {name}")
    values = obs.iloc[:, at]
    return np.where(values.isna(), "", numbers_as_levels(np.asarray(values)))
