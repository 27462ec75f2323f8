"""Find the rows that sum up the others, such as a total or a mean, and are no measurements.

A row is suspected if a word in it says so, and proven if its numbers bear that out. A first or
last row that is the sum of the others needs no word.
"""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from itertools import chain, islice
from typing import TYPE_CHECKING, Any

import numpy as np

from fedkr.core.model import Array
from fedkr.data.reader.shared.wording import format_row_numbers
from fedkr.data.table import Table
from fedkr.errors import FedkrError
from fedkr.settings import ReadSettings

if TYPE_CHECKING:
    from fedkr.data.reader.shared.sheet import Sheet
    from fedkr.data.reader.step4_roles.roles import ColumnRoles

_TOTAL_WORDS = (
    "(?:grand |sub-?)?tota(?:ls?|le|al|ux)|sum|summe|somme|suma|(?:ins)?gesamt|итого|合計|合计"
)
# For each pattern of words, the statistics that such a row may hold.
_STATISTICS_BY_WORDS: dict[str, list[Callable[..., Any]]] = {
    f"{_TOTAL_WORDS}|all|overall": [np.sum, np.mean],
    "mean|average|avg|mittelwert|moyenne|media": [np.mean],
    "median": [np.median],
    r"sd|s\.d|std|st\.? ?dev|standard deviation": [np.std, partial(np.std, ddof=1)],
    "min|minimum": [np.min],
    "max|maximum": [np.max],
}
# These count only in a row beside one of the others.
_COMPANION_WORDS = (
    r"n|count|sem?|s\.e|standard error|var|variance|cv|range|mode|iqr|q[1-3]|[257][05] ?%"
)

# A cell that names a statistic which can be checked.
_STATISTIC_CELL = re.compile(
    rf"(?:.* )?(?:{'|'.join(_STATISTICS_BY_WORDS)})(?:[ :.(].*)?", re.IGNORECASE
)
# A cell that makes its row suspect wherever it stands, and one that does so near the end.
_TOTAL_CELL = re.compile(rf"(?:.* )?(?:{_TOTAL_WORDS}):?", re.IGNORECASE)
_MEAN_CELL = re.compile(r"(?i)(mean|average|median):?")
# For Arrow's engine. A row with such a cell is looked at more closely.
_SUMMARY_WORD_PATTERN = rf"^\s*(?:{_STATISTIC_CELL.pattern}|(?:{_COMPANION_WORDS})(?:[ :.(].*)?)$"

# These limit the work. More finds more summaries, and is slower.
_MAX_SEARCHED_TEXT_COLUMNS = 3
_MAX_CHECKED_ROWS_AT_EACH_END = 20
_MAX_CHECKED_COLUMNS = 20
# A sum is first compared with so many other rows, which rules out most columns.
_SAMPLE_ROWS = 1000
# So many characters of a word are kept, to be matched and quoted.
_MAX_WORD_CHARACTERS = 60

# A row without a word is checked as the sum of at least so many others. Fewer add up by chance.
_MIN_SUMMED_ROWS = 5
# An unproven mean is suspect only in a block that reaches into the last so many rows.
_LAST_ROWS = 4

# A printed figure is rounded. So a statistic may be off by this many of its column's standard
# deviations, and a sum without a word by this share of itself.
_STATISTIC_TOLERANCE = 0.01
_SUM_TOLERANCE = 1e-4


def find_summary_words(sheet: "Sheet", roles: "ColumnRoles") -> dict[int, str]:
    """Find cells such as Total in the first few columns of words, and return them by row."""
    # A site whose file holds an array runs step 6 too, and must not have to load pyarrow.
    import pyarrow.compute as pc

    from fedkr.data.reader.shared.sheet import is_text

    numeric_columns = set(roles.features) - roles.categorical
    text_columns = (
        column
        for index, column in enumerate(sheet.columns)
        if index not in numeric_columns and is_text(column)
    )

    word_by_row: dict[int, str] = {}
    for column in islice(text_columns, _MAX_SEARCHED_TEXT_COLUMNS):
        is_match = pc.match_substring_regex(column, _SUMMARY_WORD_PATTERN, ignore_case=True)
        rows = np.flatnonzero(is_match.fill_null(False).to_numpy())
        for row, word in zip(rows.tolist(), column.take(rows).to_pylist(), strict=True):
            word_by_row.setdefault(row, word.strip()[:_MAX_WORD_CHARACTERS])
    return word_by_row


def find_summary_rows(
    table: Table, row_numbers: Array, word_by_row: Mapping[int, str], settings: ReadSettings
) -> tuple[list[int], list[str]]:
    """Return the summary rows to leave out, and notes on them.

    They are left out only under --leave-out totals. Otherwise a suspected row gets a note, and a
    proven one is an error. `word_by_row` is what `find_summary_words` gave.
    """
    x = table.x
    numeric_columns = [j for j in range(x.shape[1]) if j not in table.levels]
    suspected, proven = _judge_rows(x, numeric_columns, word_by_row)
    rows = sorted(suspected | proven)
    if not rows:
        return [], []

    first_row = min(proven or suspected)
    location = f"{table.name}, {format_row_numbers(row_numbers[rows])}"
    if settings.leaves_out("totals"):
        return rows, [f"{location}: left out, as a summary of other rows."]
    if not proven:
        note = (
            f"{location}: {word_by_row[first_row]!r} reads like a summary of other rows, but is "
            "clustered. --leave-out totals leaves it out, and --also-read totals ends this note."
        )
        return [], [note]

    if rows == [len(x) - 1] and _is_sum_of_others(x, numeric_columns, first_row):
        raise FedkrError(
            f"{location} is the total of the rows above it. If it is data, pass --also-read "
            "totals. Leave it out with --skip-footer 1.",
            advises=["--skip-footer"],
        )
    quoted_word = f" ({word_by_row[first_row]!r})" if first_row in word_by_row else ""
    problem = (
        "the total or another summary of the other rows. If it is data, pass --also-read totals. "
        "To go on, add: --leave-out totals"
    )
    raise FedkrError(f"{location}{quoted_word}: {problem}", shared=f"{location}: {problem}")


def _judge_rows(
    x: Array, numeric_columns: list[int], word_by_row: Mapping[int, str]
) -> tuple[set[int], set[int]]:
    """Return the rows that their words make suspect, and those that the numbers prove."""
    word_counts = Counter(word_by_row.values())
    suspected = {row for row, word in word_by_row.items() if _TOTAL_CELL.fullmatch(word)}
    blocks = _summary_blocks(len(x), word_by_row, word_counts)
    non_data_rows = [*suspected, *chain.from_iterable(blocks)]

    proven: set[int] = set()
    for block in blocks:
        # One row that the numbers bear out speaks for its neighbours.
        fits = (
            _fits_its_word(x, numeric_columns, row, word_by_row[row], non_data_rows)
            for row in block
        )
        if any(fits):
            proven.update(block)
        elif block[-1] >= len(x) - _LAST_ROWS:
            for row in block:
                word = word_by_row[row]
                if _MEAN_CELL.fullmatch(word) and word_counts[word] == 1:
                    suspected.add(row)

    for row in {0, len(x) - 1}:
        if _is_sum_of_others(x, numeric_columns, row):
            proven.add(row)
    return suspected, proven


def _summary_blocks(
    n_rows: int, word_by_row: Mapping[int, str], word_counts: Counter[str]
) -> list[list[int]]:
    """Find runs of rows with summary words, near either end, of which some name a statistic."""
    runs: list[list[int]] = []
    for row in sorted(word_by_row):
        if min(row, n_rows - 1 - row) >= _MAX_CHECKED_ROWS_AT_EACH_END:
            continue
        # A companion word that comes again, such as N, is more likely a level.
        word = word_by_row[row]
        if word_counts[word] > 1 and not _STATISTIC_CELL.fullmatch(word):
            continue
        if runs and runs[-1][-1] == row - 1:
            runs[-1].append(row)
        else:
            runs.append([row])

    return [run for run in runs if any(_STATISTIC_CELL.fullmatch(word_by_row[row]) for row in run)]


def _fits_its_word(
    x: Array, numeric_columns: list[int], row: int, word: str, non_data_rows: list[int]
) -> bool:
    """Say whether at least half of a row's numbers are the statistic that its word names."""
    statistics = []
    for words, word_statistics in _STATISTICS_BY_WORDS.items():
        if re.search(rf"\b(?:{words})\b", word, re.IGNORECASE):
            statistics += word_statistics

    columns = [j for j in numeric_columns if np.isfinite(x[row, j])][:_MAX_CHECKED_COLUMNS]
    n_fitting = 0
    for j in columns:
        others = np.delete(x[:, j], non_data_rows)
        others = others[np.isfinite(others)]
        if len(others) > 2 and np.ptp(others):
            tolerance = _STATISTIC_TOLERANCE * np.std(others)
            if any(abs(statistic(others) - x[row, j]) <= tolerance for statistic in statistics):
                n_fitting += 1

    # One value may be the mean, or the largest, by chance.
    min_fitting = 1 if _TOTAL_CELL.fullmatch(word) else 2
    return 2 * n_fitting >= len(columns) and n_fitting >= min_fitting


def _is_sum_of_others(x: Array, numeric_columns: list[int], row: int) -> bool:
    """Say whether the first or the last row is the sum of all the others.

    Only most columns must add up, since a total often leaves some blank or counts a code. Two of
    them must be larger than the other rows' values.
    """
    if len(x) - 1 < _MIN_SUMMED_ROWS:
        return False

    values = x[row]
    others = x[1:] if row == 0 else x[:-1]
    is_largest = np.abs(values) > np.fmax.reduce(np.abs(others[:_SAMPLE_ROWS]))
    if not is_largest.any():
        return False

    candidates = [j for j in numeric_columns if is_largest[j] or values[j] == 0]
    with np.errstate(invalid="ignore"):
        summed_columns = [
            j
            for j in candidates
            if np.isclose(values[j], np.nansum(others[:, j]), rtol=_SUM_TOLERANCE, atol=0)
        ]
    if is_largest[summed_columns].sum() < 2:
        return False
    n_filled = np.isfinite(values[numeric_columns]).sum()
    return bool(2 * len(summed_columns) > n_filled)
