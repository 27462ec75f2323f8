"""What every forked worker needs."""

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
    """torch does not, a plug-in may not, and only on Linux does everything else."""
    plain = settings.strategy in registry.STRATEGY_NAMES and not settings.is_deep
    return plain and settings.device == "cpu" and sys.platform == "linux"


def suppress_fork_warning() -> AbstractContextManager[Any]:
    """Python warns of any other thread, but the child uses nothing that one could hold."""
    return warnings.catch_warnings(action="ignore", category=DeprecationWarning)


def init_forked_child() -> None:
    """It keeps to one thread, and leaves Ctrl-C to the parent."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.freeze()  # or a collection would copy every page of the parent's objects
    threadpool_limits(1)
