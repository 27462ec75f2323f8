"""The check that an estimator's rows hold usable numbers."""

from collections.abc import Callable, Sequence

import numpy as np

from fedkr.core.model import Array
from fedkr.errors import FedkrError
from fedkr.limits import MAX_MAGNITUDE


def all_usable(x: Array) -> bool:
    if x.dtype.kind != "f" or not x.size:
        return True
    return max(-float(x.min()), float(x.max())) <= MAX_MAGNITUDE  # false for NaN too


def check_values(
    x: Array,
    source: str,
    columns: Sequence[str] | None,
    mend: str | None,
    row_number: Callable[[int], int] = lambda row: row + 1,
) -> None:
    """Name the first value that is missing (unless `mend` is None) or too large."""
    if all_usable(x):
        return
    suspect = ~(np.abs(x) <= np.float64(MAX_MAGNITUDE))
    suspect &= np.isfinite(x) | (mend is not None)
    for row in np.flatnonzero(suspect.any(axis=1))[:1]:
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
