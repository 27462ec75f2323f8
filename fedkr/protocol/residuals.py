"""The additive statistics of the `exact` strategy."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fedkr.core.model import Array, Codes, Model
from fedkr.core.search.rows import Rows
from fedkr.core.statistics import SumStatistics, count_pairs, count_rows, pair_count, pair_matrix
from fedkr.protocol.body import BadMessage, Body, get, get_counts, pack_counts
from fedkr.protocol.codecs.base import Codec
from fedkr.protocol.tensors import frame, unpack

_LOG_STEP = 0.25  # denominators only size a step, so they can be rough
_LOG_RANGE = 80


@dataclass
class Residuals:
    """For a sum, `sums` covers every set. For a product it covers the round's one set."""

    sums: Array
    counts: Array  # for each protocentroid of every set
    idle: Array  # likewise, the rows that sat out
    pairs: Array  # the sum's co-occurrence counts, or the product's denominators

    @classmethod
    def of(
        cls,
        rows: Rows,
        model: Model,
        codes: Codes,
        round: int,
        weights: Array,
        sums: Array | None = None,
    ) -> "Residuals":
        """`weights` are 0 for the rows that sit out. A sum's `sums` may be at hand."""
        counts = count_rows(model.sizes, codes, weights)
        if model.multiplies:
            sums, pairs = rows.product_terms(model, codes, set_of_round(model, round), weights)
        else:
            sums = rows.residuals(model, codes, weights)[0] if sums is None else sums
            pairs = count_pairs(model.sizes, codes, weights)
        return cls(sums, counts, count_rows(model.sizes, codes, rows.weights) - counts, pairs)

    @classmethod
    def among(cls, values: Mapping[str, Any]) -> "Residuals":
        """From the values of the query `Sums`. Under noise no row sits out."""
        idle = values["idle"] if "idle" in values else np.zeros(len(values["counts"]))
        return cls(values["sums"], values["counts"], idle, values.get("pairs", np.zeros(0)))

    def __iadd__(self, other: "Residuals") -> "Residuals":
        self.sums += other.sums
        self.counts += other.counts
        self.idle += other.idle
        self.pairs += other.pairs
        return self

    def for_sum(self) -> SumStatistics:
        return SumStatistics(self.sums, self.counts, self.pairs)


def set_of_round(model: Model, round: int) -> int:
    """A product's sets take turns."""
    return (round - 1) % len(model.sizes)


def only_set(model: Model, round: int) -> int | None:
    """The one set that the round updates, or None where it updates all."""
    return set_of_round(model, round) if model.multiplies else None


def lines_of_round(model: Model, round: int) -> slice:
    return model.span(set_of_round(model, round)) if model.multiplies else slice(None)


def write_residuals(codec: Codec, model: Model, round: int, part: Residuals, step: float) -> Body:
    body = {"counts": pack_counts(part.counts)}
    if part.idle.any():
        body["idle"] = pack_counts(part.idle)
    if len(model.sizes) > 1 and not model.multiplies:
        body["pairs"] = pack_counts(part.pairs)
    counts = part.counts[lines_of_round(model, round)]
    if not (used := counts > 0).any():
        return body
    weights = counts[used, None]
    if model.multiplies:
        weights = part.pairs[used]
        if codec.coarse:
            top = np.log2(weights.max() or 1.0)
            logs = np.log2(np.maximum(weights, 2.0 ** max(top - _LOG_RANGE, -1000)))
            body["weights"] = frame(codec, logs, _LOG_STEP)
            weights = np.exp2(unpack(codec, body["weights"])[0])
        else:
            body["weights"] = frame(codec, weights, np.inf)
    sums = part.sums if used.all() else part.sums[used]
    sums = sums / np.sqrt(weights) if codec.coarse else sums
    return body | {"sums": frame(codec, sums, step if codec.coarse else np.inf)}


def read_residuals(codec: Codec, model: Model, round: int, body: Body, rows: int) -> Residuals:
    total, lines = len(model.vectors), lines_of_round(model, round)
    counts = get_counts(body, "counts", total, rows)
    idle = get_counts(body, "idle", total, rows) if "idle" in body else np.zeros_like(counts)
    if (np.add.reduceat(counts + idle, model.offsets[:-1]) != rows).any():
        raise BadMessage("its counts do not add up to its rows")
    used = counts[lines] > 0
    sums = np.zeros(model.vectors[lines].shape if model.multiplies or not used.all() else 0)
    pairs = np.zeros(sums.shape) if model.multiplies else _read_pairs(model, body, counts, rows)
    if used.any():
        shape, weights = [(int(used.sum()), model.features)], counts[lines][used, None]
        if model.multiplies:
            weights = unpack(codec, get(body, "weights", bytes), shape)[0]
            if (weights > 700).any() if codec.coarse else (weights < 0).any():
                raise BadMessage("its denominators make no sense")
            pairs[used] = weights = np.exp2(weights) if codec.coarse else weights
        values = unpack(codec, get(body, "sums", bytes), shape)[0]
        root = np.sqrt(weights)
        values = values * root if codec.coarse else values
        if sums.size:
            sums[used] = values
        # By Cauchy and Schwarz, a sum is at most the root of its weight times the inertia.
        bound = 4 * math.sqrt(get(body, "inertia", float)) + 1e-6 * math.sqrt(rows) * model.peak
        sizes = np.abs(values) if model.multiplies else np.abs(values).max(axis=1, keepdims=True)
        if (sizes > bound * (root + 1e-30 * root.max())).any():
            raise BadMessage("its residuals are larger than its inertia allows")
        sums = sums if sums.size else values
    return Residuals(sums, counts, idle, pairs)


def _read_pairs(model: Model, body: Body, counts: Array, rows: int) -> Array:
    if len(model.sizes) == 1:
        return np.zeros(0)
    pairs = get_counts(body, "pairs", pair_count(model.sizes), rows)
    if (pair_matrix(model.sizes, pairs).sum(axis=1) != (len(model.sizes) - 1) * counts).any():
        raise BadMessage("its pair counts do not match its counts")
    return pairs
