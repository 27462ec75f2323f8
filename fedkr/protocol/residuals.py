"""Write and read a site's `ClusterSums` in an open reply, in few bytes.

The counts are exact. Sums go through the codec, and only for the protocentroids that the round
updates and that have rows. The first three functions say which a round updates. They are no part
of the wire, but both sides must agree on them, since no message says it.
"""

import math

import numpy as np

from fedkr.core.model import Array, Model
from fedkr.core.statistics import ClusterSums, n_protocentroid_pairs, pair_tables
from fedkr.protocol.body import BadMessage, Body, get_counts, get_value, pack_counts
from fedkr.protocol.codecs.base import Codec
from fedkr.protocol.matrices import pack_matrix, unpack_matrices

# Under a coarse codec, a product's denominators go as their logarithms to base 2. They only size
# an update, so those can be rounded to this step.
_LOG_STEP = 0.25
# How far under the largest a logarithm may lie. Smaller denominators, and zeros, are raised.
_LOG_RANGE = 80
# The lowest logarithm that is sent and the highest that is read. Both powers fit a float64.
_MIN_LOG = -1000
_MAX_LOG = 700

# The margins for rounding, where the server holds a site's sums to the bound from its inertia:
_BOUND_MARGIN = 4  # times the bound
_MODEL_ROUNDING_SHARE = 1e-6  # of the model's largest magnitude, for each row
_ZERO_WEIGHT_SHARE = 1e-30  # of the largest root of a weight, so that no bound is zero


def set_in_turn(model: Model, round: int) -> int:
    """Return the index of the set whose turn it is in a round. A product's sets take turns."""
    return (round - 1) % len(model.sizes)


def only_updated_set(model: Model, round: int) -> int | None:
    """Return the index of the one set that the round updates, or None where it updates all."""
    return set_in_turn(model, round) if model.is_product else None


def updated_protocentroids(model: Model, round: int) -> slice:
    """Return the slice of `model.vectors` that the round updates."""
    return model.set_slice(set_in_turn(model, round)) if model.is_product else slice(None)


def write_residuals(
    codec: Codec, model: Model, round: int, part: ClusterSums, idle: Array, step: float
) -> Body:
    """Write a site's `part` of the sums.

    `idle` has shape (n_protocentroids,), and counts the rows of each that sat out. A coarse codec
    gets each sum divided by the root of its weight, and may round that to `step`.
    """
    body = {"counts": pack_counts(part.counts)}
    if idle.any():
        body["idle"] = pack_counts(idle)
    if part.known is not None:
        body["gaps"] = pack_counts((part.counts[:, None] - part.known).ravel())
    if len(model.sizes) > 1 and not model.is_product:
        body["pairs"] = pack_counts(part.pairs.ravel())

    counts = part.counts[updated_protocentroids(model, round)]
    is_used = counts > 0
    if not is_used.any():
        return body

    if model.is_product:
        body["weights"], weights = _pack_denominators(codec, part.pairs[is_used])
    else:
        weights = counts[is_used, None]

    sums = part.sums if is_used.all() else part.sums[is_used]
    if codec.is_coarse:
        body["sums"] = pack_matrix(codec, sums / np.sqrt(weights), step)
    else:
        body["sums"] = pack_matrix(codec, sums, np.inf)
    return body


def read_residuals(
    codec: Codec, model: Model, round: int, body: Body, n_rows: int
) -> tuple[ClusterSums, Array]:
    """Read the sums of a site with `n_rows`, and how many rows of each protocentroid sat out.

    Raise BadMessage if the counts disagree with each other, or the sums with the site's inertia.
    """
    counts, idle = _read_counts(model, body, n_rows)
    known = _read_known(model, body, counts, n_rows) if "gaps" in body else None

    updated = updated_protocentroids(model, round)
    shape = model.vectors[updated].shape
    if model.is_product:
        pairs = np.zeros(shape)  # the denominators
    else:
        pairs = _read_pairs(model, body, counts if known is None else known, n_rows)

    is_used = counts[updated] > 0
    if not is_used.any():
        return ClusterSums(np.zeros(shape), counts, pairs, known), idle

    sent_shape = (int(is_used.sum()), model.features)
    if model.is_product:
        weights = _read_denominators(codec, body, sent_shape)
        pairs[is_used] = weights
    else:
        weights = counts[updated][is_used, None]

    [sent_sums] = unpack_matrices(codec, get_value(body, "sums", bytes), [sent_shape])
    root_weights = np.sqrt(weights)
    if codec.is_coarse:
        sent_sums = sent_sums * root_weights
    _check_against_inertia(model, sent_sums, root_weights, body, n_rows)

    if is_used.all() and not model.is_product:
        sums = sent_sums
    else:
        sums = np.zeros(shape)
        sums[is_used] = sent_sums
    return ClusterSums(sums, counts, pairs, known), idle


def _pack_denominators(codec: Codec, denominators: Array) -> tuple[bytes, Array]:
    """Pack a product's denominators, and return them with the values that weigh its sums.

    Under a coarse codec those are the values that the server will read, so that its weighing
    undoes the site's.
    """
    if not codec.is_coarse:
        return pack_matrix(codec, denominators, np.inf), denominators

    largest_log = np.log2(denominators.max() or 1.0)
    min_denominator = 2.0 ** max(largest_log - _LOG_RANGE, _MIN_LOG)
    packed = pack_matrix(codec, np.log2(np.maximum(denominators, min_denominator)), _LOG_STEP)
    [rounded_logs] = unpack_matrices(codec, packed)
    return packed, np.exp2(rounded_logs)


def _read_denominators(codec: Codec, body: Body, shape: tuple[int, int]) -> Array:
    [values] = unpack_matrices(codec, get_value(body, "weights", bytes), [shape])
    is_out_of_range = values > _MAX_LOG if codec.is_coarse else values < 0
    if is_out_of_range.any():
        raise BadMessage("its denominators make no sense")
    return np.exp2(values) if codec.is_coarse else values


def _read_counts(model: Model, body: Body, n_rows: int) -> tuple[Array, Array]:
    """Read each protocentroid's rows that count, and those that sat out."""
    n_protocentroids = len(model.vectors)
    counts = get_counts(body, "counts", n_protocentroids, n_rows)
    if "idle" in body:
        idle = get_counts(body, "idle", n_protocentroids, n_rows)
    else:
        idle = np.zeros_like(counts)

    rows_by_set = np.add.reduceat(counts + idle, model.offsets[:-1])
    if (rows_by_set != n_rows).any():
        raise BadMessage("its counts do not add up to its rows")
    return counts, idle


def _read_known(model: Model, body: Body, counts: Array, n_rows: int) -> Array:
    """Read how many rows have a value, with shape (n_protocentroids, n_features)."""
    gaps = get_counts(body, "gaps", model.vectors.size, n_rows).reshape(model.vectors.shape)
    if model.is_product or (gaps > counts[:, None]).any():
        raise BadMessage("its gaps do not fit its counts")
    return counts[:, None] - gaps


def _read_pairs(model: Model, body: Body, counts: Array, n_rows: int) -> Array:
    """Read how many rows each two protocentroids share. They go by column if the `counts` do."""
    shape = (n_protocentroid_pairs(model.sizes), *counts.shape[1:])
    if len(model.sizes) == 1:
        return np.zeros(shape)

    pairs = get_counts(body, "pairs", math.prod(shape), n_rows).reshape(shape)
    for first_set, second_set, table in pair_tables(model.sizes, pairs):
        first_differs = (table.sum(axis=1) != counts[first_set]).any()
        second_differs = (table.sum(axis=0) != counts[second_set]).any()
        if first_differs or second_differs:
            raise BadMessage("its pair counts do not match its counts")
    return pairs


def _check_against_inertia(
    model: Model, sums: Array, root_weights: Array, body: Body, n_rows: int
) -> None:
    """Refuse sums that no rows with the reply's inertia could give.

    By Cauchy and Schwarz, a sum is at most the root of its weight times the inertia.
    """
    inertia = get_value(body, "inertia", float)
    model_rounding = _MODEL_ROUNDING_SHARE * math.sqrt(n_rows) * model.max_magnitude
    bound = _BOUND_MARGIN * math.sqrt(inertia) + model_rounding

    magnitudes = np.abs(sums)
    if not model.is_product:  # one weight serves all the features
        magnitudes = magnitudes.max(axis=1, keepdims=True)
    if (magnitudes > bound * (root_weights + _ZERO_WEIGHT_SHARE * root_weights.max())).any():
        raise BadMessage("its residuals are larger than its inertia allows")
