"""Work split over threads, with single-threaded BLAS in each, since two pools would fight."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ContextDecorator
from functools import cache
from typing import Any

import numpy  # noqa: F401  (loads the BLAS that the controller looks for)
from threadpoolctl import ThreadpoolController

# Below this many multiplications, waking a thread costs more than it saves.
_WORTH_A_THREAD = 1_500_000


class _Blas:
    lock = threading.Lock()
    users = 0
    threads = 1
    limiter: Any = None


@cache
def _controller() -> Any:
    return ThreadpoolController().select(user_api="blas")


@cache
def _pool(pid: int) -> ThreadPoolExecutor:
    """One for each process id, because a forked child inherits no threads."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="fedkr")


def _threads_asked_for() -> int:
    """For a BLAS that threadpoolctl can't ask, such as Apple's Accelerate."""
    asked = (os.environ.get(name, "") for name in ("OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"))
    counts = (text.partition(",")[0].strip() for text in asked)  # a list gives nested levels
    return min([os.cpu_count() or 1, *(int(n) for n in counts if n.isdecimal() and int(n))])


class take_over_blas_threads(ContextDecorator):
    """Take over the threads that BLAS was allowed, and give how many there are.

    So OMP_NUM_THREADS and threadpoolctl limit us too, and no result depends on the count.
    """

    def __enter__(self) -> int:
        with _Blas.lock:
            if _Blas.users == 0:
                allowed = [lib.num_threads for lib in _controller().lib_controllers]
                _Blas.threads = min(allowed) if allowed else _threads_asked_for()
                _Blas.limiter = _controller().limit(limits=1)
            _Blas.users += 1
            return _Blas.threads

    def __exit__(self, *_: object) -> None:
        with _Blas.lock:
            _Blas.users -= 1
            if _Blas.users == 0:
                _Blas.limiter.restore_original_limits()


def run_spans_in_threads(
    task: Callable[[int, int], None], total: int, step: int, work: float
) -> None:
    """Call `task(start, stop)` on each span of `step` items. Spans must be independent."""
    starts = iter(range(0, total, step))

    def drain() -> None:
        for start in starts:
            task(start, min(start + step, total))

    if work < 2 * _WORTH_A_THREAD and _Blas.users:
        return drain()
    with take_over_blas_threads() as threads:
        helpers = min(threads, -(-total // step), int(work // _WORTH_A_THREAD)) - 1
        futures = [_pool(os.getpid()).submit(drain) for _ in range(helpers)]
        try:
            drain()
        finally:
            for future in futures:
                future.result()
