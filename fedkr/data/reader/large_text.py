"""Take a short cut through steps 2 and 3, for a large and regular text file.

The long way holds every cell as text until step 5, which takes twice as long or more (see
"Reading a table" in docs/benchmarks.md). Arrow can parse numbers while it cuts the lines, but it
must be told which columns hold them, and with which decimal mark.

So this is the one place where steps run twice. Steps 2 to 5 run on the first lines, to learn those
facts. Arrow then reads the whole file, and the driver goes on with step 4 as usual. At the first
line that is not as the sample promised, the file is left to the long way.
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

# A decimal mark that no number has, so that Arrow reads only whole numbers.
_NO_MARK = "\x01"


def try_read_large_text(source: SourceFile, context: ReadContext) -> Sheet | None:
    """Return the sheet that steps 2 and 3 would give, but with its numbers parsed already.

    The result is None if the file must go the long way.
    """
    settings = context.settings
    if settings.skip_footer or context.model_settings.skip_footer or settings.transpose:
        return None

    try:
        return _read_as_sampled(source, context)
    except (FedkrError, UnicodeError, LookupError):
        return None  # the long way meets the fault again, and can report all the others too


def _read_as_sampled(source: SourceFile, context: ReadContext) -> Sheet | None:
    """Run steps 2 to 5 on the first lines, and read the file as they suggest."""
    sample = apply_header(text.read_sample(source, context), context)
    if not len(sample):
        return None

    roles = find_roles(replace(sample, notes=[]), context)
    columns = parse_columns(sample, roles, context)
    if any(column.bad_column for column in columns):
        return None

    decimal_mark = _decimal_mark(sample, columns, context)
    if decimal_mark is None:
        return None

    numeric_columns = {
        index
        for index, column in zip(roles.features, columns, strict=True)
        if _holds_bare_numbers(column)
    }
    return _read_all_rows(source, context, sample, numeric_columns, decimal_mark)


def _holds_bare_numbers(column: ParsedColumn) -> bool:
    """Say whether a column's cells are numbers alone, and not quantities, levels or booleans."""
    if column.quantities:
        return False
    return bool(column.decimal_style) or column.ambiguous_cells is not None


def _decimal_mark(sample: Sheet, columns: list[ParsedColumn], context: ReadContext) -> str | None:
    """Return the decimal mark for Arrow, or None if no one mark can serve."""
    styles = {column.decimal_style for column in columns} - {None}
    if styles == {"comma"}:
        return "," if sample.delimiter != "," else None
    if styles == {"point"}:
        return "."
    if styles:
        return None

    if sample.delimiter == "," and context.model_settings.decimal != "comma":
        return "."
    return _NO_MARK


def _read_all_rows(
    source: SourceFile,
    context: ReadContext,
    sample: Sheet,
    numeric_columns: set[int],
    decimal_mark: str,
) -> Sheet | None:
    """Parse all data rows with Arrow, or return None if any line is unlike the sample's."""
    types = [
        pa.float64() if index in numeric_columns else pa.string()
        for index in range(len(sample.columns))
    ]
    parse_block = partial(
        text.parse_with_arrow,
        delimiter=sample.delimiter,
        types=types,
        null_values=_gap_spellings(sample),
        decimal_point=decimal_mark,
    )

    first_line = int(sample.row_numbers[0])
    parts = []
    n_rows = 0
    for part in _parse_in_threads(parse_block, _blocks_from_line(source, context, first_line)):
        if part is None:
            return None
        parts.append(part)
        n_rows += part.num_rows
        check_cell_count(source.name, n_rows, len(types))

    columns = pa.concat_tables(parts).columns
    if _may_have_other_lines(columns):
        return None

    row_numbers = np.arange(first_line, first_line + n_rows)
    return replace(sample, columns=columns, row_numbers=row_numbers, cells_per_line=None)


def _gap_spellings(sample: Sheet) -> list[str]:
    """List the cells that Arrow should take for a gap, each in its usual spellings.

    Of the words of --na, only those for all columns that the sample holds are among them. Any
    other sends the file the long way, which can tell whether some cell holds it.
    """
    na_words = [
        entry
        for entry in sample.matched_na_entries
        if "=" not in entry and not looks_numeric(entry)
    ]
    spellings = set()
    for word in [*MISSING_WORDS, *na_words, "NaN"]:
        spellings |= {word, word.upper(), word.title()}
    return sorted(spellings)


def _blocks_from_line(source: SourceFile, context: ReadContext, first_line: int) -> Iterator[bytes]:
    """Yield blocks of lines from that line on, without the empty lines at the file's end."""
    encoding = dialect.candidate_encodings(source, context)[0]
    blocks = text.utf8_blocks(source, encoding)

    # Each block is held back until it is known not to be the last.
    held_back = next(blocks).split(b"\n", first_line - 1)[-1]
    for block in blocks:
        if block.isspace():
            held_back += block
        else:
            yield held_back
            held_back = block
    yield held_back.rstrip(b"\n") + b"\n"


def _parse_in_threads(
    parse_block: Callable[[bytes], pa.Table | None], blocks: Iterator[bytes]
) -> Iterator[pa.Table | None]:
    """Yield the parsed blocks in order.

    The threads work only a few blocks ahead, so that the file's text is never all in memory.
    """
    n_threads = pa.cpu_count()
    with ThreadPoolExecutor(n_threads) as pool:
        pending = deque(pool.submit(parse_block, block) for block in islice(blocks, n_threads))
        while pending:
            if (next_block := next(blocks, None)) is not None:
                pending.append(pool.submit(parse_block, next_block))
            yield pending.popleft().result()


def _may_have_other_lines(columns: list[pa.ChunkedArray]) -> bool:
    """Say whether some row could be an empty line or a comment.

    A row with no number may be either, which only its text can tell.
    """
    numeric_columns = [column for column in columns if not is_text(column)]
    if not numeric_columns:
        return True
    if not all(column.null_count for column in numeric_columns):
        return False

    has_no_number = np.ones(len(numeric_columns[0]), bool)
    for column in numeric_columns:
        has_no_number &= column.is_null().to_numpy()
    if not has_no_number.any():
        return False

    # Such rows are data after all if each begins with a name, and none with a comment mark.
    if not is_text(columns[0]):
        return True
    names = columns[0].filter(has_no_number)
    return not filled_mask(names).all() or "#" in "".join(names.to_pylist())
