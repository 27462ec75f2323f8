"""Write CSV that is safe to open in a spreadsheet."""

import csv
import io
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TextIO

from fedkr.storage.atomic import PathLike, open_atomically

# A spreadsheet may run a cell as a formula if it begins with one of these, or their wide forms.
_FORMULA_SIGNS = tuple("=+-@＝＋－＠")
# A number, as any country writes it. It may begin with a sign, and is still no formula.
_NUMBER = re.compile(r"\s*[+-]?[0-9.,' ]*([eE][+-]?[0-9]+)?%?\s*")


def escape_formula(cell: str) -> str:
    """Keep what a spreadsheet would run as a formula as text. A number stays a number."""
    may_be_formula = cell.lstrip().startswith(_FORMULA_SIGNS) or cell.startswith(("\t", "\r"))
    if may_be_formula and not _NUMBER.fullmatch(cell):
        return "'" + cell
    return cell


def write_csv(
    path: PathLike | None, header: Sequence[str], rows: Iterable[Iterable[object]]
) -> None:
    """Write a table as UTF-8 with its formulas escaped, to a file or else to standard output."""
    with _open_output(path) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(escape_formula, header))
        writer.writerows(
            [escape_formula(cell) if isinstance(cell, str) else cell for cell in row]
            for row in rows
        )


def write_csv_from_arrow(
    path: PathLike | None, header: Sequence[str], batches: Iterable[Sequence[Any]]
) -> None:
    """Write a table of many rows quickly, and as safely as `write_csv` does.

    Each batch is a stretch of the rows, as Arrow columns of any type.
    """
    import pyarrow as pa
    import pyarrow.compute as pc

    def format_column(column: Any) -> Any:
        text = column.cast(pa.string()).fill_null("")
        if not pa.types.is_string(column.type):
            return text

        # Few cells need more than a copy, and Arrow finds those that may.
        may_need_escaping = pc.match_substring_regex(text, r'^[^\pL\pN]|[",\r\n]')
        escaped = [_format_cell(cell) for cell in text.filter(may_need_escaping).to_pylist()]
        return pc.replace_with_mask(text, may_need_escaping, pa.array(escaped, pa.string()))

    with _open_output(path) as file, ThreadPoolExecutor(pa.cpu_count()) as pool:
        file.write(",".join(map(_format_cell, header)) + "\n")
        for columns in batches:
            text_columns = pool.map(format_column, columns)
            lines = pc.binary_join_element_wise(*text_columns, ",")
            file.write("".join(f"{line}\n" for line in lines.to_pylist()))


def _format_cell(cell: str) -> str:
    """Escape a formula, and quote the cell where CSV needs that."""
    cell = escape_formula(cell)
    if re.search('[",\r\n]', cell):
        return '"' + cell.replace('"', '""') + '"'
    return cell


@contextmanager
def _open_output(path: PathLike | None) -> Iterator[TextIO]:
    """Open a file atomically, or standard output for None, as UTF-8 with line ends as written."""
    if path is None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8", newline="")
        yield sys.stdout
        return

    with open_atomically(path) as binary_file:
        text_file = io.TextIOWrapper(binary_file, "utf-8", newline="")
        yield text_file
        text_file.detach()  # this flushes it, and leaves the closing to `open_atomically`
