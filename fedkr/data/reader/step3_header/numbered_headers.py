"""Lines of numbers that name the columns: counts, years, wavelengths, doses and times."""

import re
from collections.abc import Sequence
from itertools import groupby, pairwise

import numpy as np

from fedkr.data.reader.step3_header.line_sample import (
    LineSample,
    fill_headings_right,
    is_year,
    without_trailing_blanks,
)
from fedkr.errors import FedkrError

_MEND = "Pass --header yes or --header no, and --skip-rows for lines above the table."
_NAMES_ROWS = re.compile(r"(?i)(\w+[ _])?id|name|sample|subject|patient|participant|gene|label")


def is_lower_tier(lines: LineSample, at: int) -> bool:
    """Whether its numbers name the columns within each group that the line above heads."""
    if not at or lines.commented[at - 1] or lines.value_cells(upper := lines.rows[at - 1]):
        return False
    cells, heads = lines.rows[at], fill_headings_right(upper)
    runs = (
        (head, list(own)) for head, own in groupby(sorted(lines.numeric_columns), heads.__getitem__)
    )
    groups = [
        [cells[n] for n in own] for head, own in runs if len(own) > 1 and head and upper[own[0]]
    ]
    if not groups or not all(cell.isascii() and cell.isdecimal() for own in groups for cell in own):
        return False
    first = list(map(int, groups[0]))
    if any(own != groups[0] for own in groups) or not _in_order(first):
        return False
    years = all(map(is_year, groups[0])) and not lines.has_years_below(at)
    unnamed = 0 not in lines.numeric_columns and bool(lines.rows[at + 1][0]) and not cells[0]
    return years or unnamed or len(groups) > 1


def is_numbered_header(lines: LineSample, at: int, under_names: bool) -> bool:
    """Whether a first line of 0, 1, 2 or of years names the columns."""
    line, cells = lines.rows[at], lines.value_cells(lines.rows[at])
    if not cells or lines.reading.model_settings.header == "no":
        return False
    if not all(cell.isascii() and cell.isdecimal() for cell in cells):
        return not under_names and (_is_axis(lines, at) or _has_a_name_above_ids(lines, at))
    values = list(map(int, cells))
    steps = {after - before for before, after in pairwise(values)}
    years = _in_order(values) and all(map(is_year, cells)) and not lines.has_years_below(at)
    where = f"{lines.sheet.source}, row {lines.line_numbers[at]}"
    if under_names:
        if years and len(values) > 2 and len(steps) == 1 and max(map(abs, steps)) <= 10:
            raise FedkrError(
                f"{where} could be a header of years, or data. Pass --skip-rows "
                f"{lines.line_numbers[at] - 1} if it is the header, or else --header yes."
            )
        return False
    counted = steps <= {1} and values[0] == 0
    below = [cell for cells in lines.rows[at + 1 :] for cell in lines.value_cells(cells)]
    if counted and not line[0] and lines.rows[at + 1][0]:
        return True  # pandas' blank corner above its index
    if counted and steps and 2 * sum(map(str.isdecimal, below)) < len(below):
        return True
    if years and (len(values) > 2 or len(without_trailing_blanks(line)) > len(values)):
        return True
    unordered = len(values) > 1 and all(map(is_year, cells)) and not lines.has_years_below(at)
    if _has_a_name_above_ids(lines, at):
        return True
    if unordered or (steps == {1} and len(values) >= (3 if values[0] == 0 else 5)):
        raise _unclear(lines, at)
    return _is_axis(lines, at)


def _has_a_name_above_ids(lines: LineSample, at: int) -> bool:
    """As in `id,0,6,24`. It is an error where the word is only unlike those below it."""
    cells = lines.rows[at]
    if not _in_order(list(map(_plain, lines.value_cells(cells)))):
        return False
    below = {cell for row in lines.rows[at + 1 :] for cell in row}
    if any(_NAMES_ROWS.fullmatch(cell) and cell not in below for cell in cells):
        return True
    if len(lines.rows) - at > 3 and not all(lines.texts_like_those_below(at).values()):
        raise _unclear(lines, at)
    return False


def _in_order(values: Sequence[float]) -> bool:
    steps = np.diff(values)
    return len(values) > 1 and bool((steps > 0).all() or (steps < 0).all())


def _is_axis(lines: LineSample, at: int) -> bool:
    """Whether a first line gives each column's wavelength, dose or time, unlike the rows."""
    columns = sorted(lines.numeric_columns)
    x = np.array([[_plain(cells[n]) for n in columns] for cells in lines.rows[at:]])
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
        raise _unclear(lines, at)
    return False


def _unclear(lines: LineSample, at: int) -> FedkrError:
    where = f"{lines.sheet.source}, row {lines.line_numbers[at]}"
    return FedkrError(f"{where} could be a header of numbers, or data. {_MEND}")


def _plain(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return np.nan
