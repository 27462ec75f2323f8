"""Apply --transpose, for a table whose columns are the things to cluster."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fedkr.core.model import Array
from fedkr.core.sparse_matrix import as_sparse, is_sparse
from fedkr.data.cell_syntax import looks_numeric
from fedkr.data.reader.shared.sheet import Sheet, check_cell_count
from fedkr.data.table import Table
from fedkr.errors import FedkrError

# So many of the first column's cells tell whether it holds row names. More is surer, and slower.
ROW_NAME_SAMPLE_ROWS = 1000


def transpose_sheet(sheet: Sheet) -> Sheet:
    """Swap a sheet's rows and columns, and put any names that it has in the first column.

    The result is a raw sheet, whose header is then looked for as in any file.
    """
    _refuse_labels(sheet.source, sheet)
    columns = [sheet.column_text(index) for index in range(len(sheet.columns))]
    if sheet.cells_per_line is not None and len(sheet):
        columns = columns[: sheet.cells_per_line.max()]

    n_rows = len(sheet)
    n_columns = len(columns)
    names = sheet.names
    if _lacks_corner(sheet):
        names = ["", *(column[0].as_py() for column in columns[:-1])]
        columns = [column[1:] for column in columns]
        n_rows -= 1
    check_cell_count(sheet.source, n_columns, n_rows)

    new_columns = _rows_as_columns(columns, n_rows)
    native_numbers = _transposed_native_numbers(sheet, n_rows, n_columns)
    first_index = 0
    if names:
        new_columns.insert(0, pa.chunked_array([names], pa.string()))
        first_index = 1

    return Sheet(
        sheet.source,
        new_columns,
        np.arange(n_columns) + 1,
        is_raw=True,
        native_numbers=dict(enumerate(native_numbers, first_index)) if sheet.native_numbers else {},
        delimiter=sheet.delimiter,
        # Where the file had types, its numbers have just been written with a point.
        decimal=sheet.decimal if sheet.is_raw else "point",
        notes=sheet.notes,
    )


def transpose_table(table: Table) -> Table:
    """Swap the rows and columns of an array, dense or sparse.

    If both its rows and its columns had names, the columns' names now name the rows.
    """
    _refuse_labels(table.name, table)
    if table.x.ndim != 2:
        raise FedkrError(
            f"{table.name} is no matrix, so it can't be turned. Leave out --transpose."
        )

    x = as_sparse(table.x.csr.T) if is_sparse(table.x) else np.ascontiguousarray(table.x.T)
    row_names = None
    if table.row_names is not None and table.columns:
        row_names = np.array(table.columns)
    return replace(table, x=x, columns=None, mapped=None, row_names=row_names)


def first_column_names_rows(sheet: Sheet) -> bool:
    """Say whether a transposed sheet's first column was the file's header: words, each once."""
    if len(sheet.columns) < 2 or not len(sheet):
        return False

    first_column = sheet.columns[0]
    if any(map(looks_numeric, first_column[:ROW_NAME_SAMPLE_ROWS].to_pylist())):
        return False
    return bool(pc.count_distinct(first_column).as_py() == len(first_column))


def _refuse_labels(name: str, content: Sheet | Table) -> None:
    if content.y is not None or content.groups is not None:
        raise FedkrError(f"{name} has a label or writer for each row. Leave out --transpose.")


def _lacks_corner(sheet: Sheet) -> bool:
    """Say whether the first line is one cell short, since R leaves out the corner."""
    if sheet.cells_per_line is None or len(sheet) <= 1:
        return False
    return bool(sheet.cells_per_line[0] == sheet.cells_per_line[1:].min() - 1)


def _rows_as_columns(columns: list[pa.ChunkedArray], n_rows: int) -> list[pa.ChunkedArray]:
    """Return one column of text for each row of `columns`."""
    n_columns = len(columns)
    chunks = [chunk for column in columns for chunk in column.chunks]
    column_by_column = pa.chunked_array(chunks, pa.string())

    row_order = np.arange(n_columns * n_rows).reshape(n_columns, n_rows).T.ravel()
    row_by_row = column_by_column.take(row_order)
    return [row_by_row[row * n_columns : (row + 1) * n_columns] for row in range(n_rows)]


def _transposed_native_numbers(sheet: Sheet, n_rows: int, n_columns: int) -> Array:
    """Return the native numbers with shape (n_rows, n_columns), so a row for each new column."""
    no_numbers = np.full(n_rows, np.nan)
    by_column = [sheet.native_numbers.get(index, no_numbers) for index in range(n_columns)]
    return np.array(by_column).T
