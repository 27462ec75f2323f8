"""The files of Stata, SAS and SPSS, with their codes for gaps and their value labels."""

from dataclasses import replace
from importlib.util import find_spec
from numbers import Real
from typing import Any

import pandas as pd

from fedkr.data.reader.shared.context import ReadContext, SourceFile
from fedkr.data.reader.shared.sheet import Sheet, check_cell_count
from fedkr.data.reader.step2_cells import in_memory
from fedkr.errors import FedkrError, format_list, require_extra

Labels = dict[str, dict[Any, str]]  # by column and code
_XPORT_ZERO = 16.0**-65  # what pandas makes of a 0


def read(source: SourceFile, reading: ReadContext) -> Sheet:
    """A value that the file declares missing is a gap."""
    by_pandas = {".dta": _stata, ".sas7bdat": _sas}
    by_pandas |= {} if find_spec("pyreadstat") else {".xpt": _sas}
    try:
        frame, labels, notes = by_pandas.get(source.suffix, _by_readstat)(source, reading)
    except (FedkrError, MemoryError):
        raise
    except Exception as error:  # the libraries raise all kinds for a damaged file
        raise FedkrError(
            f"{source.name} is damaged or is no {source.suffix} file ({type(error).__name__}). "
            "Save it again, or name its encoding with --encoding."
        ) from None
    sheet = in_memory.read(frame, source.name, reading.settings)
    assert isinstance(sheet, Sheet)
    numeric = {
        at: {
            float(code): str(label)
            for code, label in labels[name].items()
            if isinstance(code, Real)
        }
        for at, name in enumerate(frame.columns)
        if name in labels and frame[name].dtype.kind in "iuf"
    }
    return replace(sheet, value_labels=numeric, notes=notes)


def _stata(source: SourceFile, reading: ReadContext) -> tuple[pd.DataFrame, Labels, list[str]]:
    with pd.read_stata(source.path, iterator=True, convert_categoricals=False) as reader:
        frame = reader.read()
        tables = reader.value_labels()
        # pandas offers no other way from a column to the name of its labels.
        named = zip(frame.columns, reader._lbllist, strict=True)
        return frame, {column: tables[name] for column, name in named if name in tables}, []


def _sas(source: SourceFile, reading: ReadContext) -> tuple[pd.DataFrame, Labels, list[str]]:
    xport = source.suffix == ".xpt"
    encoding = reading.settings.encoding or ("latin-1" if xport else "infer")
    kind = "xport" if xport else "sas7bdat"
    with pd.read_sas(source.path, format=kind, encoding=encoding, iterator=True) as reader:
        check_cell_count(
            source.name, reader.nobs if xport else reader.row_count, len(reader.columns)
        )
        frame = reader.read()
    return frame.replace(_XPORT_ZERO, 0.0) if xport else frame, {}, []


def _by_readstat(
    source: SourceFile, reading: ReadContext
) -> tuple[pd.DataFrame, Labels, list[str]]:
    require_extra("pyreadstat", "stats", f"Reading {source.name}")
    import pyreadstat

    name = {".por": "read_por", ".xpt": "read_xport"}.get(source.suffix, "read_sav")
    read_file, encoding = getattr(pyreadstat, name), reading.settings.encoding
    options: dict[str, Any] = {"encoding": encoding} if encoding and name != "read_por" else {}
    declared = {"user_missing": True} if name == "read_sav" else {}
    about = read_file(str(source.path), metadataonly=True, **options, **declared)[1]
    check_cell_count(source.name, about.number_rows or 0, about.number_columns)
    codes = [
        f"{column!r} ({', '.join(map(_span, spans))})"
        for column, spans in about.missing_ranges.items()
    ]
    notes = [f"the codes that it declares missing are gaps: {format_list(codes)}."] * bool(codes)
    frame, about = read_file(str(source.path), **options)
    return frame, about.variable_value_labels, notes


def _span(ends: dict[str, Any]) -> str:
    shown = (f"{end:g}" if isinstance(end, Real) else end for end in (ends["lo"], ends["hi"]))
    return " to ".join(dict.fromkeys(shown))
