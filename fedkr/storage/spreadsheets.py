"""Writing CSV that is safe to open in a spreadsheet."""

import csv
import io
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TextIO

from fedkr.storage.atomic import PathLike, open_atomically

_NUMBER = re.compile(r"\s*[+-]?[0-9.,' ]*([eE][+-]?[0-9]+)?%?\s*")


def escape_formula(cell: str) -> str:
    """Keep what a spreadsheet would run as a formula as text. A number stays a number."""
    risky = cell.lstrip().startswith(tuple("=+-@＝＋－＠")) or cell.startswith(("\t", "\r"))
    return "'" + cell if risky and not _NUMBER.fullmatch(cell) else cell


def write_csv(
    path: PathLike | None, header: Sequence[str], rows: Iterable[Iterable[object]]
) -> None:
    """As UTF-8, to a file or else to standard output."""
    with _opened(path) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(escape_formula, header))
        writer.writerows(
            [escape_formula(c) if isinstance(c, str) else c for c in row] for row in rows
        )


def write_csv_from_arrow(
    path: PathLike | None, header: Sequence[str], parts: Iterable[Sequence[Any]]
) -> None:
    """`write_csv` for many rows. Each part is a stretch of them, as Arrow columns of any type."""
    import pyarrow as pa
    import pyarrow.compute as pc

    def cells(column: Any) -> Any:
        text = column.cast(pa.string()).fill_null("")
        if not pa.types.is_string(column.type):
            return text
        # Few cells need more than a copy, and Arrow finds those that may.
        special = pc.match_substring_regex(text, r'^[^\pL\pN]|[",\r\n]')
        careful = pa.array(
            [_csv_cell(cell) for cell in text.filter(special).to_pylist()], pa.string()
        )
        return pc.replace_with_mask(text, special, careful)

    with _opened(path) as file, ThreadPoolExecutor(pa.cpu_count()) as pool:
        file.write(",".join(map(_csv_cell, header)) + "\n")
        for columns in parts:
            lines = pc.binary_join_element_wise(*pool.map(cells, columns), ",")
            file.write("".join(f"{line}\n" for line in lines.to_pylist()))


def _csv_cell(cell: str) -> str:
    cell = escape_formula(cell)
    return '"' + cell.replace('"', '""') + '"' if re.search('[",\r\n]', cell) else cell


@contextmanager
def _opened(path: PathLike | None) -> Iterator[TextIO]:
    if path is None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8", newline="")
        yield sys.stdout
        return
    with open_atomically(path) as binary:
        yield (text := io.TextIOWrapper(binary, "utf-8", newline=""))
        text.detach()
