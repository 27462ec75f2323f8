"""Recognise lines of numbers that name the columns: counts, years, wavelengths, doses and times.

Such a line may as well be data, so where the signs point both ways, the user is asked to say.
"""

import re
from collections.abc import Sequence
from itertools import groupby, pairwise

import numpy as np

from fedkr.data.reader.step3_header.line_sample import (
    LineSample,
    fill_headings_right,
    is_digits,
    is_year,
    without_trailing_blanks,
)
from fedkr.errors import FedkrError

# The usual names of a column of ids.
_ID_NAME_PATTERN = re.compile(
    r"(?i)(\w+[ _])?id|name|sample|subject|patient|participant|gene|label"
)

# The limits below trade one mistake for another. If they are loose, a first row of data is taken
# for a header, or refused as unclear. If they are strict, a header is clustered as a row.

# Years that are at most this far apart, under a line of names, may be the true header.
_MAX_YEAR_STEP = 10
# A line that counts up by 1 is unclear from so many values on, by whether it starts at 0.
_MIN_COUNTED_FROM_ZERO = 3
_MIN_COUNTED_FROM_ELSEWHERE = 5
# A word that is unlike the ids below it makes a line unclear, if there are at least so many.
_MIN_IDS_BELOW = 3

# An axis, such as wavelengths, has at least so many values, and so many complete rows below.
_MIN_AXIS_VALUES = 3
_MIN_ROWS_BELOW_AXIS = 2
# A value is far from its column if it lies more than so many of the column's ranges outside it.
_FAR_IN_RANGES = 2
# A line is far from the rows if more than this share of its values are.
_MIN_FAR_SHARE = 0.6
# A line is evenly spaced if its steps differ by less than this share of the first.
_EVEN_STEP_TOLERANCE = 0.02
# From so many values on, a line is unclear if it is only far, or only even with large steps.
_MIN_UNCLEAR_AXIS_VALUES = 4
# Steps of up to this size are not large.
_MAX_SMALL_STEP = 2
# From so many values on, a line is unclear just for being in order, if most rows are not.
_MIN_LONG_AXIS_VALUES = 8


def is_lower_tier(sample: LineSample, index: int) -> bool:
    """Say whether a line's numbers name the columns within each group that the line above heads.

    An example is `2019,2020,2019,2020` under `Sales,,Costs,`.
    """
    if index == 0 or sample.commented[index - 1] or sample.value_cells(sample.lines[index - 1]):
        return False

    groups = _cells_by_heading(sample, index)
    if not groups or not all(is_digits(cell) for group in groups for cell in group):
        return False
    first_group = groups[0]
    numbers = list(map(int, first_group))
    if any(group != first_group for group in groups) or not _is_monotonic(numbers):
        return False

    has_blank_corner = 0 not in sample.numeric_columns and _has_blank_corner(sample, index)
    return _are_header_years(sample, index, first_group) or has_blank_corner or len(groups) > 1


def is_numbered_header(sample: LineSample, index: int, under_names: bool) -> bool:
    """Say whether the first line of numbers, such as 0, 1, 2 or years, names the columns.

    `under_names` says that a line of names stands above it. If it is unclear, that is an error.
    """
    cells = sample.value_cells(sample.lines[index])
    if not cells or sample.context.model_settings.header == "no":
        return False

    are_whole = all(map(is_digits, cells))
    if under_names:
        if are_whole:
            _refuse_years_under_names(sample, index, cells)
        return False
    if are_whole:
        return _is_header_of_whole_numbers(sample, index, cells)
    return _is_axis(sample, index) or _has_a_name_above_ids(sample, index)


def _cells_by_heading(sample: LineSample, index: int) -> list[list[str]]:
    """Group a line's cells in columns of numbers by the headings above that span several."""
    upper_tier = sample.lines[index - 1]
    headings = fill_headings_right(upper_tier)

    groups = []
    for heading, run in groupby(sorted(sample.numeric_columns), headings.__getitem__):
        columns = list(run)
        if len(columns) > 1 and heading and upper_tier[columns[0]]:
            groups.append([sample.lines[index][column] for column in columns])
    return groups


def _has_blank_corner(sample: LineSample, index: int) -> bool:
    """Say whether a line's first cell is blank, and the one below it is not."""
    return not sample.lines[index][0] and bool(sample.lines[index + 1][0])


def _are_header_years(sample: LineSample, index: int, cells: list[str]) -> bool:
    """Say whether these cells of a line are all years, while the rows below hold other numbers."""
    return all(map(is_year, cells)) and not sample.has_years_below(index)


def _refuse_years_under_names(sample: LineSample, index: int, cells: list[str]) -> None:
    """Raise an error for evenly spaced years, since the names above them may be a title."""
    values = list(map(int, cells))
    if not (_is_monotonic(values) and _are_header_years(sample, index, cells)):
        return

    steps = _distinct_steps(values)
    if len(values) > 2 and len(steps) == 1 and max(map(abs, steps)) <= _MAX_YEAR_STEP:
        line_number = sample.line_numbers[index]
        raise FedkrError(
            f"{sample.sheet.source}, row {line_number} could be a header of years, or data. "
            f"Pass --skip-rows {line_number - 1} if it is the header, or else --header yes."
        )


def _is_header_of_whole_numbers(sample: LineSample, index: int, cells: list[str]) -> bool:
    """Say whether a line whose value `cells` are whole numbers is a header, or raise if unclear."""
    values = list(map(int, cells))
    steps = _distinct_steps(values)

    if values[0] == 0 and steps <= {1}:
        if _has_blank_corner(sample, index):  # as pandas leaves above its index
            return True
        if steps and _are_few_counts_below(sample, index):
            return True

    are_years = _are_header_years(sample, index, cells)
    if are_years and _is_monotonic(values):
        has_other_cells = len(without_trailing_blanks(sample.lines[index])) > len(values)
        if len(values) > 2 or has_other_cells:
            return True

    if _has_a_name_above_ids(sample, index):
        return True

    min_counted = _MIN_COUNTED_FROM_ZERO if values[0] == 0 else _MIN_COUNTED_FROM_ELSEWHERE
    counts_up = steps == {1} and len(values) >= min_counted
    if counts_up or (are_years and len(values) > 1):
        raise _unclear_header_error(sample, index)
    return _is_axis(sample, index)


def _are_few_counts_below(sample: LineSample, index: int) -> bool:
    """Say whether fewer than half of the values below a line are bare digits."""
    below = [cell for cells in sample.lines[index + 1 :] for cell in sample.value_cells(cells)]
    return 2 * sum(map(str.isdecimal, below)) < len(below)


def _has_a_name_above_ids(sample: LineSample, index: int) -> bool:
    """Say whether a line has ordered numbers and a name for a column of ids, as `id,0,6,24` has.

    It is an error where the word is no usual name, and is only unlike those below it.
    """
    line = sample.lines[index]
    if not _is_monotonic([_as_float(cell) for cell in sample.value_cells(line)]):
        return False

    lines_below = sample.lines[index + 1 :]
    cells_below = {cell for cells in lines_below for cell in cells}
    if any(_ID_NAME_PATTERN.fullmatch(cell) and cell not in cells_below for cell in line):
        return True

    has_enough_ids = len(lines_below) >= _MIN_IDS_BELOW
    if has_enough_ids and not all(sample.texts_like_those_below(index).values()):
        raise _unclear_header_error(sample, index)
    return False


def _is_axis(sample: LineSample, index: int) -> bool:
    """Say whether a line gives each column's wavelength, dose or time, unlike the rows.

    It does if it is in order, evenly spaced and far from the rows. A line that shows only some of
    those signs is refused as unclear, if it is long enough.
    """
    columns = sorted(sample.numeric_columns)
    x = np.array(
        [[_as_float(cells[column]) for column in columns] for cells in sample.lines[index:]]
    )
    line = x[0]
    is_complete = np.isfinite(x[1:]).all(axis=1)
    rows = x[1:][is_complete]

    steps = np.diff(line)
    is_monotonic = (steps > 0).all() or (steps < 0).all()
    if len(line) < _MIN_AXIS_VALUES or len(rows) < _MIN_ROWS_BELOW_AXIS or not is_monotonic:
        return False

    distances = np.maximum(line - rows.max(axis=0), rows.min(axis=0) - line)
    is_far = np.mean(distances > _FAR_IN_RANGES * np.ptp(rows, axis=0)) > _MIN_FAR_SHARE

    # Even steps tell nothing where most rows have them too.
    row_steps = np.diff(rows)
    has_even_steps = np.ptp(steps) < _EVEN_STEP_TOLERANCE * abs(steps[0])
    is_even = has_even_steps and np.median(np.ptp(row_steps, axis=1)) > 0
    if is_far and is_even:
        return True

    are_most_rows_ordered = np.mean((row_steps * steps[0] > 0).all(axis=1)) > 0.5
    if len(line) >= _MIN_LONG_AXIS_VALUES and not are_most_rows_ordered:
        raise _unclear_header_error(sample, index)

    has_one_sign = is_far or (is_even and abs(steps[0]) > _MAX_SMALL_STEP)
    if len(line) >= _MIN_UNCLEAR_AXIS_VALUES and has_one_sign:
        raise _unclear_header_error(sample, index)
    return False


def _unclear_header_error(sample: LineSample, index: int) -> FedkrError:
    location = f"{sample.sheet.source}, row {sample.line_numbers[index]}"
    return FedkrError(
        f"{location} could be a header of numbers, or data. "
        "Pass --header yes or --header no, and --skip-rows for lines above the table."
    )


def _distinct_steps(values: list[int]) -> set[int]:
    return {after - before for before, after in pairwise(values)}


def _is_monotonic(values: Sequence[float]) -> bool:
    """Say whether two or more values rise all the way, or fall all the way."""
    steps = np.diff(values)
    return len(values) > 1 and bool((steps > 0).all() or (steps < 0).all())


def _as_float(cell: str) -> float:
    """Read a plain number with either decimal mark, and anything else as NaN."""
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return np.nan
