"""Step 6, checks: the rules that hold for every format, and notes on what looks amiss."""

from dataclasses import replace

import numpy as np

from fedkr.core.model import Array
from fedkr.core.sparse_matrix import is_sparse
from fedkr.data.reader.shared.context import ReadContext
from fedkr.data.reader.shared.findings import (
    GapFinding,
    SheetFindings,
    TableError,
    TableFindings,
    looks_like_a_level,
)
from fedkr.data.reader.shared.wording import format_percent, format_row_numbers, shell_quoted_list
from fedkr.data.reader.step6_checks.summary_rows import find_summary_rows
from fedkr.data.reader.step6_checks.suspect_columns import gap_code_notes, running_id_notes
from fedkr.data.row_checks import all_values_usable, check_values
from fedkr.data.table import Table
from fedkr.data.writers import select_writers
from fedkr.errors import FedkrError
from fedkr.limits import MAX_BYTES

_FATES = {"drop": "were dropped", "mean": "get the mean there", "keep": "count by their others"}


def check_table(table: Table, reading: ReadContext, cells: SheetFindings | None = None) -> Table:
    """For a model every row stays, since each gets a line of output. One to leave out is blank."""
    settings, x, remarks = reading.settings, table.x, list[str]()
    titles = list(table.columns or map(str, table.schema().column_positions))
    own = cells or SheetFindings(np.arange(len(x)) + 1)
    numbers, out = own.row_numbers, np.zeros(len(x), bool)
    if (
        cells
        and reading.checks_summary_rows
        and not (cells.bad_columns or settings.also_reads("totals"))
    ):
        rows, summaries = find_summary_rows(table, numbers, cells.summary_words, settings)
        table = replace(table, notes=(*table.notes, *summaries))
        out[rows] = True
    absent = _absent(table, titles, numbers)
    # In one column, or in an array, a row without a value is as likely a mistake as any gap.
    forgiven = settings.missing != "error" or (cells and x.shape[1] > 1)
    # A file with no value at all is an error, except where other sites may fill it in.
    forgiven = forgiven and absent is not None and (settings.allows_gaps or not absent.all())
    if absent is not None and forgiven and not settings.also_reads("empty"):
        if (empty := absent.all(axis=1) & ~out).any() and reading.model_schema is None:
            remarks.append(
                f"{table.name}: {empty.sum():,} of {len(x):,} rows have no value at all, and are "
                f"left out: {format_row_numbers(numbers[empty])}. See --also-read."
            )
        out |= empty
    if absent is not None:
        absent[out] = False
    _check_cells(table, titles, own, absent, out, reading)
    if reading.model_schema is not None:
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
        remarks += [*running_id_notes(table, titles), *gap_code_notes(table, titles)]
        table = replace(table, notes=(*table.notes, *remarks), shareable=tuple(remarks))
    return select_writers(table, settings)


def _absent(table: Table, titles: list[str], numbers: Array) -> Array | None:
    """Which cells are gaps, if any is. A value past the limit is refused."""
    if all_values_usable(x := table.x):
        return None
    if x.nbytes > MAX_BYTES:
        mend = f"Past {MAX_BYTES >> 30} GiB, fill or drop such rows in the file, or split it."
        check_values(x, table.name, titles, mend)
    check_values(x, table.name, titles, None, lambda row: int(numbers[row]))
    return ~np.isfinite(x)


def _check_cells(
    table: Table,
    titles: list[str],
    cells: SheetFindings,
    absent: Array | None,
    out: Array,
    reading: ReadContext,
) -> None:
    """Raises all that is wrong at once. The rows that are `out` don't count."""
    x, missing, rows = table.x, reading.settings.missing, int((~out).sum())
    blank, gaps = [], None
    if absent is not None:
        if not reading.settings.allows_gaps and reading.model_schema is None and len(x) > 1:
            empty = np.isnan(x).all(axis=0)  # under mean, other sites may have values there
            blank, absent = [titles[at] for at in np.flatnonzero(empty)], absent & ~empty
        if missing == "error" and absent.any():
            row, at = divmod(int(absent.argmax()), x.shape[1])
            place = int(cells.row_numbers[row]), titles[at], bool(np.isinf(x[row, at]))
            word, levels = cells.gap_words.get(at, ""), table.levels.get(at, ())
            count, worst = int(absent.any(axis=1).sum()), _worst(absent, titles, rows)
            gaps = GapFinding(*place, count, worst, word, looks_like_a_level(word, levels))
    if cells.bad_columns or blank or gaps:
        for_model = reading.model_schema is not None
        can_fill = not for_model or reading.model_settings.allows_gaps
        about = (
            table.columns is not None,
            missing != "error",
            for_model,
            can_fill,
            bool(table.levels),
        )
        raise TableError([TableFindings(table.name, rows, cells.bad_columns, blank, gaps, *about)])


def _worst(absent: Array, titles: list[str], rows: int) -> str:
    gaps = absent.sum(axis=0)
    order = np.argsort(-gaps, kind="stable")[: min(3, np.count_nonzero(gaps))]
    return ", ".join(f"{titles[at]!r} ({format_percent(gaps[at], rows)})" for at in order)


def _too_many_dropped(count: str, absent: Array, titles: list[str], rows: int) -> FedkrError:
    gaps = absent.sum(axis=0)
    worst = [titles[at] for at in np.flatnonzero(2 * gaps > rows)] or [titles[gaps.argmax()]]
    return FedkrError(
        f"{count}, so --missing drop would leave out most of them. Most gaps are in "
        f"{_worst(absent, titles, rows)}. Leave out the worst columns with --exclude "
        f"{shell_quoted_list(worst)}, pass --missing keep or mean, or confirm with --drop-most."
    )
