"""Project wide rows onto the few directions in which they differ most.

A start in those directions takes fewer bytes, or less noise.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fedkr.core.model import Array, Model

# The most directions of a projection. More keep more of the rows, for more bytes or noise.
MAX_DIRECTIONS = 128
# The largest entry of a direction, in steps, so that sums of products with rows on a grid are
# exact.
MAX_ENTRY_STEPS = 2**10
# That grid has so many steps from 0 to the rows' largest magnitude.
_ROW_GRID_STEPS = 2.0**24


@dataclass(frozen=True, eq=False)
class Projection:
    """A projection holds its directions as whole numbers, which are sent in few bytes.

    `steps` has shape (n_directions, n_features).
    """

    steps: Array

    @classmethod
    def from_directions(cls, directions: Array, steps_per_entry: float) -> "Projection":
        """Round orthonormal `directions`, so that their usual entry gets `steps_per_entry`.

        It gets fewer where the largest entry would pass `MAX_ENTRY_STEPS`.
        """
        n_features = directions.shape[1]
        wanted_scale = steps_per_entry * np.sqrt(n_features)
        max_scale = MAX_ENTRY_STEPS / np.abs(directions).max()
        scale = min(wanted_scale, max_scale)
        return cls(np.rint(directions * scale).astype(np.int64))

    def project(self, x: Array) -> Array:
        """Project rows, from shape (n_rows, n_features) to (n_rows, n_directions)."""
        return x @ self.steps.T / self._direction_length

    def project_exactly(self, x: Array, max_magnitude: float) -> Array:
        """Project rows so that no rounding depends on a row's place among the others.

        Their values must lie within ±`max_magnitude`. They are first rounded to a fine grid.
        """
        on_grid = np.rint(x * (_ROW_GRID_STEPS / max_magnitude))
        return self.project(on_grid) * (max_magnitude / _ROW_GRID_STEPS)

    def projected_bounds(self, max_magnitude: float) -> Array:
        """Bound the projections of rows whose values lie within ±`max_magnitude`.

        The result has shape (2, n_directions): the lows, and the highs.
        """
        largest = np.abs(self.steps).sum(axis=1) * max_magnitude / self._direction_length
        return np.outer([-1, 1], largest + max_magnitude)

    def lift_model(self, model: Model, mean: Array) -> Model:
        """Turn a sum model in these directions into one in all the features.

        Its centroids lie in the plane that passes through `mean`, of shape (n_features,).
        """
        first_set = model.set_slice(0)
        vectors = model.vectors.copy()
        vectors[first_set] -= self.project(mean)
        vectors = vectors @ np.linalg.pinv(self.steps.T / self._direction_length)
        vectors[first_set] += mean
        return Model(vectors, model.sizes)

    @cached_property
    def _direction_length(self) -> float:
        """Return the directions' root mean square length, in steps, or 1 if they are all zero."""
        squared_lengths = (self.steps**2).sum(axis=1)
        return float(np.sqrt(squared_lengths.mean())) or 1.0
