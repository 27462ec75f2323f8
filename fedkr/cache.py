"""Where fedkr keeps what it can make again."""

import os
from pathlib import Path


def cache_folder(name: str) -> Path:
    """Where downloads, parsed files and compiled kernels are kept."""
    if chosen := os.environ.get("FEDKR_CACHE"):
        return Path(chosen) / name
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fedkr" / name
