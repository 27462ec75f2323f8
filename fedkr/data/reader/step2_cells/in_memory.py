"""One table that is in memory already. No library of tables is imported for its type."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from fedkr.core.model import Array
from fedkr.data.names import column_key, numbers_as_levels
from fedkr.data.persons import person_keys
from fedkr.data.reader.shared.sheet import Sheet, cells_as_text, is_text, native_numbers_of
from fedkr.data.reader.step2_cells.image_columns import LABEL_NAMES, WRITER_NAMES, stack_images
from fedkr.data.reader.step2_cells.sparse_matrix import validate_sparse_matrix
from fedkr.data.table import Table
from fedkr.errors import FedkrError
from fedkr.limits import check_table_size
from fedkr.settings import ReadSettings

Columns = list[tuple[str, Any]]  # each an Arrow column, or a list where Arrow can't hold it


def has_columns(data: Any) -> bool:
    marks = ("__arrow_c_stream__", "collect", "columns", "column_names")
    return any(hasattr(data, mark) for mark in marks)


def read(data: Any, source: str, settings: ReadSettings) -> Table | Sheet:
    if not has_columns(data):
        return Table(source, _array(data, source))
    columns = _columns(data, source)
    names = [name for name, _ in columns]
    rows = len(columns[0][1]) if columns else 0
    sheet = Sheet(source, [_arrow(values) for _, values in columns], np.arange(rows) + 1, names)
    check_table_size(source, rows, len(names))
    for at, (_, values) in enumerate(columns):
        if isinstance(values, list) and is_text(sheet.columns[at]):
            sheet.native_numbers[at] = native_numbers_of(values)
    features = getattr(data, "features", None) if hasattr(data, "column_names") else None
    classes = [
        name
        for name, kind in (features.items() if isinstance(features, dict) else ())
        if type(kind).__name__ == "ClassLabel"
    ]
    if (whole := _whole_rows(columns, sheet, settings, classes)) is not None:
        return _with_roles(whole, sheet, settings, classes)
    if len(classes) == 1 and not settings.label and not settings.features:
        at = names.index(classes[0])  # the data set itself says that these are no measurements
        sheet = replace(sheet, y=np.array(sheet.column_text(at).to_pylist()))
        sheet.notes.append(f"{classes[0]!r} holds classes, so it is used as --label.")
        typed = {n - (n > at): numbers for n, numbers in sheet.native_numbers.items() if n != at}
        sheet = replace(sheet, native_numbers=typed)
        del names[at], sheet.columns[at]
    if names == [str(at) for at in range(len(names))]:  # pandas' stand-ins for names
        return replace(sheet, names=None)
    return sheet


def with_labels(
    content: Table | Sheet, y: Any, source: str, settings: ReadSettings
) -> Table | Sheet:
    """`y` has a label for each row. A NaN or a null stands for none."""
    rows = len(content.x) if isinstance(content, Table) else len(content)
    if settings.label:
        raise FedkrError(f"{source} has labels beside it, and --label too. Give one of them.")
    if len(y) != rows:
        raise FedkrError(
            f"{source} is a pair (x, y), with {rows:,} rows in x and {len(y):,} labels in y. Give "
            "one for each row. If they are two sites, give each as rows × features."
        )
    if (labels := np.asarray(y)).dtype.kind not in "biufUS":
        words = cells_as_text(_arrow(list(y)).combine_chunks())
        labels = np.array(words.fill_null("").to_pylist(), str)
    return replace(content, y=labels if labels.dtype.kind != "f" else numbers_as_levels(labels))


def _array(data: Any, source: str) -> Array:
    if hasattr(data, "toarray"):
        return validate_sparse_matrix(data, source)
    try:
        x = np.asarray(data)
        x = x.astype(np.float64) if x.dtype == object and x.ndim else x
    except (TypeError, ValueError):
        raise FedkrError(
            f"{source} is no table of numbers: its rows differ in length, or hold other things. "
            "Give an array, or a pandas, Arrow or polars table."
        ) from None
    if x.ndim == 0:
        raise FedkrError(
            f"{source} is a {type(data).__name__}, not a table. Give an array or a pandas, Arrow "
            "or polars table, or a list or dict of them with one for each site."
        )
    return np.where(data.mask, np.nan, x) if np.ma.is_masked(data) else x


def _columns(data: Any, source: str) -> Columns:
    if hasattr(data, "iloc"):  # pandas; its index is no column
        frame = data.to_frame() if data.ndim == 1 else data
        return [
            (str(name), list(values) if values.dtype == object else _arrow(values))
            for name, values in frame.items()
        ]
    if hasattr(data, "with_format"):  # Hugging Face; slicing heeds a shuffle or a selection
        data = data.with_format("arrow")[:]
    elif hasattr(data, "collect"):  # a lazy polars table
        data = data.collect()
    if hasattr(data, "__arrow_c_stream__"):
        stream = pa.chunked_array(data)
        if not pa.types.is_struct(stream.type):
            return [("0", stream)]
        return list(zip((field.name for field in stream.type), stream.flatten(), strict=True))
    if hasattr(data, "column_names"):
        return [(str(name), list(data[name])) for name in data.column_names]
    raise FedkrError(f"{source} is a {type(data).__name__}. Make it a pandas or Arrow table first.")


def _arrow(values: Any) -> pa.ChunkedArray:
    """Values of mixed kinds become text; `Sheet.typed` keeps the numbers among them."""
    try:
        column = (
            values if isinstance(values, pa.ChunkedArray) else pa.array(values, from_pandas=True)
        )
    except (pa.ArrowException, ValueError, TypeError, OverflowError):
        column = pa.array([None if value is None else str(value) for value in values], pa.string())
    if "string_view" in str(column.type) and not pa.types.is_nested(column.type):
        if pa.types.is_dictionary(column.type):
            column = pa.array(column.to_pylist(), pa.string())
        column = column.cast(pa.string())
    return column if isinstance(column, pa.ChunkedArray) else pa.chunked_array([column])


def _whole_rows(
    columns: Columns, sheet: Sheet, settings: ReadSettings, classes: list[str]
) -> Array | None:
    """The rows, where one column holds a whole image or vector for each."""
    roles = [
        settings.label,
        settings.site,
        settings.group,
        settings.person,
        *(settings.exclude or "").split(","),
    ]
    left_out = {column_key(name) for name in roles if name}
    left = [(name, values) for name, values in columns if column_key(name) not in left_out]
    if settings.features:
        left = [pair for pair in left if column_key(pair[0]) == column_key(settings.features)]
    found = [pair for pair in left if _holds_images(pair[1])]
    if not found:  # a vector is taken only where no other column could be a feature
        found = [pair for pair in left if pair[0] not in (*LABEL_NAMES, *WRITER_NAMES, *classes)]
    if len(found) != 1 or not (_holds_images(found[0][1]) or _holds_lists(found[0][1])):
        return None
    [(name, values)] = found
    items = values.to_pylist() if isinstance(values, pa.ChunkedArray) else values
    if not _holds_images(values):
        return _array(items, f"{sheet.source}, column {name!r}")
    images = (item.get("bytes") if isinstance(item, dict) else item for item in items)
    return stack_images(images, sheet.row_numbers, sheet.source, colour=True)


def _holds_images(values: Any) -> bool:
    if isinstance(values, pa.ChunkedArray):
        return pa.types.is_struct(values.type) and values.type.get_field_index("bytes") >= 0
    first = values[0] if values else None
    return hasattr(first, "getpixel") or (isinstance(first, dict) and "bytes" in first)


def _holds_lists(values: Any) -> bool:
    if isinstance(values, pa.ChunkedArray):
        return "list" in str(getattr(values.type, "storage_type", values.type)).partition("<")[0]
    return bool(values) and isinstance(values[0], list | np.ndarray)


def _with_roles(x: Array, sheet: Sheet, settings: ReadSettings, classes: list[str]) -> Table:
    """The other columns beside such rows are labels and writers, or are not used."""

    def column(given: str | None, purpose: str, usual: tuple[str, ...] = ()) -> Array | None:
        known = [name for name in usual if sheet.find_column(name) is not None]
        name = given or next(iter(known), None)
        return (
            None
            if name is None
            else np.array(sheet.column_text(sheet.require_column(name, purpose)).to_pylist())
        )

    if settings.describe:
        raise FedkrError(
            f"{sheet.source} has its rows in one column, beside which --describe reads none. "
            "Give each feature a column, or name the other column with --label."
        )
    y = column(settings.label, "--label", (*LABEL_NAMES, *classes))
    writers, sites = (
        column(settings.group, "--group", WRITER_NAMES),
        column(settings.site, "--site"),
    )
    by_site = sites is not None
    groups = sites if by_site else writers
    if (persons := column(settings.person, "--person")) is not None:
        persons = person_keys(persons, sheet.source, str(settings.person), sheet.row_numbers)
    groups = persons if groups is None else groups
    return Table(
        sheet.source, x, y, groups, grouped_by_site=by_site, writers=writers, persons=persons
    )
