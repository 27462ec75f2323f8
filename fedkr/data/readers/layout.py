"""Finding the table among a file's lines: titles, the header, and empty rows and columns."""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice, pairwise, zip_longest

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fedkr.data.readers.numbers import MISSING, looks_numeric
from fedkr.data.readers.sheet import Sheet
from fedkr.errors import FedkrError
from fedkr.limits import MAX_TEXT_CELLS, check_table_size
from fedkr.settings import ReadSettings

Line = tuple[int, list[str]]  # its number, and its cells
_SAMPLE, _CHUNK_CELLS = 60, 1_000_000
_HEADER_MEND = "Pass --header yes or --header no, and --skip-rows for lines above the table."


def build_sheet(
    source: str, lines: Iterable[Line], settings: ReadSettings, delimiter: str = ""
) -> Sheet:
    filled = _filled(source, lines, settings.skip_rows)
    head = [(number, [cell.strip() for cell in cells]) for number, cells in islice(filled, _SAMPLE)]
    notes: list[str] = []
    if settings.header == "auto" and head:
        start, has_header = _find_start(
            source, head, notes, delimiter if settings.delimiter is None else ""
        )
    else:
        start, has_header = 0, settings.header == "yes" and bool(head)
    if start:
        notes.append(f"the lines above row {head[start][0]} are taken for a title, and left out.")
    header = head[start][1] if has_header else None
    numbers, columns = _columns(source, chain(head[start + has_header :], filled))
    if settings.skip_footer:
        kept = max(0, len(numbers) - settings.skip_footer)
        numbers, columns = numbers[:kept], [column[:kept] for column in columns]
    names = None if header is None else _names(source, header, columns, numbers, delimiter)
    columns += [pa.chunked_array([[""] * len(numbers)], pa.string())] * (
        len(names or ()) - len(columns)
    )
    used = [
        at
        for at, column in enumerate(columns)
        if (names and names[at]) or _first_filled(column) >= 0
    ]
    names = None if names is None else [names[at] for at in used]
    return Sheet(source, names, [columns[at] for at in used], np.array(numbers, int), notes=notes)


def _filled(source: str, lines: Iterable[Line], skip: int) -> Iterator[Line]:
    for number, cells in lines:
        check_table_size(source, 1, len(cells))
        if number > skip and any(map(str.strip, cells)):
            yield number, cells


def _columns(source: str, lines: Iterator[Line]) -> tuple[list[int], list[pa.ChunkedArray]]:
    """A chunk at a time, because Python's strings take several times the room of Arrow's."""
    numbers: list[int] = []
    chunks: list[list[pa.Array]] = []
    for first in lines:
        batch = [first, *islice(lines, _CHUNK_CELLS // max(len(first[1]), len(chunks)))]
        width = max(len(chunks), *(len(cells) for _, cells in batch))
        if (len(numbers) + len(batch)) * width > MAX_TEXT_CELLS:
            raise FedkrError(
                f"{source} is past the limit of {MAX_TEXT_CELLS:,} cells for text and "
                "spreadsheets. Split it, or save it as parquet or .npz."
            )
        chunks += [[pa.repeat("", len(numbers))] for _ in range(width - len(chunks))]
        cells = zip_longest(*(cells for _, cells in batch), fillvalue="")
        for column, values in zip_longest(chunks, cells, fillvalue=[""] * len(batch)):
            column.append(pa.array(values, pa.string()))
        numbers += [number for number, _ in batch]
    return numbers, [pa.chunked_array(parts) for parts in chunks]


def _first_filled(column: pa.ChunkedArray) -> int:
    return int(pc.index(pc.not_equal(pc.utf8_trim_whitespace(column), ""), True).as_py())


def _names(
    source: str,
    header: list[str],
    columns: list[pa.ChunkedArray],
    numbers: list[int],
    delimiter: str,
) -> list[str]:
    beyond = [row for column in columns[len(header) :] if (row := _first_filled(column)) >= 0]
    if beyond and delimiter:
        first = columns[0].to_pylist()
        counted = first == [str(n) for n in range(1, len(first) + 1)]
        if len(columns) == len(header) + 1 and beyond == [0] and counted:
            return ["", *header]  # R writes its row names with no heading
        raise FedkrError(
            f"{source}, row {numbers[min(beyond)]} has more cells than the header has names. "
            f"Quote values that contain {delimiter!r}, or name the separator with --delimiter."
        )
    return header + [""] * (len(columns) - len(header))


def _find_start(
    source: str, head: list[Line], notes: list[str], delimiter: str
) -> tuple[int, bool]:
    """Which line the table starts on, and whether that is a header."""
    rows = [cells for _, cells in head]
    votes: Counter[int] = Counter()
    for cells in rows[len(rows) // 2 :]:
        for at, cell in enumerate(cells):
            votes[at] += 1 if looks_numeric(cell) else -(cell.lower() not in MISSING)
    numeric = {at for at, vote in votes.items() if vote > 0}
    width = max(sum(map(bool, cells)) for cells in rows[len(rows) // 2 :])

    def wordy(cells: list[str]) -> bool:
        chosen = [cell for at, cell in enumerate(cells) if at in numeric]
        return any(cell.lower() not in MISSING and not looks_numeric(cell) for cell in chosen)

    def full(cells: list[str]) -> bool:
        return 2 * sum(map(bool, cells)) > width or (
            width == 2 and len(cells) == 2 and not cells[0]
        )

    if not numeric:  # a header alone, or nothing but text
        return next(at for at, cells in enumerate(rows) if full(cells)), True
    data = next(
        (at for at, cells in enumerate(rows) if full(cells) and not wordy(cells)), len(rows)
    )
    headers = [at for at in range(data) if full(rows[at])]
    if headers and not any(map(looks_numeric, rows[headers[0]])):
        # Below a line of names, a line with numbers is a row that has a bad cell.
        headers = [at for at in headers if not any(map(looks_numeric, rows[at]))]
    if headers:
        start, count = headers[-1], [sum(map(bool, rows[at])) for at in headers]
        values = [cell for cell in rows[start] if looks_numeric(cell) and not cell.isdecimal()]
        if 2 * len(values) >= width > 1 or (width > 1 and max(count[:-1], default=0) >= count[-1]):
            first, last = head[headers[0]][0], head[start][0]
            raise FedkrError(
                f"{source}: the header is unclear in rows {first} to {last}. {_HEADER_MEND}"
            )
        return start, True
    # Short lines of words are titles. Short lines of numbers are rows with gaps.
    start = next(
        (at for at in range(data) if any(map(looks_numeric, rows[at])) and not wordy(rows[at])),
        data,
    )
    if (
        start
        and width == 2
        and delimiter == ","
        and all(c.lstrip("-").isdecimal() for c in rows[-1])
    ):
        raise FedkrError(
            f"{source} has one column with decimal commas, or two columns. "
            "Pass --delimiter ';' or ','."
        )
    if start < len(rows) - 1 and _numbered_header(source, head[start][0], rows[start:], numeric):
        notes.append(f"row {head[start][0]} is read as a header of column numbers; see --header.")
        return start, True
    notes.append("there is no header, so columns are known by their position.")
    return start, False


def _numbered_header(source: str, line: int, rows: list[list[str]], numeric: set[int]) -> bool:
    """Whether a first line of 0, 1, 2 or of years names the columns."""
    cells = [cell for at, cell in enumerate(rows[0]) if at in numeric and cell]
    if not all(map(str.isdecimal, cells)) or not cells:
        return False
    values = list(map(int, cells))
    rising = all(after == before + 1 for before, after in pairwise(values))
    if rising and values[0] == 0 and not rows[0][0] and rows[1][0]:
        return True  # pandas' blank corner above its index
    below = [cell for cells in rows[1:] for at, cell in enumerate(cells) if at in numeric and cell]
    if len(values) < 2:
        return False
    if rising and values[0] == 0 and 2 * sum(map(str.isdecimal, below)) < len(below):
        return True

    def year(cell: str) -> bool:
        return cell.isdecimal() and 1900 <= int(cell) <= 2100

    years = all(map(year, cells)) and not all(map(year, below))
    if years or (rising and len(values) >= (3 if values[0] == 0 else 5)):
        raise FedkrError(
            f"{source}, row {line} could be a header of numbers, or data. {_HEADER_MEND}"
        )
    return False
