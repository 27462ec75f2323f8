"""Search dense rows on the CPU: by default, and under differential privacy."""

from functools import cached_property

import numpy as np

from fedkr.core.model import Array, Model
from fedkr.core.search import small_data
from fedkr.core.search.bounded import make_bounded_search
from fedkr.core.search.compiled import CompiledRows, Float32Frame
from fedkr.core.search.kernels.records import CentroidExtent
from fedkr.core.search.kernels.score_layout import FLOAT32_EPS, MIN_ERROR
from fedkr.core.search.rows import AssignFunction, Rows
from fedkr.core.search.sketch import Sketcher, suits_a_sketch

_FLOAT64_EPS = float(np.finfo(np.float64).eps)
_FLOAT64_UNDERFLOW = 1e-300  # in squared scaled units; near here float64 starts to lose digits


class CpuRows(CompiledRows):
    """The default back end adds bounds, sketches and a loop for small data to the kernels."""

    run_compiled_steps = small_data.run_compiled_steps

    def assigner(self, model: Model) -> AssignFunction:
        """Return an `assign` that keeps bounds from one search to the next, where those pay."""
        sketcher = self._sketcher if suits_a_sketch(self, model) else None
        search = make_bounded_search(self, model, sketcher)
        return search.assign if search else self.assign

    @cached_property
    def _sketcher(self) -> Sketcher | None:
        return Sketcher.from_rows(self)


class IndependentRows(CompiledRows):
    """No row has a say in another's cell, not even by rounding, as differential privacy needs.

    So the frame's `origin` and `unit` come from the caller, and not from the rows. The scaling is
    that of `scaled_as`.
    """

    def __init__(self, raw: Array, scaled_as: Rows, origin: Array, unit: float) -> None:
        super().__init__(raw, None, scaled_as.shift)
        self.inverse_scale = scaled_as.inverse_scale
        self.origin = origin
        self.frame = Float32Frame(centred=True, unit=unit)

    def rounding_slack(
        self, extent: CentroidExtent, model: Model, along_rows: bool = False
    ) -> Array:
        """Return each band's slack for the worst case, with float64's own error included.

        So each row gets the cell that measuring all of them in float64 would give.
        """
        radii = self.band_radii
        unit = self.frame.unit
        n_sets = len(model.sizes)

        # A dot product of n terms is out by at most n/2 epsilons, and a score has it twice.
        from_products = 2.1 * (self.features + 4) * radii
        from_additions = 4 * (n_sets + 4) * (radii + extent.max_radius + 2 * extent.offset)
        scan_error = FLOAT32_EPS * extent.max_radius * (from_products + from_additions)

        # A residual in float64 is out by a share of all that is added or subtracted to make it.
        terms = (self.origin, self.shift * self.inverse_scale, np.abs(model.vectors).sum(axis=0))
        magnitude = radii + sum(np.linalg.norm(term) for term in terms) / unit
        residual_error = 16 * (self.features + n_sets + 8) * _FLOAT64_EPS * magnitude
        max_residual = radii + extent.offset + extent.max_radius + residual_error
        measuring_error = residual_error * max_residual

        error = scan_error + measuring_error + _FLOAT64_UNDERFLOW / unit**2
        with np.errstate(over="ignore"):  # with an infinite slack, every cell is measured
            return extent.score_scale * error + MIN_ERROR
