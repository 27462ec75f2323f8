"""What local training did to a deep model."""

from dataclasses import dataclass

import numpy as np

from fedkr.core.model import Array, Model
from fedkr.protocol.body import (
    BadMessage,
    Body,
    get,
    get_counts,
    get_floats,
    pack_counts,
    pack_floats,
)
from fedkr.protocol.codecs.base import Codec
from fedkr.protocol.tensors import Tensors, frame, unpack

_LARGEST_CHANGE = 1e6  # Adam moves a weight by about its learning rate a step


@dataclass(frozen=True)
class Changes:
    rows: int
    weights: Tensors  # of the learned matrices; none while the encoder is frozen
    vectors: Array | None = None  # of the protocentroids, once there are any
    counts: Array | None = None  # the rows that used each; 0 where its change is withheld
    frequencies: Array | None = None  # for IDEC, each cell's total soft assignment


def write_changes(codec: Codec, changes: Changes) -> Body:
    matrices = [*changes.weights, *([] if changes.vectors is None else [changes.vectors])]
    # A change is noisy anyway, and averaging over clients shrinks the rounding further.
    body: Body = {
        "changes": b"".join(frame(codec, m, float(np.sqrt((m**2).mean()))) for m in matrices)
    }
    if changes.counts is not None:
        body["counts"] = pack_counts(changes.counts)
    if changes.frequencies is not None:
        body["frequencies"] = pack_floats(changes.frequencies)
    return body


def read_changes(
    codec: Codec,
    body: Body,
    rows: int,
    shapes: list[tuple[int, int]],
    model: Model | None,
    soft: bool,
) -> Changes:
    expected = [*shapes, *([] if model is None else [model.vectors.shape])]
    matrices = unpack(codec, get(body, "changes", bytes), expected)
    if any(np.abs(matrix).max() > _LARGEST_CHANGE for matrix in matrices):
        raise BadMessage("its changes are too large")
    if model is None:
        return Changes(rows, matrices)
    counts = get_counts(body, "counts", len(model.vectors), rows)
    frequencies = get_floats(body, "frequencies", model.cells) if soft else None
    if frequencies is not None and (frequencies.min() < 0 or frequencies.sum() > 1.01 * rows):
        raise BadMessage("its frequencies do not fit its rows")
    return Changes(rows, matrices[:-1], matrices[-1], counts, frequencies)
