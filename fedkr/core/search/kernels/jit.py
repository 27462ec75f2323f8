"""Compiling a kernel once and finding it again."""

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
        config: Any = numba.config
        chosen = config.CACHE_DIR
        try:
            config.CACHE_DIR = str(_folder(chosen))
            return numba.njit(cache=True, **options)(function)
        except (OSError, RuntimeError):  # nowhere to write
            return numba.njit(**options)(function)
        finally:
            config.CACHE_DIR = chosen

    return decorate


def any_compiled(module: str = "*") -> bool:
    """Whether an earlier process has left kernels in the cache, of any file or of that one."""
    config: Any = numba.config
    try:
        return any(_folder(config.CACHE_DIR).rglob(f"{module}.*.nbi"))
    except OSError:
        return False


@cache
def _folder(chosen: str) -> Path:
    """Named for all the kernels' sources, since numba checks only a kernel's own file.

    It lies beside them where that is writable, so that the cache goes with the install.
    """
    here = Path(__file__).parent
    sources = [*sorted(here.glob("*.py")), here.parents[1] / "model.py"]  # which has constants
    name = f"kernels-{hashlib.sha256(b''.join(map(Path.read_bytes, sources))).hexdigest()[:16]}"
    if not chosen:
        with suppress(OSError):
            folder = _writable(here / "__pycache__" / name)
            for stale in (path for path in folder.parent.glob("kernels-*") if path != folder):
                shutil.rmtree(stale, ignore_errors=True)
            return folder
    return _writable(Path(chosen or cache_folder("kernels"), name))


def _writable(folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()
    return folder
