"""Decide whether a run may fork workers, and prepare each worker that it forks."""

import gc
import signal
import sys
import warnings
from contextlib import AbstractContextManager
from typing import Any

from threadpoolctl import threadpool_limits

from fedkr import registry
from fedkr.settings import Settings


def is_fork_safe(settings: Settings) -> bool:
    """Say whether all that this run uses survives a fork.

    torch does not, a plug-in may not, and only on Linux does everything else.
    """
    is_built_in = settings.strategy in registry.STRATEGY_NAMES
    if not is_built_in or settings.is_deep:
        return False
    return settings.device == "cpu" and sys.platform == "linux"


def suppress_fork_warning() -> AbstractContextManager[Any]:
    """Silence Python's warning about a fork in a process that has other threads.

    The child uses nothing that such a thread could hold.
    """
    return warnings.catch_warnings(action="ignore", category=DeprecationWarning)


def init_forked_child() -> None:
    """Make a forked child keep to one thread, and leave Ctrl-C to the parent."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.freeze()  # or a collection would copy every page of the parent's objects
    threadpool_limits(1)
