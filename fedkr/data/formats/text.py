"""CSV and its kin. Arrow cuts the regular stretches into cells, and Python's csv the rest."""

import io
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np
import pyarrow as pa
from pyarrow import csv

from fedkr.data.formats import dialect
from fedkr.data.reading import Reading, Source
from fedkr.data.sheet import Sheet, SheetBuilder, check_cells
from fedkr.errors import FedkrError

_BLOCK, _LONGEST_LINE = 2**22, 2**24  # characters
_SAMPLE = 2000  # lines; comments can be many
FEW_LINES = 200  # are not worth Arrow's while


def read(source: Source, reading: Reading) -> Sheet:
    *earlier, last = tried = dialect.encodings(source, reading)
    for encoding in tried:
        try:
            sheet = _read(source, blocks(source, encoding), reading)
        except (UnicodeError, LookupError):
            continue
        if earlier and encoding not in (earlier[0], reading.hints.encoding):
            sheet.notes.append(
                f"it is not UTF-8, and is read as {encoding}. If names look wrong, pass --encoding."
            )
        return sheet
    raise FedkrError(f"{source.name} can't be read as {last}. Name its encoding with --encoding.")


def blocks(source: Source, encoding: str) -> Iterator[str]:
    """Whole lines, each ending in a line feed."""
    with open(source.path, encoding=encoding, newline=None) as file:
        while block := file.read(_BLOCK):
            rest = file.readline(_LONGEST_LINE)
            if len(rest) == _LONGEST_LINE:
                limit = f"the limit of {_LONGEST_LINE:,} characters"
                raise FedkrError(f"{source.name} has a line past {limit}. Is it a table?")
            block = (block + rest).replace("\ufeff", "").rstrip("\x1a")
            if "\0" in block:
                raise FedkrError(
                    f"{source.name} is not text. Give it its true ending, or save it as CSV."
                )
            yield block if block.endswith("\n") else block + "\n"


def _read(source: Source, text: Iterator[str], reading: Reading) -> Sheet:
    first = next(text, "")
    head = [line + "\n" for line in first.split("\n", _SAMPLE + reading.settings.skip_rows)[:-1]]
    delimiter, width = dialect.find_delimiter(source, head, reading)
    check_cells(source.name, 1, width)
    if head and dialect.stated_delimiter(head[0]):
        first = first[len(head[0]) - 1 :]
    cutter = _Cutter(SheetBuilder(source.name), delimiter, width)
    for block in chain([first], text):
        if not cutter.add_quickly(block):
            # A quoted cell may span lines, so there is no safe place to take up Arrow again.
            cutter.add_slowly(line for part in chain([block], text) for line in io.StringIO(part))
    quoted = all(line.startswith('"') for line in head[-5:] if line.strip())
    return replace(cutter.builder.sheet(), delimiter=delimiter, quotes_first_cells=quoted)


class _Cutter:
    def __init__(self, builder: SheetBuilder, delimiter: str, width: int) -> None:
        self.builder, self.delimiter, self.width = builder, delimiter, width
        self.line = 1  # the next to come

    def add_slowly(self, lines: Iterator[str]) -> None:
        self.builder.add_lines(
            dialect.split_lines(self.builder.source, lines, self.delimiter, self.line)
        )

    def add_quickly(self, block: str) -> bool:
        """False, with nothing added, if its quotes need Python's care."""
        count, quotes = block.count("\n"), block.count('"') if '"' in block else 0
        if (
            count > FEW_LINES
            and quotes % 2 == 0
            and (table := self._by_arrow(block, count, quotes))
        ):
            numbers = np.arange(self.line, self.line + count)
            self.builder.add_columns(table.columns, numbers, np.full(count, self.width))
        elif quotes and self.delimiter != dialect.WHITE_SPACE and not self._each_line_closes(block):
            return False
        elif count > FEW_LINES:  # a title, a footer or a short row is somewhere in it
            middle = block.index("\n", min(len(block) // 2, block.rindex("\n", 0, -1))) + 1
            return self.add_quickly(block[:middle]) and self.add_quickly(block[middle:])
        else:
            self.add_slowly(io.StringIO(block))
        self.line += count
        return True

    def _each_line_closes(self, block: str) -> bool:
        """Whether no cell runs on into the next line, the last one included."""
        lines = chain(io.StringIO(block), ["\n"])
        cells = dialect.split_lines(self.builder.source, lines, self.delimiter, self.line)
        return sum(1 for _ in cells) == block.count("\n") + 1

    def _by_arrow(self, block: str, count: int, quotes: int) -> pa.Table | None:
        if self.delimiter == dialect.WHITE_SPACE:
            if quotes:
                return None
            block = block.replace("\t", " ")
            while "  " in block:
                block = block.replace("  ", " ")
            block = block.replace("\n ", "\n").replace(" \n", "\n").lstrip(" ")
        elif not self.delimiter.isascii() or (
            quotes and (f'{self.delimiter} "' in block or '  "' in block or '\n "' in block)
        ):
            return None
        names = [str(at) for at in range(self.width)]
        try:
            table = csv.read_csv(
                pa.BufferReader(block.encode()),
                csv.ReadOptions(column_names=names, block_size=max(2**20, 64 * self.width)),
                csv.ParseOptions(delimiter=self.delimiter, ignore_empty_lines=False),
                csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.string()), check_utf8=False
                ),
            )
        except pa.ArrowInvalid:
            return None
        return table if names and table.num_rows == count else None
