"""Read one table that is in memory already: an array, or pandas, Arrow, polars or Hugging Face.

A table is known by its attributes, so that none of those libraries is imported for its type. Where
one column holds a whole image or vector for each row, there is no sheet of features. The roles of
the other columns are then settled here, and not in step 4.
"""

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

# Each column's name and values. The values are an Arrow column, or a list where Arrow may not be
# able to hold them.
_NamedColumns = list[tuple[str, Any]]

# A table with columns has one of these, and a plain array has none.
_TABLE_ATTRIBUTES = ("__arrow_c_stream__", "collect", "columns", "column_names")


def has_columns(data: Any) -> bool:
    """Say whether `data` is a table of some library, as opposed to an array or a list of rows."""
    return any(hasattr(data, attribute) for attribute in _TABLE_ATTRIBUTES)


def read(data: Any, source: str, settings: ReadSettings) -> Table | Sheet:
    """Read an array as a `Table`, and a table with columns as a `Sheet`.

    A table whose rows are the images or vectors of one column gives a `Table` too. `source` is
    what messages call the data.
    """
    if not has_columns(data):
        return Table(source, _as_array(data, source))

    columns = _named_columns(data, source)
    sheet = _build_sheet(columns, source)
    class_columns = _class_label_columns(data)

    x = _rows_from_one_column(columns, sheet, settings, class_columns)
    if x is not None:
        return _table_with_roles(x, sheet, settings, class_columns)

    # The data set itself says that its classes are no measurements.
    if len(class_columns) == 1 and not settings.label and not settings.features:
        sheet = _move_column_to_labels(sheet, class_columns[0])
    # pandas numbers the columns that have no names.
    if sheet.names == [str(index) for index in range(len(sheet.columns))]:
        return replace(sheet, names=None)
    return sheet


def with_labels(
    content: Table | Sheet, y: Any, source: str, settings: ReadSettings
) -> Table | Sheet:
    """Add the labels that were given beside the rows, as in a pair (x, y).

    `y` has a label for each row. A NaN or a null stands for none.
    """
    n_rows = len(content.x) if isinstance(content, Table) else len(content)
    if settings.label:
        raise FedkrError(f"{source} has labels beside it, and --label too. Give one of them.")
    if len(y) != n_rows:
        raise FedkrError(
            f"{source} is a pair (x, y), with {n_rows:,} rows in x and {len(y):,} labels in y. "
            "Give one for each row. If they are two sites, give each as rows × features."
        )

    labels = np.asarray(y)
    is_numbers_or_text = labels.dtype.kind in "biufUS"
    if not is_numbers_or_text:
        words = cells_as_text(_as_arrow(list(y)).combine_chunks())
        labels = np.array(words.fill_null("").to_pylist(), str)
    elif labels.dtype.kind == "f":
        labels = numbers_as_levels(labels)
    return replace(content, y=labels)


def _as_array(data: Any, source: str) -> Array:
    """Return the rows as a sparse matrix or an array. A masked value becomes NaN."""
    if hasattr(data, "toarray"):
        return validate_sparse_matrix(data, source)
    try:
        x = np.asarray(data)
        if x.dtype == object and x.ndim:
            x = x.astype(np.float64)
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


def _named_columns(data: Any, source: str) -> _NamedColumns:
    """Take the columns out of a table of any of the libraries."""
    if hasattr(data, "iloc"):
        return _pandas_columns(data)

    if hasattr(data, "with_format"):
        # A data set of Hugging Face. Slicing it heeds a shuffle or a selection.
        data = data.with_format("arrow")[:]
    elif hasattr(data, "collect"):
        # A lazy table of polars.
        data = data.collect()

    if hasattr(data, "__arrow_c_stream__"):
        stream = pa.chunked_array(data)
        if not pa.types.is_struct(stream.type):
            return [("0", stream)]
        names = [field.name for field in stream.type]
        return list(zip(names, stream.flatten(), strict=True))
    if hasattr(data, "column_names"):
        return [(str(name), list(data[name])) for name in data.column_names]
    raise FedkrError(f"{source} is a {type(data).__name__}. Make it a pandas or Arrow table first.")


def _pandas_columns(data: Any) -> _NamedColumns:
    """Take the columns out of a DataFrame or a Series. Its index is no column."""
    frame = data.to_frame() if data.ndim == 1 else data
    columns = []
    for name, series in frame.items():
        values = list(series) if series.dtype == object else _as_arrow(series)
        columns.append((str(name), values))
    return columns


def _as_arrow(values: Any) -> pa.ChunkedArray:
    """Make an Arrow column. Values of mixed types become text, and so does a view of text."""
    if isinstance(values, pa.ChunkedArray):
        column = values
    else:
        try:
            column = pa.array(values, from_pandas=True)
        except (pa.ArrowException, ValueError, TypeError, OverflowError):
            words = [None if value is None else str(value) for value in values]
            column = pa.array(words, pa.string())

    if "string_view" in str(column.type) and not pa.types.is_nested(column.type):
        if pa.types.is_dictionary(column.type):
            column = pa.array(column.to_pylist(), pa.string())
        column = column.cast(pa.string())
    return column if isinstance(column, pa.ChunkedArray) else pa.chunked_array([column])


def _build_sheet(columns: _NamedColumns, source: str) -> Sheet:
    """Make a sheet, which keeps the numbers of a mixed column in its `native_numbers`."""
    names = [name for name, _ in columns]
    n_rows = len(columns[0][1]) if columns else 0
    arrow_columns = [_as_arrow(values) for _, values in columns]
    sheet = Sheet(source, arrow_columns, np.arange(n_rows) + 1, names)
    check_table_size(source, n_rows, len(names))

    for index, (_, values) in enumerate(columns):
        if isinstance(values, list) and is_text(sheet.columns[index]):
            sheet.native_numbers[index] = native_numbers_of(values)
    return sheet


def _class_label_columns(data: Any) -> list[str]:
    """Return the names of the columns that a data set of Hugging Face declares to be classes."""
    features = getattr(data, "features", None) if hasattr(data, "column_names") else None
    if not isinstance(features, dict):
        return []
    return [name for name, feature in features.items() if type(feature).__name__ == "ClassLabel"]


def _move_column_to_labels(sheet: Sheet, name: str) -> Sheet:
    """Make the column of that name the sheet's labels, and say so in a note."""
    assert sheet.names is not None
    moved = sheet.names.index(name)
    labels = np.array(sheet.column_text(moved).to_pylist())
    sheet.notes.append(f"{name!r} holds classes, so it is used as --label.")

    remaining = [index for index in range(len(sheet.columns)) if index != moved]
    native_numbers = {
        new_index: sheet.native_numbers[old_index]
        for new_index, old_index in enumerate(remaining)
        if old_index in sheet.native_numbers
    }
    return replace(
        sheet,
        columns=[sheet.columns[index] for index in remaining],
        names=[sheet.names[index] for index in remaining],
        native_numbers=native_numbers,
        y=labels,
    )


def _rows_from_one_column(
    columns: _NamedColumns, sheet: Sheet, settings: ReadSettings, class_columns: list[str]
) -> Array | None:
    """Return the rows if one column holds a whole image or vector for each, and else None."""
    allowed = _possible_features(columns, settings)
    candidates = [(name, values) for name, values in allowed if _holds_images(values)]
    if not candidates:
        # A vector is taken only where no other column could be a feature.
        role_names = (*LABEL_NAMES, *WRITER_NAMES, *class_columns)
        candidates = [(name, values) for name, values in allowed if name not in role_names]
    if len(candidates) != 1:
        return None

    [(name, values)] = candidates
    holds_images = _holds_images(values)
    if not holds_images and not _holds_lists(values):
        return None
    items = values.to_pylist() if isinstance(values, pa.ChunkedArray) else values
    if not holds_images:
        return _as_array(items, f"{sheet.source}, column {name!r}")
    images = (item.get("bytes") if isinstance(item, dict) else item for item in items)
    return stack_images(images, sheet.row_numbers, sheet.source, colour=True)


def _possible_features(columns: _NamedColumns, settings: ReadSettings) -> _NamedColumns:
    """Keep the columns that have no role and are not excluded, and of those any in --features."""
    roles = [settings.label, settings.site, settings.group, settings.person]
    excluded = (settings.exclude or "").split(",")
    left_out = {column_key(name) for name in roles + excluded if name}
    remaining = [(name, values) for name, values in columns if column_key(name) not in left_out]
    if not settings.features:
        return remaining
    wanted = column_key(settings.features)
    return [(name, values) for name, values in remaining if column_key(name) == wanted]


def _holds_images(values: Any) -> bool:
    """Say whether a column holds PIL images, or records with an encoded image in `bytes`."""
    if isinstance(values, pa.ChunkedArray):
        return pa.types.is_struct(values.type) and values.type.get_field_index("bytes") >= 0
    first = values[0] if values else None
    return hasattr(first, "getpixel") or (isinstance(first, dict) and "bytes" in first)


def _holds_lists(values: Any) -> bool:
    """Say whether a column holds a list or an array in each row."""
    if isinstance(values, pa.ChunkedArray):
        stored_type = getattr(values.type, "storage_type", values.type)
        outer_type_name = str(stored_type).partition("<")[0]
        return "list" in outer_type_name
    return bool(values) and isinstance(values[0], list | np.ndarray)


def _table_with_roles(
    x: Array, sheet: Sheet, settings: ReadSettings, class_columns: list[str]
) -> Table:
    """Make the table of rows that came from one column. The others have roles, or are not used."""
    if settings.describe:
        raise FedkrError(
            f"{sheet.source} has its rows in one column, beside which --describe reads none. "
            "Give each feature a column, or name the other column with --label."
        )
    labels = _role_column(sheet, settings.label, "--label", (*LABEL_NAMES, *class_columns))
    writers = _role_column(sheet, settings.group, "--group", WRITER_NAMES)
    sites = _role_column(sheet, settings.site, "--site")
    persons = _role_column(sheet, settings.person, "--person")
    if persons is not None:
        persons = person_keys(persons, sheet.source, str(settings.person), sheet.row_numbers)

    groups = next((values for values in (sites, writers, persons) if values is not None), None)
    return Table(
        sheet.source,
        x,
        y=labels,
        groups=groups,
        grouped_by_site=sites is not None,
        writers=writers,
        persons=persons,
    )


def _role_column(
    sheet: Sheet, name: str | None, flag: str, usual_names: tuple[str, ...] = ()
) -> Array | None:
    """Return as text the column that `flag` names, or else the first with a usual name, if any."""
    if not name:
        name = next((usual for usual in usual_names if sheet.find_column(usual) is not None), None)
    if name is None:
        return None
    index = sheet.require_column(name, flag)
    return np.array(sheet.column_text(index).to_pylist())
