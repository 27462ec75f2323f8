"""The torch back end."""

import warnings
from typing import Any

import numpy as np
import torch

from fedkr.core.model import Array
from fedkr.core.search.portable import PortableRows


class TorchRows(PortableRows):
    chunk_values = 2**24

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
        self.has_float64 = self.device.type != "mps"

    def put(self, values: Array) -> Any:
        with warnings.catch_warnings(action="ignore"):  # the rows are read-only, and stay so
            return torch.from_numpy(np.ascontiguousarray(values)).to(self.device)

    def get(self, values: Any) -> Array:
        return values.cpu().numpy()

    def cast(self, values: Any, wide: bool) -> Any:
        return values.to(torch.float64 if wide and self.has_float64 else torch.float32)

    def like(
        self,
        raw: Array,
        weights: Array | None = None,
        shift: Array | float = 0.0,
        scale: Array | float = 1.0,
    ) -> "TorchRows":
        return TorchRows(raw, weights, shift, scale, str(self.device))
