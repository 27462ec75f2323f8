"""Rule cells out by short stand-ins for long rows, whose distances never exceed the true ones.

A vector's *sketch* has its coordinates along the rows' leading directions, and then the length of
what is left. kernels/rivals.py takes the distances between sketches as lower bounds.
"""

import numpy as np

from fedkr.core.model import Array, Model
from fedkr.core.search.compiled import CompiledRows
from fedkr.core.search.kernels.lanes import N_LANES
from fedkr.core.search.kernels.passes import scale_rows
from fedkr.core.search.kernels.records import Sketch
from fedkr.core.search.kernels.score_layout import FLOAT32_EPS
from fedkr.core.search.principal_directions import leading_directions

SKETCH_LENGTH = 64  # values in a sketch; a longer one rules out more cells, and costs more
# Sketches take time to make and to compare, so they are only used from these sizes on.
_MIN_CELLS = 192
_MIN_FEATURES = 3 * SKETCH_LENGTH
_MIN_ROWS = 4096
# The directions must hold more than this share of the variance, or sketches rule out too few cells.
_MIN_VARIANCE_SHARE = 0.4
_CHUNK_ROWS = 256  # rows that are converted to float32 at a time; more take more memory

# Kernels take this where there is no sketch. No row has so many rivals as to ask for it.
NO_SKETCH = Sketch(
    rows=np.empty((0, 1), np.float32),
    row_squares=np.empty(0, np.float32),
    cells=np.empty((0, 1, 1), np.float32),
    cell_squares=np.empty(0, np.float32),
    min_rivals=2**62,
)


def suits_a_sketch(rows: CompiledRows, model: Model) -> bool:
    """Return whether a search is of many long rows with many listed centroids, as sketches need."""
    lists_centroids = model.is_product or len(model.sizes) == 1
    is_large = rows.features >= _MIN_FEATURES and rows.count >= _MIN_ROWS
    return lists_centroids and is_large and model.cells >= _MIN_CELLS


class Sketcher:
    """A sketcher holds the rows' sketches, in the frame's units, and makes those of centroids.

    `basis` has shape (n_features, SKETCH_LENGTH - 1), with orthonormal columns.
    """

    def __init__(self, rows: CompiledRows, basis: Array) -> None:
        self._basis = basis
        self._origin = rows.origin
        self._unit = rows.frame.unit
        # The most that float32 can put a row's sketch out, as a share of the row's length.
        self._relative_error = FLOAT32_EPS * (rows.features + 8) * SKETCH_LENGTH**0.5
        self._row_sketches = self._sketch_rows(rows)
        self._row_squares = rows.kernel_rows.radii**2 * (1 - 2 * self._relative_error)

    @classmethod
    def from_rows(cls, rows: CompiledRows) -> "Sketcher | None":
        """Sketch the rows, or return None if they vary in too many directions for that to help."""
        basis, variances = leading_directions(rows, SKETCH_LENGTH - 1)
        return cls(rows, basis) if variances.sum() > _MIN_VARIANCE_SHARE * rows.variance else None

    def sketch(self, model: Model, steps_per_unit: float) -> Sketch:
        """Return the sketches of the rows and of a model with one set, for distances in steps."""
        centroids = model.vectors - self._origin
        squares = np.einsum("ij,ij->i", centroids, centroids) / self._unit**2
        coordinates = centroids @ self._basis / self._unit

        # The cells are padded to whole groups of lanes, with cells that lie infinitely far away.
        n_padded_cells = model.cells + -model.cells % N_LANES
        cell_sketches = np.zeros((n_padded_cells, SKETCH_LENGTH))
        cell_sketches[: model.cells] = self._append_remainder(coordinates, squares)
        cell_squares = np.full(n_padded_cells, np.inf)
        cell_squares[: model.cells] = squares * (1 - 2 * self._relative_error)
        cell_factors = -2 * cell_sketches.reshape(-1, N_LANES, SKETCH_LENGTH).swapaxes(1, 2)

        # A row's sketch is worth comparing with every cell's once its rivals would take half as
        # many multiplications, or are an eighth of the cells.
        break_even = model.cells * SKETCH_LENGTH // (2 * model.features)
        min_rivals = min(break_even, model.cells // 8)

        def in_squared_steps(values: Array) -> Array:
            return np.ascontiguousarray(values * steps_per_unit**2, np.float32)

        with np.errstate(over="ignore"):  # what lies that far out is ruled out, or is measured
            return Sketch(
                rows=self._row_sketches,
                row_squares=in_squared_steps(self._row_squares),
                cells=in_squared_steps(cell_factors),
                cell_squares=in_squared_steps(cell_squares),
                min_rivals=min_rivals,
            )

    def _sketch_rows(self, rows: CompiledRows) -> Array:
        """Compute the rows' sketches in float32, with shape (n_rows, SKETCH_LENGTH)."""
        sketches = np.empty((rows.count, SKETCH_LENGTH), np.float32)
        kernel_rows = rows.kernel_rows
        basis = self._basis.astype(np.float32)

        def sketch_span(start: int, stop: int) -> None:
            framed = np.empty((_CHUNK_ROWS, rows.features), np.float32)
            for first in range(start, stop, _CHUNK_ROWS):
                chunk = slice(first, min(first + _CHUNK_ROWS, stop))
                raw = kernel_rows.raw[chunk]
                scale_rows(raw, kernel_rows.frame_shift, kernel_rows.frame_factor, framed)
                coordinates = framed[: chunk.stop - first] @ basis
                sketches[chunk] = self._append_remainder(coordinates, kernel_rows.radii[chunk] ** 2)

        rows.run_in_spans(sketch_span, rows.count, rows.features * SKETCH_LENGTH / 8)
        return sketches

    def _append_remainder(self, coordinates: Array, squared_norms: Array) -> Array:
        """Add a last column to vectors' `coordinates`, with the length that those leave out.

        That length is rounded up, which can only lower a bound.
        """
        rounded_up = squared_norms * (1 + 3 * self._relative_error)
        remainder = rounded_up - np.einsum("ij,ij->i", coordinates, coordinates)
        return np.column_stack([coordinates, np.sqrt(np.maximum(remainder, 0))])
