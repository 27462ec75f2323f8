"""Read CSV and other delimited text into a raw sheet, whose titles and header are still rows.

The file is decoded in blocks of whole lines. Arrow cuts the regular stretches into cells, and
Python's csv module the rest.
"""

import codecs
import io
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
from pyarrow import csv

from fedkr.data.reader.shared.context import ReadContext, SourceFile
from fedkr.data.reader.shared.sheet import Sheet, SheetBuilder, check_cell_count
from fedkr.data.reader.step2_cells import dialect
from fedkr.errors import FedkrError

# A block of up to so many lines is not worth Arrow's while.
_MAX_LINES_WITHOUT_ARROW = 200
# A block has about so many bytes. Larger takes more memory, and fewer calls.
_BLOCK_BYTES = 2**22
# The end of a block's last line is looked for within so many further bytes.
_LOOK_AHEAD_BYTES = 2**16
# A file with a longer line is taken for no table. docs/data.md states the limit.
_MAX_LINE_BYTES = 2**24

# So many first lines decide the delimiter. They are many because comments can be.
_SAMPLE_LINES = 2000
# To tell whether the first block holds the sample, its lines are counted in so many bytes.
_COUNTED_BYTES = 2**20
# So many lines at the sample's end show whether the rows' first cells are in quotes.
_QUOTE_SAMPLE_LINES = 5

# Arrow parses a block in parts, which must be longer than a line. So their size has a minimum,
# and grows with the columns.
_MIN_ARROW_PART_BYTES = 2**20
_ARROW_PART_BYTES_PER_COLUMN = 64


def read(source: SourceFile, context: ReadContext) -> Sheet:
    """Read the whole file in the first encoding that fits, with a note if that was a guess."""
    encodings = dialect.candidate_encodings(source, context)
    for encoding in encodings:
        try:
            sheet = _read_blocks(source, utf8_blocks(source, encoding), context)
        except (UnicodeError, LookupError):
            continue
        if encoding not in (encodings[0], context.model_settings.encoding):
            sheet.notes.append(
                f"it is not UTF-8, and is read as {encoding}. If names look wrong, pass --encoding."
            )
        return sheet
    raise FedkrError(
        f"{source.name} can't be read as {encodings[-1]}. Name its encoding with --encoding."
    )


def read_sample(source: SourceFile, context: ReadContext) -> Sheet:
    """Read the file's first lines alone, in the likeliest encoding."""
    encoding = dialect.candidate_encodings(source, context)[0]
    first_block = next(utf8_blocks(source, encoding), b"")
    lines = islice(io.BytesIO(first_block), _SAMPLE_LINES + context.settings.skip_rows)
    return _read_blocks(source, iter([b"".join(lines)]), context)


def utf8_blocks(source: SourceFile, encoding: str) -> Iterator[bytes]:
    """Yield a file in blocks of whole lines in UTF-8, with a line feed at the end of each line.

    Raise UnicodeError if the file is not in that encoding, and LookupError if there is none such.
    """
    # This raises a LookupError for a codec that is not for text.
    b"\0\0\0\0".decode(encoding)
    decoder = codecs.getincrementaldecoder(encoding)()

    unfinished_line = b""
    with open(source.path, "rb") as file:
        while True:
            chunk = _read_to_line_feed(file)
            if not chunk and not unfinished_line:
                break
            decoded = _to_utf8(chunk, decoder, encoding)
            if b"\0" in decoded:
                raise FedkrError(
                    f"{source.name} is not text. Give it its true ending, or save it as CSV."
                )

            # A last carriage return waits, since its line feed may follow.
            lines_end = max(decoded.rfind(b"\n"), decoded.rfind(b"\r", 0, -1)) + 1
            if not chunk:
                # The file has ended, perhaps with the mark that DOS puts there.
                block = unfinished_line.rstrip(b"\x1a\r") + b"\n"
                unfinished_line = b""
            elif lines_end == len(decoded) and not unfinished_line:
                block = decoded
            elif lines_end:
                block = b"".join([unfinished_line, memoryview(decoded)[:lines_end]])
                unfinished_line = decoded[lines_end:]
            else:
                unfinished_line += decoded
                _check_line_length(source, unfinished_line)
                continue
            yield _with_line_feeds(block)

        # This raises if the last character is cut short.
        decoder.decode(b"", final=True)


def parse_with_arrow(
    block: bytes, delimiter: str, types: list[pa.DataType], **convert_options: Any
) -> pa.Table | None:
    """Cut a block of lines into columns of these `types`, with Arrow.

    Return None unless each line is one row with a cell of each type, as Python's csv would cut it.
    """
    n_quotes = _count_byte(block, b'"') if b'"' in block else 0
    if not types or not delimiter.isascii() or n_quotes % 2:
        return None
    if delimiter == dialect.WHITE_SPACE:
        if n_quotes:
            return None
        block = _with_single_spaces(block)
    elif n_quotes and _has_quote_after_space(block, delimiter):
        return None

    column_types = {str(index): column_type for index, column_type in enumerate(types)}
    part_bytes = max(_MIN_ARROW_PART_BYTES, _ARROW_PART_BYTES_PER_COLUMN * len(types))
    try:
        table = csv.read_csv(
            pa.BufferReader(block),
            csv.ReadOptions(column_names=list(column_types), block_size=part_bytes),
            csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            csv.ConvertOptions(column_types=column_types, check_utf8=False, **convert_options),
        )
    except pa.ArrowInvalid:
        return None

    quotes_join_lines = n_quotes and table.num_rows != _count_byte(block, b"\n")
    return None if quotes_join_lines else table


def _read_blocks(source: SourceFile, blocks: Iterator[bytes], context: ReadContext) -> Sheet:
    """Find the delimiter from the first lines, and cut all the blocks by it."""
    first_block = next(blocks, b"")
    if first_block.lstrip().lower().startswith(b"%%matrixmarket"):
        raise FedkrError(f"{source.name} is a MatrixMarket file. End its name in .mtx, or .mtx.gz.")
    if first_block.count(b"\n", 0, _COUNTED_BYTES) < _SAMPLE_LINES:
        # The last line of a small file can come in a block of its own.
        first_block += next(blocks, b"")

    head = list(islice(_lines(first_block), _SAMPLE_LINES + context.settings.skip_rows))
    delimiter, n_columns = dialect.find_delimiter(source, head, context)
    check_cell_count(source.name, 1, n_columns)
    if head and dialect.stated_delimiter(head[0]):
        # That line is left as an empty one, so that the others keep their numbers.
        first_block = first_block[first_block.index(b"\n") :]

    cutter = _BlockCutter(SheetBuilder(source.name), delimiter, n_columns)
    for block in chain([first_block], blocks):
        if not cutter.try_add_block(block):
            # A quoted cell may span lines, so there is no safe place to take up Arrow again.
            remaining_blocks = chain([block], blocks)
            cutter.add_lines(chain.from_iterable(map(_lines, remaining_blocks)))

    last_lines = head[-_QUOTE_SAMPLE_LINES:]
    is_quoted = all(line.startswith('"') for line in last_lines if line.strip())
    return replace(cutter.builder.build(), delimiter=delimiter, quotes_first_cells=is_quoted)


class _BlockCutter:
    """A cutter cuts blocks of lines into cells, and adds them to its `builder` in order."""

    def __init__(self, builder: SheetBuilder, delimiter: str, n_columns: int) -> None:
        self.builder = builder
        self._delimiter = delimiter
        self._n_columns = n_columns
        self._next_line_number = 1

    def try_add_block(self, block: bytes) -> bool:
        """Add a block in which each line is a row, through Arrow as far as it is regular.

        Return False, with nothing added, if a quoted cell runs on past its line.
        """
        n_lines = _count_byte(block, b"\n")
        table = None
        if n_lines > _MAX_LINES_WITHOUT_ARROW:
            table = parse_with_arrow(block, self._delimiter, [pa.string()] * self._n_columns)

        if table is not None:
            line_numbers = np.arange(self._next_line_number, self._next_line_number + n_lines)
            self.builder.add_columns(table.columns, line_numbers, np.full(n_lines, self._n_columns))
        elif b'"' in block and not self._each_line_closes(block, n_lines):
            return False
        elif n_lines > _MAX_LINES_WITHOUT_ARROW:
            # A title, a footer or a short row is somewhere in it, so each half is tried by itself.
            middle = _middle_line_start(block)
            return self.try_add_block(block[:middle]) and self.try_add_block(block[middle:])
        else:
            self.add_lines(_lines(block))
        self._next_line_number += n_lines
        return True

    def add_lines(self, lines: Iterable[str]) -> None:
        """Add lines through Python's csv module, which is slower, but takes any rows."""
        builder = self.builder
        rows = dialect.split_lines(
            builder.source, lines, self._delimiter, self._next_line_number, builder.notes
        )
        builder.add_lines(rows)

    def _each_line_closes(self, block: bytes, n_lines: int) -> bool:
        """Say whether no cell runs on into the next line, the last one included."""
        if self._delimiter == dialect.WHITE_SPACE:
            return True
        # A quote that the last line leaves open would swallow the empty line after it.
        rows = dialect.split_lines("", chain(_lines(block), ["\n"]), self._delimiter)
        try:
            return sum(1 for _ in rows) == n_lines + 1
        except dialect.UnclosedQuoteError:
            # The next block may close it.
            return False


def _read_to_line_feed(file: BinaryIO) -> bytes:
    """Read a block that ends in a line feed, if one is near. Looking ahead spares a copy."""
    start = file.tell()
    file.seek(start + _BLOCK_BYTES)
    length = _BLOCK_BYTES + len(file.readline(_LOOK_AHEAD_BYTES))
    file.seek(start)
    return file.read(length)


def _to_utf8(chunk: bytes, decoder: codecs.IncrementalDecoder, encoding: str) -> bytes:
    """Return a file's next chunk in UTF-8, without byte order marks. An empty chunk is its end."""
    if encoding in ("utf-8", "utf-8-sig") and chunk.isascii():
        pending_bytes, _ = decoder.getstate()
        if not pending_bytes:
            return chunk
    return decoder.decode(chunk, final=not chunk).replace("\ufeff", "").encode()


def _check_line_length(source: SourceFile, line: bytes) -> None:
    if len(line) > _MAX_LINE_BYTES:
        limit = f"the limit of {_MAX_LINE_BYTES:,} bytes"
        raise FedkrError(f"{source.name} has a line past {limit}. Is it a table?")


def _with_line_feeds(block: bytes) -> bytes:
    """Turn every other line ending into a line feed."""
    if b"\r" not in block:
        return block
    return block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _with_single_spaces(block: bytes) -> bytes:
    """Turn each run of spaces and tabs into one space, and drop those at the lines' ends."""
    block = block.replace(b"\t", b" ")
    while b"  " in block:
        block = block.replace(b"  ", b" ")
    return block.replace(b"\n ", b"\n").replace(b" \n", b"\n").lstrip(b" ")


def _has_quote_after_space(block: bytes, delimiter: str) -> bool:
    """Say whether a cell may begin with a space and a quote, which Arrow takes for part of it."""
    return any(f'{before} "'.encode() in block for before in (delimiter, " ", "\n"))


def _middle_line_start(block: bytes) -> int:
    """Return the start of the first line past a block's middle, or else of its last line."""
    last_inner_line_feed = block.rindex(b"\n", 0, -1)
    return block.index(b"\n", min(len(block) // 2, last_inner_line_feed)) + 1


def _lines(block: bytes) -> Iterator[str]:
    return io.StringIO(block.decode())


def _count_byte(block: bytes, byte: bytes) -> int:
    """Count a byte in a block, several times quicker than `bytes.count` does."""
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord(byte)))
