"""fedkr export"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fedkr.core.model import Array
from fedkr.errors import FedkrError
from fedkr.notes import note
from fedkr.storage.atomic import is_pipe_or_device
from fedkr.storage.model_file import SavedModel
from fedkr.storage.spreadsheets import write_csv
from fedkr.study.tables import TableRecords, clusters_table, profile_table, sets_table
from fedkr.study.verdicts import describe_unseen_clusters
from simulations.options import ExportOptions
from simulations.reporting.interpretation import in_data_units, marginal_centroids


def run(options: dict[str, Any]) -> None:
    source, own = options.pop("model"), ExportOptions(**options)
    saved = SavedModel.load(source, own.sets)
    if own.out and not (own.out.lower().endswith((".csv", ".txt")) or is_pipe_or_device(own.out)):
        raise FedkrError(f"--out is {own.out}, but the table is CSV. End its name in .csv.")
    model, names = saved.model, saved.schema.feature_names
    if own.table != "centroids":
        lines = _of_the_study(saved, own.table)
        return write_csv(own.out, list(lines[0]), (line.values() for line in lines))
    if saved.study and (remark := describe_unseen_clusters(saved.study.result_for(model.sizes))):
        note(remark)
    if own.protocentroids:
        return write_csv(own.out, ["set", "index", *names], _protocentroids(saved))
    centroids = in_data_units(saved, model.centroids())
    sets = [f"set_{which + 1}" for which in range(len(model.sizes))]
    codes = model.codes(np.arange(model.cells)).T
    schema = saved.schema
    shares = schema.is_indicator
    centroids[:, shares] = centroids[:, shares].round(12) + 0.0  # so that none reads as -2e-16
    blank = saved.unsupported_by_cell(codes.T)
    # Each categorical column gives its leading level; the levels' shares are among the features.
    leading = {}
    for at, levels in schema.levels.items():
        words = np.array(levels)[centroids[:, schema.feature_columns == at].argmax(axis=1)]
        leading[schema.column_titles[at]] = np.where(
            blank[:, schema.feature_columns == at].all(axis=1), "", words
        )
    rows = (
        [cell, *codes[cell].tolist(), *(words[cell] for words in leading.values())]
        + _blanked(centroids[cell], blank[cell])
        for cell in range(model.cells)
    )
    write_csv(own.out, ["cluster", *sets, *leading, *names], rows)


def _of_the_study(saved: SavedModel, table: str) -> TableRecords:
    if study := saved.study:
        size = study.result_for(saved.model.sizes)
        tables = {"profile": profile_table(size), "clusters": clusters_table(size)}
        if lines := tables.get(table, sets_table(study)):
            return lines
    why = " ".join(study.left_out) if study else ""
    mend = f"Its study left out: {why}" if why else "Fit it again, with --profile on."
    raise FedkrError(f"The model has no {table} table. {mend}")


def _protocentroids(saved: SavedModel) -> Iterator[list[object]]:
    """Rows that combine, one from each set, to a centroid in the data's own units."""
    model, scaling = saved.model.in_standard_form(), saved.scaling
    first, *later = model.sets
    offset = model.is_product and not saved.network_weights and scaling.shift.any()
    if saved.network_weights:
        note(
            "These protocentroids are latent, so each is decoded with the other sets at their mean."
        )
        sets = [
            marginal_centroids(saved, {s: np.arange(size)}) for s, size in enumerate(model.sizes)
        ]
    elif model.is_product:
        sets = [first * scaling.scale, *later]
    else:
        sets = [scaling.inverse_transform(first), *(vectors * scaling.scale for vectors in later)]
    blanks = model.replace(saved.unsupported_by_protocentroid).sets
    for which, (vectors, blank) in enumerate(zip(sets, blanks, strict=True), 1):
        yield from (
            [which, index, *_blanked(own, blank[index])] for index, own in enumerate(vectors)
        )
    if offset:  # a product cannot take in a shift, so it is added afterwards
        yield ["offset", None, *np.broadcast_to(scaling.shift, model.features).tolist()]


def _blanked(values: Array, blank: Array) -> list[object]:
    return [None if gone else value for value, gone in zip(values.tolist(), blank, strict=True)]
