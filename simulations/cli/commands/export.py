"""fedkr export"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fedkr.errors import FedkrError, note
from fedkr.storage.atomic import is_stream
from fedkr.storage.model_file import SavedModel
from fedkr.storage.spreadsheets import write_csv
from simulations.options import ExportOptions
from simulations.reporting.interpretation import in_data_units, typical


def run(options: dict[str, Any]) -> None:
    saved, own = SavedModel.load(options.pop("model")), ExportOptions(**options)
    if own.out and not (own.out.lower().endswith((".csv", ".txt")) or is_stream(own.out)):
        raise FedkrError(f"--out is {own.out}, but the table is CSV. End its name in .csv.")
    model, names = saved.model, saved.schema.feature_names
    if own.protocentroids:
        return write_csv(own.out, ["set", "index", *names], _protocentroids(saved))
    centroids = in_data_units(saved, model.centroids())
    sets = [f"set_{which + 1}" for which in range(len(model.sizes))]
    codes = model.codes(np.arange(model.cells)).T
    schema = saved.schema
    shares = schema.indicators
    centroids[:, shares] = centroids[:, shares].round(12) + 0.0  # so that none reads as -2e-16
    # Each categorical column gives its leading level; the levels' shares are among the features.
    leading = {
        schema.titles[at]: np.array(levels)[centroids[:, schema.origins == at].argmax(axis=1)]
        for at, levels in schema.levels.items()
    }
    rows = (
        [cell, *codes[cell].tolist(), *(words[cell] for words in leading.values())]
        + centroids[cell].tolist()
        for cell in range(model.cells)
    )
    write_csv(own.out, ["cluster", *sets, *leading, *names], rows)


def _protocentroids(saved: SavedModel) -> Iterator[list[object]]:
    """Rows that combine, one from each set, to a centroid in the data's own units."""
    model, scaling = saved.model.balanced(), saved.scaling
    first, *later = model.sets
    offset = model.multiplies and not saved.network and scaling.shift.any()
    if saved.network:
        note(
            "These protocentroids are latent, so each is decoded with the other sets at their mean."
        )
        sets = [typical(saved, {s: np.arange(size)}) for s, size in enumerate(model.sizes)]
    elif model.multiplies:
        sets = [first * scaling.scale, *later]
    else:
        sets = [scaling.undo(first), *(vectors * scaling.scale for vectors in later)]
    for which, vectors in enumerate(sets, 1):
        yield from ([which, index, *vector.tolist()] for index, vector in enumerate(vectors))
    if offset:  # a product cannot take in a shift, so it is added afterwards
        yield ["offset", None, *np.broadcast_to(scaling.shift, model.features).tolist()]
