"""TODO37"""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from fedkr.core.model import Array
from fedkr.errors import format_list

if TYPE_CHECKING:
    pass


def format_row_numbers(numbers: Array) -> str:
    """For a note: `row 4`, or `rows 4, 9`."""
    shown = format_list([str(number) for number in numbers[:6]] + [""] * (len(numbers) - 6), 6)
    return f"row{'s' * (len(numbers) > 1)} {shown}"


def cell_location(source: str, row: int, title: str) -> str:
    return f"{source}, row {row}, column {title if title.isdecimal() else repr(title)}"


def shell_quoted_list(values: Iterable[str]) -> str:
    """For a POSIX shell."""
    cells = ('"' + v.replace('"', '""') + '"' if set(v) & set(',"') else v for v in values)
    return "'" + ",".join(cells).replace("'", "'\\''") + "'"


def format_percent(part: int, whole: int) -> str:
    """In percent, and never rounded to none or all."""
    if 0 < part < whole and not 0.01 <= part / whole <= 0.99:
        return "under 1%" if 2 * part < whole else "over 99%"
    return f"{part / max(1, whole):.0%}"
