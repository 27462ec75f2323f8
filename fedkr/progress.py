"""Show the progress of a long step on standard error, as a bar or as a few lines."""

import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

# The seconds after which work counts as long. Lower shows a bar sooner, and for more short steps.
_LONG_WORK_SECONDS = 2.0
# Without a terminal, about so many lines are printed. More would clutter a log.
_N_PROGRESS_LINES = 5


@contextmanager
def progress_bar(
    title: str, shown: bool | None = True, time_left: bool = False
) -> Iterator[Callable[..., None]]:
    """Show the block's progress, and yield the `advance(done, total, status)` that reports it.

    `status` is optional text, before which `time_left` puts an estimate. Where there is no terminal
    this prints a few lines, or nothing if `shown` is None. If `shown` is False it shows nothing.
    """
    console = Console(stderr=True)
    start_time = time.monotonic()

    def describe(done: int, total: int, status: str) -> str:
        if not (time_left and 0 < done < total):
            return status
        seconds_left = (time.monotonic() - start_time) * (total - done) / done
        return f"about {timedelta(seconds=math.ceil(seconds_left))} left {status}"

    if shown is False or not (console.is_terminal or console.is_jupyter):
        yield _make_line_printer(title, shown, describe)
        return

    with Progress(
        title,
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.description}", markup=False),
        console=console,
    ) as bar:
        task = bar.add_task("", total=None)

        def advance(done: int, total: int, status: str = "") -> None:
            bar.update(task, completed=done, total=total, description=describe(done, total, status))

        yield advance


@contextmanager
def progress_if_long(
    title: str, shown: bool | None = None, time_left: bool = False
) -> Iterator[Callable[..., None]]:
    """Show a `progress_bar` once the work has proved long, on a terminal and in the main thread.

    If `shown` is True the progress is shown from the start, wherever the work runs. If it is False
    nothing is shown.
    """
    if shown:
        with progress_bar(title, time_left=time_left) as advance:
            yield advance
        return

    in_main_thread = threading.current_thread() is threading.main_thread()
    if shown is not None or not (in_main_thread and sys.stderr and sys.stderr.isatty()):
        yield lambda *_: None
        return

    start_time = time.monotonic()
    advance_bar: Callable[..., None] | None = None
    with ExitStack() as stack:

        def advance_if_long(done: int, total: int, status: str = "") -> None:
            nonlocal advance_bar
            if advance_bar is None and time.monotonic() - start_time > _LONG_WORK_SECONDS:
                advance_bar = stack.enter_context(progress_bar(title, time_left=time_left))
            if advance_bar is not None:
                advance_bar(done, total, status)

        yield advance_if_long


def _make_line_printer(
    title: str, shown: bool | None, describe: Callable[[int, int, str], str]
) -> Callable[..., None]:
    """Return an `advance` that, if `shown`, prints a line now and then and one at the end."""
    last_printed = (0, 0)  # done, and total

    def print_line(done: int, total: int, status: str = "") -> None:
        nonlocal last_printed
        interval = max(1, total // _N_PROGRESS_LINES)
        is_due = done == total or done // interval != last_printed[0] // interval
        if shown and is_due and done and last_printed != (done, total):
            last_printed = (done, total)
            line = f"{title} {done}/{total} {describe(done, total, status)}"
            print(line.rstrip(), file=sys.stderr, flush=True)

    return print_line
