"""Tables on standard output."""

from collections.abc import Sequence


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
