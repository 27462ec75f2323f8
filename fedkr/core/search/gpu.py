"""The torch back end.

The rows stay on the device, which searches them in float32. What needs float64 stays with the
host's kernels: near ties, the sums of the rows that changed cell, and the inertia. So a result
is the CPU's bit for bit, and an iteration makes one upload and one download. On small data the
host is done before a transfer would be, and it iterates alone.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any

import numpy as np
import torch

from fedkr.core.model import Array, Model
from fedkr.core.search import small_data
from fedkr.core.search.compiled import CompiledRows, Float32Frame
from fedkr.core.search.kernels import score_layout
from fedkr.errors import FedkrError

_COARSE = 2.0**14  # times the slack covers products of 8 bits, as in bfloat16
_PRECISION_LOCK = threading.Lock()


class TorchRows(CompiledRows):
    chunk_values = 2**24
    run_compiled_steps = small_data.run_compiled_steps

    def __init__(
        self,
        raw: Array,
        weights: Array | None,
        shift: Array | float,
        scale: Array | float,
        device: str,
    ) -> None:
        super().__init__(raw, weights, shift, scale)
        self.device = torch.device(device)

    def to_device(self, values: Array) -> torch.Tensor:
        return torch.from_numpy(np.ascontiguousarray(values, np.float32)).to(self.device)

    def to_host(self, values: torch.Tensor) -> Array:
        return values.cpu().numpy()

    def on_same_back_end(
        self,
        raw: Array,
        weights: Array | None = None,
        shift: Array | float = 0.0,
        scale: Array | float = 1.0,
    ) -> "TorchRows":
        return TorchRows(raw, weights, shift, scale, str(self.device))

    def nearest_cells(self, model: Model) -> Array:
        try:
            with _full_precision(self.device):
                cells = self.to_host(self._clear_winners(model))
        except torch.OutOfMemoryError:
            raise FedkrError(
                f"{self.count:,} × {self.features:,} values do not fit on {self.device}. "
                "Use the device cpu, or fewer rows."
            ) from None
        if len(near_ties := np.flatnonzero(cells < 0)):
            self.search_into(cells, model, near_ties)
        return cells

    @cached_property
    def frame(self) -> Float32Frame:
        """Centred before the cast, while there are still digits to spare."""
        return Float32Frame(True, float(self.radii.max(initial=0)) or 1.0)

    def _clear_winners(self, model: Model) -> torch.Tensor:
        """Each row's cell, or -1 where a second one scores within the slack."""
        plan = self.scan_plan(model)
        parts = (
            plan.factors[: len(model.vectors), : self.features],
            plan.table,
            score_layout.rounding_slack(
                plan.extent, self.band_radii, 0.0, self.features, len(model.sizes)
            ),
        )
        joined = self.to_device(np.concatenate([part.ravel() for part in parts]))
        factors, table, slack = joined.split([part.size for part in parts])
        factors, slack = factors.view(model.vectors.shape), slack * self._coarseness
        (x, bands), sizes = self._on_device, list(model.sizes)
        cells = torch.empty(self.count, dtype=torch.int32, device=self.device)
        for span in self.spans(self.features + model.cells):
            first, *others = (x[span] @ factors.T).split(sizes, dim=1)
            for own in others:
                first = (first[:, :, None] + own[:, None]).flatten(1)
            lowest, best = (scores := first + table).min(dim=1)
            rivals = (scores <= (lowest + slack[bands[span]])[:, None]).sum(dim=1)
            cells[span] = torch.where(rivals == 1, best, -1)
        return cells

    @cached_property
    def _on_device(self) -> tuple[torch.Tensor, torch.Tensor]:
        """The rows in their frame, and their bands."""
        source = self.kernel_rows
        x = torch.empty(self.raw.shape, dtype=torch.float32, device=self.device)
        for span in self.spans():
            x[span] = self.to_device((self.raw[span] - source.frame_shift) * source.frame_factor)
        return x, self.to_device(source.bands).long()

    @cached_property
    def _coarseness(self) -> torch.Tensor:
        """A driver can round products whatever torch asks for. Then more rows count as ties."""
        eye = torch.eye(256, dtype=torch.float32, device=self.device)
        probe = torch.full_like(eye, 1 + 2**-20)
        return 1 + _COARSE * (probe @ eye != probe).any()


@contextmanager
def _full_precision(device: torch.device) -> Iterator[None]:
    """Without TF32 or autocast. torch 2.9 added a second way to ask for TF32, so both are kept."""
    backends: Any = torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)
    with _PRECISION_LOCK, torch.autocast(device.type, enabled=False):
        newer = {own: own.fp32_precision for own in backends if hasattr(own, "fp32_precision")}
        older = "highest"
        with suppress(RuntimeError):  # the caller has used the newer way
            older = torch.get_float32_matmul_precision()
        torch.set_float32_matmul_precision("highest")
        try:
            yield
        finally:
            torch.set_float32_matmul_precision(older)
            for own, precision in newer.items():
                own.fp32_precision = precision
