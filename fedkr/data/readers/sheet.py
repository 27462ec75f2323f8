"""A table's cells with its header found."""

from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from fedkr.core.model import Array
from fedkr.data.columns import column_key
from fedkr.data.table import Table
from fedkr.errors import FedkrError, listing
from fedkr.limits import check_table_size


@dataclass
class Sheet:
    source: str
    names: list[str] | None
    columns: list[pa.ChunkedArray]  # text, or whatever types the file has
    row_numbers: Array  # as the user's editor counts them
    # How to take 1.234 where no cell settles it: "point", "probably point", or "" to ask.
    default_decimal: str = "point"
    notes: list[str] = field(default_factory=list)
    y: Array | None = None  # where the file keeps them apart from its columns
    groups: Array | None = None

    def title(self, at: int) -> str:
        return self.names[at] if self.names and self.names[at] else str(at + 1)

    def find(self, name: str) -> int | None:
        """By name, or else by number, counting from 1."""
        keys = [column_key(self.title(at)) for at in range(len(self.columns))]
        if column_key(name) in keys:
            return keys.index(column_key(name))
        return int(name) - 1 if name.isdecimal() and 1 <= int(name) <= len(keys) else None

    def require(self, name: str, purpose: str) -> int:
        if (found := self.find(name)) is None:
            present = listing([repr(self.title(at)) for at in range(len(self.columns))], 20)
            problem = f"{self.source} has no column {name!r} for {purpose}."
            raise FedkrError(
                f"{problem} Its columns are {present}. Check the name.", shared=problem
            )
        return found

    def text(self, at: int) -> list[str]:
        values = self.columns[at].to_pylist()
        return ["" if value is None else str(value).strip() for value in values]


def as_sheet(table: Table) -> Sheet:
    check_table_size(table.name, len(table.x), table.x.shape[1])
    names = None if table.columns is None else list(table.columns)
    columns = [pa.chunked_array([column]) for column in table.x.T]
    return Sheet(
        table.name, names, columns, np.arange(len(table.x)) + 1, y=table.y, groups=table.groups
    )
