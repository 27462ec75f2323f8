"""The check that rows hold usable numbers."""

import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from fedkr.core.model import Array
from fedkr.errors import FedkrError
from fedkr.limits import MAX_MAGNITUDE

MISSING_MEND = "Pass --missing drop to leave out such rows, or --missing mean to fill them in."


def check_values(
    x: Array,
    source: str,
    columns: Sequence[str] | None,
    mend: str | None = MISSING_MEND,
    row_number: Callable[[int], int] = lambda row: row + 1,
) -> None:
    """Name the first value that is missing (unless `mend` is None) or too large."""
    if x.dtype.kind != "f" or not x.size:
        return
    if max(-float(x.min()), float(x.max())) <= MAX_MAGNITUDE:  # false for NaN too
        return
    for row in np.flatnonzero(
        ~(np.maximum(-x.min(axis=1), x.max(axis=1)) <= np.float64(MAX_MAGNITUDE))
    ):
        values = x[row].astype(np.float64)
        finite = np.isfinite(values)
        bad = (np.abs(values) > MAX_MAGNITUDE) & finite | ~finite & (mend is not None)
        if bad.any():
            at = int(bad.argmax())
            column = repr(str(columns[at])) if columns is not None else at + 1
            where = f"{source}, row {row_number(int(row))}, column {column}"
            if finite[at]:
                raise FedkrError(f"{where} is past the limit of {MAX_MAGNITUDE:g}. Rescale it.")
            what = "is blank or NaN" if np.isnan(values[at]) else "is infinite (inf)"
            raise FedkrError(f"{where} {what}. {mend}")


def running_ids(x: Array, source: str, columns: Sequence[str] | None) -> Iterator[str]:
    """A note for each column that counts the rows, or that is named an id and never repeats."""
    if len(x) < 5:
        return
    counts = (x[1:5] == x[:4].astype(np.float64) + 1).all(axis=0)
    named = [bool(re.search(r"(\b|_)(?i:id)$|[a-z]I[dD]$", name)) for name in columns or ()]
    for at in np.flatnonzero(counts | np.array(named or False)).tolist():
        if (x[:, at] == np.round(x[:, at])).all() and len(np.unique(x[:, at])) == len(x):
            name = repr(columns[at]) if columns else at + 1
            yield (
                f"{source}: column {name} looks like a running id, but is clustered. "
                f"Leave it out with --exclude {name}."
            )
