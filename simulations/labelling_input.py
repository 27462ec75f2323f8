"""Read a file that is to be labelled, in two forms at once.

The model needs a table of its features. The output needs every column, as it will be written.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from fedkr import FedkrError
from fedkr.core.model import Array
from fedkr.core.sparse_matrix import is_sparse
from fedkr.data.names import column_key
from fedkr.data.reader.driver import open_file, sheet_to_table, to_table
from fedkr.data.reader.shared.context import ReadContext
from fedkr.data.reader.shared.sheet import Sheet, arrow_if_else
from fedkr.data.reader.step3_header.array_rows import as_feature_rows
from fedkr.data.reader.step4_roles.roles import find_roles
from fedkr.data.table import Table
from fedkr.notes import note
from fedkr.settings import ReadSettings

# Columns by their names. Each is a NumPy or an Arrow array, with a value for each row.
OutputColumns = dict[str, Any]

# From so many columns on, a new name is held against the others as they are spelt, since making
# all their keys for each new name takes quadratic time.
_MANY_COLUMNS = 1000


def read_with_fallback(file: Path, context: ReadContext) -> tuple[Table, OutputColumns]:
    """Read a file as it looks, or failing that, as laid out just as the fitted one was.

    If both fail, the first error is the one raised.
    """
    try:
        return read_content(open_file(file, context), context)
    except FedkrError as error:
        as_fitted = _with_fitted_layout(context, error)
        if as_fitted == context.settings:
            raise
        fitted_context = replace(context, settings=as_fitted)
        try:
            table, columns = read_content(open_file(file, fitted_context), fitted_context)
        except FedkrError:
            raise error from None
        note(f"{file} is read with the options that the model was fitted with.")
        return table, columns


def read_content(content: Table | Sheet, context: ReadContext) -> tuple[Table, OutputColumns]:
    """Return an opened file's table for the model, and every column as it will be written."""
    if isinstance(content, Table):
        return _read_array(content, context)
    return _read_sheet(content, context)


def unused_name(name: str, columns: OutputColumns) -> str:
    """Return `name`, with underscores added until none of the columns has it."""
    taken = set(map(column_key, columns)) if len(columns) < _MANY_COLUMNS else columns.keys()
    while column_key(name) in taken:
        name += "_"
    return name


def _with_fitted_layout(context: ReadContext, error: FedkrError) -> ReadSettings:
    """Return the reader's settings, with the fitted file's layout wherever they leave it open."""
    settings = context.settings
    fitted = context.model_settings
    skip_footer = fitted.skip_footer if "--skip-footer" in error.advises else 0
    return replace(
        settings,
        header=fitted.header if settings.header == "auto" else settings.header,
        decimal=fitted.decimal if settings.decimal == "auto" else settings.decimal,
        delimiter=settings.delimiter or fitted.delimiter,
        skip_rows=settings.skip_rows or fitted.skip_rows,
        skip_footer=settings.skip_footer or skip_footer,
        transpose=settings.transpose or fitted.transpose,
    )


def _read_array(content: Table, context: ReadContext) -> tuple[Table, OutputColumns]:
    """Read a format that holds an array. Sparse values are not written out again."""
    content = as_feature_rows(content)
    row_names = content.row_names
    if row_names is None and is_sparse(content.x):
        row_names = np.arange(len(content.x)) + 1
    extras = {"row": row_names, "writer": content.groups, "y": content.y}
    columns: OutputColumns = {name: values for name, values in extras.items() if values is not None}

    if not is_sparse(content.x):
        for column, title in enumerate(content.schema().column_titles):
            if column in content.levels:
                columns[title] = _level_names(content, column)
            else:
                columns[title] = content.x[:, column]
    return to_table(content, context), columns


def _level_names(table: Table, column: int) -> pa.Array:
    """Return each row's level in a categorical column, as text."""
    levels = pa.array(table.levels[column], pa.string())
    level_indices = pa.array(table.x[:, column], from_pandas=True).cast(pa.int64())
    return levels.take(level_indices)


def _read_sheet(sheet: Sheet, context: ReadContext) -> tuple[Table, OutputColumns]:
    """Read a format that holds columns. A blank one with no name and no use is left out."""
    roles = find_roles(sheet, context)
    table = sheet_to_table(sheet, context, roles)

    # Values with more than a number in them, and those of a total, stay as they were written.
    all_as_written = context.settings.censored != "error" or context.settings.leaves_out("totals")
    features_with_words = table.levels.keys() | table.units.keys()
    numbers_by_column = {
        column: table.x[:, feature]
        for feature, column in enumerate(roles.features)
        if not (all_as_written or feature in features_with_words)
    }

    columns: OutputColumns = {}
    for column in range(len(sheet.columns)):
        has_name = sheet.names and sheet.names[column]
        if not has_name and column not in roles.features and sheet.is_blank(column):
            continue
        values = _output_values(sheet, column, numbers_by_column.get(column), context)
        title = sheet.title(column) if has_name else f"column_{column + 1}"
        columns[unused_name(title, columns)] = values
    return table, columns


def _output_values(sheet: Sheet, column: int, numbers: Array | None, context: ReadContext) -> Any:
    """Return a column's parsed `numbers`, or its text if there are none."""
    if numbers is None:
        return sheet.column_text(column)
    if context.na_codes and np.isnan(numbers).any():
        # A word or number that marks a gap stays as it was written.
        text = sheet.column_text(column)
        return arrow_if_else(np.isnan(numbers), text, pa.array(numbers).cast(pa.string()))
    return numbers
