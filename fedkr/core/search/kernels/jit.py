"""Compiling a kernel once and finding it again."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from fedkr.cache import cache_folder


def kernel(
    *, reorder: bool = False, inline: bool = False, allocates: bool = True
) -> Callable[[Callable[..., Any]], Any]:
    """`reorder` lets a sum over features use vector registers; the order is still fixed.

    A kernel that `allocates` counts references at each view of an array, and threads then
    fight over the count. So loops over rows say that they don't.
    Kernels pass each other `np.bool_(1)` for True: numba compiles a callee anew for each literal.
    """
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": allocates}
    options["no_cfunc_wrapper"] = True  # nothing calls them from C, and it takes long to compile
    options["inline"] = "always" if inline else "never"
    options["fastmath"] = {"reassoc"} if reorder else False

    def decorate(function: Callable[..., Any]) -> Any:
        # numba tries this folder, then the one beside the source, then the user's cache.
        config: Any = numba.config
        chosen = config.CACHE_DIR
        try:
            config.CACHE_DIR = chosen or _folder()
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # nowhere to write
            return numba.njit(**options)(function)
        finally:
            config.CACHE_DIR = chosen

    return decorate


def any_compiled() -> bool:
    """Whether an earlier process has left kernels in the cache."""
    config: Any = numba.config
    folder = config.CACHE_DIR or _folder() or Path(__file__).parent / "__pycache__"
    return any(Path(folder).rglob("*.nbi"))


def _folder() -> str:
    """Stay beside the source where that is writable, so that the cache goes with the install."""
    try:
        beside = Path(__file__).parent / "__pycache__"
        beside.mkdir(exist_ok=True)
        tempfile.TemporaryFile(dir=beside).close()
    except OSError:
        return str(cache_folder("kernels"))
    return ""
