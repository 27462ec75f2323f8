"""The CPU back ends."""

from functools import cached_property

import numpy as np

from fedkr.core.model import Array, Model
from fedkr.core.search import small_data
from fedkr.core.search.bounded import make_bounded_search
from fedkr.core.search.compiled import CompiledRows, Float32Frame
from fedkr.core.search.kernels.records import CentroidExtent
from fedkr.core.search.kernels.score_layout import FLOAT32_EPS
from fedkr.core.search.rows import AssignFunction, Rows
from fedkr.core.search.sketch import Sketcher, suits_a_sketch


class CpuRows(CompiledRows):
    run_compiled_steps = small_data.run_compiled_steps

    def assigner(self, model: Model) -> AssignFunction:
        sketcher = self._sketcher if suits_a_sketch(self, model) else None
        search = make_bounded_search(self, model, sketcher)
        return search.assign if search else self.assign

    @cached_property
    def _sketcher(self) -> Sketcher | None:
        return Sketcher.from_rows(self)


class IndependentRows(CompiledRows):
    """No row has a say in another's cell, not even by rounding, as differential privacy needs.

    The frame comes from the caller. The slack is that of the worst case, float64's own error
    included, so each row gets the cell that measuring all of them in float64 would give.
    """

    def __init__(self, raw: Array, scaled_as: Rows, origin: Array, unit: float) -> None:
        super().__init__(raw, None, scaled_as.shift)
        self.inverse_scale, self.origin, self.frame = (
            scaled_as.inverse_scale,
            origin,
            Float32Frame(True, unit),
        )

    def rounding_slack(self, extent: CentroidExtent, model: Model, along: bool = False) -> Array:
        radii, unit, sets = self.band_radii, self.frame.unit, len(model.sizes)
        double = float(np.finfo(np.float64).eps)
        # A dot product of n terms is out by at most n/2 epsilons; a score has it twice.
        products = 2.1 * (self.features + 4) * radii
        additions = 4 * (sets + 4) * (radii + extent.max_radius + 2 * extent.offset)
        parts = (self.origin, self.shift * self.inverse_scale, np.abs(model.vectors).sum(axis=0))
        size = radii + sum(np.linalg.norm(part) for part in parts) / unit
        rounding = 16 * (self.features + sets + 8) * double * size
        measuring = rounding * (radii + extent.offset + extent.max_radius + rounding)
        error = (
            FLOAT32_EPS * extent.max_radius * (products + additions) + measuring + 1e-300 / unit**2
        )
        with np.errstate(over="ignore"):  # then every cell is measured
            return extent.score_scale * error + 1e-30
