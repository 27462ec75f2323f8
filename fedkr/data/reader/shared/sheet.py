"""A `Sheet` holds a file's cells, column by column, as they pass through the reader's steps."""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice, zip_longest
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fedkr.core.model import Array
from fedkr.data.names import column_key
from fedkr.data.table import Table
from fedkr.errors import FedkrError, format_list
from fedkr.limits import MAX_TEXT_CELLS, check_table_size

# A line's number in the file, and its cells.
NumberedLine = tuple[int, list[str]]

# About so many cells are held as Python strings at a time. More takes more memory.
_BATCH_CELLS = 1_000_000

# So many cells are tried first, which spares a pass over a column that is plainly not blank.
_BLANK_PROBE_ROWS = 64

# The error for an unknown column lists so many of those that there are.
_MAX_LISTED_COLUMNS = 20


@dataclass(frozen=True, eq=False)
class Sheet:
    """A sheet is a table whose cells are still as the file has them.

    A column's `index` counts from 0, and its position, which users see, from 1. Every array has
    shape (n_rows,). The steps add to `notes` and `matched_na_entries` in place, and a sheet that
    is made from another shares both with it.
    """

    source: str  # the file's name, for messages
    columns: list[pa.ChunkedArray]  # text, or whatever types the file has
    row_numbers: Array  # as the user's editor counts them
    names: list[str] | None = None
    is_raw: bool = False  # titles and the header are still among its rows
    # By column, the numbers that a workbook holds as such, and NaN in its other cells.
    native_numbers: dict[int, Array] = field(default_factory=dict)
    delimiter: str = ""  # of a text file; a space stands for any run of white space
    decimal: str | None = None  # where the format fixes the mark, whatever the options say
    cells_per_line: Array | None = None  # how many cells each line of text had
    quotes_first_cells: bool = False  # lines begin with a quote, as R's row names do
    has_row_names: bool = False  # in the first column, as R writes them
    notes: list[str] = field(default_factory=list)
    # By column, the label that a statistics package gives to each code.
    value_labels: dict[int, dict[float, str]] = field(default_factory=dict)
    # The entries of --na that some cell holds.
    matched_na_entries: set[str] = field(default_factory=set)
    # Each row's label and group, where the file keeps them apart from its columns.
    y: Array | None = None
    groups: Array | None = None

    def __len__(self) -> int:
        return len(self.row_numbers)

    def select_rows(self, rows: slice | Array) -> "Sheet":
        """Return a sheet of the rows that a slice or a boolean mask picks."""

        def select(values: Array | None) -> Array | None:
            return None if values is None else values[rows]

        if isinstance(rows, slice):
            columns = [column[rows] for column in self.columns]
        else:
            columns = [column.filter(rows) for column in self.columns]
        return replace(
            self,
            columns=columns,
            row_numbers=self.row_numbers[rows],
            native_numbers={index: values[rows] for index, values in self.native_numbers.items()},
            cells_per_line=select(self.cells_per_line),
            y=select(self.y),
            groups=select(self.groups),
        )

    def lines(self, rows: slice) -> list[NumberedLine]:
        """Return some rows of a raw sheet as lines, without the spaces around their cells."""
        columns = [[cell.strip() for cell in column[rows].to_pylist()] for column in self.columns]
        cells_by_row = map(list, zip(*columns, strict=True))
        return list(zip(self.row_numbers[rows].tolist(), cells_by_row, strict=False))

    def title(self, index: int) -> str:
        """Return a column's name, or its position if it has none."""
        return self.names[index] if self.names and self.names[index] else str(index + 1)

    def titles(self) -> list[str]:
        """Return the title of every column."""
        return [self.title(index) for index in range(len(self.columns))]

    def find_column(self, name: str) -> int | None:
        """Return the index of the column with this name, or else with this position, or None."""
        keys = [column_key(title) for title in self.titles()]
        if column_key(name) in keys:
            return keys.index(column_key(name))
        if name.isdecimal() and 1 <= int(name) <= len(keys):
            return int(name) - 1
        return None

    def require_column(self, name: str, purpose: str) -> int:
        """Return the index of a column that must be there. `purpose` is the flag that names it."""
        index = self.find_column(name)
        if index is None:
            present = format_list([repr(title) for title in self.titles()], _MAX_LISTED_COLUMNS)
            problem = f"{self.source} has no column {name!r} for {purpose}."
            raise FedkrError(
                f"{problem} Its columns are {present}. Check the name.", shared=problem
            )
        return index

    def column_text(self, index: int) -> pa.ChunkedArray:
        """Return a column of any type as text, with empty text for a gap."""
        column = self.columns[index]
        if pa.types.is_dictionary(column.type):
            parts = [cells_as_text(part.dictionary).take(part.indices) for part in column.chunks]
        else:
            parts = [cells_as_text(part) for part in column.chunks]
        return pa.chunked_array(parts, pa.string()).fill_null("")

    def is_blank(self, index: int) -> bool:
        """Say whether a column holds nothing but nulls and spaces."""
        column = self.columns[index]
        if not is_text(column):
            return bool(column.null_count == len(column))
        if filled_mask(column[:_BLANK_PROBE_ROWS]).any():
            return False
        return not filled_mask(column).any()


class SheetBuilder:
    """A sheet builder gathers lines of text into the columns of a raw sheet, within the limits."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.notes: list[str] = []
        self._n_rows = 0
        # Each of these grows by a part at a time, and `build` joins the parts.
        self._columns: list[list[pa.Array]] = []
        self._row_numbers: list[Array] = [np.zeros(0, np.int32)]
        self._cells_per_line: list[Array] = [np.zeros(0, np.int32)]

    def add_lines(self, lines: Iterable[NumberedLine]) -> None:
        """Add lines that Python has cut into cells.

        They go a batch at a time, because Python's strings take several times the room of Arrow's.
        """
        for batch in self._batches(iter(lines)):
            row_numbers, rows = zip(*batch, strict=True)
            columns = [pa.array(cells, pa.string()) for cells in zip_longest(*rows, fillvalue="")]
            cells_per_line = np.array(list(map(len, rows)))
            self.add_columns(columns, np.array(row_numbers), cells_per_line)

    def add_columns(
        self, columns: Sequence[pa.Array], row_numbers: Array, cells_per_line: Array
    ) -> None:
        """Add rows that are in Arrow's columns already. Short rows are padded with empty text."""
        n_new_rows = len(row_numbers)
        n_columns = max(len(columns), len(self._columns))
        check_cell_count(self.source, self._n_rows + n_new_rows, n_columns)

        while len(self._columns) < n_columns:
            self._columns.append([pa.repeat("", self._n_rows)])
        for parts, column in zip_longest(self._columns, columns):
            if column is None:
                parts.append(pa.repeat("", n_new_rows))
            else:
                parts.extend(_chunks(column))

        self._row_numbers.append(row_numbers.astype(np.int32))
        self._cells_per_line.append(cells_per_line.astype(np.int32))
        self._n_rows += n_new_rows

    def build(self) -> Sheet:
        """Return all that was added, as a raw sheet."""
        return Sheet(
            self.source,
            columns=[pa.chunked_array(parts, pa.string()) for parts in self._columns],
            row_numbers=np.concatenate(self._row_numbers),
            is_raw=True,
            cells_per_line=np.concatenate(self._cells_per_line),
            notes=self.notes,
        )

    def _batches(self, lines: Iterator[NumberedLine]) -> Iterator[list[NumberedLine]]:
        """Yield batches of lines, each checked against the limits before it is padded."""
        for first_line in lines:
            _, first_cells = first_line
            expected_width = max(1, len(first_cells), len(self._columns))
            batch = [first_line, *islice(lines, _BATCH_CELLS // expected_width)]

            n_columns = max(len(cells) for _, cells in batch)
            check_cell_count(self.source, self._n_rows + len(batch), n_columns)
            yield batch


def table_to_sheet(table: Table) -> Sheet:
    """Make a sheet of an array's columns, so that options can choose among them."""
    check_table_size(table.name, len(table.x), table.x.shape[1])
    names = None if table.columns is None else list(table.columns)
    columns = [pa.chunked_array([column]) for column in table.x.T]
    row_numbers = np.arange(len(table.x)) + 1
    return Sheet(table.name, columns, row_numbers, names, y=table.y, groups=table.groups)


def check_cell_count(source: str | Path, n_rows: int, n_columns: int) -> None:
    """Refuse a sheet that has more rows, columns or cells than the limits allow."""
    check_table_size(str(source), n_rows, n_columns, 1)
    if n_rows * n_columns > MAX_TEXT_CELLS:
        raise FedkrError(
            f"{source} is past the limit of {MAX_TEXT_CELLS:,} cells for text and "
            "spreadsheets. Split it, or save it as parquet or .npz."
        )


def is_text(column: pa.ChunkedArray) -> bool:
    """Say whether a column has either of Arrow's two types of string."""
    return bool(pa.types.is_string(column.type) or pa.types.is_large_string(column.type))


def filled_mask(column: pa.ChunkedArray) -> Array:
    """Mark the cells of a column of text that hold more than spaces."""
    is_blank = pc.or_(pc.equal(column, ""), pc.utf8_is_space(column)).fill_null(True)
    return ~is_blank.to_numpy()


def cells_as_text(values: pa.Array) -> pa.Array:
    """Convert cells of any type to text. Nulls stay null, and nested values become JSON."""
    if is_text(values) or pa.types.is_integer(values.type) or pa.types.is_floating(values.type):
        return values.cast(pa.string())
    return pa.array(map(_value_as_text, values.to_pylist()), pa.string(), size=len(values))


def native_numbers_of(values: Iterable[object]) -> Array:
    """Return the numbers among cells of mixed types, with NaN in place of the other cells."""
    return np.array([value if isinstance(value, Real) else np.nan for value in values], float)


def arrow_if_else(
    condition: Array | pa.ChunkedArray, if_true: Any, if_false: Any
) -> pa.ChunkedArray:
    """Choose cell by cell between two columns or scalars, as Arrow's `if_else` does.

    Before pyarrow 24 that corrupts text which is a slice (GH-49410), so columns are copied first.
    """
    result = pc.if_else(_unsliced(condition), _unsliced(if_true), _unsliced(if_false))
    return result if isinstance(result, pa.ChunkedArray) else pa.chunked_array([result])


def _unsliced(cells: Any) -> Any:
    """Copy an Arrow column into one new array, and return anything else as it is."""
    if not isinstance(cells, pa.Array | pa.ChunkedArray):
        return cells
    chunks = _chunks(cells)
    return pa.concat_arrays(chunks) if chunks else cells


def _chunks(column: pa.Array | pa.ChunkedArray) -> list[pa.Array]:
    return column.chunks if isinstance(column, pa.ChunkedArray) else [column]


def _value_as_text(value: object) -> str | None:
    if isinstance(value, bytes):
        return value.decode("utf-8", "backslashreplace")
    if isinstance(value, list | dict):
        return json.dumps(value, default=str, ensure_ascii=False)
    return None if value is None else str(value)
