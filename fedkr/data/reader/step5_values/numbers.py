"""Step 5, numbers. Where a value could be read two ways, nothing is guessed."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fedkr.core.model import Array
from fedkr.data.cell_syntax import (
    BOOLEAN_WORDS,
    DIGIT_GROUP_SPACERS,
    MARKS_BY_DECIMAL_STYLE,
    MISSING_WORDS,
    number_pattern,
)
from fedkr.data.reader.shared.context import ReadContext
from fedkr.data.reader.shared.findings import BadColumn, looks_like_a_level
from fedkr.data.reader.shared.sheet import Sheet, arrow_if_else, is_text
from fedkr.data.reader.shared.wording import cell_location
from fedkr.data.reader.step4_roles.roles import ColumnRoles
from fedkr.data.reader.step5_values.categories import read_levels
from fedkr.data.reader.step5_values.na_codes import NaCodes, find_na_codes
from fedkr.data.reader.step5_values.units import QuantityColumn, parse_quantities
from fedkr.errors import FedkrError, format_list

_SAMPLE, _STRIPE = 200, 2**14  # rows
_LONGEST = 64  # characters
_NUMERIC_TYPES = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_null


@dataclass
class ParsedColumn:
    """What became of one column."""

    values: Array | pa.ChunkedArray
    decimal_style: str | None = None  # the decimal mark that its own cells show
    ambiguous_cells: pa.ChunkedArray | None = None  # its cells, if they may be read either way
    bad_column: BadColumn | None = None
    levels: tuple[str, ...] | None = None
    notes: Sequence[str] = ()
    gap_word: str = ""  # a word among its levels that was taken for one
    quantities: QuantityColumn | None = None  # if its cells hold more than numbers

    @property
    def unit(self) -> str:
        return self.quantities.unit if self.quantities else ""


def read_features(
    sheet: Sheet, roles: ColumnRoles, reading: ReadContext
) -> tuple[Array, list[ParsedColumn]]:
    """The rows, and what became of each of their columns.

    A column's own values settle its style if they can, and then the other columns'.
    """
    codes, rule = find_na_codes(sheet, roles.features, reading), reading.settings.censored
    columns = parse_columns(sheet, roles, reading)
    _settle(sheet, roles.features, columns, reading)
    x = _side_by_side(columns, len(sheet))
    for values, at, column in zip(x.T, roles.features, columns, strict=True):
        for code, entries in codes[at].numbers.items() if column.levels is None else ():
            with np.errstate(over="ignore"):
                gaps = (values == code) | (values == np.float32(code))
            values[gaps] = np.nan
            sheet.matched_na_entries.update(entries if gaps.any() else ())
        if column.quantities:
            values[:] = column.quantities.convert(values, rule)
            sheet.notes.extend(column.quantities.notes(sheet.title(at), rule))
        sheet.notes.extend(column.notes)
    sheet.notes.extend(_unused_labels(sheet, roles, x))
    return x, columns


def parse_columns(sheet: Sheet, roles: ColumnRoles, reading: ReadContext) -> list[ParsedColumn]:
    """Each by itself."""
    codes = find_na_codes(sheet, roles.features, reading)

    def read(at: int) -> ParsedColumn:
        own = replace(sheet, notes=[])  # so that the notes come in the columns' order
        if at in roles.categorical:
            values, levels, gap = read_levels(own, at, codes[at], reading)
            return ParsedColumn(values, levels=levels, gap_word=gap, notes=own.notes)
        return _read_column(own, at, codes[at], reading)

    with _threads(len(sheet)) as pool:
        return list(pool.map(read, roles.features))


def _unused_labels(sheet: Sheet, roles: ColumnRoles, x: Array) -> Iterator[str]:
    """Labels show that a number is a code, for a category or for a missing answer."""
    for values, at in zip(x.T, roles.features, strict=True):
        labels = {} if at in roles.categorical else sheet.value_labels.get(at, {})
        if used := [f"{code:g} = {label!r}" for code, label in labels.items() if code in values]:
            yield (
                f"{sheet.title(at)!r} has value labels ({format_list(used, 4)}), but is clustered as "
                "numbers. Name it with --categorical, or a code for a gap with --na COLUMN=CODE."
            )


def _threads(rows: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(pa.cpu_count() if rows > _STRIPE else 1)


def _side_by_side(columns: list[ParsedColumn], rows: int) -> Array:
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


def _read_column(sheet: Sheet, at: int, codes: NaCodes, reading: ReadContext) -> ParsedColumn:
    column = sheet.columns[at]
    if pa.types.is_dictionary(column.type):
        column = _unpacked(column)
    booleans = [f"true and false in {sheet.title(at)!r} are read as 1 and 0."]
    if not is_text(column):
        if not any(is_kind(column.type) for is_kind in (*_NUMERIC_TYPES, pa.types.is_boolean)):
            return ParsedColumn(
                np.zeros(len(sheet)),
                bad_column=BadColumn(sheet.title(at), type_name=str(column.type)),
            )
        remarks = booleans * pa.types.is_boolean(column.type)
        return ParsedColumn(column.cast(pa.float64(), safe=False), notes=remarks)
    if at in sheet.native_numbers:
        column = arrow_if_else(np.isnan(sheet.native_numbers[at]), column, None)
    decimal = sheet.decimal or reading.settings.decimal
    plain = decimal != "comma" and not codes.words
    if plain and (values := _plainly(column, "point")) is not None:
        return _read_text(sheet, at, column, values, decimal) or ParsedColumn(values)
    lower = pc.ascii_lower if "".join(codes.words).isascii() else pc.utf8_lower
    cells = lower(trimmed := pc.utf8_trim_whitespace(column))
    for word, entries in codes.words.items():
        sheet.matched_na_entries.update(entries if _first(pc.equal(cells, word)) >= 0 else ())
    gaps = pc.is_in(cells, pa.array([*MISSING_WORDS, *codes.words], cells.type))
    cells = arrow_if_else(gaps, None, cells)
    if cells.null_count < len(cells) and _all_among(cells, BOOLEAN_WORDS):
        values = pc.equal(cells, "true").cast(pa.float64()).to_numpy()
        return ParsedColumn(_with_typed(sheet, at, values), notes=booleans)
    found = _read_text(sheet, at, cells, None, decimal)
    return found or _read_measures(sheet, at, trimmed, gaps, codes, reading)


def _read_text(
    sheet: Sheet, at: int, cells: pa.ChunkedArray, values: Array | None, decimal: str
) -> ParsedColumn | None:
    """`values` are the cells as plain numbers with a point, if that is known to work."""
    styles = list(MARKS_BY_DECIMAL_STYLE) if decimal == "auto" else [decimal]
    shown = [style for style in styles if _misfit(cells[:_SAMPLE], style) < 0] or styles
    if values is None:
        values = _plainly(cells, shown[0])
    if values is None:
        misfits = {style: _misfit(cells, style) for style in styles}
        if not (shown := [style for style, row in misfits.items() if row < 0]):
            if pc.all(
                pc.match_substring_regex(
                    cells, "|".join(map(number_pattern, MARKS_BY_DECIMAL_STYLE))
                )
            ).as_py():
                problem = "has another decimal mark than the rest, or than --decimal says"
                mend = "Use one style, and name it with --decimal."
                raise _error(sheet, at, max(misfits.values()), problem, mend)
            return None
        values = _convert(cells, shown[0])
    values = _with_typed(sheet, at, values)
    return (
        ParsedColumn(values, shown[0])
        if len(shown) == 1
        else ParsedColumn(values, ambiguous_cells=cells)
    )


def _read_measures(
    sheet: Sheet,
    at: int,
    written: pa.ChunkedArray,
    gaps: pa.ChunkedArray,
    codes: NaCodes,
    reading: ReadContext,
) -> ParsedColumn:
    """A column that holds more than plain numbers: units, limits, or words."""
    cells = arrow_if_else(gaps, None, written)
    measures = parse_quantities(cells, codes)
    typed = np.isfinite(sheet.native_numbers.get(at, np.zeros(0)))
    units = measures.units + [""] * bool(typed.any() and measures.unit[:1].isalpha())
    limits = (measures.limit_sides != 0) & (reading.settings.censored == "error")
    if not (measures.is_word.any() or limits.any() or len(units) > 1):
        decimal = sheet.decimal or reading.settings.decimal
        if found := _read_text(sheet, at, measures.numbers, None, decimal):
            return replace(found, quantities=measures)
    bad = _bad(sheet, at, cells, measures, limits, list(dict.fromkeys(units)))
    words = set(pc.unique(written.filter(gaps)).to_pylist()) if bad.looks_categorical else set()
    if levels := [word for word in words if looks_like_a_level(word, bad.words)]:
        bad = replace(bad, has_level_like_a_gap=True)
    # Its gaps will matter once it is mended, so the same error tells of them.
    absent = cells.is_null().to_numpy() & (
        bad.holds_numbers or (bad.looks_categorical and not levels)
    )
    return ParsedColumn(_with_typed(sheet, at, np.where(absent, np.nan, 0)), bad_column=bad)


def _with_typed(sheet: Sheet, at: int, values: Array) -> Array:
    typed = sheet.native_numbers.get(at)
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
    fits = pc.match_substring_regex(cells, f"{number_pattern(style)}|^[+-]?nan$", ignore_case=True)
    return int(pc.index(fits, False).as_py())


def _convert(cells: pa.ChunkedArray, style: str) -> Array:
    cells = pc.replace_substring_regex(
        cells, f"[{MARKS_BY_DECIMAL_STYLE[style][1]}{DIGIT_GROUP_SPACERS}]", ""
    )
    cells = pc.replace_substring(pc.replace_substring(cells, ",", "."), "−", "-")
    return cells.cast(pa.float64()).to_numpy()


def _settle(
    sheet: Sheet, features: list[int], columns: list[ParsedColumn], reading: ReadContext
) -> None:
    """Read again the columns such as 1.234, once their mark is known to be a comma."""
    seen = {column.decimal_style for column in columns} - {None}
    hint = reading.model_settings.decimal
    if hint == "comma" and sheet.delimiter == "," != reading.model_settings.delimiter:
        hint = "auto"  # commas between the cells go with decimal points
    taken = seen == {"point"} or (not seen and hint != "comma" and sheet.delimiter in (",", ""))
    open_columns = {}
    for place, cells in enumerate(column.ambiguous_cells for column in columns):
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


def _bad(
    sheet: Sheet,
    at: int,
    cells: pa.ChunkedArray,
    own: QuantityColumn,
    limits: Array,
    units: list[str],
) -> BadColumn:
    rows = np.flatnonzero(own.is_word)
    words, numbers = pc.unique(cells.take(rows)), pc.unique(own.numbers).drop_null()
    typed = sheet.native_numbers.get(at, np.zeros(0))
    typed = typed[np.isfinite(typed)]
    present = len(cells) - cells.null_count + len(typed)
    first = int((own.is_word | limits).argmax())
    if not (len(rows) or limits.any()):
        first = _first(cells.is_valid())
    return BadColumn(
        sheet.title(at),
        row=int(sheet.row_numbers[first]),
        cell=(cells[first].as_py() or "")[:40],
        words=tuple(word[:40] for word in words[:10].to_pylist()),
        n_distinct_words=len(words),
        n_bad_cells=len(rows),
        mostly_numbers=2 * len(rows) < present,
        n_distinct_numbers=len(numbers) + len(np.unique(typed)),
        has_limits=bool(limits.any()),
        units=tuple(units) if len(units) > 1 else (),
        from_end=len(sheet) - int(rows[0]) if len(rows) else len(sheet),
        from_start=int(rows[-1]) + 1 if len(rows) else 0,
        n_rows=len(sheet),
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
            (arrow_if_else(pc.greater(pc.utf8_length(v), _LONGEST), "…", v).chunk(0), at)
            for v, at in parts
        ]
    return pa.chunked_array([values.take(at) for values, at in parts], kind)


def _error(sheet: Sheet, at: int, row: int, problem: str, mend: str) -> FedkrError:
    place = cell_location(sheet.source, int(sheet.row_numbers[row]), sheet.title(at))
    value = sheet.columns[at][row].as_py()[:40]
    return FedkrError(f"{place}: {value!r} {problem}. {mend}", shared=f"{place} {problem}. {mend}")
