"""Write and read a site's own clustering: the protocentroids in use, and each cell's rows."""

from dataclasses import dataclass

import numpy as np

from fedkr.core.model import Array, Codes, Model
from fedkr.errors import FedkrError
from fedkr.limits import MAX_MAGNITUDE, parse_sets
from fedkr.protocol.body import BadMessage, Body, get_counts, get_list, get_value, pack_counts
from fedkr.protocol.codecs.base import Codec
from fedkr.protocol.matrices import pack_matrix, unpack_matrices
from fedkr.protocol.precision import model_steps, round_to_shared_grid

# The largest magnitude of a mean that the server takes: the limit on a value, with room to spare.
_MAX_MEAN_MAGNITUDE = 10 * MAX_MAGNITUDE


@dataclass(frozen=True)
class LocalSummary:
    """A local summary stands for a site's rows by a few means, each with its number of rows."""

    means: Array  # (n_used_cells, n_features), in scaled units
    counts: Array  # (n_used_cells,)
    inertia: float  # of the counted rows about these means


def write_summary(
    codec: Codec, model: Model, codes: Codes, inertia: float, held: Model | None
) -> Body:
    """Write a site's own `model`, but only the cells and the protocentroids that have rows.

    `codes` has shape (n_sets, n_rows), for the rows that count, and `inertia` is theirs. `held` is
    the broadcast, if `model` came of it.
    """
    if not codes.size:
        return {"used": 0}
    cells, counts = np.unique(model.labels(codes), return_counts=True)
    mean_inertia = inertia / codes.shape[1]

    packed_sets = []
    for set_index, step in enumerate(model_steps(mean_inertia, model)):
        used = np.unique(codes[set_index])
        held_vectors = None if held is None else held.sets[set_index][used]
        vectors = model.sets[set_index][used]
        if held is None and step:
            vectors, step = round_to_shared_grid(vectors, step)
        packed_sets.append(pack_matrix(codec, vectors, step, held_vectors))

    return {
        "used": len(cells),
        "sets": list(model.sizes),
        "cells": pack_counts(np.diff(cells, prepend=0)),
        "counts": pack_counts(counts),
        "vectors": b"".join(packed_sets),
        "within": inertia,
    }


def read_summary(
    codec: Codec,
    body: Body,
    n_rows: int,
    n_features: int,
    aggregator: str,
    held: Model | None = None,
) -> LocalSummary:
    """Read the summary of a site with `n_rows`, and compose the means of its cells.

    `held` is the broadcast, if the site's model came of it.
    """
    n_used_cells = get_value(body, "used", int)
    if not n_used_cells:
        return LocalSummary(np.zeros((0, n_features)), np.zeros(0, np.int64), 0.0)

    try:
        sizes = parse_sets(get_list(body, "sets", int))
    except FedkrError:
        raise BadMessage("its sets are past the limits") from None
    layout = Model(np.zeros((0, n_features)), sizes)  # it only numbers the cells
    if n_used_cells > min(n_rows, layout.cells) or (held is not None and held.sizes != sizes):
        raise BadMessage("it has the wrong shape")

    cells = np.cumsum(get_counts(body, "cells", n_used_cells, layout.cells))
    counts = get_counts(body, "counts", n_used_cells, n_rows)
    are_cells = 0 <= cells.min() <= cells.max() < layout.cells
    if not (are_cells and 0 < counts.min() <= counts.sum() <= n_rows):
        raise BadMessage("its counts do not fit its rows")

    # Only the protocentroids in use were sent, so the codes are numbered anew among those.
    renumbered = [np.unique(set_codes, return_inverse=True) for set_codes in layout.codes(cells)]
    used_by_set, codes = zip(*renumbered, strict=True)
    held_sets = []
    if held is not None:
        held_sets = [vectors[used] for vectors, used in zip(held.sets, used_by_set, strict=True)]
    shapes = [(len(used), n_features) for used in used_by_set]
    sets = unpack_matrices(codec, get_value(body, "vectors", bytes), shapes, held_sets)

    with np.errstate(all="ignore"):
        means = Model.from_sets(sets, aggregator).compose(np.array(codes, np.int32))
    if not np.abs(means).max() <= _MAX_MEAN_MAGNITUDE:
        raise BadMessage("its means are too large")
    return LocalSummary(means, counts, get_value(body, "within", float))
