"""`fedkr export` writes a model's centroids, protocentroids or study tables as CSV."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fedkr.core.model import Array, Model
from fedkr.errors import FedkrError
from fedkr.notes import note
from fedkr.storage.atomic import is_pipe_or_device
from fedkr.storage.model_file import SavedModel
from fedkr.storage.schema import Schema
from fedkr.storage.spreadsheets import write_csv
from fedkr.study.tables import TableRecords, clusters_table, profile_table, sets_table
from fedkr.study.verdicts import describe_unseen_clusters
from simulations.options import ExportOptions
from simulations.reporting.interpretation import in_data_units, marginal_centroids

# The decimals to which a level's share is rounded, so that none reads as -2e-16.
_SHARE_DECIMALS = 12


def run(arguments: dict[str, Any]) -> None:
    """Write the table that the options choose. Vectors are in the data's own units."""
    source = arguments.pop("model")
    options = ExportOptions(**arguments)
    saved = SavedModel.load(source, options.sets)
    out = options.out
    if out and not (out.lower().endswith((".csv", ".txt")) or is_pipe_or_device(out)):
        raise FedkrError(f"--out is {out}, but the table is CSV. End its name in .csv.")

    if options.table != "centroids":
        records = _study_table(saved, options.table)
        write_csv(out, list(records[0]), (record.values() for record in records))
        return

    if saved.study:
        size_result = saved.study.result_for(saved.model.sizes)
        if message := describe_unseen_clusters(size_result):
            note(message)
    if options.protocentroids:
        write_csv(out, ["set", "index", *saved.schema.feature_names], _protocentroid_rows(saved))
    else:
        _write_centroids(out, saved)


def _study_table(saved: SavedModel, table_name: str) -> TableRecords:
    """Return the study's table of that name, or raise an error that says why there is none."""
    study = saved.study
    if study:
        size_result = study.result_for(saved.model.sizes)
        tables = {
            "profile": profile_table(size_result),
            "clusters": clusters_table(size_result),
            "sets": sets_table(study),
        }
        if records := tables[table_name]:
            return records

    reasons = " ".join(study.left_out) if study else ""
    hint = f"Its study left out: {reasons}" if reasons else "Fit it again, with --profile on."
    raise FedkrError(f"The model has no {table_name} table. {hint}")


def _write_centroids(out: str | None, saved: SavedModel) -> None:
    """Write a row for each cell: its number, its code, its leading levels and its centroid."""
    model = saved.model
    centroids = in_data_units(saved, model.centroids())
    codes = model.codes(np.arange(model.cells))
    is_share = saved.schema.is_indicator
    # Adding 0.0 turns -0.0 into 0.0.
    centroids[:, is_share] = centroids[:, is_share].round(_SHARE_DECIMALS) + 0.0
    unsupported = saved.unsupported_by_cell(codes)
    leading_levels = _leading_levels(saved.schema, centroids, unsupported)

    def cell_row(cell: int) -> list[object]:
        levels = [column[cell] for column in leading_levels.values()]
        values = _blank_unsupported(centroids[cell], unsupported[cell])
        return [cell, *codes[:, cell].tolist(), *levels, *values]

    set_names = [f"set_{index + 1}" for index in range(len(model.sizes))]
    header = ["cluster", *set_names, *leading_levels, *saved.schema.feature_names]
    write_csv(out, header, map(cell_row, range(model.cells)))


def _leading_levels(schema: Schema, centroids: Array, unsupported: Array) -> dict[str, Array]:
    """Return, by each categorical column's title, the level with the largest share in each cell.

    The levels' shares are among the features. Both arrays have shape (n_cells, n_features).
    """
    leading_levels = {}
    for column, levels in schema.levels.items():
        in_column = schema.feature_columns == column
        leading = np.array(levels)[centroids[:, in_column].argmax(axis=1)]
        is_blank = unsupported[:, in_column].all(axis=1)
        leading_levels[schema.column_titles[column]] = np.where(is_blank, "", leading)
    return leading_levels


def _protocentroid_rows(saved: SavedModel) -> Iterator[list[object]]:
    """Yield rows that combine, one from each set, to a centroid in the data's own units."""
    model = saved.model.in_standard_form()
    sets = _sets_in_data_units(saved, model)
    unsupported_sets = model.replace(saved.unsupported_by_protocentroid).sets
    for set_number, (vectors, unsupported) in enumerate(
        zip(sets, unsupported_sets, strict=True), 1
    ):
        for index, protocentroid in enumerate(vectors):
            yield [set_number, index, *_blank_unsupported(protocentroid, unsupported[index])]

    # A product cannot take in a shift, so that is added afterwards.
    shift = saved.scaling.shift
    if model.is_product and not saved.network_weights and shift.any():
        yield ["offset", None, *np.broadcast_to(shift, model.features).tolist()]


def _sets_in_data_units(saved: SavedModel, model: Model) -> list[Array]:
    """Undo the scaling of each set. `model` is the saved one in its standard form."""
    if saved.network_weights:
        note(
            "These protocentroids are latent, so each is decoded with the other sets at their mean."
        )
        return [
            marginal_centroids(saved, {set_index: np.arange(size)})
            for set_index, size in enumerate(model.sizes)
        ]

    scaling = saved.scaling
    first, *later = model.sets
    if model.is_product:
        return [first * scaling.scale, *later]
    return [scaling.inverse_transform(first), *(vectors * scaling.scale for vectors in later)]


def _blank_unsupported(vector: Array, unsupported: Array) -> list[object]:
    """Return a vector's values, with None where `unsupported` is true."""
    pairs = zip(vector.tolist(), unsupported, strict=True)
    return [None if is_unsupported else value for value, is_unsupported in pairs]
