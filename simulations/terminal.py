"""Progress bars and tables. Results go to standard output, and the rest to standard error."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[..., None]]:
    """Yields `advance(done, total, remark)`. Where there is no terminal it prints a few lines."""
    console = Console(stderr=True)
    if not console.is_terminal:

        def print_line(done: int, total: int, remark: str = "") -> None:
            if done == total or done % max(1, total // 10) == 0:
                print(f"{title} {done}/{total} {remark}".rstrip(), file=sys.stderr, flush=True)

        yield print_line
        return
    columns = title, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(*columns, TextColumn("{task.description}", markup=False), console=console) as bar:
        task = bar.add_task("", total=None)
        yield lambda done, total, remark="": bar.update(
            task, completed=done, total=total, description=remark
        )


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]], left: int = 1) -> None:
    """As Markdown, so that it can be pasted. The first `left` columns are text."""
    cells = [list(map(str, row)) for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    rule = ["-" * w if at < left else "-" * (w - 1) + ":" for at, w in enumerate(widths)]
    for row in (cells[0], rule, *cells[1:]):
        padded = (
            c.ljust(widths[at]) if at < left else c.rjust(widths[at]) for at, c in enumerate(row)
        )
        print(f"| {' | '.join(padded)} |")
