"""Step 6, checks: the rules that hold for every format, and notes on what looks amiss."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fedkr.core.model import Array
from fedkr.core.search.rows import STORED_AS_GIVEN
from fedkr.core.sparse import is_sparse
from fedkr.data.readers.findings import (
    BadColumn,
    Findings,
    Gaps,
    TableError,
    looks_like_a_level,
    quoted,
)
from fedkr.data.readers.summaries import find_summaries
from fedkr.data.readers.suspects import missing_codes, running_ids
from fedkr.data.reading import Reading, rows_called
from fedkr.data.table import Table
from fedkr.data.values import all_usable, check_values
from fedkr.data.writers import keep_writers
from fedkr.errors import FedkrError
from fedkr.limits import MAX_BYTES, check_table_size

_FATES = {"drop": "were dropped", "mean": "get the mean there", "keep": "count by their others"}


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
    if is_sparse(x):
        check_table_size(name, len(x), features, 0)
    table = replace(table, x=x if x.ndim == 2 else x.reshape(len(x), features), y=y, groups=groups)
    if groups is not None and not table.grouped_by_site:
        table = replace(table, writers=groups)
    return table


@dataclass(frozen=True)
class Cells:
    """What the checks know of a table that was read from a sheet."""

    row_numbers: Array
    bad: Sequence[BadColumn] = ()
    gap_words: Mapping[int, str] = field(default_factory=dict)  # as `Gaps.word`, by column
    summary_words: Mapping[int, str] = field(default_factory=dict)  # such as Total, by row


def checked(table: Table, reading: Reading, cells: Cells | None = None) -> Table:
    """For a model every row stays, since each gets a line of output. One to leave out is blank."""
    settings, x, remarks = reading.settings, table.x, list[str]()
    titles = list(table.columns or map(str, table.schema().places))
    own = cells or Cells(np.arange(len(x)) + 1)
    numbers, out = own.row_numbers, np.zeros(len(x), bool)
    if cells and reading.minds_totals and not (cells.bad or settings.reads("totals")):
        rows, summaries = find_summaries(table, numbers, cells.summary_words, settings)
        table = replace(table, notes=(*table.notes, *summaries))
        out[rows] = True
    absent = _absent(table, titles, numbers)
    # In one column, or in an array, a row without a value is as likely a mistake as any gap.
    forgiven = settings.missing != "error" or (cells and x.shape[1] > 1)
    # A file with no value at all is an error, except where other sites may fill it in.
    forgiven = forgiven and absent is not None and (settings.allows_gaps or not absent.all())
    if absent is not None and forgiven and not settings.reads("empty"):
        if (empty := absent.all(axis=1) & ~out).any() and reading.schema is None:
            remarks.append(
                f"{table.name}: {empty.sum():,} of {len(x):,} rows have no value at all, and are "
                f"left out: {rows_called(numbers[empty])}. See --also-read."
            )
        out |= empty
    if absent is not None:
        absent[out] = False
    _check_cells(table, titles, own, absent, out, reading)
    if reading.schema is not None:
        x = np.where(out[:, None], np.nan, x) if out.any() else x
        return replace(table, x=x, notes=(*table.notes, *remarks))
    if absent is not None and (gappy := absent.any(axis=1)).any():
        rows_in = len(x) - int(out.sum())
        count = f"{table.name}: {gappy.sum():,} of {rows_in:,} rows have missing values"
        fate = _FATES[settings.missing]
        remarks.append(f"{count}, and {fate}. Most are in {_worst(absent, titles, rows_in)}.")
        if settings.missing == "drop":
            if 2 * gappy.sum() > rows_in and not settings.drop_most:
                raise _too_many_dropped(count, absent, titles, rows_in)
            out |= gappy
    table = table.select(np.flatnonzero(~out)) if out.any() else table
    if table.site is None and not is_sparse(x):  # a site file has its notes already
        remarks += [*running_ids(table, titles), *missing_codes(table, titles)]
        table = replace(table, notes=(*table.notes, *remarks), shareable=tuple(remarks))
    return keep_writers(table, settings)


def _absent(table: Table, titles: list[str], numbers: Array) -> Array | None:
    """Which cells are gaps, if any is. A value past the limit is refused."""
    if all_usable(x := table.x):
        return None
    if x.nbytes > MAX_BYTES:
        mend = f"Past {MAX_BYTES >> 30} GiB, fill or drop such rows in the file, or split it."
        check_values(x, table.name, titles, mend)
    check_values(x, table.name, titles, None, lambda row: int(numbers[row]))
    return ~np.isfinite(x)


def _check_cells(
    table: Table,
    titles: list[str],
    cells: Cells,
    absent: Array | None,
    out: Array,
    reading: Reading,
) -> None:
    """Raises all that is wrong at once. The rows that are `out` don't count."""
    x, missing, rows = table.x, reading.settings.missing, int((~out).sum())
    blank, gaps = [], None
    if absent is not None:
        if not reading.settings.allows_gaps and reading.schema is None and len(x) > 1:
            empty = np.isnan(x).all(axis=0)  # under mean, other sites may have values there
            blank, absent = [titles[at] for at in np.flatnonzero(empty)], absent & ~empty
        if missing == "error" and absent.any():
            row, at = divmod(int(absent.argmax()), x.shape[1])
            place = int(cells.row_numbers[row]), titles[at], bool(np.isinf(x[row, at]))
            word, levels = cells.gap_words.get(at, ""), table.levels.get(at, ())
            count, worst = int(absent.any(axis=1).sum()), _worst(absent, titles, rows)
            gaps = Gaps(*place, count, worst, word, looks_like_a_level(word, levels))
    if cells.bad or blank or gaps:
        for_model = reading.schema is not None
        can_fill = not for_model or reading.hints.allows_gaps
        about = (
            table.columns is not None,
            missing != "error",
            for_model,
            can_fill,
            bool(table.levels),
        )
        raise TableError([Findings(table.name, rows, cells.bad, blank, gaps, *about)])


def _worst(absent: Array, titles: list[str], rows: int) -> str:
    gaps = absent.sum(axis=0)
    order = np.argsort(-gaps, kind="stable")[: min(3, np.count_nonzero(gaps))]
    return ", ".join(f"{titles[at]!r} ({share(gaps[at], rows)})" for at in order)


def share(part: int, whole: int) -> str:
    """In percent, and never rounded to none or all."""
    if 0 < part < whole and not 0.01 <= part / whole <= 0.99:
        return "under 1%" if 2 * part < whole else "over 99%"
    return f"{part / max(1, whole):.0%}"


def _too_many_dropped(count: str, absent: Array, titles: list[str], rows: int) -> FedkrError:
    gaps = absent.sum(axis=0)
    worst = [titles[at] for at in np.flatnonzero(2 * gaps > rows)] or [titles[gaps.argmax()]]
    return FedkrError(
        f"{count}, so --missing drop would leave out most of them. Most gaps are in "
        f"{_worst(absent, titles, rows)}. Leave out the worst columns with --exclude "
        f"{quoted(worst)}, pass --missing keep or mean, or confirm with --drop-most."
    )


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
        known = np.nan_to_num(values)
        is_whole = (np.abs(known) < 2**53) & (known % 1 == 0)
        whole = np.where(is_whole, known, 0).astype(np.int64)
        if is_whole.all() and not np.isnan(values).any():
            return whole
        words = np.where(is_whole, whole.astype(str), known.astype(str))
        return np.where(np.isnan(values), "", words)
    return values
