"""CSV and its kin. Arrow cuts the regular stretches into cells, and Python's csv the rest."""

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
from fedkr.data.reader.shared.sheet import NumberedLine, Sheet, SheetBuilder, check_cell_count
from fedkr.data.reader.step2_cells import dialect
from fedkr.errors import FedkrError

_BLOCK, _LONGEST_LINE = 2**22, 2**24  # bytes
_SAMPLE = 2000  # lines; comments can be many
FEW_LINES = 200  # are not worth Arrow's while


def read(source: SourceFile, reading: ReadContext) -> Sheet:
    *earlier, last = tried = dialect.candidate_encodings(source, reading)
    for encoding in tried:
        try:
            sheet = _read(source, utf8_blocks(source, encoding), reading)
        except (UnicodeError, LookupError):
            continue
        if earlier and encoding not in (earlier[0], reading.model_settings.encoding):
            sheet.notes.append(
                f"it is not UTF-8, and is read as {encoding}. If names look wrong, pass --encoding."
            )
        return sheet
    raise FedkrError(f"{source.name} can't be read as {last}. Name its encoding with --encoding.")


def utf8_blocks(source: SourceFile, encoding: str) -> Iterator[bytes]:
    """Whole lines in UTF-8, each ending in a line feed."""
    b"\0\0\0\0".decode(encoding)  # a LookupError for a codec that is not for text
    decoder, rest = codecs.getincrementaldecoder(encoding)(), b""
    plain = encoding in ("utf-8", "utf-8-sig")
    with open(source.path, "rb") as file:
        while (chunk := _to_a_line_feed(file)) or rest:
            if not (plain and chunk.isascii() and not decoder.getstate()[0]):
                decoded = decoder.decode(chunk, final=not chunk).replace("\ufeff", "").encode()
            else:
                decoded = chunk
            if b"\0" in decoded:
                raise FedkrError(
                    f"{source.name} is not text. Give it its true ending, or save it as CSV."
                )
            # A last carriage return waits, since its line feed may follow.
            end = max(decoded.rfind(b"\n"), decoded.rfind(b"\r", 0, -1)) + 1
            if not chunk:
                block, rest = rest.rstrip(b"\x1a\r") + b"\n", b""
            elif end == len(decoded) and not rest:
                block = decoded
            elif end:
                block, rest = b"".join([rest, memoryview(decoded)[:end]]), decoded[end:]
            elif len(rest := rest + decoded) > _LONGEST_LINE:
                limit = f"the limit of {_LONGEST_LINE:,} bytes"
                raise FedkrError(f"{source.name} has a line past {limit}. Is it a table?")
            else:
                continue
            yield block.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in block else block
        decoder.decode(b"", final=True)  # a character may be cut short


def _to_a_line_feed(file: BinaryIO) -> bytes:
    """Looking ahead for one spares a copy of the block."""
    start = file.tell()
    file.seek(start + _BLOCK)
    length = _BLOCK + len(file.readline(2**16))
    file.seek(start)
    return file.read(length)


def _lines(block: bytes) -> Iterator[str]:
    return io.StringIO(block.decode())


def _read(source: SourceFile, text: Iterator[bytes], reading: ReadContext) -> Sheet:
    first = next(text, b"")
    if first.lstrip().lower().startswith(b"%%matrixmarket"):
        raise FedkrError(f"{source.name} is a MatrixMarket file. End its name in .mtx, or .mtx.gz.")
    if first.count(b"\n", 0, 2**20) < _SAMPLE:  # the last line of a small file comes apart
        first += next(text, b"")
    head = list(islice(_lines(first), _SAMPLE + reading.settings.skip_rows))
    delimiter, width = dialect.find_delimiter(source, head, reading)
    check_cell_count(source.name, 1, width)
    if head and dialect.stated_delimiter(head[0]):
        first = first[first.index(b"\n") :]
    cutter = _Cutter(SheetBuilder(source.name), delimiter, width)
    for block in chain([first], text):
        if not cutter.add_quickly(block):
            # A quoted cell may span lines, so there is no safe place to take up Arrow again.
            cutter.add_slowly(chain.from_iterable(map(_lines, chain([block], text))))
    quoted = all(line.startswith('"') for line in head[-5:] if line.strip())
    return replace(cutter.builder.build(), delimiter=delimiter, quotes_first_cells=quoted)


def read_sample(source: SourceFile, reading: ReadContext) -> Sheet:
    """The first lines alone, in the likeliest encoding."""
    first = next(utf8_blocks(source, dialect.candidate_encodings(source, reading)[0]), b"")
    lines = islice(io.BytesIO(first), _SAMPLE + reading.settings.skip_rows)
    return _read(source, iter([b"".join(lines)]), reading)


def parse_with_arrow(
    block: bytes, delimiter: str, types: list[pa.DataType], **conversion: Any
) -> pa.Table | None:
    """None unless each line is one row with a cell of each type, as Python's csv would cut it."""
    quotes = _count(block, b'"') if b'"' in block else 0
    if not types or not delimiter.isascii() or quotes % 2:
        return None
    if delimiter == dialect.WHITE_SPACE:
        if quotes:
            return None
        block = block.replace(b"\t", b" ")
        while b"  " in block:
            block = block.replace(b"  ", b" ")
        block = block.replace(b"\n ", b"\n").replace(b" \n", b"\n").lstrip(b" ")
    elif quotes and any(f'{c} "'.encode() in block for c in (delimiter, " ", "\n")):
        return None  # Arrow takes a quote after a space for part of the cell
    columns = {str(at): kind for at, kind in enumerate(types)}
    try:
        table = csv.read_csv(
            pa.BufferReader(block),
            csv.ReadOptions(column_names=list(columns), block_size=max(2**20, 64 * len(types))),
            csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            csv.ConvertOptions(column_types=columns, check_utf8=False, **conversion),
        )
    except pa.ArrowInvalid:
        return None
    return None if quotes and table.num_rows != _count(block, b"\n") else table


def _count(block: bytes, character: bytes) -> int:
    """Several times quicker than bytes.count."""
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord(character)))


class _Cutter:
    def __init__(self, builder: SheetBuilder, delimiter: str, width: int) -> None:
        self.builder, self.delimiter, self.width = builder, delimiter, width
        self.line = 1  # the next to come

    def add_slowly(self, lines: Iterable[str]) -> None:
        self.builder.add_lines(self._split(lines))

    def add_quickly(self, block: bytes) -> bool:
        """False, with nothing added, if its quotes need Python's care."""
        count = _count(block, b"\n")
        table = (
            parse_with_arrow(block, self.delimiter, [pa.string()] * self.width)
            if count > FEW_LINES
            else None
        )
        if table is not None:
            numbers = np.arange(self.line, self.line + count)
            self.builder.add_columns(table.columns, numbers, np.full(count, self.width))
        elif b'"' in block and not self._each_line_closes(block, count):
            return False
        elif count > FEW_LINES:
            # A title, a footer or a short row is somewhere in it.
            middle = block.index(b"\n", min(len(block) // 2, block.rindex(b"\n", 0, -1))) + 1
            return self.add_quickly(block[:middle]) and self.add_quickly(block[middle:])
        else:
            self.add_slowly(_lines(block))
        self.line += count
        return True

    def _split(self, lines: Iterable[str]) -> Iterator[NumberedLine]:
        return dialect.split_lines(
            self.builder.source, lines, self.delimiter, self.line, self.builder.notes
        )

    def _each_line_closes(self, block: bytes, count: int) -> bool:
        """Whether no cell runs on into the next line, the last one included."""
        if self.delimiter == dialect.WHITE_SPACE:
            return True
        rows = dialect.split_lines("", chain(_lines(block), ["\n"]), self.delimiter)
        try:
            return sum(1 for _ in rows) == count + 1
        except dialect.UnclosedQuoteError:  # the next block may close it
            return False
