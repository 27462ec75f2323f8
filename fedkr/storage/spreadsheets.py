"""Writing CSV that is safe to open in a spreadsheet."""

import csv
import io
import re
import sys
from collections.abc import Iterable, Sequence
from typing import TextIO

from fedkr.storage.atomic import PathLike, atomic

_NUMBER = re.compile(r"\s*[+-]?[0-9.,' ]*([eE][+-]?[0-9]+)?%?\s*")


def as_text(cell: str) -> str:
    """Keep what a spreadsheet would run as a formula as text. A number stays a number."""
    risky = cell.lstrip().startswith(tuple("=+-@＝＋－＠")) or cell.startswith(("\t", "\r"))
    return "'" + cell if risky and not _NUMBER.fullmatch(cell) else cell


def write_csv(
    path: PathLike | None, header: Sequence[str], rows: Iterable[Iterable[object]]
) -> None:
    """As UTF-8, to a file or else to standard output."""

    def write(file: TextIO) -> None:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(as_text, header))
        writer.writerows([as_text(c) if isinstance(c, str) else c for c in row] for row in rows)

    if path is None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8", newline="")
        return write(sys.stdout)
    with atomic(path) as binary:
        write(text := io.TextIOWrapper(binary, "utf-8", newline=""))
        text.detach()
