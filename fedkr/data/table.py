"""Rows as a reader hands them over."""

import hashlib
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from fedkr.core.model import Array
from fedkr.core.sparse_matrix import is_sparse
from fedkr.data.cell_syntax import is_known_unit
from fedkr.data.memory_map import MappedFile
from fedkr.limits import check_copy_size
from fedkr.storage.schema import Schema

_BY_ROW = ("x", "y", "groups", "writers", "persons", "row_names")


@dataclass(frozen=True, eq=False)
class Table:
    name: str
    x: Array  # rows × features, unscaled; or a `SparseMatrix`
    y: Array | None = None  # labels, which are not clustered; empty text for a row without one
    groups: Array | None = None  # each row's writer or site
    columns: tuple[str, ...] | None = None
    site: str | None = None  # the client's name, in a file that fedkr wrote for it
    grouped_by_site: bool = False  # then each group is one client
    notes: tuple[str, ...] = ()  # what the user should know about how the file was read
    shareable: tuple[str, ...] = ()  # those of the notes that quote no cell but a code like -999
    writers: Array | None = None  # each row's writer or --group; unlike `groups`, never a site
    persons: Array | None = None  # each row's, under --person
    row_names: Array | None = None  # where the file keeps them, and its roles, beside the rows
    held_out: Array | None = None  # further rows, which are scored and not trained on
    positions: tuple[int, ...] | None = None  # these two as in Schema
    blank: tuple[int, ...] = ()
    # By column of `x`, which then holds each row's index among these.
    levels: Mapping[int, tuple[str, ...]] = field(default_factory=dict)
    exact_levels: bool = False
    units: Mapping[int, str] = field(default_factory=dict)  # those that the cells gave
    unmatched: Mapping[str, str] = field(default_factory=dict)  # the notes on idle codes of --na
    mapped: MappedFile | None = None  # where `x` lies in its file
    # The columns of --describe, by title: numbers with NaN for a gap, or words with empty text.
    described: Mapping[str, Array] = field(default_factory=dict)
    taken_for_words: tuple[str, ...] = ()  # those that are words by their cells, and by no option

    def schema(self, floor: int = 1) -> Schema:
        """Without the levels that have fewer than `floor` rows, or units that may be one row's."""
        levels, counts = {}, {}
        for at, names in self.levels.items():
            codes = self.x[:, at]
            rows = np.bincount(codes[np.isfinite(codes)].astype(np.int64), minlength=len(names))
            levels[at] = tuple(name for name, n in zip(names, rows, strict=True) if n >= floor)
            counts[at] = tuple(rows[rows >= floor].tolist())
        columns = self.x.shape[1], self.columns, self.positions, self.blank
        units = {at: own for at, own in self.units.items() if floor == 1 or is_known_unit(own)}
        return Schema(*columns, levels, counts, exact_levels=self.exact_levels, units=units)

    def notes_for_server(self) -> tuple[str, ...]:
        """What a real site says of its reading. A note may quote a level that one row holds."""
        told = tuple(own for own in self.notes if own in self.shareable)
        if kept := len(self.notes) - len(told):
            told += (f"{kept:,} of the notes on reading its file are shown only at the site.",)
        return told

    def select(self, which: Array, name: str | None = None) -> "Table":
        """Some of the rows, given in rising order. A run of neighbours is not copied."""
        run = len(which) > 0 and which[-1] - which[0] + 1 == len(which)
        index = slice(which[0], which[-1] + 1) if run else which
        if self.mapped and not run:
            mend = "Give each site a file of its own, or pass --clients 1, and no --holdout."
            check_copy_size(self.mapped.path.name, self.x.nbytes, "Splitting the rows", mend)
        parts = {key: getattr(self, key) for key in _BY_ROW}
        chosen = {key: part[index] for key, part in parts.items() if part is not None}
        chosen["described"] = {title: own[index] for title, own in self.described.items()}
        return replace(self, name=name or self.name, mapped=self.mapped if run else None, **chosen)

    def check_unchanged(self) -> None:
        if self.mapped:
            self.mapped.check_unchanged()

    def digest(self) -> str:
        """Tells whether the rows have changed."""
        digest = hashlib.sha256(repr((self.x.shape, self.x.dtype.str)).encode())
        x = np.frombuffer(self.x.tobytes(), np.uint8) if is_sparse(self.x) else self.x
        digest.update(np.ascontiguousarray(x).reshape(-1).view(np.uint8).data)
        if self.levels:
            digest.update(repr(sorted(self.levels.items())).encode())
        if self.held_out is not None:
            digest.update(self.held_out.tobytes())
        for column in (
            own for own in (self.y, self.persons, *self.described.values()) if own is not None
        ):
            digest.update("\0".join(map(str, column.tolist())).encode())
        return digest.hexdigest()[:16]


def natural_sort_key(name: str) -> list[str | int]:
    """A sort key that puts site-2 before site-10."""
    return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"([0-9]+)", name))]
