"""Look at a table's first lines, and tell which of their cells are values."""

import re
from collections import Counter

from fedkr.data.cell_syntax import Quantity, is_quantity, parse_quantity
from fedkr.data.names import column_key
from fedkr.data.reader.shared.context import ReadContext
from fedkr.data.reader.shared.sheet import NumberedLine, Sheet

# Cells that begin with # and are no comments: a spreadsheet's errors, in any language, and ids or
# colours such as #12.
_HASH_CELL_PATTERN = re.compile(r"#(NV$|\w/\w$|N/A|[^\sa-z]+[!?]|[0-9A-Fa-f]+$)")

# Numbers in this range may be years. A wider one takes more rows of data for headers.
_MIN_YEAR = 1700
_MAX_YEAR = 2200

# A column of text follows a pattern if more than this share of its cells do.
_MIN_PATTERN_SHARE = 0.9


class LineSample:
    """A line sample holds a table's first lines, and judges them by the later ones among them.

    The later half shows which columns hold numbers. In those columns, a cell is a value, a gap or
    a word, and a line with words there may be a title or a header.

    An `index` counts the sample's lines from 0. `lines` has each line's cells, `line_numbers` its
    number in the file, and `commented` whether it begins with a comment mark.
    """

    def __init__(
        self, sheet: Sheet, lines: list[NumberedLine], commented: list[bool], context: ReadContext
    ) -> None:
        self.sheet = sheet
        self.context = context
        self.line_numbers = [number for number, _ in lines]
        self.commented = commented

        body = _later_half(lines, commented)
        self.numeric_columns = _find_numeric_columns(body, context)
        self.max_filled_cells = max(map(count_filled, body))
        self.n_columns = max(len(without_trailing_blanks(cells)) for cells in body)

        self.lines = [
            self._names_in_comment(cells) if is_commented else cells
            for (_, cells), is_commented in zip(lines, commented, strict=True)
        ]
        self._quantity_names = self._find_quantity_names(body)

    def word_cells(self, cells: list[str]) -> list[str]:
        """Return a line's cells that are neither numbers nor gaps, in columns of numbers."""
        return [
            cell
            for cell in self._in_numeric_columns(cells)
            if not self.context.is_missing(cell) and not self._is_value(cell)
        ]

    def value_cells(self, cells: list[str]) -> list[str]:
        """Return a line's cells that are numbers or quantities, in columns of numbers."""
        return [cell for cell in self._in_numeric_columns(cells) if self._is_value(cell)]

    def is_data(self, cells: list[str]) -> bool:
        """Say whether a line has values in at least half the columns of numbers, and no word."""
        if self.word_cells(cells):
            return False
        return 2 * len(self.value_cells(cells)) >= len(self.numeric_columns)

    def is_full(self, cells: list[str]) -> bool:
        """Say whether a line fills more than half as many cells as the data, unlike a title.

        In a table of two columns, one name beside a blank corner is enough.
        """
        if 2 * count_filled(cells) > self.max_filled_cells:
            return True
        has_two_columns = self.max_filled_cells == 2 and len(without_trailing_blanks(cells)) == 2
        return has_two_columns and not cells[0]

    def has_years_below(self, index: int) -> bool:
        """Say whether the columns that have a year in this line go on mostly with years."""
        line = self.lines[index]
        year_columns = [column for column in self.numeric_columns if is_year(line[column])]

        below = []
        for cells in self.lines[index + 1 :]:
            below += [cells[column] for column in year_columns if cells[column]]
        return 2 * sum(map(is_year, below)) > len(below)

    def texts_like_those_below(self, index: int) -> dict[str, bool]:
        """Say for a line's cells of text whether each has the pattern of the texts below it.

        A cell is left out unless those share one pattern, as S1 and S2 do.
        """
        data_lines = [cells for cells in self.lines[index + 1 :] if self.value_cells(cells)]
        is_alike = {}
        for column, cell in enumerate(self.lines[index]):
            if not cell or column in self.numeric_columns:
                continue
            patterns = Counter(_text_pattern(cells[column]) for cells in data_lines)
            if max(patterns.values(), default=0) > _MIN_PATTERN_SHARE * patterns.total():
                is_alike[cell] = _text_pattern(cell) in patterns
        return is_alike

    def _in_numeric_columns(self, cells: list[str]) -> list[str]:
        return [cell for column, cell in enumerate(cells) if column in self.numeric_columns]

    def _is_value(self, cell: str) -> bool:
        return is_quantity(cell) and cell not in self._quantity_names

    def _find_quantity_names(self, body: list[list[str]]) -> set[str]:
        """Find the names that read like quantities, such as 24h or <65 above plain numbers.

        They stand above the first plain number. Under a line of names, a limit is a value.
        """
        names = set()
        is_under_names = False
        for index, cells in enumerate(self.lines):
            quantities = {}
            for column in self.numeric_columns:
                if quantity := parse_quantity(cells[column]):
                    quantities[column] = quantity
            if not all(quantity.unit or quantity.limit_side for quantity in quantities.values()):
                break

            for column, quantity in quantities.items():
                if quantity.unit:
                    below = _quantities_in_column(body, column)
                    is_name = not any(other.unit for other in below)
                else:
                    below = _quantities_in_column(self.lines[index + 1 :], column)
                    is_name = not is_under_names and not any(other.limit_side for other in below)
                if below and is_name:
                    names.add(cells[column])

            if self.is_full(cells):
                is_under_names = True
        return names

    def _names_in_comment(self, cells: list[str]) -> list[str]:
        """Return a comment's cells without the mark, if it has a name for each column.

        Such a comment may be the header. Any other comment becomes a line of empty cells.
        """
        marked_cell, *other_cells = without_trailing_blanks(cells)
        if re.match(r"#\s*of\b", marked_cell):  # as in "# of visits", where it is no mark
            first_name = marked_cell
        else:
            first_name = marked_cell.lstrip("#%/").strip()
        words = re.split(r"\s*[,;\t]\s*|\s+", " ".join([first_name, *other_cells]).strip())

        # Where spaces set the cells apart, a lone mark is a cell, but stands for no column.
        has_first_column = bool(first_name) or self.sheet.delimiter != " "
        if has_first_column and 1 + len(other_cells) == self.n_columns:
            names = [first_name or marked_cell, *other_cells]
        elif not first_name and len(other_cells) == self.n_columns:
            names = other_cells
        elif len(words) == self.n_columns:
            names = words
        else:
            names = []
        return names + [""] * (len(cells) - len(names))


def is_comment(first_cell: str) -> bool:
    """Say whether a line that begins with this cell is marked as a comment."""
    if first_cell in ("%", "//"):
        return True
    return first_cell.startswith("#") and not _HASH_CELL_PATTERN.match(first_cell)


def is_digits(cell: str) -> bool:
    """Say whether a cell holds the digits 0 to 9 and nothing else."""
    return cell.isascii() and cell.isdecimal()


def is_year(cell: str) -> bool:
    """Say whether a cell could be a year."""
    return is_digits(cell) and len(cell) == 4 and _MIN_YEAR <= int(cell) <= _MAX_YEAR


def count_filled(cells: list[str]) -> int:
    """Count a line's cells that are not empty."""
    return len(cells) - cells.count("")


def fill_headings_right(upper_tier: list[str]) -> list[str]:
    """Spread each heading in a header's upper line over the blanks to its right."""
    headings = []
    heading = ""
    for cell in upper_tier:
        heading = cell or heading
        headings.append(heading)
    return headings


def without_trailing_blanks(cells: list[str]) -> list[str]:
    """Return a line up to its last filled cell."""
    length = max((column + 1 for column, cell in enumerate(cells) if cell), default=0)
    return cells[:length]


def are_distinct_names(names: list[str]) -> bool:
    """Say whether every column has a name, and no two are the same but for case or spacing."""
    return all(names) and len(set(map(column_key, names))) == len(names)


def _later_half(lines: list[NumberedLine], commented: list[bool]) -> list[list[str]]:
    """Return the cells of the later half of the lines that are no comments, or else of the last."""
    all_cells = [cells for _, cells in lines]
    uncommented = [
        cells for cells, is_commented in zip(all_cells, commented, strict=True) if not is_commented
    ]
    if not uncommented:
        return [all_cells[-1]]
    return uncommented[len(uncommented) // 2 :]


def _find_numeric_columns(body: list[list[str]], context: ReadContext) -> set[int]:
    """Find the columns that have more quantities than words. A gap counts for neither."""
    votes: Counter[int] = Counter()
    for cells in body:
        for column, cell in enumerate(cells):
            if is_quantity(cell):
                votes[column] += 1
            elif not context.is_missing(cell):
                votes[column] -= 1
    return {column for column, vote in votes.items() if vote > 0}


def _quantities_in_column(lines: list[list[str]], column: int) -> list[Quantity]:
    parsed = (parse_quantity(cells[column]) for cells in lines)
    return [quantity for quantity in parsed if quantity]


def _text_pattern(cell: str) -> str:
    """Write each run of digits, capitals or small letters as one character, so Ab12 is Aa9."""
    classes = "".join(map(_character_class, cell))
    return re.sub(r"(.)\1+", r"\1", classes)


def _character_class(character: str) -> str:
    if character.isdigit():
        return "9"
    if character.isupper():
        return "A"
    if character.isalpha():
        return "a"
    return character
