"""Step 6, checks: the rules that hold for every format, and notes on what looks amiss."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from fedkr.core.model import Array
from fedkr.core.search.rows import STORED_AS_GIVEN
from fedkr.data.readers.findings import BadColumn, Findings, Gaps, TableError
from fedkr.data.reading import Reading
from fedkr.data.table import Table
from fedkr.data.values import all_usable, check_values
from fedkr.data.writers import keep_writers
from fedkr.errors import FedkrError
from fedkr.limits import MAX_BYTES, check_table_size

_NINES = re.compile(r"-9+(\.9+)?|99+(\.9+)?")
_ROUND_CODE = re.compile(r"-(1|[1-9]00+|7+|8+|32768|3276[57])|(9+[78]|77+|88+|255|32767|65535)")
_FOLD = 64
_MOST_COLUMNS = 500  # beyond this they are no table's, and are not looked through for codes


def as_rows(table: Table) -> Table:
    """An array of any shape and numeric type, as rows × features."""
    x, name = table.x, table.name
    if x.dtype.kind not in "buif" or x.ndim == 0:
        raise FedkrError(f"{name} holds {x.dtype} values of shape {x.shape}. Give rows of numbers.")
    features = int(np.prod(x.shape[1:]))
    if len(x) and not features:
        raise FedkrError(f"{name} has no feature columns. Give at least one column of numbers.")
    if x.dtype not in STORED_AS_GIVEN:
        small = x.dtype.kind != "f" and x.size and x.min() >= 0 and x.max() <= 255
        check_table_size(name, len(x), features, 1 if small else 8)
        x = x.astype(np.uint8 if small else np.float64)
    y, groups = _one_a_row(table.y, table, "labels"), _one_a_row(table.groups, table, "writers")
    table = replace(table, x=x.reshape(len(x), features), y=y, groups=groups)
    if groups is not None and not table.grouped_by_site:
        table = replace(table, writers=groups)
    return table


def checked(
    table: Table, reading: Reading, row_numbers: Array | None = None, bad: Sequence[BadColumn] = ()
) -> Table:
    """For a model, rows with gaps are kept, since each row gets a line of output."""
    settings, x = reading.settings, table.x
    titles = list(table.columns or map(str, table.schema().places))
    numbers = np.arange(len(x)) + 1 if row_numbers is None else row_numbers
    gappy = _check_cells(table, titles, numbers, bad, reading)
    if row_numbers is not None and reading.refuses_totals:
        _refuse_totals(table, numbers)
    if reading.schema is not None:
        return table
    remarks = []
    if gappy.any():
        count = f"{table.name}: {gappy.sum():,} of {len(x):,} rows have missing values"
        fate = "were dropped" if settings.missing == "drop" else "get the mean there"
        remarks = [f"{count}, and {fate}."]
    if gappy.any() and settings.missing == "drop":
        if 2 * gappy.sum() > len(x) and not settings.drop_most:
            raise _too_many_dropped(count, x, titles)
        table = table.select(np.flatnonzero(~gappy))
    if table.site is None:  # a site file has its notes already
        remarks += [*_running_ids(table, titles), *_missing_codes(table, titles)]
        table = replace(table, notes=(*table.notes, *remarks))
    return keep_writers(table, settings.writers)


def _check_cells(
    table: Table, titles: list[str], numbers: Array, bad: Sequence[BadColumn], reading: Reading
) -> Array:
    """Raises all that is wrong at once. Returns which rows have gaps."""
    x, missing = table.x, reading.settings.missing
    gappy, blank, gaps = np.zeros(len(x), bool), [], None
    if not all_usable(x):
        if x.nbytes > MAX_BYTES:
            mend = f"Past {MAX_BYTES >> 30} GiB, fill or drop such rows in the file, or split it."
            check_values(x, table.name, titles, mend)
        check_values(x, table.name, titles, None, lambda row: int(numbers[row]))
        absent = ~np.isfinite(x)
        gappy[:] = absent.any(axis=1)
        if missing != "mean" and reading.schema is None and len(x) > 1:
            empty = np.isnan(x).all(axis=0)  # under mean, other sites may have values there
            blank, absent = [titles[at] for at in np.flatnonzero(empty)], absent & ~empty
        if missing == "error" and absent.any():
            row, at = divmod(int(absent.argmax()), x.shape[1])
            rows = int(absent.any(axis=1).sum())
            gaps = Gaps(int(numbers[row]), titles[at], bool(np.isinf(x[row, at])), rows)
    if bad or blank or gaps:
        for_model = reading.schema is not None
        can_fill = not for_model or reading.hints.missing == "mean"
        about = table.columns is not None, missing != "error", for_model, can_fill
        raise TableError([Findings(table.name, len(x), bad, blank, gaps, *about)])
    return gappy


def _too_many_dropped(count: str, x: Array, titles: list[str]) -> FedkrError:
    gaps = (~np.isfinite(x)).sum(axis=0)
    worst = [titles[at] for at in np.flatnonzero(2 * gaps > len(x))] or [titles[gaps.argmax()]]
    return FedkrError(
        f"{count}, so --missing drop would leave out most of them. Leave out the worst columns "
        f"with --exclude {','.join(worst)!r}, pass --missing mean, or confirm with --drop-most."
    )


def _refuse_totals(table: Table, numbers: Array) -> None:
    """Most columns must add up, since a total often leaves some blank or counts a code."""
    x = table.x
    if len(x) <= 5:
        return
    numeric = [at for at in range(x.shape[1]) if at not in table.levels]
    above = np.abs(x[-1]) > np.fmax.reduce(np.abs(x[:-1][:1000]))
    with np.errstate(invalid="ignore"):
        totals = [
            at
            for at in numeric
            if (above[at] or x[-1, at] == 0) and above.any()
            if np.isclose(x[-1, at], np.nansum(x[:-1, at]), rtol=1e-4, atol=0)
        ]
    if above[totals].sum() < 2 or 2 * len(totals) <= np.isfinite(x[-1, numeric]).sum():
        return
    raise FedkrError(
        f"{table.name}, row {numbers[-1]} is the total of the rows above it. "
        "Leave it out with --skip-footer 1.",
        advises=["--skip-footer"],
    )


def _running_ids(table: Table, titles: list[str]) -> Iterator[str]:
    """A note for each column that counts the rows, or that is named an id and never repeats."""
    if len(x := table.x) < 5:
        return
    counts = (x[1:5] == x[:4].astype(np.float64) + 1).all(axis=0)
    named = [bool(re.search(r"(\b|_)(?i:id)$|[a-z]I[dD]$", name)) for name in titles]
    for at in set(np.flatnonzero(counts | named).tolist()) - table.levels.keys():
        if (x[:, at] == np.round(x[:, at])).all() and len(np.unique(x[:, at])) == len(x):
            name = repr(titles[at]) if table.columns else titles[at]
            yield (
                f"{table.name}: column {name} looks like a running id, but is clustered. "
                f"Leave it out with --exclude {name}."
            )


def _missing_codes(table: Table, titles: list[str]) -> Iterator[str]:
    """A column's lowest or highest value, if it reads like a code and stands apart."""
    x, found = table.x, dict[str, list[str]]()
    if x.dtype == np.uint8 or len(x) < 3 or x.shape[1] > _MOST_COLUMNS:
        return
    for at, ends in enumerate(zip(_extreme(np.fmin, x), _extreme(np.fmax, x), strict=True)):
        for end in ends if at not in table.levels else ():
            code = f"{end:.7g}"
            nines = bool(_NINES.fullmatch(code))
            if (nines or _ROUND_CODE.fullmatch(code)) and _stands_apart(x[:, at], end, nines):
                found.setdefault(code, []).append(repr(titles[at]))
    for code, names in found.items():
        yield (
            f"{table.name}: {code} in column {', '.join(names[:8])} looks like a code for a "
            f"missing value, but is clustered as a number. If it is one, pass --na {code}."
        )


def _extreme(pick: np.ufunc, x: Array) -> Array:
    """Of each column. NumPy is slow along short rows, so many are laid end to end first."""
    whole = len(x) // _FOLD * _FOLD
    if whole and x.size:
        folded = pick.reduce(x[:whole].reshape(-1, _FOLD * x.shape[1]))
        x = np.vstack([folded.reshape(_FOLD, -1), x[whole:]])
    return pick.reduce(x)


def _stands_apart(values: Array, end: float, nines: bool) -> bool:
    others = values[np.isfinite(values) & (values != end)]
    repeats = np.count_nonzero(values == end)
    if not len(others):
        return nines and end < 0
    gap, span = np.abs(others - end).min(), np.ptp(others)
    if nines:
        return bool(end < 0 <= others.min() or (gap > span and len(others) > 1))
    alone_below_zero = end < 0 <= others.min() and len(np.unique(others[:1000])) > 4
    return bool(repeats > 1 and (alone_below_zero or gap > 2 * span > 0))


def _one_a_row(values: Array | None, table: Table, what: str) -> Array | None:
    if values is None:
        return None
    if values.size != len(table.x):
        raise FedkrError(
            f"{table.name} has {len(table.x):,} rows, but {what} of shape {values.shape}. "
            "Give one for each row."
        )
    values = values.reshape(-1)
    if values.dtype.kind == "S":
        return np.char.decode(values, "utf-8", "replace")
    if values.dtype.kind == "f":  # so that 3.0 at one site is the 3 of another
        whole = np.isfinite(values).all() and (values == np.round(values)).all()
        return values.astype(np.int64 if whole else str)
    return values
