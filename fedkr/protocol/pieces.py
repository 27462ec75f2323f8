"""A client's answer to a survey: where its rows lie within their cells."""

import math

import numpy as np

from fedkr.core.model import Model
from fedkr.core.pieces import Pieces
from fedkr.protocol.body import BadMessage, Body, get_counts, get_value, pack_counts
from fedkr.protocol.codecs.base import Codec
from fedkr.protocol.matrices import pack_matrix, unpack_matrices

_ADDED_INERTIA = 0.003  # the share of the inertia within the pieces that rounding may add


def write_pieces(codec: Codec, pieces: Pieces, inertia: float) -> Body:
    """Cells rise within the pieces that have a mean, and within the others; their gaps are sent."""
    described, features = pieces.offsets.shape
    gaps = [np.diff(part, prepend=0) for part in np.split(pieces.cells, [described])]
    body: Body = {
        "pieces": [described, len(pieces.cells)],
        "piece_cells": pack_counts(np.concatenate(gaps)),
        "piece_counts": pack_counts(pieces.counts),
    }
    if described:
        within = max(inertia - pieces.explained_inertia, 1e-6 * inertia) / pieces.counts.sum()
        step = math.sqrt(12 * _ADDED_INERTIA * within / features)
        body["offsets"] = pack_matrix(
            codec, pieces.offsets, step if codec.uses_previous else np.inf
        )
    return body


def read_pieces(codec: Codec, model: Model, body: Body, rows: int, most: int) -> Pieces:
    match get_value(body, "pieces", list):
        case [int(described), int(total)] if 0 <= described <= min(most, total) and total <= rows:
            gaps = get_counts(body, "piece_cells", total, model.cells - 1)
        case _:
            raise BadMessage("it has too many pieces")
    cells = np.concatenate([np.cumsum(part) for part in np.split(gaps, [described])])
    counts = get_counts(body, "piece_counts", total, rows)
    if counts.sum() != rows or not counts.all() or ((cells < 0) | (cells >= model.cells)).any():
        raise BadMessage("its pieces do not fit its rows")
    offsets = np.zeros((0, model.features))
    if described:
        [offsets] = unpack_matrices(
            codec, get_value(body, "offsets", bytes), [(described, model.features)]
        )
    pieces = Pieces(cells, counts, offsets)
    rounding = 1e-24 * rows * float((model.vectors**2).sum())
    with np.errstate(over="ignore"):
        if pieces.explained_inertia > 2 * get_value(body, "inertia", float) + rounding:
            raise BadMessage("its pieces lie farther out than its inertia allows")
    return pieces
