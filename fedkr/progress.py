"""Progress, on standard error."""

import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

_LONG = 2.0  # seconds


@contextmanager
def progress_bar(
    title: str, shown: bool | None = True, time_left: bool = False
) -> Iterator[Callable[..., None]]:
    """Yields `advance(done, total, remark)`.

    Where there is no terminal it prints a few lines, or nothing if `shown` is None.
    """
    console, started = Console(stderr=True), time.monotonic()

    def remarked(done: int, total: int, remark: str) -> str:
        if not (time_left and 0 < done < total):
            return remark
        left = (time.monotonic() - started) * (total - done) / done
        return f"about {timedelta(seconds=math.ceil(left))} left {remark}"

    if shown is False or not (console.is_terminal or console.is_jupyter):
        printed = [(0, 0)]

        def print_line(done: int, total: int, remark: str = "") -> None:
            fifth = max(1, total // 5)
            due = done == total or done // fifth != printed[0][0] // fifth
            if shown and due and done and printed != [(done, total)]:
                printed[0] = done, total
                line = f"{title} {done}/{total} {remarked(done, total, remark)}"
                print(line.rstrip(), file=sys.stderr, flush=True)

        yield print_line
        return
    columns = title, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(*columns, TextColumn("{task.description}", markup=False), console=console) as bar:
        task = bar.add_task("", total=None)
        yield lambda done, total, remark="": bar.update(
            task, completed=done, total=total, description=remarked(done, total, remark)
        )


@contextmanager
def progress_if_long(
    title: str, shown: bool | None = None, time_left: bool = False
) -> Iterator[Callable[..., None]]:
    """`progress_bar`, which unless `shown` waits for the work to prove long, and for a terminal."""
    in_front = threading.current_thread() is threading.main_thread()
    if shown is not None or not (in_front and sys.stderr and sys.stderr.isatty()):
        with progress_bar(title) if shown else nullcontext(lambda *_: None) as advance:
            yield advance
        return
    started, bars = time.monotonic(), list[Callable[..., None]]()
    with ExitStack() as stack:

        def advance_if_long(done: int, total: int, remark: str = "") -> None:
            if not bars and time.monotonic() - started > _LONG:
                bars.append(stack.enter_context(progress_bar(title, time_left=time_left)))
            for advance in bars:
                advance(done, total, remark)

        yield advance_if_long
