"""Compile a kernel once, and find the compiled code again in later processes."""

import hashlib
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

from fedkr.cache import cache_folder


def kernel(
    *, reorder: bool = False, inline: bool = False, allocates: bool = True
) -> Callable[[Callable[..., Any]], Any]:
    """Return a decorator that compiles a function on first use, to run without the GIL.

    `reorder` lets a sum over features use vector registers. Its order is still the same in every
    run. `inline` has numba copy the function into its callers.

    A kernel that `allocates` counts references at each view of an array, and threads then fight
    over the count. So loops over rows say that they don't allocate.

    Kernels pass each other `np.bool_(1)` for True, and likewise for other constants, because numba
    compiles a callee anew for each literal.
    """
    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "_nrt": allocates,
        "no_cfunc_wrapper": True,  # nothing calls kernels from C, and it takes long to compile
        "inline": "always" if inline else "never",
        "fastmath": {"reassoc"} if reorder else False,
    }

    def decorate(function: Callable[..., Any]) -> Any:
        config: Any = numba.config
        numba_cache_dir = config.CACHE_DIR
        try:
            config.CACHE_DIR = str(_kernel_cache_folder(numba_cache_dir))
            return numba.njit(cache=True, **options)(function)
        except (OSError, RuntimeError):  # there is nowhere to write a cache
            return numba.njit(**options)(function)
        finally:
            config.CACHE_DIR = numba_cache_dir

    return decorate


def any_compiled(module: str = "*") -> bool:
    """Return whether an earlier process has left kernels in the cache.

    `module` narrows the question to one file of this folder, named without its suffix.
    """
    config: Any = numba.config
    try:
        return any(_kernel_cache_folder(config.CACHE_DIR).rglob(f"{module}.*.nbi"))
    except OSError:
        return False


@cache
def _kernel_cache_folder(numba_cache_dir: str) -> Path:
    """Return the folder for compiled kernels, inside `numba_cache_dir` if the user has set that.

    It is named for a hash of all the kernels' sources, since numba checks only a kernel's own
    file. By default it lies beside them, so that the cache goes with the install. Where that is
    read-only, it lies in fedkr's cache folder.
    """
    kernels_folder = Path(__file__).parent
    model_source = kernels_folder.parents[1] / "model.py"  # kernels use its constants
    sources = [*sorted(kernels_folder.glob("*.py")), model_source]
    digest = hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()
    name = f"kernels-{digest[:16]}"

    if not numba_cache_dir:
        with suppress(OSError):
            folder = _make_writable_folder(kernels_folder / "__pycache__" / name)
            for sibling in folder.parent.glob("kernels-*"):
                if sibling != folder:  # it was compiled from other sources
                    shutil.rmtree(sibling, ignore_errors=True)
            return folder
    return _make_writable_folder(Path(numba_cache_dir or cache_folder("kernels"), name))


def _make_writable_folder(folder: Path) -> Path:
    """Make the folder and return it, or raise OSError if no file can be written there."""
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()
    return folder
