"""Tell titles, the header and data apart, in a table's first lines."""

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
    count_filled,
    fill_headings_right,
    is_year,
    without_trailing_blanks,
)
from fedkr.data.reader.step3_header.numbered_headers import is_lower_tier, is_numbered_header
from fedkr.errors import FedkrError, format_list

# So many lines with a comment mark are searched for data. More is surer, and slower.
_MAX_CHECKED_COMMENTS = 100

# The note on a line of units quotes so many of its cells, and so many characters of each.
_MAX_QUOTED_UNITS = 3
_MAX_QUOTED_CHARACTERS = 20


class HeaderFinder(LineSample):
    """A header finder works out from a sample of lines where the table starts, and its names.

    It adds a note to the sheet for each choice that the user may want to overrule.
    """

    def find_table(self) -> tuple[list[str] | None, int, int]:
        """Return the names, the index of the table's first line, and that of its first data line.

        The names are None if there is no header. Lines above the table's first are titles.
        """
        start, has_header = self._find_start()
        if not has_header:
            return None, start, start

        names = self._names_in_line(start)
        first_data = start + 1
        if self.context.settings.header == "auto":
            last_index = len(self.lines) - 1
            while first_data < last_index and self._describes_columns(first_data, names):
                first_data += 1

        last_name_line = start
        if (tiers := self._find_two_tiers(start, first_data)) is not None:
            names, last_name_line = tiers
            start = last_name_line - 1
            both_rows = format_row_numbers(np.array(self.line_numbers[start : last_name_line + 1]))
            self.sheet.notes.append(f"the names are joined from {both_rows}; see --skip-rows.")

        if last_name_line + 1 < first_data:
            self._note_lines_of_units(last_name_line + 1, first_data)
        return names, start, first_data

    def are_all_comments(self, sheet: Sheet, is_marked: Array) -> bool:
        """Say whether the rows of `sheet` that begin with a comment mark are indeed no data.

        A cell may begin with the mark and be data: a name, or an error among numbers.
        """
        marked_lines = sheet.select_rows(is_marked).lines(slice(_MAX_CHECKED_COMMENTS))
        if 0 not in self.numeric_columns:
            return not any(self.is_data(cells) for _, cells in marked_lines)

        for _, cells in marked_lines:
            may_be_error_cell = re.fullmatch(r"#[^\W\d]\S*", cells[0])
            rest = ["", *cells[1:]]
            if may_be_error_cell and self.value_cells(rest) and not self.word_cells(rest):
                return False
        return True

    # Where the table starts

    def _find_start(self) -> tuple[int, bool]:
        """Return the line that the table starts on, and whether that is a header."""
        header_option = self.context.settings.header
        if header_option == "no":
            return self._uncommented_lines()[0], False
        if (named_line := self._line_with_expected_names()) is not None:
            return named_line, True
        if header_option == "yes":
            return self._promised_header(), True
        return self._guess_start()

    def _uncommented_lines(self) -> list[int]:
        """Return the lines that are no comments, or the first line if all are."""
        return [index for index in range(len(self.lines)) if not self.commented[index]] or [0]

    def _line_with_expected_names(self) -> int | None:
        """Find the line with a model's columns, or one like data that an option quotes."""
        matches = [
            index for index, cells in enumerate(self.lines) if self._has_expected_names(cells)
        ]
        if not matches:
            return None

        index = matches[0]
        if self.context.model_schema:
            return index

        cells = self.lines[index]
        if not (self.is_full(cells) and self.value_cells(cells)):
            return None
        has_data_above = any(
            self.is_full(above) and self.is_data(above) for above in self.lines[:index]
        )
        return None if has_data_above else index

    def _has_expected_names(self, cells: list[str]) -> bool:
        """Say whether a line has all of a model's columns, or any name that an option quotes."""
        expected_keys = set(map(column_key, self.context.expected_names))
        if not expected_keys:
            return False

        keys = set(map(column_key, cells))
        if self.context.model_schema:
            return expected_keys <= keys
        return bool(expected_keys & keys)

    def _promised_header(self) -> int:
        """Find the header, where the user has said that there is one."""
        uncommented = self._uncommented_lines()
        first = uncommented[0]

        comments_with_names = [index for index in range(first) if any(self.lines[index])]
        if comments_with_names and self.is_data(self.lines[first]):
            return comments_with_names[-1]

        # Shorter lines are titles, unless data follows them.
        for index in uncommented:
            cells = self.lines[index]
            if len(without_trailing_blanks(cells)) >= self.n_columns - 1:
                has_no_values_but_years = all(map(is_year, self.value_cells(cells)))
                return index if has_no_values_but_years else first
        return first

    def _guess_start(self) -> tuple[int, bool]:
        """Guess the line that the table starts on, and whether that is a header."""
        n_lines = len(self.lines)
        full_lines = [index for index, cells in enumerate(self.lines) if self.is_full(cells)]
        if not self.numeric_columns:  # a header alone, or nothing but text
            start = full_lines[0] if full_lines else 0
            schema = self.context.model_schema
            return start, schema is None or schema.columns is not None

        first_data = next(filter(self._is_clean_line, full_lines), n_lines)
        worded_lines = [
            index
            for index in full_lines
            if index < first_data and self.word_cells(self.lines[index])
        ]
        candidates = self._header_candidates(worded_lines)

        if self._names_columns_by_numbers(first_data, under_names=bool(candidates)):
            line_number = self.line_numbers[first_data]
            self.sheet.notes.append(f"row {line_number} is read as the header; see --header.")
            return first_data, True
        if candidates:
            return self._best_header(candidates), True

        start = self._start_without_header(first_data, worded_lines)
        self._refuse_decimal_commas(start)
        self.sheet.notes.append("there is no header, so columns are known by their position.")
        return start, False

    def _is_clean_line(self, index: int) -> bool:
        """Say whether a line is no comment, and has no word where numbers belong."""
        return not self.word_cells(self.lines[index]) and not self.commented[index]

    def _names_columns_by_numbers(self, index: int, under_names: bool) -> bool:
        """Say whether the first line that looks like data is a header after all."""
        if index >= len(self.lines) - 1:  # it takes lines below to tell
            return False
        return is_lower_tier(self, index) or is_numbered_header(self, index, under_names)

    def _header_candidates(self, worded_lines: list[int]) -> list[int]:
        """Choose those that may be the header, among the full lines with words above the data."""
        candidates = [index for index in worded_lines if not self._is_flawed_data(index)]
        if candidates and not self.value_cells(self.lines[candidates[0]]):
            # Below a line of names, a line with numbers is a row that has a bad cell.
            candidates = [index for index in candidates if not self.value_cells(self.lines[index])]

        uncommented = [index for index in candidates if not self.commented[index]]
        return uncommented or candidates[-1:]

    def _is_flawed_data(self, index: int) -> bool:
        """Say whether a line of numbers and words is data with bad cells, and not names."""
        words = self.word_cells(self.lines[index])
        values = self.value_cells(self.lines[index])
        if not values or self.commented[index]:
            return False

        # A name stands once, while a code for a gap comes again.
        words_below = {cell for cells in self.lines[index + 1 :] for cell in self.word_cells(cells)}
        if len(set(words)) < len(words) or words_below & set(words):
            return True

        if all(map(is_year, values)) and not self.has_years_below(index):
            return False
        if len(values) > 2 and _counts_from_one(values):
            return False
        return len(words) <= 2 * len(values)

    def _best_header(self, candidates: list[int]) -> int:
        """Choose the line of names among one or more lines that may be the header.

        Of those that name every column past the first, it is the only one that an option quotes,
        or else the first of the fullest. Failing that it is the second, or in one column the last.
        """
        n_columns = max(len(without_trailing_blanks(self.lines[index])) for index in candidates)
        if n_columns <= 1:
            return candidates[-1]

        complete = [
            index for index in candidates if are_distinct_names(self.lines[index][1:n_columns])
        ]
        if not complete:
            return candidates[1] if len(candidates) > 1 else candidates[0]

        quoted = [index for index in candidates if self._has_expected_names(self.lines[index])]
        if len(quoted) == 1 and quoted[0] in complete:
            return quoted[0]
        return max(complete, key=lambda index: count_filled(self.lines[index]))

    def _start_without_header(self, first_data: int, worded_lines: list[int]) -> int:
        """Find the first row, which may stand above the first full and clean line.

        Short lines of words are titles. Short lines of numbers are rows with gaps.
        """
        for index in range(first_data):
            cells = self.lines[index]
            if not self.value_cells(cells) or self.commented[index]:
                continue
            if index in worded_lines or not self.word_cells(cells):
                return index
        return first_data

    def _refuse_decimal_commas(self, start: int) -> None:
        """Raise an error for two columns of whole numbers under a title, which may be a name."""
        last_line = without_trailing_blanks(self.lines[-1])
        are_whole = all(cell.lstrip("-").isdecimal() for cell in last_line)
        is_comma_guessed = self.sheet.delimiter == "," and self.context.settings.delimiter is None
        has_title = start > 0 and not self.commented[start - 1]
        if has_title and self.max_filled_cells == 2 and is_comma_guessed and are_whole:
            raise FedkrError(
                f"{self.sheet.source} has one column with decimal commas, or two columns. "
                "Pass --delimiter ';' or ','."
            )

    # The names, and the lines between them and the data

    def _names_in_line(self, index: int) -> list[str]:
        """Return a line's cells, with only those trailing blanks that a text file really has."""
        cells = self.lines[index]
        if self.sheet.cells_per_line is None or self.commented[index]:
            return without_trailing_blanks(cells)

        row = np.searchsorted(self.sheet.row_numbers, self.line_numbers[index])
        return cells[: self.sheet.cells_per_line[row]]

    def _describes_columns(self, index: int, names: list[str]) -> bool:
        """Say whether a line under the names gives units or labels, and is no data.

        Such a line has words where numbers belong, no value, and no cell that the rows have.
        """
        cells = self.lines[index]
        words = self.word_cells(cells)
        if not words or self.value_cells(cells) or self.commented[index]:
            return False

        data_lines = [line for line in self.lines[index + 1 :] if self.value_cells(line)]
        cells_below = {cell for line in data_lines for cell in line}
        filled_cells = {cell for cell in cells if not self.context.is_missing(cell)}
        if not cells_below or filled_cells & cells_below:
            return False

        # It is a row after all if it has an id like the others, a word for a value below a limit,
        # or words only where --categorical allows them.
        if any(self.texts_like_those_below(index).values()):
            return False
        if any(map(BELOW_LIMIT_PATTERN.fullmatch, words)):
            return False
        categorical = set(map(column_key, split_option_list(self.context.settings.categorical)))
        worded_columns = {
            column_key(name) for name, cell in zip(names, cells, strict=False) if cell in words
        }
        return not (categorical and worded_columns <= categorical)

    def _find_two_tiers(self, name_line: int, first_data: int) -> tuple[list[str], int] | None:
        """Return the joined names of a header of two lines, and its lower line, if there is one.

        The line of names is tried with the line above it, and then with the one below.
        """
        lower_lines = []
        if name_line > 0:
            lower_lines.append(name_line)
        if name_line + 1 < first_data:
            lower_lines.append(name_line + 1)

        for lower_line in lower_lines:
            if names := self._join_with_line_above(lower_line):
                return names, lower_line
        return None

    def _join_with_line_above(self, index: int) -> list[str] | None:
        """Return a line's names under the headings above it, if the columns need both.

        The first column need not have a name, since it may hold the rows' names.
        """
        lower = self._names_in_line(index)
        upper = (self.lines[index - 1] + [""] * len(lower))[: len(lower)]
        n_columns = max(len(without_trailing_blanks(upper)), len(without_trailing_blanks(lower)))
        if self.commented[index - 1] or count_filled(upper) < 2:
            return None

        if are_distinct_names(upper[1:n_columns]):
            return None
        if are_distinct_names(lower[1:n_columns]) and (lower[0] or not upper[0]):
            return None

        names = []
        for cell_above, heading, name in zip(upper, fill_headings_right(upper), lower, strict=True):
            if not name:
                names.append(cell_above)
            elif heading and heading != name:
                names.append(f"{heading} {name}")
            else:
                names.append(name)
        return names if are_distinct_names(names[1:n_columns]) else None

    def _note_lines_of_units(self, first: int, end: int) -> None:
        """Add a note that the lines from `first` up to `end` are left out."""
        row_numbers = np.array(self.line_numbers[first:end])
        words = self.word_cells(self.lines[first])
        quoted = [repr(word[:_MAX_QUOTED_CHARACTERS]) for word in words]
        self.sheet.notes.append(
            f"units or labels in {format_row_numbers(row_numbers)} are left out, such as "
            f"{format_list(quoted, _MAX_QUOTED_UNITS)}. If that is data, pass --header yes; "
            f"if it has the names, --skip-rows {row_numbers[-1] - 1}."
        )


def _counts_from_one(cells: list[str]) -> bool:
    if not all(map(str.isdecimal, cells)):
        return False
    return list(map(int, cells)) == list(range(1, len(cells) + 1))
