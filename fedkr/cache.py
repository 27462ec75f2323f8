"""Where fedkr keeps what it can make again."""

import operator
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")


def cache_folder(name: str) -> Path:
    """Where downloads, parsed files and compiled kernels are kept."""
    if chosen := os.environ.get("FEDKR_CACHE"):
        return Path(chosen) / name
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fedkr" / name


def cache_last_call(
    make: Callable[..., T], same: Callable[[Any, Any], bool] = operator.is_
) -> Callable[..., T]:
    """`make`, which is not called again while its arguments stay the `same`.

    Thousands of simulated sites get one broadcast, and then share what is made of it.
    """
    last: tuple[tuple[Any, ...], T] | None = None

    def remembered(*given: Any) -> T:
        nonlocal last
        if (known := last) is None or not all(map(same, given, known[0])):
            known = last = given, make(*given)
        return known[1]

    return remembered
