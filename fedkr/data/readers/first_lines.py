"""Telling titles, the header and data apart, in a table's first lines."""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import accumulate, pairwise

import numpy as np

from fedkr.core.model import Array
from fedkr.data.columns import column_key
from fedkr.data.quantities import is_measured
from fedkr.data.reading import Reading, rows_called
from fedkr.data.sheet import Line, Sheet
from fedkr.errors import FedkrError

_MEND = "Pass --header yes or --header no, and --skip-rows for lines above the table."
# A spreadsheet's errors, in any language, and ids or colours such as #12.
_CELL_ERRORS = re.compile(r"#(NV$|\w/\w$|N/A|[^\sa-z]+[!?]|[0-9A-Fa-f]+$)")


def is_comment(cell: str) -> bool:
    return cell in ("%", "//") or (cell.startswith("#") and not _CELL_ERRORS.match(cell))


def _is_year(cell: str) -> bool:
    return cell.isascii() and cell.isdecimal() and len(cell) == 4 and 1700 <= int(cell) <= 2200


class FirstLines:
    """Which columns hold numbers shows in the later lines, and that tells what the first are."""

    def __init__(
        self, sheet: Sheet, lines: list[Line], commented: list[bool], reading: Reading
    ) -> None:
        self.sheet, self.reading = sheet, reading
        self.numbers = [number for number, _ in lines]
        self._commented = commented
        plain = [cells for (_, cells), c in zip(lines, commented, strict=True) if not c]
        plain = plain or [lines[-1][1]]
        body = plain[len(plain) // 2 :]
        votes: Counter[int] = Counter()
        for cells in body:
            for at, cell in enumerate(cells):
                votes[at] += 1 if is_measured(cell) else -(not reading.is_missing(cell))
        self.numeric = {at for at, vote in votes.items() if vote > 0}
        self.width = max(sum(map(bool, cells)) for cells in body)  # of filled cells
        self._span = max(len(_trimmed(cells)) for cells in body)
        pairs = zip(lines, commented, strict=True)
        self.rows = [self._uncommented(cells) if c else cells for (_, cells), c in pairs]

    def find_table(self) -> tuple[list[str] | None, int, int]:
        """The names if there are any, the line at which the table starts, and that of its data."""
        header = self.reading.settings.header
        if header == "auto":
            start, has_header = self._named_line() or self._guess()
        else:
            start, has_header = self._first_line(header == "yes"), header == "yes"
        if not has_header:
            return None, start, start
        names, data = self._names(start), start + 1
        while header == "auto" and data < len(self.rows) - 1 and self._describes_columns(data):
            data += 1
        last = start  # of the lines of names
        for lower in (start, start + 1)[start == 0 : data - start]:
            if joined := self._with_upper_tier(lower):
                names, start, last = joined, lower - 1, lower
                both = rows_called(np.array(self.numbers[start : last + 1]))
                self.sheet.notes.append(f"the names are joined from {both}; see --skip-rows.")
                break
        if len(under := np.array(self.numbers[last + 1 : data])):
            self.sheet.notes.append(
                f"under the names, units or labels in {rows_called(under)} are left out. "
                f"--skip-rows {under[-1] - 1} takes the names from there, and --header yes data."
            )
        return names, start, data

    def is_data(self, cells: list[str]) -> bool:
        present = sum(is_measured(cells[at]) for at in self.numeric)
        return not self._words(cells) and 2 * present >= len(self.numeric)

    def only_comments(self, sheet: Sheet, marked: Array) -> bool:
        """A cell may begin with the mark and be data: a name, or an error among numbers."""
        rows = [cells for _, cells in sheet.rows(marked).lines(slice(100))]
        if 0 not in self.numeric:
            return not any(map(self.is_data, rows))
        rests = (["", *cells[1:]] for cells in rows if re.fullmatch(r"#[^\W\d]\S*", cells[0]))
        return not any(self._values(cells) and not self._words(cells) for cells in rests)

    def _describes_columns(self, at: int) -> bool:
        """A line of units or labels has words where numbers belong, and no word that rows have."""
        words = self._words(cells := self.rows[at])
        below = {cell for row in self.rows[at + 1 :] if self._values(row) for cell in row}
        own = {cell for cell in cells if not self.reading.is_missing(cell)}
        unlike_data = bool(words and below) and not (self._values(cells) or own & below)
        return unlike_data and not self._commented[at]

    def _with_upper_tier(self, at: int) -> list[str] | None:
        """The names of a header whose upper line heads groups of columns, if they need both."""
        lower = self._names(at)
        upper = (self.rows[at - 1] + [""] * len(lower))[: len(lower)]
        span = max(len(_trimmed(upper)), len(_trimmed(lower)))
        if self._commented[at - 1] or sum(map(bool, upper)) < 2 or _tell_apart(upper[1:span]):
            return None
        if _tell_apart(lower[1:span]) and (lower[0] or not upper[0]):
            return None
        heads: Iterable[str] = accumulate(upper, lambda left, own: own or left)
        names = [
            " ".join(dict.fromkeys(filter(None, (head if name else own, name))))
            for own, head, name in zip(upper, heads, lower, strict=True)
        ]
        return names if _tell_apart(names[1:span]) else None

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
        return [c for c in chosen if not self.reading.is_missing(c) and not is_measured(c)]

    def _values(self, cells: list[str]) -> list[str]:
        return [cell for at, cell in enumerate(cells) if at in self.numeric and is_measured(cell)]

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
            return self._line_of_names(headers), True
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

    def _line_of_names(self, headers: list[int]) -> int:
        """The one that an option quotes, or else the first that names every column, or the last."""
        quoted = [at for at in headers if self._holds_names(self.rows[at])]
        most = max(len(_trimmed(self.rows[at])) for at in headers)
        filled = {at: sum(map(bool, self.rows[at])) for at in headers}
        whole = [at for at in headers if _tell_apart(self.rows[at][1:most]) and most > 1]
        if len(quoted) == 1 and quoted[0] in whole:
            return quoted[0]
        return max(
            whole,
            key=filled.__getitem__,
            default=headers[min(1, len(headers) - 1)] if most > 1 else headers[-1],
        )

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
        if not cells or self.reading.hints.header == "no":
            return False
        if not all(cell.isascii() and cell.isdecimal() for cell in cells):
            return not under_names and self._is_axis(at)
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
            raise self._unclear(at)
        return self._is_axis(at)

    def _is_axis(self, at: int) -> bool:
        """Whether a first line gives each column's wavelength, dose or time, unlike the rows."""
        columns = sorted(self.numeric)
        x = np.array([[_plain(cells[n]) for n in columns] for cells in self.rows[at:]])
        first, below = x[0], x[1:][np.isfinite(x[1:]).all(axis=1)]
        steps = np.diff(first)
        if len(first) < 3 or len(below) < 2 or not ((steps > 0).all() or (steps < 0).all()):
            return False
        gaps = np.maximum(first - below.max(axis=0), below.min(axis=0) - first)
        apart = np.mean(gaps > 2 * np.ptp(below, axis=0)) > 0.6
        rows_steps = np.diff(below)
        even = np.ptp(steps) < 0.02 * abs(steps[0]) and np.median(np.ptp(rows_steps, axis=1)) > 0
        if apart and even:
            return True
        rows_ordered = np.mean((rows_steps * steps[0] > 0).all(axis=1)) > 0.5
        long = len(first) > 7 and not rows_ordered
        if long or (len(first) > 3 and (apart or (even and abs(steps[0]) > 2))):
            raise self._unclear(at)
        return False

    def _unclear(self, at: int) -> FedkrError:
        where = f"{self.sheet.source}, row {self.numbers[at]}"
        return FedkrError(f"{where} could be a header of numbers, or data. {_MEND}")


def _plain(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return np.nan


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((at + 1 for at, cell in enumerate(cells) if cell), default=0)]


def _tell_apart(names: list[str]) -> bool:
    return all(names) and len(set(map(column_key, names))) == len(names)
