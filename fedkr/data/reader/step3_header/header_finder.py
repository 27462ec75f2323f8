"""Telling titles, the header and data apart, in a table's first lines."""

import re

import numpy as np

from fedkr.core.model import Array
from fedkr.data.cell_syntax import BELOW_LIMIT_PATTERN
from fedkr.data.names import column_key, split_option_list
from fedkr.data.reader.shared.sheet import Sheet
from fedkr.data.reader.shared.wording import format_row_numbers
from fedkr.data.reader.step3_header.line_sample import (
    LineSample,
    are_distinct_names,
    fill_headings_right,
    is_year,
    without_trailing_blanks,
)
from fedkr.data.reader.step3_header.numbered_headers import is_lower_tier, is_numbered_header
from fedkr.errors import FedkrError, format_list


class HeaderFinder(LineSample):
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
                both = format_row_numbers(np.array(self.line_numbers[start : last + 1]))
                self.sheet.notes.append(f"the names are joined from {both}; see --skip-rows.")
                break
        if len(under := np.array(self.line_numbers[last + 1 : data])):
            cells = format_list(
                [repr(cell[:20]) for cell in self.word_cells(self.rows[last + 1])], 3
            )
            self.sheet.notes.append(
                f"units or labels in {format_row_numbers(under)} are left out, such as {cells}. If that "
                f"is data, pass --header yes; if it has the names, --skip-rows {under[-1] - 1}."
            )
        return names, start, data

    def are_all_comments(self, sheet: Sheet, marked: Array) -> bool:
        """A cell may begin with the mark and be data: a name, or an error among numbers."""
        rows = [cells for _, cells in sheet.select_rows(marked).lines(slice(100))]
        if 0 not in self.numeric_columns:
            return not any(map(self.is_data, rows))
        rests = (["", *cells[1:]] for cells in rows if re.fullmatch(r"#[^\W\d]\S*", cells[0]))
        return not any(self.value_cells(cells) and not self.word_cells(cells) for cells in rests)

    def _describes_columns(self, at: int, names: list[str]) -> bool:
        """A line of units or labels has words where numbers belong, and no word that rows have."""
        words = self.word_cells(cells := self.rows[at])
        below = {cell for row in self.rows[at + 1 :] if self.value_cells(row) for cell in row}
        own = {cell for cell in cells if not self.reading.is_missing(cell)}
        unlike_data = bool(words and below) and not (self.value_cells(cells) or own & below)
        levels = set(map(column_key, split_option_list(self.reading.settings.categorical)))
        worded = {
            column_key(name) for name, cell in zip(names, cells, strict=False) if cell in words
        }
        like_data = (
            any(self.texts_like_those_below(at).values())
            or any(map(BELOW_LIMIT_PATTERN.fullmatch, words))
            or bool(levels and worded <= levels)
        )
        return unlike_data and not (like_data or self.commented[at])

    def _with_upper_tier(self, at: int) -> list[str] | None:
        """The names of a header whose upper line heads groups of columns, if they need both."""
        lower = self._names(at)
        upper = (self.rows[at - 1] + [""] * len(lower))[: len(lower)]
        span = max(len(without_trailing_blanks(upper)), len(without_trailing_blanks(lower)))
        if self.commented[at - 1] or sum(map(bool, upper)) < 2 or are_distinct_names(upper[1:span]):
            return None
        if are_distinct_names(lower[1:span]) and (lower[0] or not upper[0]):
            return None
        names = [
            " ".join(dict.fromkeys(filter(None, (head if name else own, name))))
            for own, head, name in zip(upper, fill_headings_right(upper), lower, strict=True)
        ]
        return names if are_distinct_names(names[1:span]) else None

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
        long_enough = (
            at for at in plain if len(without_trailing_blanks(self.rows[at])) >= self.n_columns - 1
        )
        start = next(long_enough, plain[0])  # shorter lines are titles, unless data follows them
        is_years = all(map(is_year, self.value_cells(self.rows[start])))
        return start if is_years else plain[0]

    def _names(self, at: int) -> list[str]:
        widths, names = self.sheet.cells_per_line, without_trailing_blanks(self.rows[at])
        if widths is None or self.commented[at]:
            return names
        return self.rows[at][
            : widths[np.searchsorted(self.sheet.row_numbers, self.line_numbers[at])]
        ]

    def _holds_names(self, cells: list[str]) -> bool:
        wanted, keys = (
            set(map(column_key, self.reading.expected_names)),
            set(map(column_key, cells)),
        )
        return bool(wanted <= keys if self.reading.model_schema else wanted & keys) and bool(wanted)

    def _named_line(self) -> tuple[int, bool] | None:
        """The line with a model's columns; or one that could be data, but that an option quotes."""
        found = [at for at, cells in enumerate(self.rows) if self._holds_names(cells)]
        if found and self.reading.model_schema:
            return found[0], True
        if found and self.is_full(cells := self.rows[found[0]]) and self.value_cells(cells):
            above = any(map(self.is_data, filter(self.is_full, self.rows[: found[0]])))
            return None if above else (found[0], True)
        return None

    def _guess(self) -> tuple[int, bool]:
        """Which line the table starts on, and whether that is a header."""
        rows = self.rows
        if not self.numeric_columns:  # a header alone, or nothing but text
            return next(
                (at for at, cells in enumerate(rows) if self.is_full(cells)), 0
            ), self._expects_names
        full = [at for at, cells in enumerate(rows) if self.is_full(cells)]
        data = next(
            (at for at in full if not self.word_cells(rows[at]) and not self.commented[at]),
            len(rows),
        )
        above = [at for at in full if at < data and self.word_cells(rows[at])]
        headers = [at for at in above if not self._is_flawed_data(at)]
        if headers and not self.value_cells(rows[headers[0]]):
            # Below a line of names, a line with numbers is a row that has a bad cell.
            headers = [at for at in headers if not self.value_cells(rows[at])]
        headers = [at for at in headers if not self.commented[at]] or headers[-1:]
        if data < len(rows) - 1 and (
            is_lower_tier(self, data) or is_numbered_header(self, data, bool(headers))
        ):
            self.sheet.notes.append(
                f"row {self.line_numbers[data]} is read as the header; see --header."
            )
            return data, True
        if headers:
            return self._line_of_names(headers), True
        # Short lines of words are titles. Short lines of numbers are rows with gaps.
        starts = (at for at in range(data) if self.value_cells(rows[at]) and not self.commented[at])
        start = next((at for at in starts if at in above or not self.word_cells(rows[at])), data)
        self._refuse_decimal_commas(start)
        self.sheet.notes.append("there is no header, so columns are known by their position.")
        return start, False

    @property
    def _expects_names(self) -> bool:
        return self.reading.model_schema is None or self.reading.model_schema.columns is not None

    def _is_flawed_data(self, at: int) -> bool:
        """A line of numbers and words is data with bad cells, unless it reads like names."""
        words, values = self.word_cells(self.rows[at]), self.value_cells(self.rows[at])
        if not values or self.commented[at]:
            return False
        below = {cell for cells in self.rows[at + 1 :] for cell in self.word_cells(cells)}
        if len(set(words)) < len(words) or below & set(words):
            return True
        if all(map(is_year, values)) and not self.has_years_below(at):
            return False
        counts = all(map(str.isdecimal, values)) and [*map(int, values)] == [
            *range(1, len(values) + 1)
        ]
        return not (counts and len(values) > 2) and len(words) <= 2 * len(values)

    def _line_of_names(self, headers: list[int]) -> int:
        """The one that an option quotes, or else the first that names every column, or the last."""
        quoted = [at for at in headers if self._holds_names(self.rows[at])]
        most = max(len(without_trailing_blanks(self.rows[at])) for at in headers)
        filled = {at: sum(map(bool, self.rows[at])) for at in headers}
        whole = [at for at in headers if are_distinct_names(self.rows[at][1:most]) and most > 1]
        if len(quoted) == 1 and quoted[0] in whole:
            return quoted[0]
        return max(
            whole,
            key=filled.__getitem__,
            default=headers[min(1, len(headers) - 1)] if most > 1 else headers[-1],
        )

    def _refuse_decimal_commas(self, start: int) -> None:
        whole = all(cell.lstrip("-").isdecimal() for cell in without_trailing_blanks(self.rows[-1]))
        guessed = self.sheet.delimiter == "," and self.reading.settings.delimiter is None
        if (
            start
            and self.max_filled_cells == 2
            and guessed
            and whole
            and not self.commented[start - 1]
        ):
            raise FedkrError(
                f"{self.sheet.source} has one column with decimal commas, or two columns. "
                "Pass --delimiter ';' or ','."
            )
