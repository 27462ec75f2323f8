"""Write a file's rows out again, each with its cluster, for `fedkr predict` and `fedkr join`.

`label_files` takes three steps: it reads each file (in `labelling_input.py`), assigns its rows, and
writes all the files as one CSV table.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from fedkr import FedkrError
from fedkr.core.em.pooled import rows_by_site
from fedkr.core.model import Array
from fedkr.core.scaling import has_no_gaps
from fedkr.data.features.drift import column_drift_notes
from fedkr.data.loading import named_datasets
from fedkr.data.loading.for_model import EncodedFeatures, encode_for_model, read_context_for_model
from fedkr.data.loading.sources import data_path, list_site_files
from fedkr.data.names import column_key
from fedkr.data.reader.shared.context import ReadContext
from fedkr.data.reader.shared.findings import EmptyFileError
from fedkr.data.table import Table
from fedkr.estimators.base import BaseClusterer
from fedkr.estimators.loading import restore_estimator
from fedkr.notes import note
from fedkr.options import Config
from fedkr.storage.model_file import OFFSET_KEY, SavedModel
from fedkr.storage.spreadsheets import write_csv_from_arrow
from simulations.labelling_input import OutputColumns, read_content, read_with_fallback, unused_name
from simulations.options import PredictOptions

# About how many values are written at a time, and the fewest rows in such a chunk. Larger takes
# more memory, and fewer calls.
_CHUNK_VALUES = 2**20
_MIN_CHUNK_ROWS = 256
# An offset that is estimated from fewer rows is said to have little to go by.
_MIN_ROWS_FOR_OFFSET = 20
# What becomes of rows with gaps under each --missing, as a note puts it.
_GAP_TREATMENTS = {
    "drop": "get no cluster",
    "keep": "go by their others",
    "mean": "are filled with the model's means",
}


@dataclass
class LabelledFile:
    """A labelled file holds one file's columns as they will be written, and its rows' clusters.

    `clusters` has a row for each of the file's: its cluster's number, if the model's cells have
    numbers, and then its index in each set. A row that gets no cluster has -1 throughout.
    `details` holds the further columns of --details.
    """

    columns: OutputColumns
    clusters: Array
    details: OutputColumns


def label_files(source: str, data: str, options: PredictOptions, overrides: Config) -> None:
    """Write the rows of `data`, each with its cluster, as one CSV table to `options.out`.

    `source` is a model file or a run folder, and `data` a file, a folder or a data set's name.
    `overrides` holds the reader's options that replace those saved with the model.
    """
    saved = SavedModel.load(source, options.sets)
    estimator = restore_estimator(saved, options.strategy, source).set_params(device=options.device)
    if saved.reading_options.get("transpose") and not saved.schema.columns:
        # Without names, nothing in a file shows which way it lies.
        overrides = overrides | {"transpose": True}
    context = read_context_for_model(saved, overrides)

    if data == "digits":
        table, columns = read_content(named_datasets.digits_table(), context)
        files = [_label_table(estimator, saved, table, columns, context, options.details)]
    else:
        files = _label_path(estimator, saved, source, data_path(data), context, options)

    cluster_names = ["cluster"] if saved.model.has_cell_numbers else []
    cluster_names += [f"set_{index + 1}" for index in range(len(estimator.sets_))]
    _write_files(options.out, files, cluster_names)


def with_site_offset(saved: SavedModel, data: Path, overrides: Config) -> SavedModel:
    """Return a site's copy of a model with site effects, which holds the offset of its file."""
    context = read_context_for_model(saved, overrides)
    x = encode_for_model(read_with_fallback(data, context)[0], saved)
    if context.settings.missing == "mean":
        x = saved.scaling.fill_gaps(x)

    known = np.isfinite(x)
    usable = known.any(axis=1) if context.settings.keeps_gaps else known.all(axis=1)
    x = x[usable]
    offset = restore_estimator(saved)._site_offset(saved.scaling.transform(x))
    return replace(saved, arrays=saved.arrays | {OFFSET_KEY: offset})


def _label_path(
    estimator: BaseClusterer,
    saved: SavedModel,
    source: str,
    path: Path,
    context: ReadContext,
    options: PredictOptions,
) -> list[LabelledFile]:
    """Label a file, or each file of a folder, whose rows then get a column with its name."""
    is_folder = path.is_dir()
    files = list_site_files(path) if is_folder else [path]
    inputs = [*files, Path(source)]
    if options.out and Path(options.out).resolve() in [file.resolve() for file in inputs]:
        raise FedkrError(f"--out {options.out} would replace the input. Give another name.")

    labelled_files = []
    for file in files:
        try:
            table, columns = read_with_fallback(file, context)
            labelled = _label_table(estimator, saved, table, columns, context, options.details)
        except EmptyFileError as error:
            if not is_folder:
                raise
            note(str(error))
            continue
        del table  # so that only one file's features are held at a time
        if is_folder:
            file_column = pa.repeat(file.name, len(labelled.clusters))
            labelled.columns = {unused_name("file", columns): file_column} | columns
        labelled_files.append(labelled)
    return labelled_files


def _label_table(
    estimator: BaseClusterer,
    saved: SavedModel,
    table: Table,
    columns: OutputColumns,
    context: ReadContext,
    with_details: bool,
) -> LabelledFile:
    """Assign one table's rows to their clusters, and give the notes on it."""
    _warn_about_columns(table, saved)
    x = encode_for_model(table, saved)
    usable = _find_usable_rows(x, table.name, context)
    for message in column_drift_notes(saved, x):
        note(f"{table.name}: {message}")
    if context.settings.missing == "mean":
        x = saved.scaling.fill_gaps(x)

    clusters = np.full((len(x), 1 + len(estimator.sets_)), -1, np.int64)
    detail_names = estimator._detail_names if with_details else ()
    details = {name: np.full(len(x), np.nan) for name in detail_names}
    for rows in _group_by_offset(saved, table, columns, usable):
        group_x = x if len(rows) == len(x) else x[rows]
        set_labels = estimator.predict_sets(EncodedFeatures(group_x))
        clusters[rows, 1:] = set_labels
        if saved.model.has_cell_numbers:
            clusters[rows, 0] = saved.model.labels(set_labels.T)
        if with_details:
            group_details = estimator._prediction_details(EncodedFeatures(group_x), set_labels.T)
            for name, values in group_details.items():
                details[name][rows] = values

    if not saved.model.has_cell_numbers:
        clusters = clusters[:, 1:]
    return LabelledFile(columns, clusters, details)


def _warn_about_columns(table: Table, saved: SavedModel) -> None:
    """Give the reader's notes, and say if the columns must be matched by their position."""
    if table.site is None:
        for message in table.notes:
            note(message)
    if bool(saved.schema.columns) != bool(table.columns):
        unnamed = "the model" if table.columns else table.name
        note(f"{unnamed} has no column names, so columns are matched by their position.")


def _find_usable_rows(x: Array, table_name: str, context: ReadContext) -> Array:
    """Return a mask of the rows that get a cluster, and say what becomes of those with gaps."""
    complete = np.ones(len(x), bool) if has_no_gaps(x) else np.isfinite(x).all(axis=1)
    empty = np.zeros(len(x), bool)
    if not complete.all() and not context.settings.also_reads("empty"):
        empty[:] = ~np.isfinite(x).any(axis=1)

    if empty.any():
        note(f"{table_name}: {empty.sum():,} rows have no value to go by, and get no cluster.")
    if n_with_gaps := np.count_nonzero(~complete & ~empty):
        treatment = _GAP_TREATMENTS[context.settings.missing]
        note(f"{table_name}: {n_with_gaps:,} rows have missing values, and {treatment}.")

    if context.settings.missing == "drop":
        return complete & ~empty
    return ~empty


def _group_by_offset(
    saved: SavedModel, table: Table, columns: OutputColumns, usable: Array
) -> list[Array]:
    """Return the usable rows' numbers, apart for each site whose offset has to be estimated."""
    rows = np.flatnonzero(usable)
    if not len(rows):
        return []
    if not saved.details.get("site_effects") or OFFSET_KEY in saved.arrays:
        return [rows]

    row_sites = _row_sites(saved, table, columns)
    if row_sites is None:
        groups = [rows]
    else:
        groups = [rows[positions] for positions in rows_by_site(row_sites[rows])]
    note(f"{table.name}: {_describe_offset_estimates(groups, len(rows))}.")
    return groups


def _row_sites(saved: SavedModel, table: Table, columns: OutputColumns) -> Array | None:
    """Return each row's site, from the model's --site column or else from the table's groups."""
    if site_key := column_key(str(saved.reading_options.get("site", ""))):
        for name, values in columns.items():
            if column_key(name) == site_key:
                return np.array(_to_arrow(values).to_pylist(), str)
    return table.groups


def _describe_offset_estimates(groups: list[Array], n_rows: int) -> str:
    n_fewest = min(map(len, groups))
    unit = "row" if n_rows == 1 else "rows"
    if len(groups) > 1:
        subject = f"each of {len(groups):,} sites' offsets"
        count = f"{n_fewest:,} or more"
    else:
        subject = "its offset"
        count = f"{n_fewest:,}"
    caveat = ", which is little to go by" if n_fewest < _MIN_ROWS_FOR_OFFSET else ""
    return f"{subject} is estimated from {count} {unit}{caveat}"


def _write_files(out: str | None, files: list[LabelledFile], cluster_names: list[str]) -> None:
    """Write the files as one table, with every column that any of them has."""
    added_names = list(cluster_names)
    if files:
        added_names += files[0].details

    # The columns come in the order in which they are met, spelt as in the first file with each.
    name_by_key: dict[str, str] = {}
    for file in files:
        for key, name in {column_key(name): name for name in file.columns}.items():
            name_by_key.setdefault(key, name)
    header = [f"input_{name}" if key in added_names else name for key, name in name_by_key.items()]

    keys = list(name_by_key)
    chunks = (chunk for file in files for chunk in _output_chunks(file, keys))
    write_csv_from_arrow(out, [*header, *added_names], chunks)


def _output_chunks(file: LabelledFile, keys: list[str]) -> Iterator[list[pa.Array]]:
    """Yield some rows at a time, as columns: those of `keys`, the clusters, and the details."""
    values_by_key = {column_key(name): values for name, values in file.columns.items()}
    chunk_rows = max(_MIN_CHUNK_ROWS, _CHUNK_VALUES // max(1, len(keys)))
    for start in range(0, len(file.clusters), chunk_rows):
        rows = slice(start, start + chunk_rows)
        clusters = file.clusters[rows]
        chunk = [
            _to_arrow(values_by_key[key][rows]) if key in values_by_key else pa.nulls(len(clusters))
            for key in keys
        ]
        chunk += [pa.array(column, mask=column < 0) for column in clusters.T]
        chunk += [_to_arrow(values[rows]) for values in file.details.values()]
        yield chunk


def _to_arrow(values: Any) -> pa.Array:
    """Return a column as one Arrow array, in which gaps are nulls and so are written as empty."""
    if isinstance(values, np.ndarray):
        return pa.array(values, from_pandas=True)
    return values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values
