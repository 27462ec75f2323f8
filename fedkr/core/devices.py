"""Choosing the back end."""

from fedkr.core.model import Array
from fedkr.core.rows import Rows


def place(
    raw: Array,
    weights: Array | None = None,
    shift: Array | float = 0.0,
    scale: Array | float = 1.0,
    device: str = "cpu",
) -> Rows:
    from fedkr.core.cpu import CpuRows

    return CpuRows(raw, weights, shift, scale)
