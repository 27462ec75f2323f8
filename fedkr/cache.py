"""Keep what can be made again: files in a cache folder, and a function's last result."""

import operator
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")


def cache_folder(name: str) -> Path:
    """Return the folder for one kind of cached file: downloads, parsed files or compiled kernels.

    It lies under FEDKR_CACHE if that is set, and else in the user's cache. It may not exist yet.
    """
    if fedkr_cache := os.environ.get("FEDKR_CACHE"):
        return Path(fedkr_cache) / name
    user_cache = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(user_cache) / "fedkr" / name


def cache_last_call(
    function: Callable[..., T], is_same: Callable[[Any, Any], bool] = operator.is_
) -> Callable[..., T]:
    """Wrap `function` so that it is not called again while its arguments stay the same.

    Thousands of simulated sites get one broadcast, and then share what is made of it. `is_same`
    compares each argument with that of the last call, by default by identity.
    """
    last_call: tuple[tuple[Any, ...], T] | None = None  # its arguments, and its result

    def cached_function(*args: Any) -> T:
        nonlocal last_call
        call = last_call  # read once, since another thread may replace it
        if call is None or not all(map(is_same, args, call[0])):
            call = (args, function(*args))
            last_call = call
        return call[1]

    return cached_function
