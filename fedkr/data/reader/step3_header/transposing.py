"""--transpose: a table whose columns are the things to cluster."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fedkr.core.sparse_matrix import as_sparse, is_sparse
from fedkr.data.cell_syntax import looks_numeric
from fedkr.data.reader.shared.sheet import Sheet, check_cell_count
from fedkr.data.table import Table
from fedkr.errors import FedkrError


def transpose_sheet(sheet: Sheet) -> Sheet:
    """A raw sheet, whose header is then looked for as in any file."""
    _refuse_labels(sheet.source, sheet)
    columns = [sheet.column_text(at) for at in range(len(sheet.columns))]
    if sheet.cells_per_line is not None and len(sheet):
        columns = columns[: sheet.cells_per_line.max()]
    rows, width, top = len(sheet), len(columns), sheet.names
    if (
        sheet.cells_per_line is not None
        and rows > 1
        and sheet.cells_per_line[0] == sheet.cells_per_line[1:].min() - 1
    ):
        # R leaves out the corner.
        top = ["", *(column[0].as_py() for column in columns[:-1])]
        columns, rows = [column[1:] for column in columns], rows - 1
    check_cell_count(sheet.source, width, rows)
    cells = pa.chunked_array([part for c in columns for part in c.chunks], pa.string())
    cells = cells.take(np.arange(width * rows).reshape(width, rows).T.ravel())
    turned = [cells[at * width : (at + 1) * width] for at in range(rows)]
    typed = np.array([sheet.native_numbers.get(at, np.full(rows, np.nan)) for at in range(width)]).T
    return Sheet(
        sheet.source,
        [pa.chunked_array([top], pa.string()), *turned] if top else turned,
        np.arange(width) + 1,
        is_raw=True,
        native_numbers=dict(enumerate(typed, bool(top))) if sheet.native_numbers else {},
        delimiter=sheet.delimiter,
        decimal=sheet.decimal if sheet.is_raw else "point",
        notes=sheet.notes,
    )


def transpose_table(table: Table) -> Table:
    _refuse_labels(table.name, table)
    if table.x.ndim != 2:
        raise FedkrError(
            f"{table.name} is no matrix, so it can't be turned. Leave out --transpose."
        )
    x = as_sparse(table.x.csr.T) if is_sparse(table.x) else np.ascontiguousarray(table.x.T)
    named = table.row_names is not None and table.columns
    row_names = np.array(table.columns) if named else None
    return replace(table, x=x, columns=None, mapped=None, row_names=row_names)


def first_column_names_rows(sheet: Sheet) -> bool:
    """Whether the first column is the file's own header: words, each of them once."""
    if len(sheet.columns) < 2 or not len(sheet):
        return False
    first = sheet.columns[0]
    words = not any(map(looks_numeric, first[:1000].to_pylist()))
    return bool(words and pc.count_distinct(first).as_py() == len(first))


def _refuse_labels(name: str, content: Sheet | Table) -> None:
    if content.y is not None or content.groups is not None:
        raise FedkrError(f"{name} has a label or writer for each row. Leave out --transpose.")
