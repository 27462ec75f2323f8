"""Group the arrays that the search's kernels take into named records.

The search has a few words of its own:

- The *frame* is how rows become float32 for the scan. As a rule they are taken less the rows'
  origin, and divided by a *unit*. Lengths are in that unit unless stated.
- A row's *radius* is its distance from the origin. A *band* holds the rows whose radii lie between
  the same two powers of 2. Rounding errors are worked out for each band, and not for each row.
- A cell's *score* for a row is their squared distance, less a constant for the row, times
  `CentroidExtent.score_scale`. So the lowest score marks the nearest cell.
- The *slack* is how far float32 can put two scores out. Cells that score within the slack of the
  best one are a *near tie*, and are measured in float64.
- A *step* is the length in which lower bounds are counted, so that they fit 16 bits.
"""

from typing import NamedTuple

from fedkr.core.model import Array

# The scan of a strip of rows leaves a `ranking` of shape (4, N_LANES). These index its first axis.
BEST_SCORE = 0
SECOND_SCORE = 1
BEST_HEAD = 2
BEST_TAIL = 3


class KernelRows(NamedTuple):
    """A kernel gets the rows as they were read, with the means to scale them on the fly."""

    raw: Array  # (n_rows, n_features)
    shift: Array  # (n_features,); a scaled value is (raw - shift) * inverse_scale
    inverse_scale: Array  # (n_features,)
    unconverted: Array  # `raw` if it is multiplied where it lies, or else an array of no rows
    frame_shift: Array  # (n_features,); a value in the frame is (raw - frame_shift) * frame_factor
    frame_factor: Array  # (n_features,)
    radii: Array  # (n_rows,): each row's distance from the origin
    bands: Array  # (n_rows,): each row's index into the arrays that go by band


class CentroidExtent(NamedTuple):
    """An extent says where a model's centroids lie, on which the rounding errors depend."""

    # Scores are multiplied by this, which keeps them in float32's range.
    score_scale: float
    # No centroid lies farther than this from the model's centre.
    max_radius: float
    # With one set, the nearest centroid's distance from that centre, which bounds how far out a
    # row's rivals lie. With several sets it is infinite.
    min_radius: float
    # The length of that centre, as a vector in the rows' frame.
    offset: float


class ScoreTables(NamedTuple):
    """The score tables hold a sum model in the form that the exact search takes.

    A cell is a *head* (one protocentroid from each of the first sets) and a *tail* (one from each
    of the rest). Its score for a row is the head's score + the tail's score + table[head, tail].
    """

    vectors: Array  # (n_protocentroids, n_features), in scaled units and float64
    factors: Array  # times a row in its frame, each protocentroid's score; see matmul.py
    heads: Array  # (n_head_sets, n_heads): each head's protocentroids, as indices into `vectors`
    tails: Array  # (n_tail_sets, n_tails): each tail's protocentroids
    table: Array  # (n_heads, n_tails), float32: the part of a score that no row changes
    slack: Array  # (n_bands,): how far float32 can put two scores out
    along_rows: bool  # whether to multiply along the rows, or else across them


class DistanceBounds(NamedTuple):
    """Distance bounds carry what one search has learnt about the rows to the next.

    They come in two forms: `leads` with `total_drift`, or `upper` with `lower`. The arrays of a
    form that is not in use have no rows, and both may be out of use.

    A squared distance is score * inverse_score_scale + radius², give or take the error.
    """

    # (n_rows,): by how much the row's cell was the nearest, plus that cell's `total_drift` then.
    leads: Array
    # (n_cells,), float64: by how much any lead in that cell can have shrunk, since the start.
    total_drift: Array
    # (n_rows,): a bound on the distance to the row's own cell.
    upper: Array
    # (n_rows, n_padded_cells), in whole steps: a bound on the distance to each other cell.
    lower: Array
    # (n_bands,): the error of a squared distance that comes from a full search.
    error: Array
    # (n_bands,): that error where a row is multiplied with a few cells alone.
    dots_error: Array
    inverse_score_scale: float
    # A further share of each distance is allowed as error, for the cells that lie far out.
    margin: float
    steps_per_unit: float


class Sketch(NamedTuple):
    """A sketch has short stand-ins for the rows and the centroids, all in float32; see sketch.py.

    A squared distance, in steps, is at least the row's entry in `row_squares`, plus the cell's in
    `cell_squares`, plus the dot product of their entries in `rows` and `cells`.
    """

    rows: Array  # (n_rows, sketch_length)
    row_squares: Array  # (n_rows,)
    cells: Array  # (n_padded_cells / N_LANES, sketch_length, N_LANES)
    cell_squares: Array  # (n_padded_cells,)
    min_rivals: int  # a row with more rivals than this is worth its sketch
