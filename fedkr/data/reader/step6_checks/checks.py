"""Apply the rules that hold for every format, and add notes on what looks amiss.

Throughout, `is_gap` has shape (n_rows, n_features), and `is_left_out` has shape (n_rows,).
"""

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
from fedkr.errors import FedkrError
from fedkr.limits import MAX_BYTES
from fedkr.settings import ReadSettings

# How a note words what becomes of the rows with gaps, for each value of --missing.
_OUTCOME_BY_MISSING = {
    "drop": "were dropped",
    "mean": "get the mean there",
    "keep": "count by their others",
}

# A message names so many of the columns with most gaps.
_MAX_WORST_COLUMNS = 3


def check_table(table: Table, context: ReadContext, findings: SheetFindings | None = None) -> Table:
    """Return the table with its notes, and without the rows to leave out, or raise its faults.

    `findings` are None for an array that came through no sheet. For a model every row stays,
    since each gets a line of output, and one to leave out is filled with NaN.
    """
    settings = context.settings
    x = table.x
    titles = list(table.columns or map(str, table.schema().column_positions))
    is_from_sheet = findings is not None
    if findings is None:
        findings = SheetFindings(row_numbers=np.arange(len(x)) + 1)
    row_numbers = findings.row_numbers
    is_left_out = np.zeros(len(x), bool)

    # Rows that sum up the others.
    looks_for_summaries = is_from_sheet and context.checks_summary_rows
    if looks_for_summaries and not (findings.bad_columns or settings.also_reads("totals")):
        rows, summary_notes = find_summary_rows(
            table, row_numbers, findings.summary_words, settings
        )
        table = replace(table, notes=(*table.notes, *summary_notes))
        is_left_out[rows] = True

    # Rows with no value at all.
    notes = []
    is_gap = _find_gaps(table, titles, row_numbers)
    if is_gap is not None:
        if _leaves_out_empty_rows(is_gap, settings, is_from_sheet):
            is_empty = is_gap.all(axis=1) & ~is_left_out
            if is_empty.any() and context.model_schema is None:
                notes.append(_empty_rows_note(table, row_numbers[is_empty]))
            is_left_out |= is_empty
        is_gap[is_left_out] = False

    _raise_all_faults(table, titles, findings, is_gap, is_left_out, context)

    if context.model_schema is not None:
        if is_left_out.any():
            x = np.where(is_left_out[:, None], np.nan, x)
        return replace(table, x=x)

    # Rows with some gaps, which --missing allows.
    if is_gap is not None and is_gap.any():
        n_rows = len(x) - int(is_left_out.sum())
        is_incomplete = is_gap.any(axis=1)
        count = f"{table.name}: {is_incomplete.sum():,} of {n_rows:,} rows have missing values"
        notes.append(_gaps_note(count, is_gap, titles, n_rows, settings.missing))
        if settings.missing == "drop":
            if 2 * is_incomplete.sum() > n_rows and not settings.drop_most:
                raise _too_many_dropped_error(count, is_gap, titles, n_rows)
            is_left_out |= is_incomplete

    if is_left_out.any():
        table = table.select(np.flatnonzero(~is_left_out))

    if table.site is not None or is_sparse(x):  # a site file has its notes already
        return table
    notes += running_id_notes(table, titles)
    notes += gap_code_notes(table, titles)
    return replace(table, notes=(*table.notes, *notes), shareable=tuple(notes))


def _find_gaps(table: Table, titles: list[str], row_numbers: Array) -> Array | None:
    """Mark the cells that are gaps, or return None if none is. A too large value is refused."""
    x = table.x
    if all_values_usable(x):
        return None

    if x.nbytes > MAX_BYTES:
        hint = f"Past {MAX_BYTES >> 30} GiB, fill or drop such rows in the file, or split it."
        check_values(x, table.name, titles, hint)
    check_values(x, table.name, titles, None, lambda row: int(row_numbers[row]))
    return ~np.isfinite(x)


def _leaves_out_empty_rows(is_gap: Array, settings: ReadSettings, is_from_sheet: bool) -> bool:
    """Say whether rows with no value at all are left out, and so don't count as gaps."""
    if settings.also_reads("empty"):
        return False

    # In one column, or in an array, a row without a value is as likely a mistake as any gap.
    is_wide_sheet = is_from_sheet and is_gap.shape[1] > 1
    if settings.missing == "error" and not is_wide_sheet:
        return False

    # A file with no value at all is an error, except where other sites may fill it in.
    return settings.allows_gaps or not is_gap.all()


def _empty_rows_note(table: Table, row_numbers: Array) -> str:
    return (
        f"{table.name}: {len(row_numbers):,} of {len(table.x):,} rows have no value at all, and "
        f"are left out: {format_row_numbers(row_numbers)}. See --also-read."
    )


def _raise_all_faults(
    table: Table,
    titles: list[str],
    findings: SheetFindings,
    is_gap: Array | None,
    is_left_out: Array,
    context: ReadContext,
) -> None:
    """Raise one error for all bad columns, blank columns and gaps that are not allowed, if any.

    The rows that are left out don't count.
    """
    settings = context.settings
    for_model = context.model_schema is not None
    n_rows = int((~is_left_out).sum())

    blank_columns = []
    gaps = None
    if is_gap is not None:
        # Where gaps are kept or filled, other sites may have values in a blank column.
        if not settings.allows_gaps and not for_model and len(table.x) > 1:
            is_blank = np.isnan(table.x).all(axis=0)
            blank_columns = [titles[j] for j in np.flatnonzero(is_blank)]
            is_gap = is_gap & ~is_blank
        if settings.missing == "error" and is_gap.any():
            gaps = _describe_gaps(table, titles, findings, is_gap, n_rows)

    if findings.bad_columns or blank_columns or gaps:
        table_findings = TableFindings(
            table.name,
            n_rows,
            bad_columns=findings.bad_columns,
            blank_columns=blank_columns,
            gaps=gaps,
            has_header=table.columns is not None,
            allows_gaps=settings.missing != "error",
            for_model=for_model,
            can_fill=not for_model or context.model_settings.allows_gaps,
            has_levels=bool(table.levels),
        )
        raise TableError([table_findings])


def _describe_gaps(
    table: Table, titles: list[str], findings: SheetFindings, is_gap: Array, n_rows: int
) -> GapFinding:
    """Describe the first gap, and how many there are among the `n_rows` that count."""
    row, j = divmod(int(is_gap.argmax()), table.x.shape[1])
    word = findings.gap_words.get(j, "")
    return GapFinding(
        row=int(findings.row_numbers[row]),
        title=titles[j],
        is_infinite=bool(np.isinf(table.x[row, j])),
        n_rows=int(is_gap.any(axis=1).sum()),
        worst_columns=_format_worst_columns(is_gap, titles, n_rows),
        word=word,
        is_level=looks_like_a_level(word, table.levels.get(j, ())),
    )


def _gaps_note(count: str, is_gap: Array, titles: list[str], n_rows: int, missing: str) -> str:
    """Write the note on rows with gaps. `count` is its opening, which says how many there are."""
    worst_columns = _format_worst_columns(is_gap, titles, n_rows)
    return f"{count}, and {_OUTCOME_BY_MISSING[missing]}. Most are in {worst_columns}."


def _too_many_dropped_error(
    count: str, is_gap: Array, titles: list[str], n_rows: int
) -> FedkrError:
    """Make the error for --missing drop, which offers to exclude the columns with most gaps."""
    gaps_per_column = is_gap.sum(axis=0)
    mostly_gaps = [titles[j] for j in np.flatnonzero(2 * gaps_per_column > n_rows)]
    to_exclude = mostly_gaps or [titles[gaps_per_column.argmax()]]
    return FedkrError(
        f"{count}, so --missing drop would leave out most of them. Most gaps are in "
        f"{_format_worst_columns(is_gap, titles, n_rows)}. Leave out the worst columns with "
        f"--exclude {shell_quoted_list(to_exclude)}, pass --missing keep or mean, or confirm with "
        "--drop-most."
    )


def _format_worst_columns(is_gap: Array, titles: list[str], n_rows: int) -> str:
    """Name the columns with most gaps, each with its share of the rows."""
    gaps_per_column = is_gap.sum(axis=0)
    n_listed = min(_MAX_WORST_COLUMNS, np.count_nonzero(gaps_per_column))
    worst = np.argsort(-gaps_per_column, kind="stable")[:n_listed]
    return ", ".join(f"{titles[j]!r} ({format_percent(gaps_per_column[j], n_rows)})" for j in worst)
