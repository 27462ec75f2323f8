"""Hold the rows of a file or of a site, as the reader hands them over."""

import hashlib
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fedkr.core.model import Array
from fedkr.core.sparse_matrix import is_sparse
from fedkr.data.cell_syntax import is_known_unit
from fedkr.data.memory_map import MappedFile
from fedkr.limits import check_copy_size
from fedkr.storage.schema import Schema

# The fields of a table that are arrays with an entry for each row.
_FIELDS_BY_ROW = ("x", "y", "groups", "writers", "persons", "row_names")


@dataclass(frozen=True, eq=False)
class Table:
    """A table holds rows in the data's own units, and what the reader has learnt about them.

    A site's cache stores the fields by their names.

    Attributes:
        name: What messages call the table, such as its file or its site.
        x: The values to cluster, unscaled, with shape (n_rows, n_columns); or a `SparseMatrix`.
        y: Each row's label, which is not clustered; empty text for a row without one.
        groups: Each row's writer or site.
        columns: The names of the columns of `x`, if they have any.
        site: The client's name, in a file that fedkr wrote for it.
        grouped_by_site: Whether each of the `groups` is one client.
        notes: What the user should know about how the file was read.
        shareable: Those of the `notes` that a server may see, since they quote no cell but a code
            like -999.
        writers: Each row's writer or --group. Unlike `groups`, it is never a site.
        persons: Each row's person, under --person.
        row_names: Each row's name, where the file keeps those, and its roles, beside the rows.
        held_out: Further rows, which are scored and not trained on.
        positions: Where the columns stand in a file without names, if not at 1, 2, 3 and so on.
        blank: The positions of unnamed columns that were empty, and were left out.
        levels: Each categorical column's levels, by its index. `x` then holds each row's index
            among them.
        exact_levels: Whether case and spacing keep levels apart, as under --exact-levels.
        units: The units that the cells gave, by the column's index.
        unmatched: The note on each code of --na that no cell matched, by that code.
        mapped: The file in which `x` lies, if it is mapped and not loaded.
        described: The columns of --describe, by title: numbers with NaN for a gap, or words with
            empty text for one.
        taken_for_words: The titles of the described columns that are words by their cells, and by
            no option.
    """

    name: str
    x: Array
    y: Array | None = None
    groups: Array | None = None
    columns: tuple[str, ...] | None = None
    site: str | None = None
    grouped_by_site: bool = False
    notes: tuple[str, ...] = ()
    shareable: tuple[str, ...] = ()
    writers: Array | None = None
    persons: Array | None = None
    row_names: Array | None = None
    held_out: Array | None = None
    positions: tuple[int, ...] | None = None
    blank: tuple[int, ...] = ()
    levels: Mapping[int, tuple[str, ...]] = field(default_factory=dict)
    exact_levels: bool = False
    units: Mapping[int, str] = field(default_factory=dict)
    unmatched: Mapping[str, str] = field(default_factory=dict)
    mapped: MappedFile | None = None
    described: Mapping[str, Array] = field(default_factory=dict)
    taken_for_words: tuple[str, ...] = ()

    def schema(self, min_level_rows: int = 1) -> Schema:
        """Describe the columns, without the levels that have fewer than `min_level_rows` rows.

        Above a `min_level_rows` of 1, a unit that is not a known one is left out too: it may be one
        row's.
        """
        levels = {}
        level_counts = {}
        for column, names in self.levels.items():
            values = self.x[:, column]
            level_indices = values[np.isfinite(values)].astype(np.int64)
            counts = np.bincount(level_indices, minlength=len(names))
            levels[column] = tuple(
                name for name, count in zip(names, counts, strict=True) if count >= min_level_rows
            )
            level_counts[column] = tuple(counts[counts >= min_level_rows].tolist())

        units = {
            column: unit
            for column, unit in self.units.items()
            if min_level_rows == 1 or is_known_unit(unit)
        }
        return Schema(
            self.x.shape[1],
            self.columns,
            self.positions,
            self.blank,
            levels,
            level_counts,
            exact_levels=self.exact_levels,
            units=units,
        )

    def notes_for_server(self) -> tuple[str, ...]:
        """Return what a real site says of its reading: the `shareable` notes, and how many others.

        Another note may quote a level that one row holds.
        """
        notes = tuple(note for note in self.notes if note in self.shareable)
        if n_withheld := len(self.notes) - len(notes):
            notes += (
                f"{n_withheld:,} of the notes on reading its file are shown only at the site.",
            )
        return notes

    def select(self, indices: Array, name: str | None = None) -> "Table":
        """Return the rows at these rising `indices`. A run of neighbours is not copied."""
        is_contiguous = len(indices) > 0 and indices[-1] - indices[0] + 1 == len(indices)
        selection = slice(indices[0], indices[-1] + 1) if is_contiguous else indices
        if self.mapped and not is_contiguous:
            hint = "Give each site a file of its own, or pass --clients 1, and no --holdout."
            check_copy_size(self.mapped.path.name, self.x.nbytes, "Splitting the rows", hint)

        selected: dict[str, Any] = {}
        for field_name in _FIELDS_BY_ROW:
            values = getattr(self, field_name)
            if values is not None:
                selected[field_name] = values[selection]
        return replace(
            self,
            name=name or self.name,
            mapped=self.mapped if is_contiguous else None,
            described={title: values[selection] for title, values in self.described.items()},
            **selected,
        )

    def check_unchanged(self) -> None:
        """Raise a FedkrError if the rows are mapped from a file that has been written into."""
        if self.mapped:
            self.mapped.check_unchanged()

    def digest(self) -> str:
        """Return a short hash that tells whether the rows have changed."""
        digest = hashlib.sha256(repr((self.x.shape, self.x.dtype.str)).encode())
        x = np.frombuffer(self.x.tobytes(), np.uint8) if is_sparse(self.x) else self.x
        digest.update(np.ascontiguousarray(x).reshape(-1).view(np.uint8).data)

        if self.levels:
            digest.update(repr(sorted(self.levels.items())).encode())
        if self.held_out is not None:
            digest.update(self.held_out.tobytes())
        for column in (self.y, self.persons, *self.described.values()):
            if column is not None:
                digest.update("\0".join(map(str, column.tolist())).encode())
        return digest.hexdigest()[:16]


def natural_sort_key(name: str) -> list[str | int]:
    """Return a sort key that puts site-2 before site-10."""
    # Text and digits take turns, and text comes first.
    parts = re.split(r"([0-9]+)", name)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]
