"""Pieces are groups of rows that share a cell, each known by its count and its mean alone.

Any model's inertia on the rows is at most its inertia on the pieces' means, plus the inertia
within the pieces. For the model that made the cells the two are equal. So a model that does
better on the pieces does better on the rows, which lets a server move protocentroids far.

In a survey each site calls `cut_into_pieces`, and the server adds the results up in `PieceTotals`.
"""

from dataclasses import dataclass

import numpy as np

from fedkr.core.model import Array, Codes, Model
from fedkr.core.search.rows import Rows
from fedkr.core.statistics import RowSums

# Pieces are cut in two up to so many times over, each time by so many iterations of 2-means. More
# of either makes better pieces, and is slower.
_MAX_CUTTING_PASSES = 4
_TWO_MEANS_ITERATIONS = 3
# A site aims for so many pieces for each cell in use, and so many besides. More describe the rows
# better, and are slower to cut.
_PIECES_PER_CELL = 3
_FURTHER_PIECES = 4

# The server tells so many distances from the centroid apart, each ring with twice the squared
# distance of the last. More keeps more detail, in larger totals.
_N_RINGS = 8
# The region of a piece that has no mean.
_NO_REGION = -1


@dataclass(frozen=True)
class Pieces:
    """Pieces summarise rows by the cell, the count and, for some, the mean of each group.

    `cells` and `counts` have shape (n_pieces,). The first `len(offsets)` pieces have a mean.
    `offsets`, of shape (n_with_mean, n_features), holds that mean less the cell's centroid. The
    other pieces are only counted, as if they lay at the centroid.
    """

    cells: Array
    counts: Array
    offsets: Array

    def means(self, model: Model) -> Array:
        """Return where the pieces lie, given the model that made the cells: one row for each."""
        means = model.compose(model.codes(self.cells))
        means[: len(self.offsets)] += self.offsets
        return means

    @property
    def explained_inertia(self) -> float:
        """Return the inertia that is due to the offsets, and so not within the pieces."""
        counts = self.counts[: len(self.offsets)]
        return float(counts @ (self.offsets**2).sum(axis=1))


def cut_into_pieces(
    rows: Rows,
    model: Model,
    codes: Codes,
    min_cluster_size: int,
    max_means: int,
    rng: np.random.Generator,
    among: Array | None = None,
) -> tuple[Pieces, Array]:
    """Cut each cell's rows into pieces, and describe the pieces that fit worst by their means.

    Up to `max_means` pieces get a mean, each of at least `min_cluster_size` rows. The second result
    is a mask of the rows in those pieces. All other rows are only counted, by their cell, and so
    are those that are not in the mask `among`.
    """
    labels = model.labels(codes)
    piece_of_row = _split_cells(rows, labels, min_cluster_size, max_means, rng, among)
    piece_of_row = _lump_small_pieces(piece_of_row, min_cluster_size)

    means, counts = _piece_means(rows, piece_of_row)
    cells = np.zeros(len(means), labels.dtype)
    cells[piece_of_row] = labels
    offsets = means - model.compose(model.codes(cells))

    losses = counts * _squared_norms(offsets)
    losses[0] = 0  # the pieces under the minimum size are never sent
    worst = _largest_nonzero(losses, max_means)
    worst = worst[np.argsort(cells[worst], kind="stable")]

    is_described = _is_in_pieces(piece_of_row, worst)
    other_cells, other_counts = np.unique(labels[~is_described], return_counts=True)
    pieces = Pieces(
        cells=np.concatenate([cells[worst], other_cells]),
        counts=np.concatenate([counts[worst], other_counts]).astype(np.int64),
        offsets=offsets[worst],
    )
    return pieces, is_described


class PieceTotals:
    """The totals add up many sites' pieces, by the cell and by where in it their means lie.

    A bucket is a cell, a sector and a ring. The sector is the side of each of `n_sector_bits`
    random planes on which a piece lies. The ring is its squared distance from the centroid, against
    the `mean_inertia` of a row.

    A piece's bucket follows from the model, the seed and the last inertia, which every site may
    know. So these are plain sums over the sites, and their number does not grow with the sites.
    """

    def __init__(
        self, model: Model, mean_inertia: float, n_sector_bits: int, rng: np.random.Generator
    ) -> None:
        self.model = model
        self.mean_inertia = mean_inertia or 1.0
        self._directions = rng.normal(size=(model.features, n_sector_bits))
        # Both go by (cell, region), where a region is a sector and a ring in one number.
        self._sums: dict[tuple[int, int], Array] = {}
        self._counts: dict[tuple[int, int], int] = {}

    def add(self, pieces: Pieces) -> None:
        """Add one site's pieces to their buckets."""
        regions = self._regions(pieces.offsets)
        cells_and_counts = zip(pieces.cells.tolist(), pieces.counts.tolist(), strict=True)
        for index, (cell, count) in enumerate(cells_and_counts):
            has_mean = index < len(pieces.offsets)
            region = regions[index] if has_mean else _NO_REGION
            bucket = (cell, region)
            self._counts[bucket] = self._counts.get(bucket, 0) + count
            if has_mean:
                self._sums[bucket] = self._sums.get(bucket, 0) + count * pieces.offsets[index]

    def total(self) -> Pieces:
        """Return one piece for each bucket that has rows."""
        with_mean = sorted(self._sums)
        only_counted = sorted(self._counts.keys() - self._sums.keys())
        buckets = with_mean + only_counted

        cells = np.array([cell for cell, _ in buckets], np.int64)
        counts = np.array([self._counts[bucket] for bucket in buckets], np.int64)
        offsets = [self._sums[bucket] / self._counts[bucket] for bucket in with_mean]
        return Pieces(cells, counts, np.reshape(offsets, (-1, self.model.features)))

    def _regions(self, offsets: Array) -> list[int]:
        """Return the sector and the ring in which each offset lies, as one number."""
        sides = offsets @ self._directions > 0
        bit_values = 2 ** np.arange(self._directions.shape[1])
        sectors = sides @ bit_values

        with np.errstate(divide="ignore", over="ignore"):
            doublings = np.log2((offsets**2).sum(axis=1) / self.mean_inertia)
        rings = np.clip(np.floor(doublings) + _N_RINGS // 2, 0, _N_RINGS - 1).astype(np.int64)
        return (sectors * _N_RINGS + rings).tolist()


def _split_cells(
    rows: Rows,
    labels: Array,
    min_cluster_size: int,
    max_means: int,
    rng: np.random.Generator,
    among: Array | None,
) -> Array:
    """Start from one piece for each cell, cut until there are enough, and return each row's."""
    _, piece_of_row = np.unique(labels, return_inverse=True)
    if among is not None:
        # Each of the other rows is a piece by itself, and so under the minimum size.
        n_others = np.count_nonzero(~among)
        piece_of_row[~among] = _n_pieces(piece_of_row) + np.arange(n_others)

    n_wanted = _PIECES_PER_CELL * _n_pieces(piece_of_row) + _FURTHER_PIECES
    for cutting_pass in range(_MAX_CUTTING_PASSES):
        max_cuts = n_wanted - _n_pieces(piece_of_row)
        # Only a piece of twice the minimum size can be cut.
        cuttable = _lump_small_pieces(piece_of_row, 2 * min_cluster_size)
        # The two ways to start a cut take turns.
        start_rng = rng if cutting_pass % 2 else None
        is_beyond = _bisect(rows, cuttable, min_cluster_size, max_cuts, start_rng)

        half_of_row = 2 * piece_of_row + is_beyond.astype(np.intp)
        _, piece_of_row = np.unique(half_of_row, return_inverse=True)
        if _n_pieces(piece_of_row) >= min(n_wanted, max_means):
            break
    return piece_of_row


def _bisect(
    rows: Rows,
    piece_of_row: Array,
    min_cluster_size: int,
    max_cuts: int,
    rng: np.random.Generator | None,
) -> Array:
    """Run 2-means in every piece at once, and keep the `max_cuts` that gain most.

    Return a mask of the rows that lie beyond such a cut. Piece 0 is never cut.
    """
    means, counts = _piece_means(rows, piece_of_row)
    n_pieces = len(means)
    near, far = _first_centres(rows, piece_of_row, means, counts, rng)

    is_beyond = np.zeros(0, bool)
    for _ in range(_TWO_MEANS_ITERATIONS):
        was_beyond = is_beyond
        to_far = _distances_to_points(rows, far, piece_of_row)
        to_near = _distances_to_points(rows, near, piece_of_row)
        is_beyond = (to_far < to_near) & (piece_of_row > 0)
        if np.array_equal(was_beyond, is_beyond):
            break
        half_of_row = np.where(is_beyond, piece_of_row + n_pieces, piece_of_row)
        half_means, half_counts = _piece_means(rows, half_of_row, 2 * n_pieces)
        near, far = half_means.reshape(2, *means.shape)
        near_counts, far_counts = half_counts.reshape(2, -1)

    # A cut lowers the inertia by so much.
    gains = near_counts * far_counts / np.maximum(counts, 1) * _squared_norms(near - far)
    gains[0] = 0
    gains[np.minimum(near_counts, far_counts) < min_cluster_size] = 0
    return is_beyond & _is_in_pieces(piece_of_row, _largest_nonzero(gains, max_cuts))


def _first_centres(
    rows: Rows, piece_of_row: Array, means: Array, counts: Array, rng: np.random.Generator | None
) -> tuple[Array, Array]:
    """Choose the near and the far centre from which each piece's 2-means starts.

    Without `rng` a cut starts at the farthest row, which finds a small cluster beside a large
    one. With it, a cut starts through the mean, which halves a large one.
    """
    priorities = _distances_to_points(rows, means, piece_of_row)
    if rng is not None:
        priorities = priorities * rng.random(rows.count)
    by_piece_and_priority = np.lexsort((priorities, piece_of_row))
    last_of_each_piece = np.cumsum(counts).astype(np.int64) - 1
    far = rows.take(by_piece_and_priority[last_of_each_piece])

    if rng is None:
        return means, far
    return 2 * means - far, far


def _lump_small_pieces(piece_of_row: Array, min_rows: int) -> Array:
    """Renumber the pieces, with all under `min_rows` as piece 0, which spares their means."""
    is_large = np.bincount(piece_of_row) >= min_rows
    new_numbers = np.where(is_large, is_large.cumsum(), 0)
    return new_numbers[piece_of_row]


def _piece_means(
    rows: Rows, piece_of_row: Array, n_pieces: int | None = None
) -> tuple[Array, Array]:
    """Return each piece's mean and its weight."""
    return RowSums(rows, n_pieces or _n_pieces(piece_of_row)).means(piece_of_row)


def _n_pieces(piece_of_row: Array) -> int:
    return int(piece_of_row.max()) + 1


def _is_in_pieces(piece_of_row: Array, chosen: Array) -> Array:
    """Return a mask of the rows whose piece is one of the `chosen`."""
    is_chosen = np.bincount(chosen, minlength=_n_pieces(piece_of_row)) > 0
    return is_chosen[piece_of_row]


def _largest_nonzero(values: Array, max_count: int) -> Array:
    """Return the indices of the largest `values`, from the largest down, and of no zero."""
    count = min(max_count, np.count_nonzero(values))
    return np.argsort(-values, kind="stable")[:count]


def _squared_norms(vectors: Array) -> Array:
    return np.einsum("ij,ij->i", vectors, vectors)


def _distances_to_points(rows: Rows, points: Array, piece_of_row: Array) -> Array:
    """Return each row's squared distance to its piece's point, where each piece has one."""
    model = Model(points, (len(points),))
    return rows.distances(model, piece_of_row.astype(np.int32)[None])
