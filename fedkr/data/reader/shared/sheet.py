"""A file's cells, column by column, as they pass through the reader's steps."""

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

NumberedLine = tuple[int, list[str]]  # its number, and its cells
_CHUNK_CELLS = 1_000_000


@dataclass(frozen=True, eq=False)
class Sheet:
    source: str
    columns: list[pa.ChunkedArray]  # text, or whatever types the file has
    row_numbers: Array  # as the user's editor counts them
    names: list[str] | None = None
    is_raw: bool = False  # titles and the header are still among its rows
    # By column, the numbers that a workbook holds as such, and NaN in its other cells.
    native_numbers: dict[int, Array] = field(default_factory=dict)
    delimiter: str = ""
    decimal: str | None = None  # where the format fixes the mark, whatever the options say
    cells_per_line: Array | None = None  # how many cells each line of text had
    quotes_first_cells: bool = False
    has_row_names: bool = False  # in the first column, as R writes them
    notes: list[str] = field(default_factory=list)
    value_labels: dict[int, dict[float, str]] = field(default_factory=dict)  # of a column's codes
    matched_na_entries: set[str] = field(
        default_factory=set
    )  # the codes of --na that some cell holds
    y: Array | None = None  # where the file keeps them apart from its columns
    groups: Array | None = None

    def __len__(self) -> int:
        return len(self.row_numbers)

    def select_rows(self, which: slice | Array) -> "Sheet":
        def part(values: Array | None) -> Array | None:
            return None if values is None else values[which]

        columns = [c[which] if isinstance(which, slice) else c.filter(which) for c in self.columns]
        return replace(
            self,
            columns=columns,
            row_numbers=self.row_numbers[which],
            native_numbers={at: numbers[which] for at, numbers in self.native_numbers.items()},
            cells_per_line=part(self.cells_per_line),
            y=part(self.y),
            groups=part(self.groups),
        )

    def lines(self, which: slice) -> list[NumberedLine]:
        """Some rows of a raw sheet, without the spaces around their cells."""
        columns = [[cell.strip() for cell in c[which].to_pylist()] for c in self.columns]
        cells = map(list, zip(*columns, strict=True))
        return list(zip(self.row_numbers[which].tolist(), cells, strict=False))

    def title(self, at: int) -> str:
        return self.names[at] if self.names and self.names[at] else str(at + 1)

    def find_column(self, name: str) -> int | None:
        """By name, or else by position in the file, counting from 1."""
        keys = [column_key(self.title(at)) for at in range(len(self.columns))]
        if column_key(name) in keys:
            return keys.index(column_key(name))
        return int(name) - 1 if name.isdecimal() and 1 <= int(name) <= len(keys) else None

    def require_column(self, name: str, purpose: str) -> int:
        if (found := self.find_column(name)) is None:
            present = format_list([repr(self.title(at)) for at in range(len(self.columns))], 20)
            problem = f"{self.source} has no column {name!r} for {purpose}."
            raise FedkrError(
                f"{problem} Its columns are {present}. Check the name.", shared=problem
            )
        return found

    def column_text(self, at: int) -> pa.ChunkedArray:
        """A column of any type as text, with nothing for a gap."""
        column = self.columns[at]
        if pa.types.is_dictionary(column.type):
            parts = [cells_as_text(part.dictionary).take(part.indices) for part in column.chunks]
        else:
            parts = [cells_as_text(part) for part in column.chunks]
        return pa.chunked_array(parts, pa.string()).fill_null("")

    def is_blank(self, at: int) -> bool:
        column = self.columns[at]
        if not is_text(column):
            return bool(column.null_count == len(column))
        return not any(filled_mask(part).any() for part in (column[:64], column))


def is_text(column: pa.ChunkedArray) -> bool:
    return bool(pa.types.is_string(column.type) or pa.types.is_large_string(column.type))


def arrow_if_else(which: Array | pa.ChunkedArray, first: Any, second: Any) -> pa.ChunkedArray:
    """Arrow's if_else, which before pyarrow 24 corrupts text that is a slice (GH-49410)."""

    def whole(cells: Any) -> Any:
        parts = getattr(cells, "chunks", [cells])
        is_array = isinstance(cells, pa.Array | pa.ChunkedArray)
        return pa.concat_arrays(parts) if is_array and len(parts) else cells

    found = pc.if_else(*map(whole, (which, first, second)))
    return found if isinstance(found, pa.ChunkedArray) else pa.chunked_array([found])


def native_numbers_of(values: Iterable[object]) -> Array:
    """Of cells of mixed kinds, those that are numbers; NaN for the others."""
    return np.array([v if isinstance(v, Real) else np.nan for v in values], float)


def filled_mask(column: pa.ChunkedArray) -> Array:
    """Which cells of a column of text hold more than spaces."""
    blank = pc.or_(pc.equal(column, ""), pc.utf8_is_space(column)).fill_null(True)
    return ~blank.to_numpy()


def cells_as_text(values: pa.Array) -> pa.Array:
    kind = values.type
    if is_text(values) or pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return values.cast(pa.string())

    def one(value: object) -> str | None:
        if isinstance(value, bytes):
            return value.decode("utf-8", "backslashreplace")
        if isinstance(value, list | dict):
            return json.dumps(value, default=str, ensure_ascii=False)
        return None if value is None else str(value)

    return pa.array(map(one, values.to_pylist()), pa.string(), size=len(values))


def table_to_sheet(table: Table) -> Sheet:
    check_table_size(table.name, len(table.x), table.x.shape[1])
    names = None if table.columns is None else list(table.columns)
    columns = [pa.chunked_array([column]) for column in table.x.T]
    numbers = np.arange(len(table.x)) + 1
    return Sheet(table.name, columns, numbers, names, y=table.y, groups=table.groups)


class SheetBuilder:
    """Gathers lines of text into columns, within the limits."""

    def __init__(self, source: str) -> None:
        self.source, self.count, self.notes = source, 0, list[str]()
        self._columns: list[list[pa.Array]] = []
        self._numbers: list[Array] = [np.zeros(0, np.int32)]
        self._widths: list[Array] = [np.zeros(0, np.int32)]

    def add_lines(self, lines: Iterable[NumberedLine]) -> None:
        """A chunk at a time, because Python's strings take several times the room of Arrow's."""
        for batch in self._batches(iter(lines)):
            numbers, rows = zip(*batch, strict=True)
            columns = [pa.array(cells, pa.string()) for cells in zip_longest(*rows, fillvalue="")]
            self.add_columns(columns, np.array(numbers), np.array(list(map(len, rows))))

    def add_columns(self, columns: Sequence[pa.Array], numbers: Array, widths: Array) -> None:
        width = max(len(columns), len(self._columns))
        check_cell_count(self.source, self.count + len(numbers), width)
        self._columns += [[pa.repeat("", self.count)] for _ in range(width - len(self._columns))]
        for parts, column in zip_longest(self._columns, columns):
            parts += (
                [pa.repeat("", len(numbers))]
                if column is None
                else getattr(column, "chunks", [column])
            )
        self._numbers.append(numbers.astype(np.int32))
        self._widths.append(widths.astype(np.int32))
        self.count += len(numbers)

    def build(self) -> Sheet:
        columns = [pa.chunked_array(parts, pa.string()) for parts in self._columns]
        numbers, widths = np.concatenate(self._numbers), np.concatenate(self._widths)
        return Sheet(
            self.source, columns, numbers, is_raw=True, cells_per_line=widths, notes=self.notes
        )

    def _batches(self, lines: Iterator[NumberedLine]) -> Iterator[list[NumberedLine]]:
        for first in lines:
            batch = [
                first,
                *islice(lines, _CHUNK_CELLS // max(1, len(first[1]), len(self._columns))),
            ]
            check_cell_count(
                self.source, self.count + len(batch), max(len(cells) for _, cells in batch)
            )
            yield batch


def check_cell_count(source: str | Path, rows: int, width: int) -> None:
    check_table_size(str(source), rows, width, 1)
    if rows * width > MAX_TEXT_CELLS:
        raise FedkrError(
            f"{source} is past the limit of {MAX_TEXT_CELLS:,} cells for text and "
            "spreadsheets. Split it, or save it as parquet or .npz."
        )
