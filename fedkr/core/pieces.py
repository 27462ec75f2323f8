"""Pieces: groups of rows that share a cell, each known by its count and its mean alone.

Any model's inertia on the rows is at most its inertia on the pieces' means, plus the inertia
within the pieces. For the model that made the cells the two are equal. So a model that does
better on the pieces does better on the rows, which lets a server move protocentroids far.
"""

from dataclasses import dataclass

import numpy as np

from fedkr.core.model import Array, Codes, Model
from fedkr.core.search.rows import Rows
from fedkr.core.statistics import RowSums

_LEVELS, _ITERATIONS = 4, 3
_PIECES_A_CELL, _MORE_PIECES = 3, 4
_RINGS = 8


@dataclass(frozen=True)
class Pieces:
    """The first `len(offsets)` have a mean. The others are only counted, as if at the centroid."""

    cells: Array  # pieces
    counts: Array  # pieces
    offsets: Array  # pieces with a mean × features: the mean less the cell's centroid

    def means(self, model: Model) -> Array:
        means = model.compose(model.codes(self.cells))
        means[: len(self.offsets)] += self.offsets
        return means

    @property
    def explained_inertia(self) -> float:
        """The inertia that is due to the offsets, and so not within the pieces."""
        return float(self.counts[: len(self.offsets)] @ (self.offsets**2).sum(axis=1))


def cut_into_pieces(
    rows: Rows,
    model: Model,
    codes: Codes,
    floor: int,
    most: int,
    rng: np.random.Generator,
    among: Array | None = None,
) -> tuple[Pieces, Array]:
    """Up to `most` pieces get a mean: those that fit worst, of at least `floor` rows each.

    Also returns which rows are in those pieces. Rows that are not `among` are only counted.
    """
    labels = model.labels(codes)
    piece = np.unique(labels, return_inverse=True)[1]
    if among is not None:  # each of the others is a piece under the floor
        piece[~among] = piece.max() + 1 + np.arange(np.count_nonzero(~among))
    wanted = _PIECES_A_CELL * (int(piece.max()) + 1) + _MORE_PIECES
    for level in range(_LEVELS):
        room = wanted - int(piece.max()) - 1
        beyond = _bisect(rows, _lumped(piece, 2 * floor), floor, room, rng if level % 2 else None)
        piece = np.unique(2 * piece + beyond, return_inverse=True)[1]
        if piece.max() + 1 >= min(wanted, most):
            break
    piece = _lumped(piece, floor)
    means, counts = _means(rows, piece)
    cells = np.zeros(len(means), labels.dtype)
    cells[piece] = labels
    offsets = means - model.compose(model.codes(cells))
    misfit = counts * _squares(offsets)
    misfit[0] = 0  # the pieces under the floor are never sent
    worst = np.argsort(-misfit, kind="stable")[: min(most, np.count_nonzero(misfit))]
    worst = worst[np.argsort(cells[worst], kind="stable")]
    described = _among(piece, worst)
    other_cells, other_counts = np.unique(labels[~described], return_counts=True)
    cells = np.concatenate([cells[worst], other_cells])
    counts = np.concatenate([counts[worst], other_counts]).astype(np.int64)
    return Pieces(cells, counts, offsets[worst]), described


def _means(rows: Rows, piece: Array, count: int | None = None) -> tuple[Array, Array]:
    return RowSums(rows, count or int(piece.max()) + 1).means(piece)


def _lumped(piece: Array, least: int) -> Array:
    """Numbered anew, with all that have under `least` rows as piece 0, which spares their means."""
    large = np.bincount(piece) >= least
    return (large.cumsum() * large)[piece]


def _among(piece: Array, chosen: Array) -> Array:
    return np.bincount(chosen, minlength=piece.max() + 1)[piece] > 0


def _squares(vectors: Array) -> Array:
    return np.einsum("ij,ij->i", vectors, vectors)


def _distances(rows: Rows, points: Array, piece: Array) -> Array:
    return rows.distances(Model(points, (len(points),)), piece.astype(np.int32)[None])


def _bisect(
    rows: Rows, piece: Array, floor: int, room: int, rng: np.random.Generator | None
) -> Array:
    """Run 2-means in every piece at once, and keep the `room` cuts that gain most.

    Returns which rows lie beyond such a cut. Piece 0 is never cut.

    Without `rng` a cut starts at the farthest row, which finds a small cluster beside a large
    one. With it, a cut starts through the mean, which halves a large one.
    """
    means, counts = _means(rows, piece)
    urge = _distances(rows, means, piece) * (1 if rng is None else rng.random(rows.count))
    seeds = rows.take(np.lexsort((urge, piece))[np.cumsum(counts).astype(np.int64) - 1])
    near, far = means if rng is None else 2 * means - seeds, seeds
    beyond = np.zeros(0, bool)
    for _ in range(_ITERATIONS):
        nearer = _distances(rows, far, piece) < _distances(rows, near, piece)
        before, beyond = beyond, nearer & (piece > 0)
        if np.array_equal(before, beyond):
            break
        halves, sizes = _means(rows, piece + len(means) * beyond, 2 * len(means))
        (near, far), sizes = halves.reshape(2, *means.shape), sizes.reshape(2, -1)
    gains = sizes[0] * sizes[1] / np.maximum(counts, 1) * _squares(near - far)
    gains[0] = gains[sizes.min(axis=0) < floor] = 0
    kept = np.argsort(-gains, kind="stable")[: min(room, np.count_nonzero(gains))]
    return beyond & _among(piece, kept)


class PieceTotals:
    """Adds up many sites' pieces, by the cell and by where in it their means lie.

    A piece's bucket follows from the model, the seed and the last inertia, which every site may
    know. So these are plain sums over the sites, and their number does not grow with the sites.
    """

    def __init__(self, model: Model, spread: float, bits: int, rng: np.random.Generator) -> None:
        self.model, self.mean_inertia = model, spread or 1.0
        self._directions = rng.normal(size=(model.features, bits))
        self._sums: dict[tuple[int, int], Array] = {}
        self._counts: dict[tuple[int, int], int] = {}

    def add(self, pieces: Pieces) -> None:
        sectors = (pieces.offsets @ self._directions > 0) @ 2 ** np.arange(len(self._directions.T))
        with np.errstate(divide="ignore", over="ignore"):
            octaves = np.log2((pieces.offsets**2).sum(axis=1) / self.mean_inertia)
        rings = np.clip(np.floor(octaves) + _RINGS // 2, 0, _RINGS - 1).astype(np.int64)
        places = (sectors * _RINGS + rings).tolist() + [-1] * len(pieces.cells)
        for at, (cell, count) in enumerate(
            zip(pieces.cells.tolist(), pieces.counts.tolist(), strict=True)
        ):
            bucket = cell, places[at]
            self._counts[bucket] = self._counts.get(bucket, 0) + count
            if at < len(pieces.offsets):
                self._sums[bucket] = self._sums.get(bucket, 0) + count * pieces.offsets[at]

    def total(self) -> Pieces:
        buckets = sorted(self._counts, key=lambda bucket: (bucket not in self._sums, bucket))
        counts = np.array([self._counts[bucket] for bucket in buckets], np.int64)
        offsets = [self._sums[b] / self._counts[b] for b in buckets[: len(self._sums)]]
        cells = np.array([cell for cell, _ in buckets], np.int64)
        return Pieces(cells, counts, np.reshape(offsets, (-1, self.model.features)))
