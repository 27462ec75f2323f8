"""A short cut through steps 2 and 3, for a large and regular text file.

All the steps run on a sample. Arrow then reads the rest, with the numbers as numbers at once.
At the first line that is not as the sample promised, the file is left to the long way.
"""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
import pyarrow as pa

from fedkr.data.cell_syntax import MISSING_WORDS, looks_numeric
from fedkr.data.reader.shared.context import ReadContext, SourceFile
from fedkr.data.reader.shared.sheet import Sheet, check_cell_count, filled_mask, is_text
from fedkr.data.reader.step2_cells import dialect, text
from fedkr.data.reader.step3_header.header import apply_header
from fedkr.data.reader.step4_roles.roles import find_roles
from fedkr.data.reader.step5_values.numbers import ParsedColumn, parse_columns
from fedkr.errors import FedkrError

MIN_LARGE_BYTES = 2**21  # bytes
_NO_MARK = "\x01"  # so that only whole numbers are read


def try_read_large_text(source: SourceFile, reading: ReadContext) -> Sheet | None:
    footer = reading.settings.skip_footer or reading.model_settings.skip_footer
    if footer or reading.settings.transpose or source.path.stat().st_size < MIN_LARGE_BYTES:
        return None
    try:
        head = apply_header(text.read_sample(source, reading), reading)
        if not len(head):
            return None
        roles = find_roles(replace(head, notes=[]), reading)
        columns = parse_columns(head, roles, reading)
        if any(column.bad_column for column in columns) or not (
            mark := _mark(head, columns, reading)
        ):
            return None
        pairs = zip(roles.features, columns, strict=True)
        numeric = {
            at
            for at, c in pairs
            if not c.quantities and (c.decimal_style or c.ambiguous_cells is not None)
        }
        return _read_rest(source, reading, head, numeric, mark)
    except (FedkrError, UnicodeError, LookupError):
        return None  # the long way finds it again, and knows the whole story


def _mark(head: Sheet, columns: list[ParsedColumn], reading: ReadContext) -> str | None:
    styles = {column.decimal_style for column in columns} - {None}
    if styles == {"comma"}:
        return "," if head.delimiter != "," else None
    if styles == {"point"} or (
        not styles and head.delimiter == "," and reading.model_settings.decimal != "comma"
    ):
        return "."
    return None if styles else _NO_MARK


def _read_rest(
    source: SourceFile, reading: ReadContext, head: Sheet, numeric: set[int], mark: str
) -> Sheet | None:
    types = [pa.float64() if at in numeric else pa.string() for at in range(len(head.columns))]
    # Any other code takes the long way, which can tell whether some cell holds it.
    words = [
        *MISSING_WORDS,
        *(w for w in head.matched_na_entries if "=" not in w and not looks_numeric(w)),
    ]
    gaps = sorted({form for word in [*words, "NaN"] for form in (word, word.upper(), word.title())})
    cut = partial(
        text.parse_with_arrow,
        delimiter=head.delimiter,
        types=types,
        null_values=gaps,
        decimal_point=mark,
    )
    first, parts, rows = int(head.row_numbers[0]), [], 0
    for part in _in_threads(cut, _blocks_from(source, reading, first)):
        if part is None:
            return None
        parts.append(part)
        check_cell_count(source.name, rows := rows + part.num_rows, len(types))
    columns = pa.concat_tables(parts).columns
    if _may_have_other_lines(columns):
        return None
    return replace(
        head, columns=columns, row_numbers=np.arange(first, first + rows), cells_per_line=None
    )


def _blocks_from(source: SourceFile, reading: ReadContext, line: int) -> Iterator[bytes]:
    """From that line on, without the empty lines at the file's end."""
    blocks = text.utf8_blocks(source, dialect.candidate_encodings(source, reading)[0])
    last = next(blocks).split(b"\n", line - 1)[-1]
    for block in blocks:
        if block.isspace():
            last += block
        else:
            yield last
            last = block
    yield last.rstrip(b"\n") + b"\n"


def _in_threads(
    work: Callable[[bytes], pa.Table | None], blocks: Iterator[bytes]
) -> Iterator[pa.Table | None]:
    """In order, and only a few blocks ahead, so that the file is never all in memory."""
    with ThreadPoolExecutor(ahead := pa.cpu_count()) as pool:
        waiting = deque(pool.submit(work, block) for block in islice(blocks, ahead))
        while waiting:
            waiting.extend(pool.submit(work, block) for block in islice(blocks, 1))
            yield waiting.popleft().result()


def _may_have_other_lines(columns: list[pa.ChunkedArray]) -> bool:
    """A row with no number may be an empty line or a comment, which only its text can tell."""
    numbers = [column for column in columns if not is_text(column)]
    if not numbers:
        return True
    if not all(column.null_count for column in numbers):
        return False
    empty = np.ones(len(numbers[0]), bool)
    for column in numbers:
        empty &= column.is_null().to_numpy()
    texts = [column.filter(empty) for column in columns[:1] if is_text(column)]
    named = [filled_mask(cells).all() and "#" not in "".join(cells.to_pylist()) for cells in texts]
    return bool(empty.any()) and not any(named)
