"""Write and read a site's answer to a survey, which tells where its rows lie within their cells.

The pieces that have a mean come first. The cells rise among those, and again among the others,
so each cell is sent as its difference from the one before.
"""

import math

import numpy as np

from fedkr.core.model import Model
from fedkr.core.pieces import Pieces
from fedkr.protocol.body import BadMessage, Body, get_counts, get_value, pack_counts
from fedkr.protocol.codecs.base import Codec
from fedkr.protocol.matrices import pack_matrix, unpack_matrices

# The share of the inertia within the pieces that rounding may add. More saves bytes.
_ADDED_INERTIA_SHARE = 0.003
# At least this share of the inertia counts as within the pieces, lest the step shrink to nothing.
_MIN_WITHIN_SHARE = 1e-6
# An honest site's pieces explain at most its inertia. To allow for rounding, the server takes up to
# so many times that, plus this share of the model's squared length for each row.
_INERTIA_MARGIN = 2
_ROUNDING_SHARE = 1e-24


def write_pieces(codec: Codec, pieces: Pieces, inertia: float) -> Body:
    """Write a site's pieces. `inertia` is that of its rows, and sets the step for the means."""
    n_with_mean, n_features = pieces.offsets.shape
    differences = [np.diff(cells, prepend=0) for cells in np.split(pieces.cells, [n_with_mean])]
    body: Body = {
        "pieces": [n_with_mean, len(pieces.cells)],
        "piece_cells": pack_counts(np.concatenate(differences)),
        "piece_counts": pack_counts(pieces.counts),
    }
    if not n_with_mean:
        return body

    inertia_within = max(inertia - pieces.explained_inertia, _MIN_WITHIN_SHARE * inertia)
    mean_within = inertia_within / pieces.counts.sum()
    # Rounding to a step s adds s²/12 for each feature.
    step = math.sqrt(12 * _ADDED_INERTIA_SHARE * mean_within / n_features)
    body["offsets"] = pack_matrix(codec, pieces.offsets, step if codec.uses_previous else np.inf)
    return body


def read_pieces(codec: Codec, model: Model, body: Body, n_rows: int, max_with_mean: int) -> Pieces:
    """Read the pieces of a site with `n_rows`, of which up to `max_with_mean` may have a mean."""
    n_with_mean, n_pieces = _read_piece_numbers(body, n_rows, max_with_mean)
    differences = get_counts(body, "piece_cells", n_pieces, model.cells - 1)
    cells = np.concatenate([np.cumsum(part) for part in np.split(differences, [n_with_mean])])
    counts = get_counts(body, "piece_counts", n_pieces, n_rows)
    if counts.sum() != n_rows or not counts.all() or ((cells < 0) | (cells >= model.cells)).any():
        raise BadMessage("its pieces do not fit its rows")

    offsets = np.zeros((0, model.features))
    if n_with_mean:
        packed = get_value(body, "offsets", bytes)
        [offsets] = unpack_matrices(codec, packed, [(n_with_mean, model.features)])
    pieces = Pieces(cells, counts, offsets)

    rounding = _ROUNDING_SHARE * n_rows * float((model.vectors**2).sum())
    with np.errstate(over="ignore"):
        explained = pieces.explained_inertia
        if explained > _INERTIA_MARGIN * get_value(body, "inertia", float) + rounding:
            raise BadMessage("its pieces lie farther out than its inertia allows")
    return pieces


def _read_piece_numbers(body: Body, n_rows: int, max_with_mean: int) -> tuple[int, int]:
    """Return how many pieces have a mean, and how many there are in all."""
    match get_value(body, "pieces", list):
        case [int(n_with_mean), int(n_pieces)]:
            if 0 <= n_with_mean <= min(max_with_mean, n_pieces) and n_pieces <= n_rows:
                return n_with_mean, n_pieces
    raise BadMessage("it has too many pieces")
