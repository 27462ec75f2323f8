"""Convert a column of text to floats, under one decimal mark.

A style is "point" or "comma". It names the decimal mark, and the other sign may then separate
thousands. A null cell fits every style, and becomes NaN.
"""

import pyarrow as pa
import pyarrow.compute as pc

from fedkr.core.model import Array
from fedkr.data.cell_syntax import DIGIT_GROUP_SPACERS, MARKS_BY_DECIMAL_STYLE, number_pattern

# So many cells are tried before a whole column is, since most failures show at once.
SAMPLE_ROWS = 200


def allowed_styles(decimal: str) -> list[str]:
    """Return the styles that this value of --decimal allows."""
    return list(MARKS_BY_DECIMAL_STYLE) if decimal == "auto" else [decimal]


def likely_styles(cells: pa.ChunkedArray, decimal: str) -> list[str]:
    """Return the allowed styles that the first cells fit, or all of them if they fit none."""
    styles = allowed_styles(decimal)
    return [style for style in styles if first_non_number(cells[:SAMPLE_ROWS], style) < 0] or styles


def try_parse_plain(cells: pa.ChunkedArray, style: str) -> Array | None:
    """Convert numbers with no thousands separators the quick way, or else return None."""
    if style == "comma":
        if first_containing(cells, ".") >= 0:
            return None
        cells = pc.replace_substring(cells, ",", ".")

    try:
        cells[:SAMPLE_ROWS].cast(pa.float64())
        return cells.cast(pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        return None


def parse_in_style(cells: pa.ChunkedArray, style: str) -> Array:
    """Convert cells that are all numbers in this style, with or without thousands separators."""
    _, thousands_mark = MARKS_BY_DECIMAL_STYLE[style]
    cells = pc.replace_substring_regex(cells, f"[{thousands_mark}{DIGIT_GROUP_SPACERS}]", "")
    cells = pc.replace_substring(cells, ",", ".")
    cells = pc.replace_substring(cells, "−", "-")
    return cells.cast(pa.float64()).to_numpy()


def are_numbers_in_any_style(cells: pa.ChunkedArray) -> bool:
    """Say whether each cell is a number in one style or the other."""
    pattern = "|".join(map(number_pattern, MARKS_BY_DECIMAL_STYLE))
    return bool(pc.all(pc.match_substring_regex(cells, pattern)).as_py())


def first_non_number(cells: pa.ChunkedArray, style: str) -> int:
    """Return the first row that is no number in this style, or -1."""
    pattern = f"{number_pattern(style)}|^[+-]?nan$"
    is_number = pc.match_substring_regex(cells, pattern, ignore_case=True)
    return int(pc.index(is_number, False).as_py())


def first_containing(cells: pa.ChunkedArray, mark: str) -> int:
    """Return the first row whose cell has this mark in it, or -1."""
    return first_true(pc.match_substring(cells, mark))


def first_true(mask: pa.ChunkedArray) -> int:
    """Return the first row that a boolean column marks, or -1."""
    return int(pc.index(mask, True).as_py())
