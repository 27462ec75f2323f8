"""Rows as a reader hands them over."""

import hashlib
import re
from dataclasses import dataclass, replace

import numpy as np

from fedkr.core.model import Array


@dataclass(frozen=True, eq=False)
class Table:
    name: str
    x: Array  # rows × features, unscaled
    y: Array | None = None  # labels, used for scoring alone
    groups: Array | None = None  # each row's writer or site
    columns: tuple[str, ...] | None = None
    site: str | None = None  # the client's name, in a file that fedkr wrote for it
    grouped_by_site: bool = False  # then each group is one client
    notes: tuple[str, ...] = ()  # what the user should know about how the file was read
    writers: Array | None = None  # each row's writer or --group; unlike `groups`, never a site
    held_out: Array | None = None  # further rows, which are scored and not trained on

    def select(self, which: Array, name: str | None = None) -> "Table":
        """Some of the rows, given in rising order. A run of neighbours is not copied."""
        run = len(which) > 0 and which[-1] - which[0] + 1 == len(which)
        index = slice(which[0], which[-1] + 1) if run else which
        parts = {field: getattr(self, field) for field in ("x", "y", "groups", "writers")}
        chosen = {field: part[index] for field, part in parts.items() if part is not None}
        return replace(self, name=name or self.name, **chosen)

    def digest(self) -> str:
        """Tells whether the rows have changed."""
        digest = hashlib.sha256(repr((self.x.shape, self.x.dtype.str)).encode())
        digest.update(np.ascontiguousarray(self.x).reshape(-1).view(np.uint8).data)
        if self.held_out is not None:
            digest.update(self.held_out.tobytes())
        if self.y is not None:
            digest.update("\0".join(map(str, self.y.tolist())).encode())
        return digest.hexdigest()[:16]


def natural_order(name: str) -> list[str | int]:
    """A sort key that puts site-2 before site-10."""
    return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"([0-9]+)", name))]
