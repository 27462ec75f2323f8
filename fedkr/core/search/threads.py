"""Split work over threads, with single-threaded BLAS in each, since two pools would fight."""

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
_MIN_WORK_PER_THREAD = 1_500_000


class _Takeover:
    """The whole process shares this state, since BLAS has only one limit on its threads."""

    lock = threading.Lock()
    n_users = 0  # the `take_over_blas_threads` blocks that are open, in any thread
    n_threads = 1  # how many BLAS was allowed before the first of them
    limiter: Any = None  # gives BLAS its threads back after the last


class take_over_blas_threads(ContextDecorator):
    """Hold BLAS to one thread within a block or a function, and give how many it was allowed.

    We use that many ourselves. So OMP_NUM_THREADS and threadpoolctl limit us too, and no result
    depends on the count. Blocks may be nested.
    """

    def __enter__(self) -> int:
        with _Takeover.lock:
            if _Takeover.n_users == 0:
                allowed = [library.num_threads for library in _controller().lib_controllers]
                _Takeover.n_threads = min(allowed) if allowed else _threads_from_environment()
                _Takeover.limiter = _controller().limit(limits=1)
            _Takeover.n_users += 1
            return _Takeover.n_threads

    def __exit__(self, *_: object) -> None:
        with _Takeover.lock:
            _Takeover.n_users -= 1
            if _Takeover.n_users == 0:
                _Takeover.limiter.restore_original_limits()


def run_spans_in_threads(
    task: Callable[[int, int], None], n_items: int, span_length: int, work: float
) -> None:
    """Call `task(start, stop)` on each span of `span_length` items, in threads where that pays.

    The spans must be independent, since they run in any order. `work` is about how many
    multiplications they take in all.
    """
    starts = iter(range(0, n_items, span_length))  # each thread takes the next that is left

    def run_remaining_spans() -> None:
        for start in starts:
            task(start, min(start + span_length, n_items))

    # Even work for one thread needs BLAS held to one, unless a caller has seen to that.
    if work < 2 * _MIN_WORK_PER_THREAD and _Takeover.n_users:
        run_remaining_spans()
        return
    with take_over_blas_threads() as n_threads:
        n_spans = -(-n_items // span_length)  # rounded up
        n_workers = min(n_threads, n_spans, int(work // _MIN_WORK_PER_THREAD))
        # This thread is one of the workers.
        futures = [_pool(os.getpid()).submit(run_remaining_spans) for _ in range(n_workers - 1)]
        try:
            run_remaining_spans()
        finally:
            for future in futures:
                future.result()


@cache
def _controller() -> Any:
    """Return threadpoolctl's handle on the BLAS libraries that are loaded."""
    return ThreadpoolController().select(user_api="blas")


@cache
def _pool(pid: int) -> ThreadPoolExecutor:
    """Return one pool for each process id, because a forked child inherits no threads."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="fedkr")


def _threads_from_environment() -> int:
    """Count the threads allowed to a BLAS that threadpoolctl can't ask, such as Accelerate."""
    limits = [os.cpu_count() or 1]
    for name in ("OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        # A list gives the counts for nested levels, and the first is the outermost.
        outermost = os.environ.get(name, "").partition(",")[0].strip()
        if outermost.isdecimal() and int(outermost) > 0:
            limits.append(int(outermost))
    return min(limits)
