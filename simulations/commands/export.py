"""fedkr export"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fedkr.errors import FedkrError, note
from fedkr.spreadsheets import write_csv
from fedkr.storage import Stored
from simulations.options import ExportOptions
from simulations.portraits import feature_names, typical


def run(options: dict[str, Any]) -> None:
    stored, own = Stored.load(options.pop("model")), ExportOptions(**options)
    if own.out and not own.out.lower().endswith((".csv", ".txt")):
        raise FedkrError(f"--out is {own.out}, but the table is CSV. End its name in .csv.")
    model, names = stored.model, feature_names(stored)
    if own.protocentroids:
        return write_csv(own.out, ["set", "index", *names], _protocentroids(stored))
    centroids = stored.in_data_units(model.centroids())
    sets = [f"set_{which + 1}" for which in range(len(model.sizes))]
    codes = model.codes(np.arange(model.cells)).T
    rows = ([cell, *codes[cell].tolist(), *centroids[cell].tolist()] for cell in range(model.cells))
    write_csv(own.out, ["cluster", *sets, *names], rows)


def _protocentroids(stored: Stored) -> Iterator[list[object]]:
    """Rows that combine, one from each set, to a centroid in the data's own units."""
    model, scaling = stored.model.balanced(), stored.scaling
    first, *later = model.sets
    offset = model.multiplies and not stored.network and scaling.shift.any()
    if stored.network:
        note(
            "These protocentroids are latent, so each is decoded with the other sets at their mean."
        )
        sets = [typical(stored, {s: np.arange(size)}) for s, size in enumerate(model.sizes)]
    elif model.multiplies:
        sets = [first * scaling.scale, *later]
    else:
        sets = [scaling.undo(first), *(vectors * scaling.scale for vectors in later)]
    for which, vectors in enumerate(sets, 1):
        yield from ([which, index, *vector.tolist()] for index, vector in enumerate(vectors))
    if offset:  # a product cannot take in a shift, so it is added afterwards
        yield ["offset", None, *np.broadcast_to(scaling.shift, model.features).tolist()]
