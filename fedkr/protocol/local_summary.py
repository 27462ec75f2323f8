"""A client's own clustering: the protocentroids that it uses, and how many rows each cell has."""

from dataclasses import dataclass

import numpy as np

from fedkr.core.model import Array, Codes, Model
from fedkr.errors import FedkrError
from fedkr.limits import MAX_MAGNITUDE, parse_sets
from fedkr.protocol.body import BadMessage, Body, get_counts, get_list, get_value, pack_counts
from fedkr.protocol.codecs.base import Codec
from fedkr.protocol.matrices import pack_matrix, unpack_matrices
from fedkr.protocol.precision import model_steps, round_to_shared_grid


@dataclass(frozen=True)
class LocalSummary:
    """Means that stand for rows, with the rows of each."""

    means: Array
    counts: Array
    inertia: float  # of the counted rows about these means


def write_summary(
    codec: Codec, model: Model, codes: Codes, inertia: float, held: Model | None
) -> Body:
    """`codes` are those of the rows that count. `held` is the broadcast, if `model` came of it."""
    if not codes.size:
        return {"used": 0}
    cells, counts = np.unique(model.labels(codes), return_counts=True)
    frames = []
    for which, step in enumerate(model_steps(inertia / codes.shape[1], model)):
        used = np.unique(codes[which])
        old = None if held is None else held.sets[which][used]
        vectors = model.sets[which][used]
        if held is None and step:
            vectors, step = round_to_shared_grid(vectors, step)
        frames.append(pack_matrix(codec, vectors, step, old))
    return {
        "used": len(cells),
        "sets": list(model.sizes),
        "cells": pack_counts(np.diff(cells, prepend=0)),
        "counts": pack_counts(counts),
        "vectors": b"".join(frames),
        "within": inertia,
    }


def read_summary(
    codec: Codec, body: Body, rows: int, features: int, aggregator: str, held: Model | None = None
) -> LocalSummary:
    used = get_value(body, "used", int)
    if not used:
        return LocalSummary(np.zeros((0, features)), np.zeros(0, np.int64), 0.0)
    try:
        sizes = parse_sets(get_list(body, "sets", int))
    except FedkrError:
        raise BadMessage("its sets are past the limits") from None
    layout = Model(np.zeros((0, features)), sizes)
    if used > min(rows, layout.cells) or (held is not None and held.sizes != sizes):
        raise BadMessage("it has the wrong shape")
    cells = np.cumsum(get_counts(body, "cells", used, layout.cells))
    counts = get_counts(body, "counts", used, rows)
    if (
        not 0 <= cells.min() <= cells.max() < layout.cells
        or not 0 < counts.min() <= counts.sum() <= rows
    ):
        raise BadMessage("its counts do not fit its rows")
    kept, codes = zip(
        *(np.unique(c, return_inverse=True) for c in layout.codes(cells)), strict=True
    )
    old = [] if held is None else [v[index] for v, index in zip(held.sets, kept, strict=True)]
    sets = unpack_matrices(
        codec, get_value(body, "vectors", bytes), [(len(k), features) for k in kept], old
    )
    with np.errstate(all="ignore"):
        means = Model.from_sets(sets, aggregator).compose(np.array(codes, np.int32))
    if not np.abs(means).max() <= 10 * MAX_MAGNITUDE:
        raise BadMessage("its means are too large")
    return LocalSummary(means, counts, get_value(body, "within", float))
