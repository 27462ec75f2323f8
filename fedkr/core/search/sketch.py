"""Short stand-ins for long rows, whose distances are never more than the true ones.

A sketch has a row's coordinates along the leading directions, and the length of what is left.
"""

import numpy as np

from fedkr.core.model import Array, Model
from fedkr.core.search.compiled import CompiledRows
from fedkr.core.search.kernels.lanes import N_LANES
from fedkr.core.search.kernels.passes import scale_rows
from fedkr.core.search.kernels.records import Sketch
from fedkr.core.search.kernels.score_layout import FLOAT32_EPS
from fedkr.core.search.principal_directions import leading_directions

LENGTH = 64
_LEAST_CELLS, _LEAST_FEATURES, _LEAST_ROWS = 192, 3 * LENGTH, 4096
_LEAST_SHARE = 0.4  # of the variance; with less, sketches rule out too few cells
_CHUNK = 256  # rows
_NONE = np.empty(0, np.float32)
NO_SKETCH = Sketch(_NONE.reshape(0, 1), _NONE, _NONE.reshape(0, 1, 1), _NONE, 2**62)


def suits_a_sketch(rows: CompiledRows, model: Model) -> bool:
    listed = model.is_product or len(model.sizes) == 1
    large = rows.features >= _LEAST_FEATURES and rows.count >= _LEAST_ROWS
    return listed and large and model.cells >= _LEAST_CELLS


class Sketcher:
    """It holds the rows' sketches, in the frame's units, and makes those of centroids."""

    def __init__(self, rows: CompiledRows, basis: Array) -> None:
        self._basis, self._origin, self._unit = basis, rows.origin, rows.frame.unit
        # Of a row's length: the most that float32 can put its sketch out.
        self._error = FLOAT32_EPS * (rows.features + 8) * LENGTH**0.5
        self._rows, source = np.empty((rows.count, LENGTH), np.float32), rows.kernel_rows
        single = basis.astype(np.float32)

        def task(start: int, stop: int) -> None:
            room = np.empty((_CHUNK, rows.features), np.float32)
            for first in range(start, stop, _CHUNK):
                span = slice(first, min(first + _CHUNK, stop))
                scale_rows(source.raw[span], source.frame_shift, source.frame_factor, room)
                along = room[: span.stop - first] @ single
                self._rows[span] = self._with_rest(along, source.radii[span] ** 2)

        rows.run_in_spans(task, rows.count, rows.features * LENGTH / 8)
        self._squares = source.radii**2 * (1 - 2 * self._error)

    @classmethod
    def from_rows(cls, rows: CompiledRows) -> "Sketcher | None":
        """None where the rows vary in too many directions."""
        basis, variances = leading_directions(rows, LENGTH - 1)
        return cls(rows, basis) if variances.sum() > _LEAST_SHARE * rows.variance else None

    def sketch(self, model: Model, steps: float) -> Sketch:
        """For a model of one set, with distances in `steps` to a unit."""
        centroids = model.vectors - self._origin
        squares = np.einsum("ij,ij->i", centroids, centroids) / self._unit**2
        padded = model.cells + -model.cells % N_LANES
        cells, cell_squares = np.zeros((padded, LENGTH)), np.full(padded, np.inf)
        cells[: model.cells] = self._with_rest(centroids @ self._basis / self._unit, squares)
        cell_squares[: model.cells] = squares * (1 - 2 * self._error)
        parts = self._squares, -2 * cells.reshape(-1, N_LANES, LENGTH).swapaxes(1, 2), cell_squares
        with np.errstate(over="ignore"):  # what lies that far out is ruled out, or is measured
            a, b, c = (np.ascontiguousarray(part * steps**2, np.float32) for part in parts)
        worth = model.cells * LENGTH // (2 * model.features)
        return Sketch(self._rows, a, b, c, min(worth, model.cells // 8))

    def _with_rest(self, along: Array, squares: Array) -> Array:
        """The rest's length is rounded up, which can only lower a bound."""
        rest = squares * (1 + 3 * self._error) - np.einsum("ij,ij->i", along, along)
        return np.column_stack([along, np.sqrt(np.maximum(rest, 0))])
