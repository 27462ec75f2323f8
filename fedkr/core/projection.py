"""A few directions in which wide rows differ most, for a start with fewer bytes or less noise."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fedkr.core.model import Array, Model

MAX_DIRECTIONS = 128
MAX_ENTRY_STEPS = 2**10  # of an entry, so that sums of products with rows on a grid are exact
_ROW_STEPS = 2.0**24


@dataclass(frozen=True, eq=False)
class Projection:
    """`steps`, directions × features, are whole numbers, which are sent in few bytes."""

    steps: Array

    @classmethod
    def from_directions(cls, directions: Array, fineness: float) -> "Projection":
        """`directions` are orthonormal, and their usual entry gets so many steps."""
        gain = min(
            fineness * np.sqrt(directions.shape[1]), MAX_ENTRY_STEPS / np.abs(directions).max()
        )
        return cls(np.rint(directions * gain).astype(np.int64))

    @cached_property
    def _gain(self) -> float:
        return float(np.sqrt((self.steps**2).sum(axis=1).mean())) or 1.0

    def project(self, x: Array) -> Array:
        return x @ self.steps.T / self._gain

    def project_exactly(self, x: Array, peak: float) -> Array:
        """For values within ±`peak`. No rounding then depends on a row's place among the others."""
        return self.project(np.rint(x * (_ROW_STEPS / peak))) * (peak / _ROW_STEPS)

    def projected_bounds(self, peak: float) -> Array:
        """The lows and the highs of such rows."""
        return np.outer([-1, 1], np.abs(self.steps).sum(axis=1) * peak / self._gain + peak)

    def lift_model(self, model: Model, mean: Array) -> Model:
        """A sum in these directions, as one in all the features that passes through the `mean`."""
        vectors, first = model.vectors.copy(), model.set_slice(0)
        vectors[first] -= self.project(mean)
        vectors = vectors @ np.linalg.pinv(self.steps.T / self._gain)
        vectors[first] += mean
        return Model(vectors, model.sizes)
