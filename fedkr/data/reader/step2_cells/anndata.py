"""Read AnnData's .h5ad files, whose matrix X has a row for each biological cell.

Labels, sites, groups and persons come from the file's table `obs`. So the roles are settled here,
and not in step 4.
"""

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


def read(source: SourceFile, context: ReadContext) -> Table:
    """Read the matrix X as the rows, with the columns of `obs` that the options name."""
    require_extra("anndata", "h5ad", "An .h5ad file")
    import anndata

    with report_damaged_file(source.name, ".h5ad"), warnings.catch_warnings():
        # anndata warns of older layouts, and of repeated names.
        warnings.simplefilter("ignore")
        # A backed file leaves its layers on the disk.
        dataset = anndata.read_h5ad(source.path, backed="r")
        try:
            x = _load_matrix(dataset, source.name)
        finally:
            dataset.file.close()
    return _build_table(x, dataset, source.name, context)


def _load_matrix(dataset: Any, name: str) -> Array:
    """Load X, dense or sparse, once its stored size is known to be within the limits."""
    if "X" not in dataset.file:
        raise FedkrError(f"{name} has no matrix X. Put the layer to cluster there.")

    stored = dataset.file["X"]
    # A sparse matrix is stored as a group of arrays.
    if hasattr(stored, "keys"):
        check_sparse_size(name, dataset.shape, stored["data"].size)
    else:
        check_table_size(name, dataset.n_obs, dataset.n_vars, stored.dtype.itemsize)

    x = dataset.X.to_memory() if hasattr(dataset.X, "to_memory") else dataset.X[()]
    return validate_sparse_matrix(x, name) if is_scipy_sparse(x) else np.asarray(x)


def _build_table(x: Array, dataset: Any, name: str, context: ReadContext) -> Table:
    """Give the rows their columns' names from `var`, and their roles from `obs`."""
    settings = context.settings

    def role_column(title: str | None) -> Array | None:
        # A model reads the features alone, and the file need not have the columns of its run.
        if title is None or context.model_schema:
            return None
        return _obs_column(dataset.obs, title, name)

    genes = tuple(map(str, dataset.var_names))
    has_repeated_names = len(set(map(column_key, genes))) < len(genes)
    notes = []
    if has_repeated_names:
        notes.append(f"{name} has repeated names in var, so its columns go by their positions.")

    labels = role_column(settings.label)
    sites = role_column(settings.site)
    writers = role_column(settings.group)
    persons = role_column(settings.person)
    for title, values in ((settings.site, sites), (settings.group, writers)):
        if values is not None and (values == "").any():
            raise FedkrError(f"{name} has blanks in {title!r}. Every row needs its site or group.")
    if persons is not None:
        row_numbers = np.arange(len(x)) + 1
        persons = person_keys(persons, name, str(settings.person), row_numbers)
    groups = next((values for values in (sites, writers, persons) if values is not None), None)

    return Table(
        name,
        x,
        y=labels,
        groups=groups,
        columns=None if has_repeated_names else genes,
        grouped_by_site=sites is not None,
        notes=tuple(notes),
        writers=writers,
        persons=persons,
        row_names=np.array(dataset.obs_names, str),
    )


def _obs_column(obs: Any, title: str, name: str) -> Array:
    """Return a column of `obs` as text, with empty text for a gap."""
    [index] = require_columns([title], list(map(str, obs.columns)), f"The obs of {name}")
    values = obs.iloc[:, index]
    return np.where(values.isna(), "", numbers_as_levels(np.asarray(values)))
