"""Search rows on a GPU, through torch.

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

# This many times the slack covers products that are rounded to 8 bits, as in bfloat16.
_LOW_PRECISION_SLACK_FACTOR = 2.0**14
# A device's products are probed with square matrices of this size, and with a value that float32
# holds exactly but TF32 and bfloat16 round to 1.
_PROBE_SIZE = 256
_PROBE_VALUE = 1 + 2**-20
_PRECISION_LOCK = threading.Lock()  # torch's precision is set for the whole process


class TorchRows(CompiledRows):
    """These rows are scanned on a torch device, and the host's kernels do the rest."""

    chunk_values = 2**24  # larger takes more of the device's memory, and fewer calls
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
        """Upload an array, as float32."""
        return torch.from_numpy(np.ascontiguousarray(values, np.float32)).to(self.device)

    def to_host(self, values: torch.Tensor) -> Array:
        """Download a tensor, as a NumPy array."""
        return values.cpu().numpy()

    def on_same_back_end(
        self,
        raw: Array,
        weights: Array | None = None,
        shift: Array | float = 0.0,
        scale: Array | float = 1.0,
    ) -> "TorchRows":
        """Wrap other data for the device that these rows are on."""
        return TorchRows(raw, weights, shift, scale, str(self.device))

    def nearest_cells(self, model: Model) -> Array:
        """Return each row's nearest cell in a sum model. The host settles the near ties."""
        try:
            with _full_precision(self.device):
                cells = self.to_host(self._scan_on_device(model))
        except torch.OutOfMemoryError:
            raise FedkrError(
                f"{self.count:,} × {self.features:,} values do not fit on {self.device}. "
                "Use the device cpu, or fewer rows."
            ) from None
        near_ties = np.flatnonzero(cells < 0)
        if len(near_ties):
            self.search_into(cells, model, near_ties)
        return cells

    @cached_property
    def frame(self) -> Float32Frame:
        """Centre the rows before the cast to float32, while there are still digits to spare."""
        return Float32Frame(centred=True, unit=float(self.radii.max(initial=0)) or 1.0)

    def _scan_on_device(self, model: Model) -> torch.Tensor:
        """Return each row's best cell, or -1 where a second one scores within the slack."""
        factors, table, slack = self._upload_tables(model)
        x, bands = self._rows_and_bands_on_device
        sizes = list(model.sizes)
        cells = torch.empty(self.count, dtype=torch.int32, device=self.device)
        for span in self.spans(self.features + model.cells):
            # Adding each set's scores to all those so far lists the cells in order.
            scores, *later_sets = (x[span] @ factors.T).split(sizes, dim=1)
            for set_scores in later_sets:
                scores = (scores[:, :, None] + set_scores[:, None]).flatten(1)
            scores = scores + table

            best_scores, best_cells = scores.min(dim=1)
            max_scores = best_scores + slack[bands[span]]
            n_within_slack = (scores <= max_scores[:, None]).sum(dim=1)
            cells[span] = torch.where(n_within_slack == 1, best_cells, -1)
        return cells

    def _upload_tables(self, model: Model) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """Send a sum's factors, table and slack to the device, in one transfer.

        They have shapes (n_protocentroids, n_features), (n_cells,) and (n_bands,).
        """
        plan = self.scan_plan(model)
        unpadded_factors = plan.factors[: len(model.vectors), : self.features]
        # The rows are centred, so they have no offset. The device may add terms in any order.
        host_slack = score_layout.rounding_slack(
            plan.extent, self.band_radii, 0.0, self.features, len(model.sizes)
        )
        parts = (unpadded_factors, plan.table, host_slack)
        joined = self.to_device(np.concatenate([part.ravel() for part in parts]))
        factors, table, slack = joined.split([part.size for part in parts])
        return factors.view(model.vectors.shape), table, slack * self._slack_factor

    @cached_property
    def _rows_and_bands_on_device(self) -> tuple[torch.Tensor, torch.Tensor]:
        """Upload the rows in their frame, and each row's band."""
        kernel_rows = self.kernel_rows
        x = torch.empty(self.raw.shape, dtype=torch.float32, device=self.device)
        for span in self.spans():
            framed = (self.raw[span] - kernel_rows.frame_shift) * kernel_rows.frame_factor
            x[span] = self.to_device(framed)
        return x, self.to_device(kernel_rows.bands).long()

    @cached_property
    def _slack_factor(self) -> torch.Tensor:
        """Return by how much to widen the slack on this device, so that more rows count as ties.

        A driver can round products whatever torch asks for. If it doesn't, the factor is 1.
        """
        identity = torch.eye(_PROBE_SIZE, dtype=torch.float32, device=self.device)
        probe = torch.full_like(identity, _PROBE_VALUE)
        is_rounded = (probe @ identity != probe).any()
        # The flag counts as 0 or 1, since a branch on it would take a download.
        return 1 + _LOW_PRECISION_SLACK_FACTOR * is_rounded


@contextmanager
def _full_precision(device: torch.device) -> Iterator[None]:
    """Turn off TF32 and autocast within the block.

    torch 2.9 added a second way to ask for TF32, for each of its back ends, so the caller's choices
    by both ways are put back afterwards.
    """
    backends: Any = (torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None))
    with _PRECISION_LOCK, torch.autocast(device.type, enabled=False):
        precision_by_backend = {
            backend: backend.fp32_precision
            for backend in backends
            if hasattr(backend, "fp32_precision")
        }
        global_precision = "highest"
        with suppress(RuntimeError):  # the caller has used the newer way
            global_precision = torch.get_float32_matmul_precision()

        torch.set_float32_matmul_precision("highest")
        try:
            yield
        finally:
            torch.set_float32_matmul_precision(global_precision)
            for backend, precision in precision_by_backend.items():
                backend.fp32_precision = precision
