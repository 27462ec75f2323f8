"""Choose the device, and the back end that holds the rows on it."""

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

# Within both limits, NumPy fits a table sooner than the kernels compile, which takes about half a
# minute.
_MAX_NUMPY_ROWS = 1000
_MAX_NUMPY_VALUES = 2**14

_prefers_numpy = ContextVar("in_numpy", default=False)


def make_rows(
    raw: Array,
    weights: Array | None = None,
    shift: Array | float = 0.0,
    scale: Array | float = 1.0,
    device: str = "cpu",
) -> Rows:
    """Wrap data without gaps, of shape (n_rows, n_features), in the back end that suits it.

    Sparse rows stay on the CPU, whatever the device. The device "torch" is the GPU's code on
    torch's CPU device, to test that code without a GPU.
    """
    torch_device = find_device(device)
    if is_sparse(raw):
        from fedkr.core.search.sparse import SparseRows

        return SparseRows(raw, weights, shift, scale)
    if torch_device == "cpu" and device != "torch":
        if uses_numpy_back_end():
            return NumpyRows(raw, weights, shift, scale)
        from fedkr.core.search.cpu import CpuRows

        return CpuRows(raw, weights, shift, scale)
    from fedkr.core.search.gpu import TorchRows

    return TorchRows(raw, weights, shift, scale, torch_device)


def make_rows_with_gaps(
    raw: Array, shift: Array | float, scale: Array | float, device: str
) -> Rows:
    """Wrap unweighted data that may have gaps. If it has any, it stays on the CPU."""
    if is_sparse(raw) or has_no_gaps(raw):
        return make_rows(raw, None, shift, scale, device)
    return RowsWithGaps(raw, None, shift, scale)


def find_device(device: object) -> str:
    """Return torch's name for the device that a user asked for.

    Only "auto" falls back to the CPU. Any other device that is missing is an error.
    """
    name = parse_device(device)
    if name == "cpu" or (name == "auto" and find_spec("torch") is None):
        return "cpu"
    require_extra("torch", "deep", f"The device {name}")
    available = _available_devices()
    if name == "auto":
        return available[0]
    if name == "torch":
        return "cpu"
    if name not in available:
        raise FedkrError(
            f"The device {name} is not available; this machine has {', '.join(available)}. "
            "Use cpu or auto, or install a build of torch for your GPU."
        )
    return name


@contextmanager
def numpy_if_quicker(n_rows: int, n_features: int) -> Iterator[None]:
    """Have `make_rows` choose NumPy within the block, if that ends one fit of this table sooner.

    It does on a small table while the kernels are not compiled, since compiling takes far longer.
    """
    from fedkr.core.search.kernels.jit import any_compiled  # loads numba

    is_small = n_rows <= _MAX_NUMPY_ROWS and n_rows * n_features <= _MAX_NUMPY_VALUES
    token = _prefers_numpy.set(is_small and not any_compiled("small"))
    try:
        yield
    finally:
        _prefers_numpy.reset(token)


def uses_numpy_back_end() -> bool:
    """Return whether `numpy_if_quicker` has chosen NumPy."""
    return _prefers_numpy.get()


def _available_devices() -> list[str]:
    """List the devices that torch can use here, with the one to prefer first."""
    import torch

    # The count can come from the driver alone, and so holds cards that this torch can't use.
    n_cards = torch.cuda.device_count() if torch.cuda.is_available() else 0
    devices = [f"cuda:{index}" for index in range(n_cards)]
    if devices:
        devices.append("cuda")
    if torch.backends.mps.is_available():
        devices.append("mps")
    devices.append("cpu")
    return devices
