"""Numbers as people write them. Where a value could be read two ways, nothing is guessed."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fedkr.core.model import Array
from fedkr.data.readers.sheet import Sheet
from fedkr.errors import FedkrError

MISSING = ("", "na", "n/a", "nan", "-nan", "null", "none", "#n/a", "<na>", "-", "?", ".")
_LONGEST = 64
_SPACERS = " \u00a0\u202f\u2009'’"
_MARKS = {"point": (".", ","), "comma": (",", ".")}  # decimal, thousands


def _grammar(style: str) -> str:
    mark, between = _MARKS[style]
    grouped = rf"[1-9]\d{{0,2}}([{between}{_SPACERS}]\d{{3}})+|[1-9]\d?(,\d\d)+,\d{{3}}"
    grouped = grouped if style == "point" else grouped.split("|")[0]  # lakhs go with a point
    return rf"^[+\-−]?(((\d+|{grouped})([{mark}]\d*)?|[{mark}]\d+)(e[+\-−]?\d+)?|inf|infinity)$"


_NUMBER = re.compile("|".join(map(_grammar, _MARKS)), re.ASCII | re.IGNORECASE)


def looks_numeric(cell: str) -> bool:
    return _NUMBER.match(cell) is not None


def read_numbers(sheet: Sheet, features: list[int], decimal: str) -> Array:
    """A column's own values settle its style if they can, and then the other columns'."""
    x = np.empty((len(sheet.row_numbers), len(features)))
    seen, open_columns = set(), {}
    for place, at in enumerate(features):
        column = sheet.columns[at]
        if pa.types.is_dictionary(column.type):
            column = _unpacked(column)
        if not (pa.types.is_string(column.type) or pa.types.is_large_string(column.type)):
            x[:, place] = _typed(sheet, at, column)
            continue
        cells = pc.utf8_lower(pc.utf8_trim_whitespace(column))
        cells = pc.if_else(pc.is_in(cells, pa.array(MISSING, cells.type)), None, cells)
        styles = _possible_styles(
            sheet, at, cells, list(_MARKS) if decimal == "auto" else [decimal]
        )
        if len(styles) == 1:
            seen.add(styles[0])
        elif (row := pc.index(pc.match_substring_regex(cells, "[.,]"), True).as_py()) >= 0:
            open_columns[place] = cells, row
        x[:, place] = _convert(cells, styles[0])
    for place, (cells, row) in open_columns.items():
        x[:, place] = _convert(cells, _settle(sheet, features[place], cells, row, seen))
    return x


def _unpacked(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Long text is cut first. It is no number either way, and repeating it could fill memory."""
    parts = [(part.dictionary, part.indices) for part in column.chunks]
    if pa.types.is_binary(column.type.value_type):
        return column
    if "string" in str(column.type.value_type):
        parts = [
            (pc.if_else(pc.greater(pc.utf8_length(v), _LONGEST), "…", v), at) for v, at in parts
        ]
    return pa.chunked_array([values.take(at) for values, at in parts], column.type.value_type)


def _possible_styles(sheet: Sheet, at: int, cells: pa.ChunkedArray, styles: list[str]) -> list[str]:
    misfit = {
        s: pc.index(pc.match_substring_regex(cells, _grammar(s)), False).as_py() for s in styles
    }
    if possible := [style for style, row in misfit.items() if row < 0]:
        return possible
    row, title = max(misfit.values()), sheet.title(at)
    if looks_numeric(cells[row].as_py()):
        problem = "has another decimal mark than the rest, or than --decimal says"
        raise _error(sheet, at, row, problem, "Use one style, and name it with --decimal.")
    mend = f"Correct it, leave the column out with --exclude {title!r}, or make it --label."
    if row >= len(cells) - 3 > 0:
        mend += " For a footer, pass --skip-footer."
    raise _error(sheet, at, row, "is text, not a number", mend)


def _settle(sheet: Sheet, at: int, cells: pa.ChunkedArray, row: int, seen: set[str]) -> str:
    if len(seen) == 1:
        return next(iter(seen))
    if not seen and sheet.default_decimal and not pc.any(pc.match_substring(cells, ",")).as_py():
        if sheet.default_decimal != "point":
            sheet.notes.append(
                f"the points in {sheet.title(at)!r} are read as decimal points; see --decimal."
            )
        return "point"
    problem = "is ambiguous, with either a decimal mark or a thousands separator"
    raise _error(sheet, at, row, problem, "Pass --decimal point or --decimal comma.")


def _convert(cells: pa.ChunkedArray, style: str) -> Array:
    between = _MARKS[style][1] + _SPACERS
    if pc.any(pc.match_substring_regex(cells, f"[,−{between}]")).as_py():
        cells = pc.replace_substring_regex(cells, f"[{between}]", "")
        cells = pc.replace_substring(pc.replace_substring(cells, ",", "."), "−", "-")
    return cells.cast(pa.float64()).to_numpy()


def _typed(sheet: Sheet, at: int, column: pa.ChunkedArray) -> Array:
    kinds = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_null
    if pa.types.is_boolean(column.type):
        sheet.notes.append(f"true and false in {sheet.title(at)!r} are read as 1 and 0.")
    elif not any(is_kind(column.type) for is_kind in kinds):
        raise FedkrError(
            f"{sheet.source}, column {sheet.title(at)!r} holds {column.type}, not numbers. "
            f"Leave it out with --exclude {sheet.title(at)!r}."
        )
    return column.cast(pa.float64(), safe=False).to_numpy()


def _error(sheet: Sheet, at: int, row: int, problem: str, mend: str) -> FedkrError:
    where = f"{sheet.source}, row {sheet.row_numbers[row]}, column {sheet.title(at)!r}"
    value = sheet.columns[at][row].as_py()[:40]
    return FedkrError(f"{where}: {value!r} {problem}. {mend}", shared=f"{where} {problem}. {mend}")
