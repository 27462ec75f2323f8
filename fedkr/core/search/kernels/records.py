"""The arrays that the search's kernels take, in named groups. Lengths are in the frame's unit."""

from typing import NamedTuple

from fedkr.core.model import Array


class KernelRows(NamedTuple):
    raw: Array  # rows × features, as read
    shift: Array  # features; a scaled value is (raw - shift) * gain
    inverse_scale: Array
    unconverted: Array  # `raw`, where it is multiplied as it lies; otherwise it has no rows
    frame_shift: Array  # features; a value for the product is (raw - zero) * factor, in float32
    frame_factor: Array
    radii: Array  # rows: the distance from the origin
    bands: Array  # rows: the place of that radius in the arrays that go by band


class CentroidExtent(NamedTuple):
    """Where a model's centroids lie."""

    score_scale: float  # scores are multiplied by this, which keeps them in float32's range
    max_radius: float  # the farthest that a centroid lies from the model's centre
    min_radius: float  # with one set the nearest, which bounds how far out a row's rivals lie
    offset: float  # of that centre, in the rows' frame


class ScoreTables(NamedTuple):
    """A cell is a head (a combination from the first sets) and a tail (one from the rest).

    Its score for a row is head + tail + table[head, tail].
    """

    vectors: Array  # protocentroids × features, scaled, in float64
    factors: Array  # see product.py
    heads: Array  # first sets × heads: each head's protocentroids
    tails: Array  # other sets × tails
    table: Array  # heads × tails, float32
    slack: Array  # bands: how far float32 can put two scores out
    along: bool  # which form of the product to use


class DistanceBounds(NamedTuple):
    """Either `leads`, or `upper` and `lower`, have rows; or none has.

    A squared distance is score * stretch + radius², give or take the error.
    """

    leads: Array  # rows: by how much the row's cell was the nearest, plus its `spent` then
    total_drift: (
        Array  # cells, float64: by how much any lead there can have shrunk, since the start
    )
    upper: Array  # rows: on the distance to the row's own cell
    lower: Array  # rows × padded cells, in whole steps: on the distance to each other cell
    error: Array  # bands
    dots_error: Array  # the same where a row is multiplied with a few cells alone
    inverse_score_scale: float
    margin: float  # a further share of each distance, for cells that lie far out
    steps_per_unit: float  # to a unit


class Sketch(NamedTuple):
    """A squared distance in steps is at least a row's square, a cell's, and their product."""

    rows: Array  # rows × sketched features, float32 as the others
    row_squares: Array
    cells: Array  # lines of cells × sketched features × WIDTH
    cell_squares: Array  # padded cells
    min_rivals: int  # a row with more rivals than this is worth its sketch
