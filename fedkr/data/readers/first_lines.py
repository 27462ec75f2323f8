"""Telling titles, the header and data apart, in a table's first lines."""

import re

import numpy as np

from fedkr.core.model import Array
from fedkr.data.columns import column_key
from fedkr.data.quantities import TOO_LITTLE
from fedkr.data.readers.lines import Lines, headings, is_year, tell_apart, trimmed
from fedkr.data.readers.numbered_headers import is_lower_tier, is_numbered_header
from fedkr.data.reading import rows_called, split_list
from fedkr.data.sheet import Sheet
from fedkr.errors import FedkrError, listing


class FirstLines(Lines):
    """Finds where the table starts, and its names."""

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
        while (
            header == "auto" and data < len(self.rows) - 1 and self._describes_columns(data, names)
        ):
            data += 1
        last = start  # of the lines of names
        for lower in (start, start + 1)[start == 0 : data - start]:
            if joined := self._with_upper_tier(lower):
                names, start, last = joined, lower - 1, lower
                both = rows_called(np.array(self.numbers[start : last + 1]))
                self.sheet.notes.append(f"the names are joined from {both}; see --skip-rows.")
                break
        if len(under := np.array(self.numbers[last + 1 : data])):
            cells = listing([repr(cell[:20]) for cell in self.words(self.rows[last + 1])], 3)
            self.sheet.notes.append(
                f"units or labels in {rows_called(under)} are left out, such as {cells}. If that "
                f"is data, pass --header yes; if it has the names, --skip-rows {under[-1] - 1}."
            )
        return names, start, data

    def only_comments(self, sheet: Sheet, marked: Array) -> bool:
        """A cell may begin with the mark and be data: a name, or an error among numbers."""
        rows = [cells for _, cells in sheet.rows(marked).lines(slice(100))]
        if 0 not in self.numeric:
            return not any(map(self.is_data, rows))
        rests = (["", *cells[1:]] for cells in rows if re.fullmatch(r"#[^\W\d]\S*", cells[0]))
        return not any(self.values(cells) and not self.words(cells) for cells in rests)

    def _describes_columns(self, at: int, names: list[str]) -> bool:
        """A line of units or labels has words where numbers belong, and no word that rows have."""
        words = self.words(cells := self.rows[at])
        below = {cell for row in self.rows[at + 1 :] if self.values(row) for cell in row}
        own = {cell for cell in cells if not self.reading.is_missing(cell)}
        unlike_data = bool(words and below) and not (self.values(cells) or own & below)
        levels = set(map(column_key, split_list(self.reading.settings.categorical)))
        worded = {
            column_key(name) for name, cell in zip(names, cells, strict=False) if cell in words
        }
        like_data = (
            any(self.texts_like_those_below(at).values())
            or any(map(TOO_LITTLE.fullmatch, words))
            or bool(levels and worded <= levels)
        )
        return unlike_data and not (like_data or self.commented[at])

    def _with_upper_tier(self, at: int) -> list[str] | None:
        """The names of a header whose upper line heads groups of columns, if they need both."""
        lower = self._names(at)
        upper = (self.rows[at - 1] + [""] * len(lower))[: len(lower)]
        span = max(len(trimmed(upper)), len(trimmed(lower)))
        if self.commented[at - 1] or sum(map(bool, upper)) < 2 or tell_apart(upper[1:span]):
            return None
        if tell_apart(lower[1:span]) and (lower[0] or not upper[0]):
            return None
        names = [
            " ".join(dict.fromkeys(filter(None, (head if name else own, name))))
            for own, head, name in zip(upper, headings(upper), lower, strict=True)
        ]
        return names if tell_apart(names[1:span]) else None

    def _first_line(self, has_header: bool) -> int:
        """Where the user has said whether there is a header."""
        plain = [at for at in range(len(self.rows)) if not self.commented[at]] or [0]
        if not has_header:
            return plain[0]
        if named := self._named_line():
            return named[0]
        in_comments = [at for at in range(plain[0]) if any(self.rows[at])]
        if in_comments and self.is_data(self.rows[plain[0]]):
            return in_comments[-1]
        long_enough = (at for at in plain if len(trimmed(self.rows[at])) >= self.span - 1)
        start = next(long_enough, plain[0])  # shorter lines are titles, unless data follows them
        is_years = all(map(is_year, self.values(self.rows[start])))
        return start if is_years else plain[0]

    def _names(self, at: int) -> list[str]:
        widths, names = self.sheet.widths, trimmed(self.rows[at])
        if widths is None or self.commented[at]:
            return names
        return self.rows[at][: widths[np.searchsorted(self.sheet.row_numbers, self.numbers[at])]]

    def _holds_names(self, cells: list[str]) -> bool:
        wanted, keys = set(map(column_key, self.reading.known_names)), set(map(column_key, cells))
        return bool(wanted <= keys if self.reading.schema else wanted & keys) and bool(wanted)

    def _named_line(self) -> tuple[int, bool] | None:
        """The line with a model's columns; or one that could be data, but that an option quotes."""
        found = [at for at, cells in enumerate(self.rows) if self._holds_names(cells)]
        if found and self.reading.schema:
            return found[0], True
        if found and self.is_full(cells := self.rows[found[0]]) and self.values(cells):
            above = any(map(self.is_data, filter(self.is_full, self.rows[: found[0]])))
            return None if above else (found[0], True)
        return None

    def _guess(self) -> tuple[int, bool]:
        """Which line the table starts on, and whether that is a header."""
        rows = self.rows
        if not self.numeric:  # a header alone, or nothing but text
            return next(
                (at for at, cells in enumerate(rows) if self.is_full(cells)), 0
            ), self._expects_names
        full = [at for at, cells in enumerate(rows) if self.is_full(cells)]
        data = next(
            (at for at in full if not self.words(rows[at]) and not self.commented[at]), len(rows)
        )
        above = [at for at in full if at < data and self.words(rows[at])]
        headers = [at for at in above if not self._is_flawed_data(at)]
        if headers and not self.values(rows[headers[0]]):
            # Below a line of names, a line with numbers is a row that has a bad cell.
            headers = [at for at in headers if not self.values(rows[at])]
        headers = [at for at in headers if not self.commented[at]] or headers[-1:]
        if data < len(rows) - 1 and (
            is_lower_tier(self, data) or is_numbered_header(self, data, bool(headers))
        ):
            self.sheet.notes.append(
                f"row {self.numbers[data]} is read as the header; see --header."
            )
            return data, True
        if headers:
            return self._line_of_names(headers), True
        # Short lines of words are titles. Short lines of numbers are rows with gaps.
        starts = (at for at in range(data) if self.values(rows[at]) and not self.commented[at])
        start = next((at for at in starts if at in above or not self.words(rows[at])), data)
        self._refuse_decimal_commas(start)
        self.sheet.notes.append("there is no header, so columns are known by their position.")
        return start, False

    @property
    def _expects_names(self) -> bool:
        return self.reading.schema is None or self.reading.schema.columns is not None

    def _is_flawed_data(self, at: int) -> bool:
        """A line of numbers and words is data with bad cells, unless it reads like names."""
        words, values = self.words(self.rows[at]), self.values(self.rows[at])
        if not values or self.commented[at]:
            return False
        below = {cell for cells in self.rows[at + 1 :] for cell in self.words(cells)}
        if len(set(words)) < len(words) or below & set(words):
            return True
        if all(map(is_year, values)) and not self.years_below(at):
            return False
        counts = all(map(str.isdecimal, values)) and [*map(int, values)] == [
            *range(1, len(values) + 1)
        ]
        return not (counts and len(values) > 2) and len(words) <= 2 * len(values)

    def _line_of_names(self, headers: list[int]) -> int:
        """The one that an option quotes, or else the first that names every column, or the last."""
        quoted = [at for at in headers if self._holds_names(self.rows[at])]
        most = max(len(trimmed(self.rows[at])) for at in headers)
        filled = {at: sum(map(bool, self.rows[at])) for at in headers}
        whole = [at for at in headers if tell_apart(self.rows[at][1:most]) and most > 1]
        if len(quoted) == 1 and quoted[0] in whole:
            return quoted[0]
        return max(
            whole,
            key=filled.__getitem__,
            default=headers[min(1, len(headers) - 1)] if most > 1 else headers[-1],
        )

    def _refuse_decimal_commas(self, start: int) -> None:
        whole = all(cell.lstrip("-").isdecimal() for cell in trimmed(self.rows[-1]))
        guessed = self.sheet.delimiter == "," and self.reading.settings.delimiter is None
        if start and self.width == 2 and guessed and whole and not self.commented[start - 1]:
            raise FedkrError(
                f"{self.sheet.source} has one column with decimal commas, or two columns. "
                "Pass --delimiter ';' or ','."
            )
