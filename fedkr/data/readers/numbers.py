"""Step 5, numbers. Where a value could be read two ways, nothing is guessed."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fedkr.core.model import Array
from fedkr.data.readers.categories import read_levels
from fedkr.data.readers.findings import BadColumn, where
from fedkr.data.readers.roles import Roles
from fedkr.data.reading import BOOLEANS, MARKS, MISSING, SPACERS, Reading, grammar, looks_numeric
from fedkr.data.sheet import Sheet, is_text
from fedkr.errors import FedkrError

_SAMPLE, _STRIPE = 200, 2**14  # rows
_LONGEST = 64  # characters
_NUMERIC_TYPES = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_null


@dataclass
class Column:
    """What became of one column."""

    values: Array | pa.ChunkedArray
    style: str | None = None  # the decimal mark that its own cells show
    unsettled: pa.ChunkedArray | None = None  # its cells, if they may be read either way
    bad: BadColumn | None = None
    levels: tuple[str, ...] | None = None
    remark: str = ""


def read_numbers(
    sheet: Sheet, roles: Roles, reading: Reading
) -> tuple[Array, dict[int, tuple[str, ...]], list[BadColumn]]:
    """The rows, the levels of their categorical columns, and the columns that hold no numbers.

    A column's own values settle its style if they can, and then the other columns'.
    """
    columns = read_columns(sheet, roles, reading)
    _settle(sheet, roles.features, columns, reading)
    x = _side_by_side(columns, len(sheet))
    if reading.missing_numbers:
        numeric = np.array([column.levels is None for column in columns], bool)
        codes = np.array(reading.missing_numbers)
        with np.errstate(over="ignore"):
            x[np.isin(x, [*codes, *codes.astype(np.float32)]) & numeric] = np.nan
    sheet.notes.extend(column.remark for column in columns if column.remark)
    levels = {at: column.levels for at, column in enumerate(columns) if column.levels is not None}
    return x, levels, [column.bad for column in columns if column.bad]


def read_columns(sheet: Sheet, roles: Roles, reading: Reading) -> list[Column]:
    """Each by itself."""

    def read(at: int) -> Column:
        if at in roles.categorical:
            codes, levels = read_levels(sheet, at, reading)
            return Column(codes, levels=levels)
        return _read_column(sheet, at, reading)

    with _threads(len(sheet)) as pool:
        return list(pool.map(read, roles.features))


def _threads(rows: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(pa.cpu_count() if rows > _STRIPE else 1)


def _side_by_side(columns: list[Column], rows: int) -> Array:
    """A stripe of rows at a time, which stays in the cache while its columns are filled."""
    x = np.empty((rows, len(columns)))

    def fill(start: int) -> None:
        for at, column in enumerate(columns):
            part = column.values[start : start + _STRIPE]
            x[start : start + _STRIPE, at] = (
                part if isinstance(part, np.ndarray) else part.to_numpy()
            )

    with _threads(rows) as pool:
        list(pool.map(fill, range(0, rows, _STRIPE)))
    return x


def _read_column(sheet: Sheet, at: int, reading: Reading) -> Column:
    column = sheet.columns[at]
    if pa.types.is_dictionary(column.type):
        column = _unpacked(column)
    booleans = f"true and false in {sheet.title(at)!r} are read as 1 and 0."
    if not is_text(column):
        if not any(is_kind(column.type) for is_kind in (*_NUMERIC_TYPES, pa.types.is_boolean)):
            return Column(
                np.zeros(len(sheet)), bad=BadColumn(sheet.title(at), kind=str(column.type))
            )
        remark = booleans if pa.types.is_boolean(column.type) else ""
        return Column(column.cast(pa.float64(), safe=False), remark=remark)
    if at in sheet.typed:
        column = pc.if_else(np.isnan(sheet.typed[at]), column, None)
    decimal = sheet.decimal or reading.settings.decimal
    if decimal != "comma" and (values := _plainly(column, "point")) is not None:
        return _read_text(sheet, at, column, values, decimal)
    words = [word for word in reading.missing_words if not looks_numeric(word)]
    lower = pc.ascii_lower if "".join(words).isascii() else pc.utf8_lower
    cells = lower(pc.utf8_trim_whitespace(column))
    cells = pc.if_else(pc.is_in(cells, pa.array([*MISSING, *words], cells.type)), None, cells)
    if cells.null_count < len(cells) and _all_among(cells, BOOLEANS):
        values = pc.equal(cells, "true").cast(pa.float64()).to_numpy()
        return Column(_with_typed(sheet, at, values), remark=booleans)
    return _read_text(sheet, at, cells, None, decimal)


def _read_text(
    sheet: Sheet, at: int, cells: pa.ChunkedArray, values: Array | None, decimal: str
) -> Column:
    """`values` are the cells as plain numbers with a point, if that is known to work."""
    styles = list(MARKS) if decimal == "auto" else [decimal]
    shown = [style for style in styles if _misfit(cells[:_SAMPLE], style) < 0] or styles
    if values is None:
        values = _plainly(cells, shown[0])
    if values is None:
        misfits = {style: _misfit(cells, style) for style in styles}
        if not (shown := [style for style, row in misfits.items() if row < 0]):
            bad = _bad(sheet, at, cells, max(misfits.values()))
            # Its gaps will matter once it is --categorical, so the same error tells of them.
            gaps = cells.is_null().to_numpy() & bad.looks_categorical
            return Column(_with_typed(sheet, at, np.where(gaps, np.nan, 0)), bad=bad)
        values = _convert(cells, shown[0])
    values = _with_typed(sheet, at, values)
    return Column(values, shown[0]) if len(shown) == 1 else Column(values, unsettled=cells)


def _with_typed(sheet: Sheet, at: int, values: Array) -> Array:
    typed = sheet.typed.get(at)
    return values if typed is None else np.where(np.isnan(typed), values, typed)


def _plainly(cells: pa.ChunkedArray, style: str) -> Array | None:
    """The quick way, for numbers with no thousands separators."""
    if style == "comma":
        if _first(pc.match_substring(cells, ".")) >= 0:
            return None
        cells = pc.replace_substring(cells, ",", ".")
    try:
        cells[:_SAMPLE].cast(pa.float64())  # most failures show at once
        return cells.cast(pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        return None


def _first(marks: pa.ChunkedArray) -> int:
    return int(pc.index(marks, True).as_py())


def _all_among(cells: pa.ChunkedArray, words: tuple[str, ...]) -> bool:
    allowed = pa.array([*words, None], cells.type)
    return all(pc.all(pc.is_in(part, allowed)).as_py() for part in (cells[:_SAMPLE], cells))


def _misfit(cells: pa.ChunkedArray, style: str) -> int:
    """The first row that is no number in that style, or -1."""
    fits = pc.match_substring_regex(cells, f"{grammar(style)}|^[+-]?nan$", ignore_case=True)
    return int(pc.index(fits, False).as_py())


def _convert(cells: pa.ChunkedArray, style: str) -> Array:
    cells = pc.replace_substring_regex(cells, f"[{MARKS[style][1]}{SPACERS}]", "")
    cells = pc.replace_substring(pc.replace_substring(cells, ",", "."), "−", "-")
    return cells.cast(pa.float64()).to_numpy()


def _settle(sheet: Sheet, features: list[int], columns: list[Column], reading: Reading) -> None:
    """Read again the columns such as 1.234, once their mark is known to be a comma."""
    seen = {column.style for column in columns} - {None}
    hint = reading.hints.decimal
    if hint == "comma" and sheet.delimiter == "," != reading.hints.delimiter:
        hint = "auto"  # commas between the cells go with decimal points
    taken = seen == {"point"} or (not seen and hint != "comma" and sheet.delimiter in (",", ""))
    open_columns = {}
    for place, cells in enumerate(column.unsettled for column in columns):
        if cells is None:
            continue
        comma = _first(pc.match_substring(cells, ","))
        point = -1 if taken or comma >= 0 else _first(pc.match_substring(cells, "."))
        if max(comma, point) >= 0 and _misfit(cells, "comma") >= 0:
            seen.add("point")  # past the sample
        elif max(comma, point) >= 0:
            open_columns[place] = cells, max(comma, point), comma >= 0
    for place, (cells, row, has_comma) in open_columns.items():
        at = features[place]
        style = next(iter(seen)) if len(seen) == 1 else hint if hint != "auto" else None
        if style is None and not seen and not has_comma and sheet.delimiter != ";":
            remark = f"the points in {sheet.title(at)!r} are read as decimal points; see --decimal."
            sheet.notes.append(remark)
        elif style is None:
            problem = "is ambiguous, with either a decimal mark or a thousands separator"
            raise _error(sheet, at, row, problem, "Pass --decimal point or --decimal comma.")
        elif style == "comma":
            columns[place].values = _with_typed(sheet, at, _convert(cells, style))


def _bad(sheet: Sheet, at: int, cells: pa.ChunkedArray, row: int) -> BadColumn:
    fits = pc.match_substring_regex(cells, "|".join(map(grammar, MARKS))).fill_null(True)
    if pc.all(fits).as_py():
        problem = "has another decimal mark than the rest, or than --decimal says"
        raise _error(sheet, at, row, problem, "Use one style, and name it with --decimal.")
    rows = np.flatnonzero(~fits.to_numpy())
    words = pc.unique(
        pc.utf8_trim_whitespace(
            (sheet.columns[at] if is_text(sheet.columns[at]) else cells).take(rows)
        )
    )
    typed = np.isfinite(sheet.typed[at]).sum() if at in sheet.typed else 0
    present = len(cells) - cells.null_count + typed
    return BadColumn(
        sheet.title(at),
        row=int(sheet.row_numbers[rows[0]]),
        words=tuple(word[:40] for word in words[:10].to_pylist()),
        distinct=len(words),
        cells=len(rows),
        mostly_numbers=2 * len(rows) < present,
        from_end=len(sheet) - int(rows[0]),
        from_start=int(rows[-1]) + 1,
        rows=len(sheet),
    )


def _unpacked(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Long text is cut first. It is no number either way, and repeating it could fill memory."""
    parts, kind = (
        [(part.dictionary, part.indices) for part in column.chunks],
        column.type.value_type,
    )
    if "binary" in str(kind):
        return column
    if "string" in str(kind):
        parts = [
            (pc.if_else(pc.greater(pc.utf8_length(v), _LONGEST), "…", v), at) for v, at in parts
        ]
    return pa.chunked_array([values.take(at) for values, at in parts], kind)


def _error(sheet: Sheet, at: int, row: int, problem: str, mend: str) -> FedkrError:
    place = where(sheet.source, int(sheet.row_numbers[row]), sheet.title(at))
    value = sheet.columns[at][row].as_py()[:40]
    return FedkrError(f"{place}: {value!r} {problem}. {mend}", shared=f"{place} {problem}. {mend}")
