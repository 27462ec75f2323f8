"""CSV and TSV: the encoding and the separator."""

import codecs
import csv
import io
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

from fedkr.data.readers.layout import Line, build_sheet
from fedkr.data.readers.numbers import looks_numeric
from fedkr.data.readers.sheet import Sheet
from fedkr.errors import FedkrError
from fedkr.limits import MAX_TEXT_BYTES
from fedkr.settings import ReadSettings

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = "\t;,|"
_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_LONGEST_LINE = 2**24


def read(path: Path, settings: ReadSettings) -> Sheet:
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise FedkrError(
            f"{path} is past the limit of {MAX_TEXT_BYTES >> 30} GiB for text. "
            "Split it, or save it as parquet or .npz."
        )
    data, notes = path.read_bytes().rstrip(b"\x1a"), []
    if (encoding := _encoding(data, settings.encoding)) is None:
        encoding = "cp1252" if _decodes(data, "cp1252") else "latin-1"
        notes.append(
            f"it is not UTF-8, and is read as {encoding}. If names look wrong, pass --encoding."
        )
    try:
        head = list(
            islice(_lines(path, data, encoding), settings.skip_rows, settings.skip_rows + 100)
        )
        delimiter = _delimiter(path, head, settings)
        sheet = build_sheet(
            str(path), _cells(path, _lines(path, data, encoding), delimiter), settings, delimiter
        )
    except (UnicodeError, LookupError):
        raise FedkrError(
            f"{path} can't be read as {encoding}. Name its encoding with --encoding."
        ) from None
    sheet.default_decimal = {",": "point", ";": ""}.get(delimiter, "probably point")
    sheet.notes += notes
    return sheet


def _encoding(data: bytes, given: str | None) -> str | None:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    if given:
        return given
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > len(data[:400]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8" if _decodes(data, "utf-8") else None


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        return data.isascii() or bool(data.decode(encoding))
    except UnicodeError:
        return False


def _lines(path: Path, data: bytes, encoding: str) -> Iterator[str]:
    file = io.TextIOWrapper(io.BytesIO(data), encoding, newline=None)
    while line := file.readline(_LONGEST_LINE):
        if len(line) == _LONGEST_LINE:
            raise FedkrError(f"{path} has a line past the limit of {_LONGEST_LINE:,} characters.")
        if "\0" in line:
            raise FedkrError(f"{path} is not text. Give it its true ending, or save it as CSV.")
        yield line.lstrip("\ufeff")


def _cells(path: Path, lines: Iterable[str], delimiter: str) -> Iterator[Line]:
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            # A quote that is never closed swallows the rows after it.
            if reader.line_num - start > 1 and any(_holds_rows(cell, delimiter) for cell in cells):
                raise csv.Error("a quote is not closed")
            if start > 1 or not (cells and cells[0].lower().startswith("sep=")):
                yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise FedkrError(f"{path}, row {start} is malformed ({error}). Check its quotes.") from None


def _holds_rows(cell: str, delimiter: str) -> bool:
    inner = [line.split(delimiter) for line in cell.splitlines()[1:]]
    return (
        sum(len(parts) > 1 and any(looks_numeric(p.strip()) for p in parts) for parts in inner)
        > len(inner) / 2
    )


def _delimiter(path: Path, head: list[str], settings: ReadSettings) -> str:
    """The one that cuts the lines evenly, and into the most numbers."""
    if settings.delimiter is not None:
        if (
            len(given := _NAMED.get(settings.delimiter, settings.delimiter)) != 1
            or given in '"\r\n'
        ):
            raise FedkrError(f"--delimiter is {given!r}. Give one character, or tab or space.")
        return given
    if head and (hint := head[0].strip('"\n')).lower().startswith("sep=") and len(hint) == 5:
        return hint[4]

    def merit(delimiter: str) -> tuple[bool, float]:
        try:
            rows = [
                cells for _, cells in _cells(path, head, delimiter) if any(map(str.strip, cells))
            ]
        except FedkrError:
            return False, 0.0
        rows = rows[len(rows) // 3 :]  # past any title
        [(width, count)] = Counter(map(len, rows)).most_common(1) or [(0, 0)]
        cells = [cell.strip() for row in rows for cell in row if cell.strip()]
        return width > 1 and count > len(rows) / 2, sum(map(looks_numeric, cells)) / max(
            1, len(cells)
        )

    if merit(best := max(_DELIMITERS, key=merit))[0]:
        return best
    if merit(" ") > (True, merit(",")[1]):
        return " "
    return "\t" if path.suffix.lower() == ".tsv" else ","
