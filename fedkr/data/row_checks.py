"""Check that rows hold usable numbers, and that sparse rows suit the run's settings."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from fedkr.core.model import Array
from fedkr.core.sparse_matrix import is_sparse
from fedkr.data.table import Table
from fedkr.errors import FedkrError
from fedkr.limits import MAX_MAGNITUDE
from fedkr.settings import ModelSettings, Settings

# The values checked at a time. The cache holds them between the passes for the min and the max.
_CHUNK_VALUES = 2**18


def all_values_usable(x: Array) -> bool:
    """Return whether no value is NaN, or larger in size than `MAX_MAGNITUDE`."""
    if x.dtype.kind != "f" or not x.size:
        return True
    return max(-float(x.min()), float(x.max())) <= MAX_MAGNITUDE  # false for NaN too


def check_values(
    x: Array,
    source: str,
    columns: Sequence[str] | None,
    gap_hint: str | None,
    row_number: Callable[[int], int] = lambda row: row + 1,
) -> None:
    """Raise a FedkrError that names the first value that is missing or too large.

    `x` has shape (n_rows, n_columns). `gap_hint` tells the user what to do about a value that is
    NaN or infinite; if it is None, dense rows may have those. `row_number` turns a row's index into
    the number that the user knows it by.
    """
    if is_sparse(x):
        unusable = np.flatnonzero(~(np.abs(x.csr.data) <= MAX_MAGNITUDE))
        if len(unusable):
            row = int(x.row_indices()[unusable[0]])
            hint = "Sparse rows can have no gaps; correct it."
            check_values(x.csr[[row]].toarray(), source, columns, hint, lambda _: row_number(row))
        return

    rows_per_chunk = max(1, _CHUNK_VALUES // max(1, x.shape[1]))
    for start in range(0, len(x), rows_per_chunk):
        chunk = x[start : start + rows_per_chunk]
        if all_values_usable(chunk):
            continue
        is_refused = ~(np.abs(chunk) <= np.float64(MAX_MAGNITUDE))
        if gap_hint is None:
            is_refused &= np.isfinite(chunk)
        if is_refused.any():
            row, column = divmod(int(is_refused.argmax()), x.shape[1])
            column_name = repr(str(columns[column])) if columns is not None else column + 1
            where = f"{source}, row {row_number(start + row)}, column {column_name}"
            raise _unusable_value_error(chunk[row, column], where, gap_hint)


def check_sparse_supported(table: Table, settings: ModelSettings) -> None:
    """Refuse any setting that would make a sparse table's rows dense."""
    if not is_sparse(table.x):
        return
    for is_asked, option in _options_needing_dense_rows(settings):
        if is_asked:
            raise FedkrError(
                f"{table.name} is sparse, and {option} needs dense rows. Leave that out, or make "
                "the rows dense, as by keeping their leading principal components."
            )


def _unusable_value_error(value: float, where: str, gap_hint: str | None) -> FedkrError:
    if np.isfinite(value):
        return FedkrError(f"{where} is past the limit of {MAX_MAGNITUDE:g}. Rescale it.")
    fault = "is blank or NaN" if np.isnan(value) else "is infinite (inf)"
    return FedkrError(f"{where} {fault}. {gap_hint}")


def _options_needing_dense_rows(settings: ModelSettings) -> Iterator[tuple[object, str]]:
    """Yield, for each such option, a value that is true if it is asked for, and its name."""
    yield settings.keeps_gaps, "--missing keep"
    yield settings.site_effects, "--site-effects"
    yield settings.uses_handwriting_features, "--prepare handwriting"
    yield len(settings.size_range) > 1, "a range of --sets"
    yield settings.stability, "--stability"
    yield settings.profile == "on" or settings.describe, "a profile"
    yield settings.strategy == "mixture", "--strategy mixture"
    if isinstance(settings, Settings):
        yield settings.epsilon, "--epsilon"
        needs_dense_rows = settings.strategy not in ("exact", "fkm", "kfed")
        yield needs_dense_rows, f"--strategy {settings.strategy_name}"
