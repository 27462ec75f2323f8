"""The check that rows hold usable numbers."""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from fedkr.core.model import Array
from fedkr.core.sparse_matrix import is_sparse
from fedkr.data.table import Table
from fedkr.errors import FedkrError
from fedkr.limits import MAX_MAGNITUDE
from fedkr.settings import ModelSettings, Settings

if TYPE_CHECKING:
    pass


_CHUNK_VALUES = 2**18  # the cache holds them between the two passes


def all_values_usable(x: Array) -> bool:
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
    if is_sparse(x):
        for place in np.flatnonzero(~(np.abs(x.csr.data) <= MAX_MAGNITUDE))[:1]:
            row, cure = int(x.row_indices()[place]), "Sparse rows can have no gaps; correct it."
            check_values(x.csr[[row]].toarray(), source, columns, cure, lambda _: row_number(row))  # noqa: B023
        return
    step = max(1, _CHUNK_VALUES // max(1, x.shape[1]))
    for start in range(0, len(x), step):
        if all_values_usable(chunk := x[start : start + step]):
            continue
        bad = ~(np.abs(chunk) <= np.float64(MAX_MAGNITUDE))
        bad &= np.isfinite(chunk) | (mend is not None)
        if bad.any():
            row, at = divmod(int(bad.argmax()), x.shape[1])
            column = repr(str(columns[at])) if columns is not None else at + 1
            where = f"{source}, row {row_number(start + row)}, column {column}"
            if np.isfinite(chunk[row, at]):
                raise FedkrError(f"{where} is past the limit of {MAX_MAGNITUDE:g}. Rescale it.")
            what = "is blank or NaN" if np.isnan(chunk[row, at]) else "is infinite (inf)"
            raise FedkrError(f"{where} {what}. {mend}")


def check_sparse_supported(table: Table, settings: ModelSettings) -> None:
    """Refuse what would make the rows dense."""
    for asked, what in _needing_dense(settings) if is_sparse(table.x) else ():
        if asked:
            raise FedkrError(
                f"{table.name} is sparse, and {what} needs dense rows. Leave that out, or make the "
                "rows dense, as by keeping their leading principal components."
            )


def _needing_dense(own: ModelSettings) -> Iterator[tuple[object, str]]:
    yield own.keeps_gaps, "--missing keep"
    yield own.site_effects, "--site-effects"
    yield own.uses_handwriting_features, "--prepare handwriting"
    yield len(own.size_range) > 1, "a range of --sets"
    yield own.stability, "--stability"
    yield own.profile == "on" or own.describe, "a profile"
    yield own.strategy == "mixture", "--strategy mixture"
    if isinstance(own, Settings):
        yield own.epsilon, "--epsilon"
        yield own.strategy not in ("exact", "fkm", "kfed"), f"--strategy {own.strategy_name}"
