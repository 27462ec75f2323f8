"""The driver takes a file, or a table in memory, through the reader's six steps.

`open_file` is steps 1 to 3, and `to_table` is steps 4 to 6. They are apart so that `inspect` and
`predict` can look at the cells in between.

Modules that need pyarrow are imported inside functions, since a site whose file holds an array
must not have to load it.
"""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fedkr.core.model import Array
from fedkr.core.sparse_matrix import is_sparse
from fedkr.data.reader.shared.context import ReadContext, SourceFile
from fedkr.data.reader.shared.findings import EmptyFileError, SheetFindings
from fedkr.data.reader.step1_bytes.unpack import FORMAT_BY_SUFFIX, open_unpacked
from fedkr.data.reader.step2_cells import read_cells
from fedkr.data.reader.step3_header.array_rows import as_feature_rows
from fedkr.data.reader.step4_roles.array_columns import (
    needs_column_choice,
    resolve_array_persons,
    select_sparse_columns,
)
from fedkr.data.reader.step6_checks.checks import check_table
from fedkr.data.reader.step6_checks.summary_rows import find_summary_words
from fedkr.data.table import Table
from fedkr.data.writers import select_writers
from fedkr.settings import ReadSettings

if TYPE_CHECKING:
    from fedkr.data.reader.shared.sheet import Sheet
    from fedkr.data.reader.step4_roles.roles import ColumnRoles

# Text of this size or more takes the short cut. The smaller a file is, the larger is the share of
# it that the short cut's sample reads twice.
_MIN_LARGE_TEXT_BYTES = 2**21


def read_file(
    path: Path, settings: ReadSettings, run_settings: ReadSettings | None = None
) -> Table:
    """Read one file into a checked table.

    At a real site, `run_settings` are the run's choice among the columns that `settings` offer.
    """
    context = ReadContext(settings, run_settings=run_settings)
    content = open_file(path, context)
    return to_table(content, context)


def open_file(path: Path, context: ReadContext) -> "Table | Sheet":
    """Run steps 1 to 3, and return a sheet whose columns have yet to be chosen.

    A format that holds an array gives an unchecked `Table` instead.
    """
    # Step 1: bytes.
    with open_unpacked(path) as source:
        if (large_sheet := _try_short_cut(source, context)) is not None:
            return large_sheet

        # Step 2: cells.
        content = read_cells(source, context)

    if isinstance(content, Table):
        return _transpose_array_if_asked(content, context)

    # Step 3: the header.
    from fedkr.data.reader.step3_header.header import apply_header

    sheet = apply_header(content, context)
    if not sheet.columns:
        skipped = " past --skip-rows" if context.settings.skip_rows else ""
        raise EmptyFileError(f"{path} is empty{skipped}. Give a file with rows.")
    return sheet


def to_table(content: "Table | Sheet", context: ReadContext) -> Table:
    """Run steps 4 to 6 on what `open_file` gave, and return the checked table."""
    if isinstance(content, Table):
        return _array_to_table(content, context)
    return sheet_to_table(content, context)


def sheet_to_table(
    sheet: "Sheet",
    context: ReadContext,
    roles: "ColumnRoles | None" = None,
    persons: Array | None = None,
) -> Table:
    """Run steps 4 to 6 on a sheet, and return the checked table.

    A caller that has found the `roles` already may pass them. `persons` has shape (n_rows,), and
    is for a file that keeps them beside its columns.
    """
    from fedkr.data.reader.step4_roles.roles import find_roles
    from fedkr.data.reader.step5_values.assembly import assemble_table

    # Step 4: roles.
    if roles is None:
        roles = find_roles(sheet, context)

    # Step 5: values.
    table, findings = assemble_table(sheet, roles, context, persons)

    # Step 6: checks.
    findings = replace(findings, summary_words=find_summary_words(sheet, roles))
    return _check_and_select_writers(table, context, findings)


def read_in_memory(data: Any, name: str, context: ReadContext, labels: Any = None) -> Table:
    """Read an array or a data frame into a checked table, by steps 2 to 6.

    Messages call it `name`. `labels`, if given, has one for each row.
    """
    from fedkr.data.reader.step2_cells import in_memory
    from fedkr.data.reader.step3_header.header import apply_header

    content = in_memory.read(data, name, context.settings)
    if labels is not None:
        content = in_memory.with_labels(content, labels, name, context.settings)

    if not isinstance(content, Table):
        return sheet_to_table(apply_header(content, context), context)

    has_columns = in_memory.has_columns(data)
    table = _transpose_array_if_asked(content, context)
    if has_columns:
        # One column held a whole image or vector for each row, so step 2 has settled the roles.
        return _check_and_select_writers(as_feature_rows(table), context)
    return _array_to_table(table, context)


def _try_short_cut(source: SourceFile, context: ReadContext) -> "Sheet | None":
    """Do steps 2 and 3 at once if the file is large, regular text, or else return None."""
    if FORMAT_BY_SUFFIX[source.suffix] != "text":
        return None

    if source.path.stat().st_size < _MIN_LARGE_TEXT_BYTES:
        return None

    from fedkr.data.reader.large_text import try_read_large_text

    return try_read_large_text(source, context)


def _transpose_array_if_asked(table: Table, context: ReadContext) -> Table:
    """Apply --transpose, except to a site file, which was read once and lies as it should."""
    if not context.settings.transpose or table.site is not None:
        return table

    from fedkr.data.reader.step3_header.transposing import transpose_table

    return transpose_table(table)


def _array_to_table(table: Table, context: ReadContext) -> Table:
    """Choose an array's columns and check it, by way of a sheet only where that is needed."""
    if table.row_names is not None:
        # A format that names its rows has found the columns for these options in step 2.
        settings = replace(context.settings, label=None, site=None, group=None, person=None)
        context = replace(context, settings=settings)

    table = as_feature_rows(table)
    table, context = resolve_array_persons(table, context)

    if table.site is not None:  # a site file's columns are chosen already
        return _check_and_select_writers(table, context)
    if is_sparse(table.x):
        return _check_and_select_writers(select_sparse_columns(table, context), context)
    if not needs_column_choice(table, context):
        return _check_and_select_writers(table, context)

    from fedkr.data.reader.shared.sheet import table_to_sheet

    chosen = sheet_to_table(table_to_sheet(table), context, persons=table.persons)
    if table.grouped_by_site:
        return replace(chosen, grouped_by_site=True, writers=None)
    return chosen


def _check_and_select_writers(
    table: Table, context: ReadContext, findings: SheetFindings | None = None
) -> Table:
    """Run step 6, and then apply --writers, unless the rows are for a model, which keeps all."""
    table = check_table(table, context, findings)
    if context.model_schema is not None:
        return table
    return select_writers(table, context.settings)
