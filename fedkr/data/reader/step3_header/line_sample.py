"""A table's first lines, and which of their cells are values."""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import accumulate

from fedkr.data.cell_syntax import is_quantity, parse_quantity
from fedkr.data.names import column_key
from fedkr.data.reader.shared.context import ReadContext
from fedkr.data.reader.shared.sheet import NumberedLine, Sheet

# A spreadsheet's errors, in any language, and ids or colours such as #12.
_CELL_ERRORS = re.compile(r"#(NV$|\w/\w$|N/A|[^\sa-z]+[!?]|[0-9A-Fa-f]+$)")


def is_comment(cell: str) -> bool:
    return cell in ("%", "//") or (cell.startswith("#") and not _CELL_ERRORS.match(cell))


def is_year(cell: str) -> bool:
    return cell.isascii() and cell.isdecimal() and len(cell) == 4 and 1700 <= int(cell) <= 2200


class LineSample:
    """Which columns hold numbers shows in the later lines, and that tells what the first are."""

    def __init__(
        self, sheet: Sheet, lines: list[NumberedLine], commented: list[bool], reading: ReadContext
    ) -> None:
        self.sheet, self.reading = sheet, reading
        self.line_numbers = [number for number, _ in lines]
        self.commented = commented
        plain = [cells for (_, cells), c in zip(lines, commented, strict=True) if not c]
        plain = plain or [lines[-1][1]]
        body = plain[len(plain) // 2 :]
        votes: Counter[int] = Counter()
        for cells in body:
            for at, cell in enumerate(cells):
                votes[at] += 1 if is_quantity(cell) else -(not reading.is_missing(cell))
        self.numeric_columns = {at for at, vote in votes.items() if vote > 0}
        self.max_filled_cells = max(sum(map(bool, cells)) for cells in body)  # of filled cells
        self.n_columns = max(len(without_trailing_blanks(cells)) for cells in body)
        pairs = zip(lines, commented, strict=True)
        self.rows = [self._uncommented(cells) if c else cells for (_, cells), c in pairs]
        self._labels = self._quantities_as_names(body)

    def word_cells(self, cells: list[str]) -> list[str]:
        """The cells that are neither numbers nor gaps, in columns of numbers."""
        chosen = (cell for at, cell in enumerate(cells) if at in self.numeric_columns)
        return [c for c in chosen if not self.reading.is_missing(c) and not self._is_value(c)]

    def value_cells(self, cells: list[str]) -> list[str]:
        return [c for at, c in enumerate(cells) if at in self.numeric_columns and self._is_value(c)]

    def is_data(self, cells: list[str]) -> bool:
        return not self.word_cells(cells) and 2 * len(self.value_cells(cells)) >= len(
            self.numeric_columns
        )

    def is_full(self, cells: list[str]) -> bool:
        corner = (
            self.max_filled_cells == 2 and len(without_trailing_blanks(cells)) == 2 and not cells[0]
        )
        return 2 * sum(map(bool, cells)) > self.max_filled_cells or corner

    def has_years_below(self, at: int) -> bool:
        """Whether a column that has a year in this line goes on with years."""
        columns = [n for n in self.numeric_columns if is_year(self.rows[at][n])]
        below = [cells[n] for cells in self.rows[at + 1 :] for n in columns if cells[n]]
        return 2 * sum(map(is_year, below)) > len(below)

    def texts_like_those_below(self, at: int) -> dict[str, bool]:
        """For its cells above texts of one pattern, such as S1 and S2: whether they have it too."""
        found, data = {}, [cells for cells in self.rows[at + 1 :] if self.value_cells(cells)]
        for n, cell in enumerate(self.rows[at]):
            if cell and n not in self.numeric_columns:
                below = Counter(_pattern(cells[n]) for cells in data)
                if max(below.values(), default=0) > 0.9 * below.total():
                    found[cell] = _pattern(cell) in below
        return found

    def _is_value(self, cell: str) -> bool:
        return is_quantity(cell) and cell not in self._labels

    def _quantities_as_names(self, body: list[list[str]]) -> set[str]:
        """Such as 24h or <65 above plain numbers. Under a line of names, a limit is a value."""
        labels, named = set[str](), False
        for number, cells in enumerate(self.rows):
            found = {at: own for at in self.numeric_columns if (own := parse_quantity(cells[at]))}
            if any(not (own.unit or own.limit_side) for own in found.values()):
                break
            for at, own in found.items():
                later = body if own.unit else self.rows[number + 1 :]
                below = [other for row in later if (other := parse_quantity(row[at]))]
                if below and not any(
                    other.unit if own.unit else other.limit_side for other in below
                ):
                    labels |= {cells[at]} if own.unit or not named else set()
            named |= self.is_full(cells)
        return labels

    def _uncommented(self, cells: list[str]) -> list[str]:
        """A comment that has a name for each column may be the header. Others are empty here."""
        own = without_trailing_blanks(cells)
        first = own[0] if re.match(r"#\s*of\b", own[0]) else own[0].lstrip("#%/").strip()
        words = re.split(r"\s*[,;\t]\s*|\s+", " ".join([first, *own[1:]]).strip())
        named = self.n_columns == len(own) and (first or self.sheet.delimiter != " ")
        options = [[first or own[0], *own[1:]] if named else [], [] if first else own[1:], words]
        names = next((names for names in options if len(names) == self.n_columns), [])
        return names + [""] * (len(cells) - len(names))


def _pattern(cell: str) -> str:
    """Runs of digits, of capitals and of small letters, each as one character."""
    kinds = "".join(
        "9" if c.isdigit() else "A" if c.isupper() else "a" if c.isalpha() else c for c in cell
    )
    return re.sub(r"(.)\1+", r"\1", kinds)


def fill_headings_right(upper: list[str]) -> list[str]:
    """An upper tier's names, each also above the blanks to its right."""
    heads: Iterable[str] = accumulate(upper, lambda left, own: own or left)
    return list(heads)


def without_trailing_blanks(cells: list[str]) -> list[str]:
    return cells[: max((at + 1 for at, cell in enumerate(cells) if cell), default=0)]


def are_distinct_names(names: list[str]) -> bool:
    return all(names) and len(set(map(column_key, names))) == len(names)
