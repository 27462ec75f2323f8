"""A text file's encoding and separator, worked out from its first lines."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from fedkr.data.cell_syntax import looks_numeric
from fedkr.data.reader.shared.context import ReadContext, SourceFile
from fedkr.data.reader.shared.sheet import NumberedLine
from fedkr.errors import FedkrError
from fedkr.limits import MAX_TEXT_BYTES

WHITE_SPACE = " "  # as a delimiter, any run of it
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = "\t;,|"
_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|([^ \t\n]+)')


class UnclosedQuoteError(FedkrError):
    """A quoted cell runs on over other rows, or past the lines at hand."""


def candidate_encodings(source: SourceFile, reading: ReadContext) -> list[str]:
    """Those to try, in order."""
    with open(source.path, "rb") as file:
        start = file.read(400)
    for mark, name in _MARKS:
        if start.startswith(mark):
            return [name]
    if reading.settings.encoding:
        return [reading.settings.encoding]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4:
        return ["utf-16-be" if even > odd else "utf-16-le"]
    hint = reading.model_settings.encoding
    return ["utf-8", *([hint] if hint and "utf" not in hint.lower() else []), "cp1252", "latin-1"]


def split_lines(
    name: str, lines: Iterable[str], delimiter: str, first: int = 1, notes: list[str] | None = None
) -> Iterator[NumberedLine]:
    if delimiter == WHITE_SPACE:
        for number, line in enumerate(lines, first):
            words = _WORD.findall(line)
            yield number, [bare or quoted.replace('""', '"') for quoted, bare in words]
        return
    own: list[str] = []  # the lines of the row at hand

    def remembered() -> Iterator[str]:
        for line in lines:
            own.append(line)
            yield line

    for cells in _reader(remembered(), delimiter):
        if len(own) > 1 and _swallows_rows(own, cells, delimiter):
            raise UnclosedQuoteError(
                f"{name}, row {first} is malformed (a quote is not closed). Check its quotes."
            )
        full = len(own) > 1 and all(line.count(delimiter) == len(cells) - 1 > 0 for line in own)
        if full and notes is not None and len(notes) < 3:
            notes.append(
                f"the lines {first} to {first + len(own) - 1} are read as one row, as quotes join "
                "them. If each is a row, remove those quotes."
            )
        yield first, cells
        first += len(own)
        own.clear()


def _reader(lines: Iterable[str], delimiter: str, strict: bool = False) -> Iterator[list[str]]:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_TEXT_BYTES))
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _swallows_rows(lines: list[str], cells: list[str], delimiter: str) -> bool:
    """Whether a row of several lines comes of a stray quote. Valid CSV is believed."""
    try:
        next(_reader(lines, delimiter, strict=True))
    except csv.Error:
        never_closed = len(list(_reader([*lines, "\n"], delimiter))) == 1
        return never_closed or any(_holds_rows(cell, delimiter) for cell in cells)
    return False


def _cuts_evenly(lines: list[str], delimiter: str) -> bool:
    """Whether the lines are valid CSV with equal rows of two or more cells, header and all."""
    rows: Iterator[list[str]] = (cells for _, cells in split_lines("", lines, WHITE_SPACE))
    if delimiter != WHITE_SPACE:
        rows = _reader(lines, delimiter, strict=True)
    widths = set()
    try:
        for cells in filter(any, rows):
            widths.add(len(cells))
            if len(widths) > 1 or len(cells) < 2:
                return False
    except csv.Error:
        return False
    return bool(widths)


def _whole_rows(lines: list[str]) -> list[str]:
    """Without a last row whose quoted cell goes on past these lines."""
    odd = np.cumsum([line.count('"') for line in lines]) % 2
    closed = np.flatnonzero(odd == 0)
    return lines[: closed[-1] + 1] if len(closed) and closed[-1] >= len(lines) / 2 else lines


def _holds_rows(cell: str, delimiter: str) -> bool:
    inner = [line.split(delimiter) for line in cell.splitlines()[1:]]
    return (
        sum(len(parts) > 1 and any(looks_numeric(p.strip()) for p in parts) for parts in inner)
        > len(inner) / 2
    )


def stated_delimiter(line: str) -> str | None:
    """Excel's first line, such as sep=;"""
    hint = line.strip('"\n')
    return hint[4] if hint.lower().startswith("sep=") and len(hint) == 5 else None


def parse_delimiter_option(given: str) -> str:
    if len(delimiter := _NAMED.get(given, given)) != 1 or delimiter in '"\r\n':
        raise FedkrError(f"--delimiter is {given!r}. Give one character, or tab or space.")
    return delimiter


def find_delimiter(source: SourceFile, head: list[str], reading: ReadContext) -> tuple[str, int]:
    """The only one that cuts all lines evenly, or else the one that gives the most numbers.

    The usual count of cells comes with it.
    """
    given, hint = reading.settings.delimiter, reading.model_settings.delimiter
    stated = stated_delimiter(head[0]) if head else None
    head = head[reading.settings.skip_rows :]
    plain_lines = _whole_rows([line for line in head if not line.startswith("#")] or head)
    head = _whole_rows(plain_lines[:100])

    def cut(delimiter: str) -> list[list[str]]:
        try:
            lines = [cells for _, cells in split_lines(source.name, head, delimiter)]
        except FedkrError:
            return []
        rows = [cells for cells in lines if any(map(str.strip, cells))]
        return rows[len(rows) // 3 :]  # past any title

    def usual(delimiter: str) -> tuple[int, float]:
        """The most common number of cells, and the share of lines that have it."""
        widths = Counter(map(len, cut(delimiter)))
        [(width, count)] = widths.most_common(1) or [(0, 0)]
        return width, count / max(1, widths.total())

    def merit(delimiter: str) -> tuple[bool, float]:
        width, share = usual(delimiter)
        cells = [cell.strip() for row in cut(delimiter) for cell in row if cell.strip()]
        # Between commas, "5 234" is more likely the ends of two numbers with decimal commas.
        numbers = [c for c in cells if looks_numeric(c) and (delimiter != "," or " " not in c)]
        return width > 1 and share > 0.5, len(numbers) / max(1, len(cells))

    def detected() -> str:
        own = hint and parse_delimiter_option(hint)
        valid = [each for each in _DELIMITERS + WHITE_SPACE if _cuts_evenly(plain_lines, each)]
        best = max([*([own] if own else []), *_DELIMITERS], key=merit)
        if own and merit(own)[1] == 1:  # one column of decimal commas, for instance
            best = own
        elif len(valid) == 1 and valid != [WHITE_SPACE]:
            return valid[0]
        elif not merit(best)[0]:
            plain = "\t" if source.suffix == ".tsv" else ","
            return WHITE_SPACE if merit(WHITE_SPACE) > (True, merit(",")[1]) else plain
        loose_commas = any(", " in line or " ," in line for line in head)
        if best == "," and not loose_commas and merit(WHITE_SPACE) > (True, merit(best)[1] + 0.1):
            return WHITE_SPACE
        # Tabs that line columns up come in runs, and may be mixed with spaces.
        lined_up = best == "\t" and usual(WHITE_SPACE)[1] == 1 and merit(WHITE_SPACE)[0]
        if lined_up and (usual(best)[1] < 1 or merit(WHITE_SPACE)[1] == 1 > merit(best)[1]):
            return (
                WHITE_SPACE
                if merit(WHITE_SPACE) >= merit(best) and _no_spaced_number(head)
                else best
            )
        return best

    delimiter = parse_delimiter_option(given) if given is not None else stated or detected()
    return delimiter, usual(delimiter)[0]


def _no_spaced_number(lines: list[str]) -> bool:
    """As in 1 234,5, which white space would cut in two."""
    cells = (cell.strip() for line in lines for cell in line.split("\t"))
    return not any(" " in cell and looks_numeric(cell) for cell in cells)
