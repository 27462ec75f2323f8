"""Rows that sum up the others, such as a total or a mean. They are no measurements."""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from itertools import chain, groupby
from typing import Any

import numpy as np

from fedkr.core.model import Array
from fedkr.data.reader.shared.wording import format_row_numbers
from fedkr.data.table import Table
from fedkr.errors import FedkrError
from fedkr.settings import ReadSettings

_TOTAL = "(?:grand |sub-?)?tota(?:ls?|le|al|ux)|sum|summe|somme|suma|(?:ins)?gesamt|итого|合計|合计"
_STATISTICS: dict[str, list[Callable[..., Any]]] = {
    f"{_TOTAL}|all|overall": [np.sum, np.mean],
    "mean|average|avg|mittelwert|moyenne|media": [np.mean],
    "median": [np.median],
    r"sd|s\.d|std|st\.? ?dev|standard deviation": [np.std, partial(np.std, ddof=1)],
    "min|minimum": [np.min],
    "max|maximum": [np.max],
}
_NAMED = re.compile(rf"(?:.* )?(?:{'|'.join(_STATISTICS)})(?:[ :.(].*)?", re.IGNORECASE)
# These count only beside one of the others.
_BESIDE = r"n|count|sem?|s\.e|standard error|var|variance|cv|range|mode|iqr|q[1-3]|[257][05] ?%"
# For Arrow's engine. A row with such a cell is looked at more closely.
SUMMARY_WORD_PATTERN = rf"^\s*(?:{_NAMED.pattern}|(?:{_BESIDE})(?:[ :.(].*)?)$"
_MEAN = re.compile(r"(?i)(mean|average|median):?")
_SURE = re.compile(rf"(?:.* )?(?:{_TOTAL}):?", re.IGNORECASE)
_LEAST_ROWS, _MOST_CHECKED = 5, 20


def find_summary_rows(
    table: Table, numbers: Array, words: Mapping[int, str], settings: ReadSettings
) -> tuple[list[int], list[str]]:
    """The rows to leave out, and notes. One that the numbers bear out stops the reading."""
    x = table.x
    numeric = [at for at in range(x.shape[1]) if at not in table.levels]
    named = {row for row, word in words.items() if _SURE.fullmatch(word)}
    once = Counter(words.values())
    near = (row for row in sorted(words) if min(row, len(x) - 1 - row) < _MOST_CHECKED)
    ends = [row for row in near if once[words[row]] == 1 or _NAMED.fullmatch(words[row])]
    runs = (
        [row for _, row in own] for _, own in groupby(enumerate(ends), lambda at: at[1] - at[0])
    )
    blocks = [rows for rows in runs if any(_NAMED.fullmatch(words[row]) for row in rows)]
    marked, proven = [*named, *chain(*blocks)], set[int]()
    for rows in blocks:  # one row that the numbers bear out speaks for its neighbours
        if any(_fits_its_word(x, numeric, row, words[row], marked) for row in rows):
            proven |= set(rows)
        elif len(x) - rows[-1] < _LEAST_ROWS:
            named |= {row for row in rows if _MEAN.fullmatch(words[row]) and once[words[row]] == 1}
    proven |= {row for row in {0, len(x) - 1} if _is_the_sum(x, numeric, row)}
    if not (rows := sorted(named | proven)):
        return [], []
    first = min(proven or named)
    which = f"{table.name}, {format_row_numbers(numbers[rows])}"
    if settings.leaves_out("totals"):
        return rows, [f"{which}: left out, as a summary of other rows."]
    if not proven:
        return [], [
            f"{which}: {words[first]!r} reads like a summary of other rows, but is clustered. "
            "--leave-out totals leaves it out, and --also-read totals ends this note."
        ]
    if rows == [len(x) - 1] and _is_the_sum(x, numeric, first):
        raise FedkrError(
            f"{which} is the total of the rows above it. If it is data, pass --also-read totals. "
            "Leave it out with --skip-footer 1.",
            advises=["--skip-footer"],
        )
    called = f" ({words[first]!r})" if first in words else ""
    problem = (
        "the total or another summary of the other rows. If it is data, pass --also-read totals"
    )
    told = f"{problem}. To go on, add: --leave-out totals"
    raise FedkrError(f"{which}{called}: {told}", shared=f"{which}: {told}")


def _fits_its_word(x: Array, numeric: list[int], row: int, word: str, marked: list[int]) -> bool:
    """Half of its numbers must be what it is called, up to the rounding of a printed figure."""
    columns = [at for at in numeric if np.isfinite(x[row, at])][:_MOST_CHECKED]
    kinds = (key for key in _STATISTICS if re.search(rf"\b(?:{key})\b", word, re.IGNORECASE))
    statistics, fitting = [own for key in kinds for own in _STATISTICS[key]], 0
    for at in columns:
        others = np.delete(x[:, at], marked)
        others = others[np.isfinite(others)]
        if len(others) > 2 and np.ptp(others):
            near = 0.01 * np.std(others)
            fitting += any(abs(own(others) - x[row, at]) <= near for own in statistics)
    # One value may be the mean, or the largest, by chance.
    return 2 * fitting >= len(columns) and fitting > (not _SURE.fullmatch(word))


def _is_the_sum(x: Array, numeric: list[int], row: int) -> bool:
    """Most columns must add up, since a total often leaves some blank or counts a code."""
    if len(x) <= _LEAST_ROWS:
        return False
    own, others = x[row], x[1:] if row == 0 else x[:-1]
    above = np.abs(own) > np.fmax.reduce(np.abs(others[:1000]))
    with np.errstate(invalid="ignore"):
        totals = [
            at
            for at in numeric
            if (above[at] or own[at] == 0) and above.any()
            if np.isclose(own[at], np.nansum(others[:, at]), rtol=1e-4, atol=0)
        ]
    return bool(above[totals].sum() > 1 and 2 * len(totals) > np.isfinite(own[numeric]).sum())
