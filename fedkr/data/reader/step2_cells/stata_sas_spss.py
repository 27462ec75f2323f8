"""Read the files of Stata, SAS and SPSS, with their codes for gaps and their value labels."""

from collections.abc import Callable
from dataclasses import replace
from importlib.util import find_spec
from numbers import Real
from typing import Any, NamedTuple

import pandas as pd

from fedkr.data.reader.shared.context import ReadContext, SourceFile
from fedkr.data.reader.shared.sheet import Sheet, check_cell_count
from fedkr.data.reader.step2_cells import in_memory
from fedkr.errors import FedkrError, format_list, require_extra

# What pandas makes of a 0 in SAS's transport format, .xpt.
_XPORT_ZERO = 16.0**-65


class _FileContent(NamedTuple):
    """A file's content is what either library has read from it."""

    frame: pd.DataFrame
    # By the column's name, and then by the code.
    value_labels: dict[str, dict[Any, str]]
    notes: list[str]


def read(source: SourceFile, context: ReadContext) -> Sheet:
    """Read the file as a sheet with value labels. A value that it declares missing is a gap."""
    read_content = _choose_reader(source.suffix)
    try:
        content = read_content(source, context)
    except (FedkrError, MemoryError):
        raise
    except Exception as error:
        # The libraries raise errors of all types for a damaged file.
        raise FedkrError(
            f"{source.name} is damaged or is no {source.suffix} file ({type(error).__name__}). "
            "Save it again, or name its encoding with --encoding."
        ) from None

    sheet = in_memory.read(content.frame, source.name, context.settings)
    assert isinstance(sheet, Sheet)
    return replace(sheet, value_labels=_numeric_value_labels(content), notes=content.notes)


def _choose_reader(suffix: str) -> Callable[[SourceFile, ReadContext], _FileContent]:
    """Choose pandas for Stata and SAS, and pyreadstat for SPSS and, if it is there, for .xpt."""
    pandas_readers = {".dta": _read_stata, ".sas7bdat": _read_sas}
    if not find_spec("pyreadstat"):
        pandas_readers[".xpt"] = _read_sas
    return pandas_readers.get(suffix, _read_with_pyreadstat)


def _numeric_value_labels(content: _FileContent) -> dict[int, dict[float, str]]:
    """Return the labels of the numeric codes in each column of numbers, by the column's index."""
    labels_by_index = {}
    for index, name in enumerate(content.frame.columns):
        if name in content.value_labels and content.frame[name].dtype.kind in "iuf":
            labels = content.value_labels[name]
            labels_by_index[index] = {
                float(code): str(label) for code, label in labels.items() if isinstance(code, Real)
            }
    return labels_by_index


def _read_stata(source: SourceFile, context: ReadContext) -> _FileContent:
    with pd.read_stata(source.path, iterator=True, convert_categoricals=False) as reader:
        frame = reader.read()
        label_tables = reader.value_labels()
        # pandas offers no other way from a column to the name of its labels.
        table_names = reader._lbllist
        value_labels = {
            column: label_tables[table_name]
            for column, table_name in zip(frame.columns, table_names, strict=True)
            if table_name in label_tables
        }
        return _FileContent(frame, value_labels, notes=[])


def _read_sas(source: SourceFile, context: ReadContext) -> _FileContent:
    is_xport = source.suffix == ".xpt"
    sas_format = "xport" if is_xport else "sas7bdat"
    default_encoding = "latin-1" if is_xport else "infer"
    encoding = context.settings.encoding or default_encoding

    with pd.read_sas(source.path, format=sas_format, encoding=encoding, iterator=True) as reader:
        n_rows = reader.nobs if is_xport else reader.row_count
        check_cell_count(source.name, n_rows, len(reader.columns))
        frame = reader.read()
    if is_xport:
        frame = frame.replace(_XPORT_ZERO, 0.0)
    return _FileContent(frame, value_labels={}, notes=[])


def _read_with_pyreadstat(source: SourceFile, context: ReadContext) -> _FileContent:
    require_extra("pyreadstat", "stats", f"Reading {source.name}")
    import pyreadstat

    function_name = {".por": "read_por", ".xpt": "read_xport"}.get(source.suffix, "read_sav")
    read_file = getattr(pyreadstat, function_name)
    options: dict[str, Any] = {}
    if context.settings.encoding and function_name != "read_por":
        options["encoding"] = context.settings.encoding

    # The header alone gives the size, and with `user_missing` the codes for gaps.
    header_options = {"user_missing": True} if function_name == "read_sav" else {}
    _, header = read_file(str(source.path), metadataonly=True, **options, **header_options)
    check_cell_count(source.name, header.number_rows or 0, header.number_columns)
    notes = _missing_code_notes(header.missing_ranges)

    frame, metadata = read_file(str(source.path), **options)
    return _FileContent(frame, metadata.variable_value_labels, notes)


def _missing_code_notes(ranges_by_column: dict[str, list[dict[str, Any]]]) -> list[str]:
    """Return a note on the codes that a file declares missing, if it declares any."""
    if not ranges_by_column:
        return []
    codes = [
        f"{column!r} ({', '.join(map(_format_range, ranges))})"
        for column, ranges in ranges_by_column.items()
    ]
    return [f"the codes that it declares missing are gaps: {format_list(codes)}."]


def _format_range(code_range: dict[str, Any]) -> str:
    """Write a range of codes as `97 to 99`, or as `99` if it has just one."""
    low = _format_code(code_range["lo"])
    high = _format_code(code_range["hi"])
    return low if low == high else " to ".join([low, high])


def _format_code(code: Any) -> str:
    return f"{code:g}" if isinstance(code, Real) else code
