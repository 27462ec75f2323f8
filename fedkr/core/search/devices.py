"""Choosing the device, and the back end for it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib.util import find_spec

from fedkr.core.model import Array
from fedkr.core.scaling import has_no_gaps
from fedkr.core.search.gaps import RowsWithGaps
from fedkr.core.search.numpy_rows import NumpyRows
from fedkr.core.search.rows import Rows
from fedkr.core.sparse_matrix import is_sparse
from fedkr.errors import FedkrError, require_extra
from fedkr.limits import parse_device

_FEW_ROWS, _FEW_VALUES = 1000, 2**14  # on which NumPy fits sooner than the kernels compile
_in_numpy = ContextVar("in_numpy", default=False)


@contextmanager
def numpy_if_quicker(rows: int, features: int) -> Iterator[None]:
    """For one fit of so small a table that compiling the kernels would take far longer."""
    from fedkr.core.search.kernels.jit import any_compiled  # loads numba

    is_small = rows <= _FEW_ROWS and rows * features <= _FEW_VALUES
    token = _in_numpy.set(is_small and not any_compiled("small"))
    try:
        yield
    finally:
        _in_numpy.reset(token)


def uses_numpy_back_end() -> bool:
    """Whether `numpy_if_quicker` has chosen NumPy."""
    return _in_numpy.get()


def make_rows(
    raw: Array,
    weights: Array | None = None,
    shift: Array | float = 0.0,
    scale: Array | float = 1.0,
    device: str = "cpu",
) -> Rows:
    """The device "torch" is the GPU code on torch's CPU device, to test it without a GPU."""
    found = find_device(device)
    if is_sparse(raw):  # on the CPU, whatever the device
        from fedkr.core.search.sparse import SparseRows

        return SparseRows(raw, weights, shift, scale)
    if found == "cpu" and device != "torch":
        if uses_numpy_back_end():
            return NumpyRows(raw, weights, shift, scale)
        from fedkr.core.search.cpu import CpuRows

        return CpuRows(raw, weights, shift, scale)
    from fedkr.core.search.gpu import TorchRows

    return TorchRows(raw, weights, shift, scale, found)


def make_rows_with_gaps(
    raw: Array, shift: Array | float, scale: Array | float, device: str
) -> Rows:
    """Like `place`, for rows that may have gaps. Those that have some stay on the CPU."""
    if is_sparse(raw) or has_no_gaps(raw):
        return make_rows(raw, None, shift, scale, device)
    return RowsWithGaps(raw, None, shift, scale)


def find_device(device: object) -> str:
    """A name for torch. Only "auto" falls back to the CPU."""
    name = parse_device(device)
    if name == "cpu" or (name == "auto" and find_spec("torch") is None):
        return "cpu"
    require_extra("torch", "deep", f"The device {name}")
    import torch

    # The count can come from the driver alone, and so holds cards that this torch can't use.
    cards = torch.cuda.device_count() if torch.cuda.is_available() else 0
    present = [f"cuda:{index}" for index in range(cards)]
    present += ["cuda"] * bool(present) + ["mps"] * torch.backends.mps.is_available() + ["cpu"]
    if name in ("auto", "torch"):
        return present[0] if name == "auto" else "cpu"
    if name not in present:
        raise FedkrError(
            f"The device {name} is not available; this machine has {', '.join(present)}. "
            "Use cpu or auto, or install a build of torch for your GPU."
        )
    return name
