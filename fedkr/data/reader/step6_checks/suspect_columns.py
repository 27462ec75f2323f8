"""Write notes on numbers that look like no measurements: running ids, and codes for a gap.

Nothing is left out for them, so a wrong guess costs only a note.
"""

import re
from collections.abc import Iterator

import numpy as np

from fedkr.core.model import Array
from fedkr.data.reader.shared.wording import shell_quoted_list
from fedkr.data.table import Table

_ID_NAME_PATTERN = re.compile(r"(\b|_)(?i:id)$|[a-z]I[dD]$")

# Numbers that are used for a missing value. Those of the second kind need more evidence.
_NINES_PATTERN = re.compile(r"-9+(\.9+)?|99+(\.9+)?")
_OTHER_CODE_PATTERN = re.compile(
    r"-(1|[1-9]00+|7+|8+|32768|3276[57])|(9+[78]|77+|88+|255|32767|65535)"
)

# A column counts the rows if it rises by 1 through the first so many. Shorter tables get no note.
_COUNTING_ROWS = 5

# Codes are looked for from so many rows on.
_MIN_ROWS_FOR_CODES = 3
# Beyond so many columns they are no table's, and are not looked through for codes.
_MAX_COLUMNS_FOR_CODES = 500
# A lone negative value, such as -1, may be a step of a short scale. It is suspect only if the
# first so many other rows have at least so many distinct values.
_SAMPLE_ROWS = 1000
_MIN_DISTINCT_VALUES = 5
# The note on a code names so many columns.
_MAX_LISTED_COLUMNS = 8

# NumPy is slow to reduce along short rows, so this many are first laid end to end.
_FOLDED_ROWS = 64


def running_id_notes(table: Table, titles: list[str]) -> Iterator[str]:
    """Yield a note for each column that counts the rows or is named an id, and never repeats."""
    x = table.x
    if len(x) < _COUNTING_ROWS:
        return

    first_rows = x[:_COUNTING_ROWS]
    counts_rows = (first_rows[1:] == first_rows[:-1].astype(np.float64) + 1).all(axis=0)
    is_named_id = [bool(_ID_NAME_PATTERN.search(title)) for title in titles]
    candidates = set(np.flatnonzero(counts_rows | is_named_id).tolist()) - table.levels.keys()

    for j in candidates:
        values = x[:, j]
        are_whole = (values == np.round(values)).all()
        if are_whole and len(np.unique(values)) == len(x):
            name = repr(titles[j]) if table.columns else titles[j]
            yield (
                f"{table.name}: column {name} looks like a running id, but is clustered. "
                f"Leave it out with --exclude {name}."
            )


def gap_code_notes(table: Table, titles: list[str]) -> Iterator[str]:
    """Yield a note for each lowest or highest value that reads like a code, and stands apart."""
    x = table.x
    if x.dtype == np.uint8 or len(x) < _MIN_ROWS_FOR_CODES or x.shape[1] > _MAX_COLUMNS_FOR_CODES:
        return

    for code, names in _titles_by_code(table, titles).items():
        # Where another column holds that number as a measurement, it must stay there.
        n_columns_with_code = np.isclose(x, float(code), rtol=1e-6, atol=0).any(axis=0).sum()
        if n_columns_with_code > len(names):
            na_option = shell_quoted_list(f"{name}={code}" for name in names)
        else:
            na_option = code

        listed = ", ".join(map(repr, names[:_MAX_LISTED_COLUMNS]))
        yield (
            f"{table.name}: {code} in column {listed} looks like a code for a missing value, "
            f"but is clustered as a number. If it is one, pass --na {na_option}."
        )


def _titles_by_code(table: Table, titles: list[str]) -> dict[str, list[str]]:
    """Find the likely codes for a gap, each with the titles of the columns that hold it."""
    x = table.x
    minima = _column_extremes(np.fmin, x)
    maxima = _column_extremes(np.fmax, x)

    titles_by_code: dict[str, list[str]] = {}
    for j in range(x.shape[1]):
        if j in table.levels:
            continue
        for extreme in (minima[j], maxima[j]):
            code = f"{extreme:.7g}"
            is_nines = bool(_NINES_PATTERN.fullmatch(code))
            reads_like_code = is_nines or _OTHER_CODE_PATTERN.fullmatch(code)
            if reads_like_code and _stands_apart(x[:, j], extreme, is_nines):
                titles_by_code.setdefault(code, []).append(titles[j])
    return titles_by_code


def _column_extremes(extreme_of: np.ufunc, x: Array) -> Array:
    """Reduce `x` to the shape (n_features,) with `np.fmin` or `np.fmax`."""
    n_folded = len(x) // _FOLDED_ROWS * _FOLDED_ROWS
    if n_folded and x.size:
        long_rows = x[:n_folded].reshape(-1, _FOLDED_ROWS * x.shape[1])
        partial_extremes = extreme_of.reduce(long_rows).reshape(_FOLDED_ROWS, -1)
        x = np.vstack([partial_extremes, x[n_folded:]])
    return extreme_of.reduce(x)


def _stands_apart(values: Array, extreme: float, is_nines: bool) -> bool:
    """Say whether a column's extreme is its only negative value, or lies far from the others."""
    others = values[np.isfinite(values) & (values != extreme)]
    n_repeats = np.count_nonzero(values == extreme)
    if not len(others):
        return is_nines and extreme < 0

    distance = np.abs(others - extreme).min()
    span = np.ptp(others)
    is_only_negative = extreme < 0 <= others.min()
    if is_nines:
        return bool(is_only_negative or (distance > span and len(others) > 1))

    if n_repeats <= 1:
        return False
    if is_only_negative and len(np.unique(others[:_SAMPLE_ROWS])) >= _MIN_DISTINCT_VALUES:
        return True
    return bool(distance > 2 * span > 0)
