"""Writing a file's rows out again, each with its cluster."""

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
from fedkr.core.sparse_matrix import is_sparse
from fedkr.data.features.drift import column_drift_notes
from fedkr.data.loading import named_datasets
from fedkr.data.loading.for_model import EncodedFeatures, encode_for_model, read_context_for_model
from fedkr.data.loading.sources import data_path, list_site_files
from fedkr.data.names import column_key
from fedkr.data.reader.driver import open_file, sheet_to_table, to_table
from fedkr.data.reader.shared.context import ReadContext
from fedkr.data.reader.shared.findings import EmptyFileError
from fedkr.data.reader.shared.sheet import Sheet, arrow_if_else
from fedkr.data.reader.step3_header.array_rows import as_feature_rows
from fedkr.data.reader.step4_roles.roles import find_roles
from fedkr.data.table import Table
from fedkr.estimators.base import BaseClusterer
from fedkr.estimators.loading import restore_estimator
from fedkr.notes import note
from fedkr.options import Config
from fedkr.storage.model_file import OFFSET_KEY, SavedModel
from fedkr.storage.spreadsheets import write_csv_from_arrow
from simulations.options import PredictOptions

OutputColumns = dict[str, Any]  # by name: NumPy's or Arrow's
_CHUNK_CELLS, _FEW_FOR_AN_OFFSET = 2**20, 20
_FATES = {
    "drop": "get no cluster",
    "keep": "go by their others",
    "mean": "are filled with the model's means",
}


@dataclass
class LabelledFile:
    """One file's columns as they will be written, and each row's cluster and indices."""

    columns: OutputColumns
    results: Array
    details: OutputColumns  # further ones, for --details


def label_files(source: str, data: str, own: PredictOptions, given: Config) -> None:
    """`source` is the model, and `given` the reader's options that replace the model's own."""
    saved, out = SavedModel.load(source, own.sets), own.out
    model = restore_estimator(saved, own.strategy, source).set_params(device=own.device)
    # Without names, nothing in a file shows which way it lies.
    blind = saved.reading_options.get("transpose") and not saved.schema.columns
    reading = read_context_for_model(saved, given | {"transpose": True} if blind else given)
    if data == "digits":
        parts = [
            _label(
                model, saved, *_read(named_datasets.digits_table(), reading), reading, own.details
            )
        ]
    else:
        files = list_site_files(path) if (path := data_path(data)).is_dir() else [path]
        if out and Path(out).resolve() in [p.resolve() for p in (*files, Path(source))]:
            raise FedkrError(f"--out {out} would replace the input. Give another name.")
        parts = []
        for file in files:
            try:
                part = _label(model, saved, *_read_file(file, reading), reading, own.details)
            except EmptyFileError as error:
                if not path.is_dir():
                    raise
                note(str(error))
                continue
            origin = {_unused("file", part.columns): pa.repeat(file.name, len(part.results))}
            parts.append(replace(part, columns=(origin if path.is_dir() else {}) | part.columns))
    added = ["cluster"] if saved.model.has_cell_numbers else []
    added += [f"set_{which + 1}" for which in range(len(model.sets_))]
    added += parts[0].details if parts else ()
    names = {column_key(name): name for part in parts[::-1] for name in part.columns}
    keys = list({column_key(name): None for part in parts for name in part.columns})
    header = [f"input_{names[key]}" if key in added else names[key] for key in keys]
    write_csv_from_arrow(out, [*header, *added], (c for part in parts for c in _chunks(part, keys)))


def _read_file(file: Path, reading: ReadContext) -> tuple[Table, OutputColumns]:
    """If the file can't be read as it looks, it may be laid out just as the fitted one was."""
    try:
        return _read(open_file(file, reading), reading)
    except FedkrError as error:
        own, hints = reading.settings, reading.model_settings
        footer = hints.skip_footer if "--skip-footer" in error.advises else 0
        as_fitted = replace(
            own,
            header=hints.header if own.header == "auto" else own.header,
            decimal=hints.decimal if own.decimal == "auto" else own.decimal,
            delimiter=own.delimiter or hints.delimiter,
            skip_rows=own.skip_rows or hints.skip_rows,
            skip_footer=own.skip_footer or footer,
            transpose=own.transpose or hints.transpose,
        )
        if as_fitted == own:
            raise
        forced = replace(reading, settings=as_fitted)
        try:
            table, columns = _read(open_file(file, forced), forced)
        except FedkrError:
            raise error from None
        note(f"{file} is read with the options that the model was fitted with.")
        return table, columns


def _read(content: Table | Sheet, reading: ReadContext) -> tuple[Table, OutputColumns]:
    """The model's columns as rows, and every column as it will be written."""
    if isinstance(content, Table):
        content = as_feature_rows(content)
        names = content.row_names
        if names is None and is_sparse(content.x):  # its values are not written out again
            names = np.arange(len(content.x)) + 1
        extras = {"row": names, "writer": content.groups, "y": content.y}
        columns: OutputColumns = {
            name: values for name, values in extras.items() if values is not None
        }
        for at, title in enumerate(() if is_sparse(content.x) else content.schema().column_titles):
            columns[title] = _words(content, at) if at in content.levels else content.x[:, at]
        return to_table(content, reading), columns
    roles = find_roles(content, reading)
    table, columns = sheet_to_table(content, reading, roles), {}
    # Cells with more than a number in them, and those of a total, stay as they were written.
    as_written = reading.settings.censored != "error" or reading.settings.leaves_out("totals")
    worded = table.levels.keys() | table.units.keys()
    numbers = {
        at: table.x[:, n] for n, at in enumerate(roles.features) if not (as_written or n in worded)
    }
    for at in range(len(content.columns)):
        has_name = content.names and content.names[at]
        if not has_name and at not in roles.features and content.is_blank(at):
            continue
        values = numbers.get(at)
        if values is None:
            values = content.column_text(at)
        elif reading.missing_words and np.isnan(values).any():  # a code stays as it was written
            values = arrow_if_else(
                np.isnan(values), content.column_text(at), pa.array(values).cast(pa.string())
            )
        columns[_unused(content.title(at) if has_name else f"column_{at + 1}", columns)] = values
    return table, columns


def _words(table: Table, at: int) -> pa.Array:
    return pa.array(table.levels[at], pa.string()).take(
        pa.array(table.x[:, at], from_pandas=True).cast(pa.int64())
    )


def _label(
    model: BaseClusterer,
    saved: SavedModel,
    table: Table,
    columns: OutputColumns,
    reading: ReadContext,
    detailed: bool,
) -> LabelledFile:
    for remark in table.notes if table.site is None else ():
        note(remark)
    if bool(saved.schema.columns) != bool(table.columns):
        lacking = "the model" if table.columns else table.name
        note(f"{lacking} has no column names, so columns are matched by their position.")
    x, drops = encode_for_model(table, saved), reading.settings.missing == "drop"
    complete = np.ones(len(x), bool) if has_no_gaps(x) else np.isfinite(x).all(axis=1)
    empty = np.zeros(len(x), bool)
    if not complete.all() and not reading.settings.also_reads("empty"):
        empty[:] = ~np.isfinite(x).any(axis=1)
    if empty.any():
        note(f"{table.name}: {empty.sum():,} rows have no value to go by, and get no cluster.")
    if gappy := np.count_nonzero(~complete & ~empty):
        fate = _FATES[reading.settings.missing]
        note(f"{table.name}: {gappy:,} rows have missing values, and {fate}.")
    usable = (complete | (not drops)) & ~empty
    results = np.full((len(x), 1 + len(model.sets_)), -1, np.int64)
    for remark in column_drift_notes(saved, x):
        note(f"{table.name}: {remark}")
    x = saved.scaling.fill_gaps(x) if reading.settings.missing == "mean" else x
    names = model._detail_names
    details = {name: np.full(len(x), np.nan) for name in (names if detailed else ())}
    for rows in _by_site(saved, table, columns, usable):
        own = x if len(rows) == len(x) else x[rows]
        indices = model.predict_sets(EncodedFeatures(own))
        results[rows, 1:] = indices
        if saved.model.has_cell_numbers:
            results[rows, 0] = saved.model.labels(indices.T)
        for name, values in (
            model._prediction_details(EncodedFeatures(own), indices.T) if detailed else {}
        ).items():
            details[name][rows] = values
    return LabelledFile(
        columns, results if saved.model.has_cell_numbers else results[:, 1:], details
    )


def _by_site(saved: SavedModel, table: Table, columns: OutputColumns, usable: Array) -> list[Array]:
    """The usable rows, apart for each site whose offset has to be estimated."""
    rows = np.flatnonzero(usable)
    if not saved.details.get("site_effects") or OFFSET_KEY in saved.arrays or not len(rows):
        return [rows] if len(rows) else []
    key = column_key(str(saved.reading_options.get("site", "")))
    named = (
        np.array(_arrow(own).to_pylist(), str)
        for name, own in columns.items()
        if key and column_key(name) == key
    )
    sites = next(named, table.groups)
    groups = [rows] if sites is None else [rows[own] for own in rows_by_site(sites[rows])]
    few = (
        ", which is little to go by"
        if (least := min(map(len, groups))) < _FEW_FOR_AN_OFFSET
        else ""
    )
    whose = f"each of {len(groups):,} sites' offsets is" if len(groups) > 1 else "its offset is"
    count = f"{least:,}{' or more' if len(groups) > 1 else ''} row{'' if len(rows) == 1 else 's'}"
    note(f"{table.name}: {whose} estimated from {count}{few}.")
    return groups


def with_site_offset(saved: SavedModel, data: Path, given: Config) -> SavedModel:
    """A site's own copy of a model with site effects, whose offset is that of its file."""
    reading = read_context_for_model(saved, given)
    x = encode_for_model(_read_file(data, reading)[0], saved)
    x = saved.scaling.fill_gaps(x) if reading.settings.missing == "mean" else x
    known = np.isfinite(x)
    x = x[known.any(axis=1) if reading.settings.keeps_gaps else known.all(axis=1)]
    offset = restore_estimator(saved)._site_offset(saved.scaling.transform(x))
    return replace(saved, arrays=saved.arrays | {OFFSET_KEY: offset})


def _unused(name: str, columns: OutputColumns) -> str:
    keys = set(map(column_key, columns)) if len(columns) < 1000 else columns.keys()
    while column_key(name) in keys:
        name += "_"
    return name


def _chunks(part: LabelledFile, keys: list[str]) -> Iterator[list[pa.Array]]:
    by_key = {column_key(name): values for name, values in part.columns.items()}
    step = max(256, _CHUNK_CELLS // max(1, len(keys)))
    for start in range(0, len(part.results), step):
        results = part.results[start : start + step]
        cells = [
            _arrow(by_key[key][start : start + step]) if key in by_key else pa.nulls(len(results))
            for key in keys
        ]
        cells += [pa.array(column, mask=column < 0) for column in results.T]
        yield [*cells, *(_arrow(own[start : start + step]) for own in part.details.values())]


def _arrow(values: Any) -> pa.Array:
    """Gaps become empty cells."""
    if isinstance(values, np.ndarray):
        return pa.array(values, from_pandas=True)
    return values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values
