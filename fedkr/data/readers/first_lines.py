"""Telling titles, the header and data apart, in a table's first lines."""

import re
from collections import Counter
from itertools import pairwise

import numpy as np

from fedkr.core.model import Array
from fedkr.data.columns import column_key
from fedkr.data.reading import Reading, looks_numeric
from fedkr.data.sheet import Line, Sheet
from fedkr.errors import FedkrError

_MEND = "Pass --header yes or --header no, and --skip-rows for lines above the table."
_CELL_ERRORS = re.compile(r"#(N/A|[A-Z/0]+[!?]|[0-9A-Fa-f]+$)")  # and ids or colours, as #12


def is_comment(cell: str) -> bool:
    return cell in ("%", "//") or (cell.startswith("#") and not _CELL_ERRORS.match(cell))


def _is_year(cell: str) -> bool:
    return cell.isascii() and cell.isdecimal() and len(cell) == 4 and 1700 <= int(cell) <= 2200


class FirstLines:
    def __init__(self, sheet: Sheet, lines: list[Line], reading: Reading) -> None:
        self.sheet, self.reading = sheet, reading
        self.numbers = [number for number, _ in lines]
        plain = [cells for _, cells in lines if not is_comment(cells[0])] or [lines[-1][1]]
        body = plain[len(plain) // 2 :]
        votes: Counter[int] = Counter()
        for cells in body:
            for at, cell in enumerate(cells):
                votes[at] += 1 if looks_numeric(cell) else -(not reading.is_missing(cell))
        self.numeric = {at for at, vote in votes.items() if vote > 0}
        self.width = max(sum(map(bool, cells)) for cells in body)  # of filled cells
        self._span = max(len(_trimmed(cells)) for cells in body)
        self._commented = [is_comment(cells[0]) for _, cells in lines]
        self.rows = [self._uncommented(c) if is_comment(c[0]) else c for _, c in lines]

    def find_table(self) -> tuple[list[str] | None, int, int]:
        """The names if there are any, the line at which the table starts, and that of its data."""
        header = self.reading.settings.header
        if header == "auto":
            start, has_header = self._named_line() or self._guess()
        else:
            start, has_header = self._first_line(header == "yes"), header == "yes"
        return self._names(start) if has_header else None, start, start + has_header

    def is_data(self, cells: list[str]) -> bool:
        present = sum(looks_numeric(cells[at]) for at in self.numeric)
        return not self._words(cells) and 2 * present >= len(self.numeric)

    def only_comments(self, sheet: Sheet, marked: Array) -> bool:
        """In a first column of text, a cell may begin with the mark and be data."""
        rows = sheet.rows(marked).lines(slice(100))
        return not any(self.is_data(cells) for _, cells in rows)

    def _uncommented(self, cells: list[str]) -> list[str]:
        """A comment that has a name for each column may be the header. Others are empty here."""
        own = _trimmed(cells)
        first = own[0] if re.match(r"#\s*of\b", own[0]) else own[0].lstrip("#%/").strip()
        words = re.split(r"\s*[,;\t]\s*|\s+", " ".join([first, *own[1:]]).strip())
        named = self._span == len(own) and (first or self.sheet.delimiter != " ")
        options = [[first or own[0], *own[1:]] if named else [], [] if first else own[1:], words]
        names = next((names for names in options if len(names) == self._span), [])
        return names + [""] * (len(cells) - len(names))

    def _first_line(self, has_header: bool) -> int:
        """Where the user has said whether there is a header."""
        plain = [at for at in range(len(self.rows)) if not self._commented[at]] or [0]
        if not has_header:
            return plain[0]
        if named := self._named_line():
            return named[0]
        in_comments = [at for at in range(plain[0]) if any(self.rows[at])]
        if in_comments and self.is_data(self.rows[plain[0]]):
            return in_comments[-1]
        long_enough = (at for at in plain if len(_trimmed(self.rows[at])) >= self._span - 1)
        start = next(long_enough, plain[0])  # shorter lines are titles, unless data follows them
        is_years = all(map(_is_year, self._values(self.rows[start])))
        return start if is_years else plain[0]

    def _names(self, at: int) -> list[str]:
        widths, names = self.sheet.widths, _trimmed(self.rows[at])
        if widths is None or self._commented[at]:
            return names
        return self.rows[at][: widths[np.searchsorted(self.sheet.row_numbers, self.numbers[at])]]

    def _words(self, cells: list[str]) -> list[str]:
        """The cells that are neither numbers nor gaps, in columns of numbers."""
        chosen = (cell for at, cell in enumerate(cells) if at in self.numeric)
        return [c for c in chosen if not self.reading.is_missing(c) and not looks_numeric(c)]

    def _values(self, cells: list[str]) -> list[str]:
        return [cell for at, cell in enumerate(cells) if at in self.numeric and looks_numeric(cell)]

    def _full(self, cells: list[str]) -> bool:
        corner = self.width == 2 and len(_trimmed(cells)) == 2 and not cells[0]
        return 2 * sum(map(bool, cells)) > self.width or corner

    def _holds_names(self, cells: list[str]) -> bool:
        wanted, keys = set(map(column_key, self.reading.known_names)), set(map(column_key, cells))
        return bool(wanted <= keys if self.reading.schema else wanted & keys) and bool(wanted)

    def _named_line(self) -> tuple[int, bool] | None:
        """The line with a model's columns; or one that could be data, but that an option quotes."""
        found = [at for at, cells in enumerate(self.rows) if self._holds_names(cells)]
        if found and self.reading.schema:
            return found[0], True
        if found and self._full(cells := self.rows[found[0]]) and self._values(cells):
            above = any(map(self.is_data, filter(self._full, self.rows[: found[0]])))
            return None if above else (found[0], True)
        return None

    def _guess(self) -> tuple[int, bool]:
        """Which line the table starts on, and whether that is a header."""
        rows = self.rows
        if not self.numeric:  # a header alone, or nothing but text
            return next(
                (at for at, cells in enumerate(rows) if self._full(cells)), 0
            ), self._expects_names
        full = [at for at, cells in enumerate(rows) if self._full(cells)]
        data = next(
            (at for at in full if not self._words(rows[at]) and not self._commented[at]), len(rows)
        )
        above = [at for at in full if at < data and self._words(rows[at])]
        headers = [at for at in above if not self._is_flawed_data(at)]
        if headers and not self._values(rows[headers[0]]):
            # Below a line of names, a line with numbers is a row that has a bad cell.
            headers = [at for at in headers if not self._values(rows[at])]
        headers = [at for at in headers if not self._commented[at]] or headers[-1:]
        if data < len(rows) - 1 and self._is_numbered_header(data, bool(headers)):
            self.sheet.notes.append(
                f"row {self.numbers[data]} is read as the header; see --header."
            )
            return data, True
        if headers:
            return self._last_of(headers), True
        # Short lines of words are titles. Short lines of numbers are rows with gaps.
        starts = (at for at in range(data) if self._values(rows[at]) and not self._commented[at])
        start = next((at for at in starts if at in above or not self._words(rows[at])), data)
        self._refuse_decimal_commas(start)
        self.sheet.notes.append("there is no header, so columns are known by their position.")
        return start, False

    @property
    def _expects_names(self) -> bool:
        return self.reading.schema is None or self.reading.schema.columns is not None

    def _is_flawed_data(self, at: int) -> bool:
        """A line of numbers and words is data with bad cells, unless it reads like names."""
        words, values = self._words(self.rows[at]), self._values(self.rows[at])
        if not values or self._commented[at]:
            return False
        below = {cell for cells in self.rows[at + 1 :] for cell in self._words(cells)}
        if len(set(words)) < len(words) or below & set(words):
            return True
        if all(map(_is_year, values)) and not self._years_below(at):
            return False
        counts = all(map(str.isdecimal, values)) and [*map(int, values)] == [
            *range(1, len(values) + 1)
        ]
        return not (counts and len(values) > 2) and len(words) <= 2 * len(values)

    def _years_below(self, at: int) -> bool:
        """Whether a column that has a year in this line goes on with years."""
        columns = [n for n in self.numeric if _is_year(self.rows[at][n])]
        below = [cells[n] for cells in self.rows[at + 1 :] for n in columns if cells[n]]
        return 2 * sum(map(_is_year, below)) > len(below)

    def _last_of(self, headers: list[int]) -> int:
        counts = [sum(map(bool, self.rows[at])) for at in headers]
        if self.width > 1 and max(counts[:-1], default=0) >= counts[-1]:
            first, last = self.numbers[headers[0]], self.numbers[headers[-1]]
            raise FedkrError(
                f"{self.sheet.source}: the header is unclear in rows {first} to {last}. "
                f"Pass --skip-rows {last - 1} to take the names from row {last}."
            )
        return headers[-1]

    def _refuse_decimal_commas(self, start: int) -> None:
        whole = all(cell.lstrip("-").isdecimal() for cell in _trimmed(self.rows[-1]))
        guessed = self.sheet.delimiter == "," and self.reading.settings.delimiter is None
        if start and self.width == 2 and guessed and whole and not self._commented[start - 1]:
            raise FedkrError(
                f"{self.sheet.source} has one column with decimal commas, or two columns. "
                "Pass --delimiter ';' or ','."
            )

    def _is_numbered_header(self, at: int, under_names: bool) -> bool:
        """Whether a first line of 0, 1, 2 or of years names the columns."""
        line, cells = self.rows[at], self._values(self.rows[at])
        if not cells or not all(cell.isascii() and cell.isdecimal() for cell in cells):
            return False
        if self.reading.hints.header == "no":
            return False
        values = list(map(int, cells))
        steps = {after - before for before, after in pairwise(values)}
        in_order = bool(steps) and (min(steps) > 0 or max(steps) < 0)
        years = in_order and all(map(_is_year, cells)) and not self._years_below(at)
        where = f"{self.sheet.source}, row {self.numbers[at]}"
        if under_names:
            if years and len(values) > 2 and len(steps) == 1 and max(map(abs, steps)) <= 10:
                raise FedkrError(
                    f"{where} could be a header of years, or data. Pass --skip-rows "
                    f"{self.numbers[at] - 1} if it is the header, or else --header yes."
                )
            return False
        counted = steps <= {1} and values[0] == 0
        below = [cell for cells in self.rows[at + 1 :] for cell in self._values(cells)]
        if counted and not line[0] and self.rows[at + 1][0]:
            return True  # pandas' blank corner above its index
        if counted and steps and 2 * sum(map(str.isdecimal, below)) < len(below):
            return True
        if years and (len(values) > 2 or len(_trimmed(line)) > len(values)):
            return True
        unordered = len(values) > 1 and all(map(_is_year, cells)) and not self._years_below(at)
        if unordered or (steps == {1} and len(values) >= (3 if values[0] == 0 else 5)):
            raise FedkrError(f"{where} could be a header of numbers, or data. {_MEND}")
        return False


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((at + 1 for at, cell in enumerate(cells) if cell), default=0)]
