"""Progress, on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn


@contextmanager
def progress_bar(title: str, shown: bool | None = True) -> Iterator[Callable[..., None]]:
    """Yields `advance(done, total, remark)`.

    Where there is no terminal it prints a few lines, or nothing if `shown` is None.
    """
    console = Console(stderr=True)
    if shown is False or not (console.is_terminal or console.is_jupyter):

        def print_line(done: int, total: int, remark: str = "") -> None:
            if shown and (done == total or done % max(1, total // 5) == 0):
                print(f"{title} {done}/{total} {remark}".rstrip(), file=sys.stderr, flush=True)

        yield print_line
        return
    columns = title, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(*columns, TextColumn("{task.description}", markup=False), console=console) as bar:
        task = bar.add_task("", total=None)
        yield lambda done, total, remark="": bar.update(
            task, completed=done, total=total, description=remark
        )
