"""Work out a text file's encoding and delimiter from its first lines, and cut lines by them."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fedkr.data.cell_syntax import looks_numeric
from fedkr.data.reader.shared.context import ReadContext, SourceFile
from fedkr.data.reader.shared.sheet import NumberedLine
from fedkr.errors import FedkrError
from fedkr.limits import MAX_TEXT_BYTES

# As a delimiter, this stands for any run of spaces and tabs.
WHITE_SPACE = " "

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The zero bytes among so many first bytes show UTF-16 that has no mark.
_SNIFFED_BYTES = 400

# Of two that cut a file equally well, the earlier is taken.
_DELIMITERS = "\t;,|"
_DELIMITER_BY_NAME = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
# A cell between white space: in quotes, or bare.
_SPACED_CELL = re.compile(r'"((?:[^"]|"")*)"(?!\S)|([^ \t\n]+)')

# Delimiters are scored on so many lines. More is surer, and slower.
_SCORED_LINES = 100
# White space beats commas only if its share of numeric cells is larger by more than this.
_WHITE_SPACE_MARGIN = 0.1
# Joined lines get no further note once a file has so many notes.
_MAX_NOTES = 3


class UnclosedQuoteError(FedkrError):
    """A quoted cell runs on over other rows, or past the lines at hand."""


def candidate_encodings(source: SourceFile, context: ReadContext) -> list[str]:
    """Return the encodings to try, in order.

    A byte order mark settles the matter, then --encoding, and then the zero bytes of UTF-16.
    """
    with open(source.path, "rb") as file:
        start = file.read(_SNIFFED_BYTES)
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return [encoding]
    if context.settings.encoding:
        return [context.settings.encoding]

    # In UTF-16, every other byte of ASCII text is zero.
    n_even_zeros = start[::2].count(0)
    n_odd_zeros = start[1::2].count(0)
    if max(n_even_zeros, n_odd_zeros) > len(start) / 4:
        return ["utf-16-be" if n_even_zeros > n_odd_zeros else "utf-16-le"]

    model_encoding = context.model_settings.encoding
    if model_encoding and "utf" not in model_encoding.lower():
        return ["utf-8", model_encoding, "cp1252", "latin-1"]
    return ["utf-8", "cp1252", "latin-1"]


def find_delimiter(source: SourceFile, head: list[str], context: ReadContext) -> tuple[str, int]:
    """Return the delimiter of a file whose first lines are `head`, and its usual number of cells.

    --delimiter comes first, and then a line such as `sep=;`. Otherwise it is the only delimiter
    that cuts all lines evenly, or else the one that gives the most numbers.
    """
    stated = stated_delimiter(head[0]) if head else None
    lines = head[context.settings.skip_rows :]
    uncommented = [line for line in lines if not line.startswith("#")]
    lines = _whole_rows(uncommented or lines)
    scorer = _DelimiterScorer(source.name, _whole_rows(lines[:_SCORED_LINES]))

    if context.settings.delimiter is not None:
        delimiter = parse_delimiter_option(context.settings.delimiter)
    elif stated:
        delimiter = stated
    else:
        delimiter = _detect_delimiter(lines, scorer, source.suffix, context)
    return delimiter, scorer.usual_width(delimiter).n_cells


def stated_delimiter(line: str) -> str | None:
    """Return the delimiter that a first line such as `sep=;` names, as Excel reads it."""
    statement = line.strip('"\n')
    if statement.lower().startswith("sep=") and len(statement) == len("sep=;"):
        return statement[-1]
    return None


def parse_delimiter_option(option: str) -> str:
    """Turn the value of --delimiter, which may be a word such as `tab`, into one character."""
    delimiter = _DELIMITER_BY_NAME.get(option, option)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise FedkrError(f"--delimiter is {option!r}. Give one character, or tab or space.")
    return delimiter


def split_lines(
    name: str,
    lines: Iterable[str],
    delimiter: str,
    first_number: int = 1,
    notes: list[str] | None = None,
) -> Iterator[NumberedLine]:
    """Cut lines into cells, and yield each row with the number of its first line.

    Unless the delimiter is white space, a quoted cell may span lines. Raise UnclosedQuoteError
    where that comes of a stray quote. Where each of the lines could be a row too, add to `notes`.
    """
    if delimiter == WHITE_SPACE:
        for number, line in enumerate(lines, first_number):
            matches = _SPACED_CELL.findall(line)
            yield number, [bare or quoted.replace('""', '"') for quoted, bare in matches]
        return

    # The lines that the csv module has taken for the row at hand.
    row_lines: list[str] = []

    def recorded_lines() -> Iterator[str]:
        for line in lines:
            row_lines.append(line)
            yield line

    number = first_number
    for cells in _csv_reader(recorded_lines(), delimiter):
        if len(row_lines) > 1:
            if _swallows_rows(row_lines, cells, delimiter):
                raise UnclosedQuoteError(
                    f"{name}, row {number} is malformed (a quote is not closed). Check its quotes."
                )
            could_be_rows = _could_each_be_a_row(row_lines, len(cells), delimiter)
            if could_be_rows and notes is not None and len(notes) < _MAX_NOTES:
                notes.append(
                    f"the lines {number} to {number + len(row_lines) - 1} are read as one row, as "
                    "quotes join them. If each is a row, remove those quotes."
                )
        yield number, cells
        number += len(row_lines)
        row_lines.clear()


def _csv_reader(lines: Iterable[str], delimiter: str, strict: bool = False) -> Iterator[list[str]]:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_TEXT_BYTES))
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _swallows_rows(lines: list[str], cells: list[str], delimiter: str) -> bool:
    """Say whether a row of several lines comes of a stray quote. Valid CSV is believed."""
    try:
        next(_csv_reader(lines, delimiter, strict=True))
    except csv.Error:
        # A quote that is still open swallows a further line too.
        rows = list(_csv_reader([*lines, "\n"], delimiter))
        is_never_closed = len(rows) == 1
        return is_never_closed or any(_holds_rows(cell, delimiter) for cell in cells)
    return False


def _holds_rows(cell: str, delimiter: str) -> bool:
    """Say whether most of a cell's lines after its first have several parts, and a number."""
    later_lines = cell.splitlines()[1:]
    n_rows = 0
    for line in later_lines:
        parts = line.split(delimiter)
        if len(parts) > 1 and any(looks_numeric(part.strip()) for part in parts):
            n_rows += 1
    return n_rows > len(later_lines) / 2


def _could_each_be_a_row(lines: list[str], n_cells: int, delimiter: str) -> bool:
    """Say whether each line has just the delimiters of a row of `n_cells`, and at least one."""
    return n_cells > 1 and all(line.count(delimiter) == n_cells - 1 for line in lines)


def _whole_rows(lines: list[str]) -> list[str]:
    """Drop a last row whose quoted cell goes on past these lines.

    If that would lose half of them or more, all are kept.
    """
    n_quotes_so_far = np.cumsum([line.count('"') for line in lines])
    row_ends = np.flatnonzero(n_quotes_so_far % 2 == 0)
    if len(row_ends) and row_ends[-1] >= len(lines) / 2:
        return lines[: row_ends[-1] + 1]
    return lines


class _UsualWidth(NamedTuple):
    """The usual width is the commonest number of cells, with the share of lines that have it."""

    n_cells: int
    share: float


class _Score(NamedTuple):
    """A score says how well a delimiter cuts some lines. Scores compare as tuples do."""

    # Most lines have the same number of cells, and more than one.
    makes_table: bool
    # Of the cells that are not blank.
    numeric_share: float


@dataclass(frozen=True)
class _DelimiterScorer:
    """A scorer tries delimiters on a file's first lines."""

    file_name: str
    lines: list[str]

    def score(self, delimiter: str) -> _Score:
        """Score a delimiter by the table and the numbers that it gives."""
        width = self.usual_width(delimiter)
        makes_table = width.n_cells > 1 and width.share > 0.5

        stripped = (cell.strip() for row in self._cut(delimiter) for cell in row)
        cells = [cell for cell in stripped if cell]
        numbers = [cell for cell in cells if looks_numeric(cell)]
        if delimiter == ",":
            # Between commas, "5 234" is more likely the ends of two numbers with decimal commas.
            numbers = [cell for cell in numbers if " " not in cell]
        return _Score(makes_table, len(numbers) / max(1, len(cells)))

    def usual_width(self, delimiter: str) -> _UsualWidth:
        """Find the commonest number of cells under a delimiter, which is 0 if there is no row."""
        widths = Counter(map(len, self._cut(delimiter)))
        if not widths:
            return _UsualWidth(0, 0.0)
        [(n_cells, n_rows)] = widths.most_common(1)
        return _UsualWidth(n_cells, n_rows / widths.total())

    def _cut(self, delimiter: str) -> list[list[str]]:
        """Return the rows that are not blank, without the first third, where any title is."""
        try:
            all_rows = [cells for _, cells in split_lines(self.file_name, self.lines, delimiter)]
        except FedkrError:
            return []
        rows = [cells for cells in all_rows if any(map(str.strip, cells))]
        return rows[len(rows) // 3 :]


def _detect_delimiter(
    lines: list[str], scorer: _DelimiterScorer, suffix: str, context: ReadContext
) -> str:
    """Choose the delimiter of a file for which nothing states one."""
    model_delimiter = None
    candidates = list(_DELIMITERS)
    if context.model_settings.delimiter:
        model_delimiter = parse_delimiter_option(context.model_settings.delimiter)
        candidates.insert(0, model_delimiter)
    even_delimiters = [
        delimiter for delimiter in _DELIMITERS + WHITE_SPACE if _cuts_evenly(lines, delimiter)
    ]
    best = max(candidates, key=scorer.score)

    if model_delimiter and scorer.score(model_delimiter).numeric_share == 1:
        # This settles one column of decimal commas, for instance.
        best = model_delimiter
    elif len(even_delimiters) == 1 and even_delimiters != [WHITE_SPACE]:
        return even_delimiters[0]
    elif not scorer.score(best).makes_table:
        if _white_space_beats_commas(scorer, margin=0.0):
            return WHITE_SPACE
        return "\t" if suffix == ".tsv" else ","

    if best == ",":
        has_spaced_commas = any(", " in line or " ," in line for line in scorer.lines)
        if not has_spaced_commas and _white_space_beats_commas(scorer, _WHITE_SPACE_MARGIN):
            return WHITE_SPACE
    if best == "\t" and _tabs_only_line_up(scorer):
        return WHITE_SPACE
    return best


def _cuts_evenly(lines: list[str], delimiter: str) -> bool:
    """Say whether the lines are valid CSV with equal rows of two or more cells, header and all."""
    rows: Iterator[list[str]]
    if delimiter == WHITE_SPACE:
        rows = (cells for _, cells in split_lines("", lines, WHITE_SPACE))
    else:
        rows = _csv_reader(lines, delimiter, strict=True)

    widths = set()
    try:
        for cells in filter(any, rows):
            widths.add(len(cells))
            if len(widths) > 1 or len(cells) < 2:
                return False
    except csv.Error:
        return False
    return bool(widths)


def _white_space_beats_commas(scorer: _DelimiterScorer, margin: float) -> bool:
    """Say whether white space makes a table, whose share of numbers is larger by over `margin`."""
    spaces = scorer.score(WHITE_SPACE)
    commas = scorer.score(",")
    return spaces.makes_table and spaces.numeric_share > commas.numeric_share + margin


def _tabs_only_line_up(scorer: _DelimiterScorer) -> bool:
    """Say whether tabs just line the columns up: they come in runs, or are mixed with spaces."""
    if scorer.usual_width(WHITE_SPACE).share < 1:
        return False
    spaces = scorer.score(WHITE_SPACE)
    if not spaces.makes_table:
        return False

    # Where tabs cut evenly too, white space must be the only one that gives nothing but numbers.
    tabs_cut_evenly = scorer.usual_width("\t").share == 1
    if tabs_cut_evenly and (spaces.numeric_share < 1 or scorer.score("\t").numeric_share == 1):
        return False
    return spaces >= scorer.score("\t") and not _has_spaced_number(scorer.lines)


def _has_spaced_number(lines: list[str]) -> bool:
    """Say whether a cell between tabs is a number such as 1 234,5, which white space would cut."""
    cells = (cell.strip() for line in lines for cell in line.split("\t"))
    return any(" " in cell and looks_numeric(cell) for cell in cells)
