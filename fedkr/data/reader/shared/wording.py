"""Word the pieces that the reader's notes and errors have in common."""

from collections.abc import Iterable

from fedkr.core.model import Array
from fedkr.errors import format_list

# A note lists so many rows, and only counts the rest.
_MAX_LISTED_ROWS = 6


def format_row_numbers(row_numbers: Array) -> str:
    """Name some rows for a note, as `row 4` or `rows 4, 9`."""
    listed = [str(number) for number in row_numbers[:_MAX_LISTED_ROWS]]
    # `format_list` only counts the others, so they need no text.
    counted = [""] * (len(row_numbers) - _MAX_LISTED_ROWS)
    noun = "rows" if len(row_numbers) > 1 else "row"
    return f"{noun} {format_list(listed + counted, _MAX_LISTED_ROWS)}"


def cell_location(source: str, row_number: int, title: str) -> str:
    """Name a cell for an error. A column's name is put in quotes, and its position is not."""
    column = title if title.isdecimal() else repr(title)
    return f"{source}, row {row_number}, column {column}"


def shell_quoted_list(values: Iterable[str]) -> str:
    """Write the values of a list option as one word that can be pasted into a POSIX shell."""
    option_value = ",".join(map(_csv_quoted, values))
    return "'" + option_value.replace("'", "'\\''") + "'"


def format_percent(part: int, whole: int) -> str:
    """Write a share in percent, and never round it to none or all."""
    if 0 < part < whole and not 0.01 <= part / whole <= 0.99:
        return "under 1%" if 2 * part < whole else "over 99%"
    return f"{part / max(1, whole):.0%}"


def _csv_quoted(value: str) -> str:
    """Quote a value as CSV does if it needs that, since a list option is split as CSV."""
    if "," in value or '"' in value:
        return '"' + value.replace('"', '""') + '"'
    return value
