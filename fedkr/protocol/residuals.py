"""`ClusterSums` in an open reply, in few bytes."""

import math

import numpy as np

from fedkr.core.model import Array, Model
from fedkr.core.statistics import ClusterSums, n_protocentroid_pairs, pair_tables
from fedkr.protocol.body import BadMessage, Body, get_counts, get_value, pack_counts
from fedkr.protocol.codecs.base import Codec
from fedkr.protocol.matrices import pack_matrix, unpack_matrices

_LOG_STEP = 0.25  # denominators only size a step, so they can be rough
_LOG_RANGE = 80


def set_in_turn(model: Model, round: int) -> int:
    """A product's sets take turns."""
    return (round - 1) % len(model.sizes)


def only_updated_set(model: Model, round: int) -> int | None:
    """The one set that the round updates, or None where it updates all."""
    return set_in_turn(model, round) if model.is_product else None


def updated_protocentroids(model: Model, round: int) -> slice:
    return model.set_slice(set_in_turn(model, round)) if model.is_product else slice(None)


def write_residuals(
    codec: Codec, model: Model, round: int, part: ClusterSums, idle: Array, step: float
) -> Body:
    """`idle` has each protocentroid's rows that sat out."""
    body = {"counts": pack_counts(part.counts)}
    if idle.any():
        body["idle"] = pack_counts(idle)
    if part.known is not None:
        body["gaps"] = pack_counts((part.counts[:, None] - part.known).ravel())
    if len(model.sizes) > 1 and not model.is_product:
        body["pairs"] = pack_counts(part.pairs.ravel())
    counts = part.counts[updated_protocentroids(model, round)]
    if not (used := counts > 0).any():
        return body
    weights = counts[used, None]
    if model.is_product:
        weights = part.pairs[used]
        if codec.is_coarse:
            top = np.log2(weights.max() or 1.0)
            logs = np.log2(np.maximum(weights, 2.0 ** max(top - _LOG_RANGE, -1000)))
            body["weights"] = pack_matrix(codec, logs, _LOG_STEP)
            weights = np.exp2(unpack_matrices(codec, body["weights"])[0])
        else:
            body["weights"] = pack_matrix(codec, weights, np.inf)
    sums = part.sums if used.all() else part.sums[used]
    sums = sums / np.sqrt(weights) if codec.is_coarse else sums
    return body | {"sums": pack_matrix(codec, sums, step if codec.is_coarse else np.inf)}


def read_residuals(
    codec: Codec, model: Model, round: int, body: Body, rows: int
) -> tuple[ClusterSums, Array]:
    """The sums of a site with so many `rows`, and its idle ones."""
    total, lines = len(model.vectors), updated_protocentroids(model, round)
    counts = get_counts(body, "counts", total, rows)
    idle = get_counts(body, "idle", total, rows) if "idle" in body else np.zeros_like(counts)
    if (np.add.reduceat(counts + idle, model.offsets[:-1]) != rows).any():
        raise BadMessage("its counts do not add up to its rows")
    known = _read_known(model, body, counts, rows) if "gaps" in body else None
    by_column = counts if known is None else known
    used = counts[lines] > 0
    sums = np.zeros(model.vectors[lines].shape if model.is_product or not used.all() else 0)
    pairs = np.zeros(sums.shape) if model.is_product else _read_pairs(model, body, by_column, rows)
    if used.any():
        shape, weights = [(int(used.sum()), model.features)], counts[lines][used, None]
        if model.is_product:
            weights = unpack_matrices(codec, get_value(body, "weights", bytes), shape)[0]
            if (weights > 700).any() if codec.is_coarse else (weights < 0).any():
                raise BadMessage("its denominators make no sense")
            pairs[used] = weights = np.exp2(weights) if codec.is_coarse else weights
        values = unpack_matrices(codec, get_value(body, "sums", bytes), shape)[0]
        root = np.sqrt(weights)
        values = values * root if codec.is_coarse else values
        if sums.size:
            sums[used] = values
        # By Cauchy and Schwarz, a sum is at most the root of its weight times the inertia.
        bound = (
            4 * math.sqrt(get_value(body, "inertia", float))
            + 1e-6 * math.sqrt(rows) * model.max_magnitude
        )
        sizes = np.abs(values) if model.is_product else np.abs(values).max(axis=1, keepdims=True)
        if (sizes > bound * (root + 1e-30 * root.max())).any():
            raise BadMessage("its residuals are larger than its inertia allows")
        sums = sums if sums.size else values
    return ClusterSums(sums, counts, pairs, known), idle


def _read_known(model: Model, body: Body, counts: Array, rows: int) -> Array:
    gaps = get_counts(body, "gaps", model.vectors.size, rows).reshape(model.vectors.shape)
    if model.is_product or (gaps > counts[:, None]).any():
        raise BadMessage("its gaps do not fit its counts")
    return counts[:, None] - gaps


def _read_pairs(model: Model, body: Body, counts: Array, rows: int) -> Array:
    """They go by column if the `counts` do."""
    shape = n_protocentroid_pairs(model.sizes), *counts.shape[1:]
    if len(model.sizes) == 1:
        return np.zeros(shape)
    pairs = get_counts(body, "pairs", math.prod(shape), rows).reshape(shape)
    for first, second, table in pair_tables(model.sizes, pairs):
        if (table.sum(axis=1) != counts[first]).any() or (
            table.sum(axis=0) != counts[second]
        ).any():
            raise BadMessage("its pair counts do not match its counts")
    return pairs
