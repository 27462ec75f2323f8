"""A text file's encoding and separator, worked out from its first lines."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from fedkr.data.reading import Reading, Source, looks_numeric
from fedkr.data.sheet import Line
from fedkr.errors import FedkrError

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


def encodings(source: Source, reading: Reading) -> list[str]:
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
    hint = reading.hints.encoding
    return ["utf-8", *([hint] if hint and "utf" not in hint.lower() else []), "cp1252", "latin-1"]


def split_lines(name: str, lines: Iterable[str], delimiter: str, first: int = 1) -> Iterator[Line]:
    if delimiter == WHITE_SPACE:
        for number, line in enumerate(lines, first):
            words = _WORD.findall(line)
            yield number, [bare or quoted.replace('""', '"') for quoted, bare in words]
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    done = 0
    try:
        for cells in reader:
            # A quote that is never closed swallows the rows after it.
            if reader.line_num - done > 1 and any(_holds_rows(cell, delimiter) for cell in cells):
                raise csv.Error("a quote is not closed")
            yield first + done, cells
            done = reader.line_num
    except csv.Error as error:
        where = f"{name}, row {first + done}"
        raise FedkrError(f"{where} is malformed ({error}). Check its quotes.") from None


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


def named_delimiter(given: str) -> str:
    if len(delimiter := _NAMED.get(given, given)) != 1 or delimiter in '"\r\n':
        raise FedkrError(f"--delimiter is {given!r}. Give one character, or tab or space.")
    return delimiter


def find_delimiter(source: Source, head: list[str], reading: Reading) -> tuple[str, int]:
    """The one that cuts the lines evenly, and into the most numbers; and the usual cell count."""
    given, hint = reading.settings.delimiter, reading.hints.delimiter
    stated = stated_delimiter(head[0]) if head else None
    head = head[reading.settings.skip_rows :]
    head = [line for line in head if not line.startswith("#")][:100] or head[:100]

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
        own = hint and named_delimiter(hint)
        best = max([*([own] if own else []), *_DELIMITERS], key=merit)
        if own and merit(own)[1] == 1:  # one column of decimal commas, for instance
            best = own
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

    delimiter = named_delimiter(given) if given is not None else stated or detected()
    return delimiter, usual(delimiter)[0]


def _no_spaced_number(lines: list[str]) -> bool:
    """As in 1 234,5, which white space would cut in two."""
    cells = (cell.strip() for line in lines for cell in line.split("\t"))
    return not any(" " in cell and looks_numeric(cell) for cell in cells)
