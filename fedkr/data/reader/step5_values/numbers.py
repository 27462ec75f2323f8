"""Read a sheet's feature columns as one array of floats.

Each column is first parsed by itself, the quickest way that fits it. Then the columns settle each
other's decimal marks. Where a value could still be read two ways, nothing is guessed.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fedkr.core.model import Array
from fedkr.data.cell_syntax import BOOLEAN_WORDS, MISSING_WORDS
from fedkr.data.reader.shared.context import ReadContext
from fedkr.data.reader.shared.findings import BadColumn, looks_like_a_level
from fedkr.data.reader.shared.sheet import Sheet, arrow_if_else, is_text
from fedkr.data.reader.shared.wording import cell_location
from fedkr.data.reader.step4_roles.roles import ColumnRoles
from fedkr.data.reader.step5_values import decimal_marks
from fedkr.data.reader.step5_values.bad_columns import MAX_QUOTED_CHARACTERS, describe_bad_column
from fedkr.data.reader.step5_values.categories import read_levels
from fedkr.data.reader.step5_values.na_codes import NaCodes, find_na_codes
from fedkr.data.reader.step5_values.units import QuantityColumn, parse_quantities
from fedkr.errors import FedkrError, format_list

# So many rows are filled at a time, which stay in the cache while their columns are written. A
# sheet with no more rows than this is read in one thread.
_STRIPE_ROWS = 2**14

# A longer cell is no number or quantity.
_MAX_NUMBER_CHARACTERS = 64

# The note on a column's value labels lists so many of them.
_MAX_LISTED_LABELS = 4

# These tell the types that Arrow can cast to floats.
_NUMERIC_TYPE_TESTS = (
    pa.types.is_integer,
    pa.types.is_floating,
    pa.types.is_decimal,
    pa.types.is_null,
    pa.types.is_boolean,
)


@dataclass
class ParsedColumn:
    """A parsed column holds one column's values, and what was learnt while they were read."""

    # Of shape (n_rows,), before the numbers of --na and `quantities` are applied.
    values: Array | pa.ChunkedArray
    decimal_style: str | None = None  # the decimal mark that its own cells show
    ambiguous_cells: pa.ChunkedArray | None = None  # its cells, if they may be read either way
    bad_column: BadColumn | None = None  # if it holds no numbers; `values` then only stand in
    levels: tuple[str, ...] | None = None  # if it is categorical; `values` then index these
    notes: Sequence[str] = ()
    gap_word: str = ""  # a word among its levels that was taken for a gap
    quantities: QuantityColumn | None = None  # if its cells hold more than numbers

    @property
    def unit(self) -> str:
        """Return the unit that the column's cells give, or empty text."""
        return self.quantities.unit if self.quantities else ""


def read_features(
    sheet: Sheet, roles: ColumnRoles, context: ReadContext
) -> tuple[Array, list[ParsedColumn]]:
    """Return the features as an array, and what was learnt about each of its columns.

    The array has shape (n_rows, n_features), with NaN for a gap. Notes are added to the sheet.
    """
    na_codes = find_na_codes(sheet, roles.features, context)
    columns = parse_columns(sheet, roles, context)
    _settle_decimal_marks(sheet, roles.features, columns, context)
    x = _stack_columns(columns, len(sheet))

    censored = context.settings.censored
    for values, index, column in zip(x.T, roles.features, columns, strict=True):
        if column.levels is None:
            _blank_na_numbers(sheet, values, na_codes[index])
        if column.quantities:
            values[:] = column.quantities.convert(values, censored)
            sheet.notes.extend(column.quantities.notes(sheet.title(index), censored))
        sheet.notes.extend(column.notes)

    sheet.notes.extend(_value_label_notes(sheet, roles, x))
    return x, columns


def parse_columns(sheet: Sheet, roles: ColumnRoles, context: ReadContext) -> list[ParsedColumn]:
    """Parse each feature column by itself, in threads if the sheet is long."""
    na_codes = find_na_codes(sheet, roles.features, context)

    def parse(index: int) -> ParsedColumn:
        # Each column gathers its own notes, so that they come in the columns' order.
        sheet_copy = replace(sheet, notes=[])
        if index in roles.categorical:
            values, levels, gap_word = read_levels(sheet_copy, index, na_codes[index], context)
            return ParsedColumn(values, levels=levels, gap_word=gap_word, notes=sheet_copy.notes)
        return _parse_column(sheet_copy, index, na_codes[index], context)

    with _thread_pool(len(sheet)) as pool:
        return list(pool.map(parse, roles.features))


# One column by itself


def _parse_column(
    sheet: Sheet, index: int, na_codes: NaCodes, context: ReadContext
) -> ParsedColumn:
    """Parse a column that should hold numbers, by the first of these ways that fits it."""
    cells = sheet.columns[index]
    if pa.types.is_dictionary(cells.type):
        cells = _decode_dictionary(cells)
    if not is_text(cells):
        return _parse_typed_column(sheet, index, cells)
    if index in sheet.native_numbers:  # those cells are never parsed from their text
        cells = arrow_if_else(np.isnan(sheet.native_numbers[index]), cells, None)

    # Plain numbers with a decimal point, which need no tidying.
    decimal = sheet.decimal or context.settings.decimal
    if decimal != "comma" and not na_codes.words:
        values = decimal_marks.try_parse_plain(cells, "point")
        if values is not None:
            styles = decimal_marks.likely_styles(cells, decimal)
            return _column_of_numbers(sheet, index, cells, values, styles)

    trimmed = pc.utf8_trim_whitespace(cells)
    to_lower = pc.ascii_lower if "".join(na_codes.words).isascii() else pc.utf8_lower
    lowered = to_lower(trimmed)
    is_gap = _find_gap_words(sheet, lowered, na_codes)
    lowered = arrow_if_else(is_gap, None, lowered)

    # True and false.
    if lowered.null_count < len(lowered) and _are_all_booleans(lowered):
        values = pc.equal(lowered, "true").cast(pa.float64()).to_numpy()
        values = _with_native_numbers(sheet, index, values)
        return ParsedColumn(values, notes=[_boolean_note(sheet, index)])

    # Numbers in either style.
    if (column := _try_parse_numbers(sheet, index, lowered, decimal)) is not None:
        return column

    # Units, limits or words.
    return _parse_quantity_column(sheet, index, trimmed, is_gap, na_codes, context)


def _decode_dictionary(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Write out the cells of a dictionary-encoded column, unless they are binary.

    Long text is cut first. It is no number either way, and repeating it could fill memory.
    """
    value_type = column.type.value_type
    if "binary" in str(value_type):
        return column

    chunks = []
    for chunk in column.chunks:
        distinct_cells = chunk.dictionary
        if "string" in str(value_type):
            is_long = pc.greater(pc.utf8_length(distinct_cells), _MAX_NUMBER_CHARACTERS)
            distinct_cells = arrow_if_else(is_long, "…", distinct_cells).chunk(0)
        chunks.append(distinct_cells.take(chunk.indices))
    return pa.chunked_array(chunks, value_type)


def _parse_typed_column(sheet: Sheet, index: int, cells: pa.ChunkedArray) -> ParsedColumn:
    """Cast a column that is not text. One of dates or the like is a bad column."""
    if not any(has_type(cells.type) for has_type in _NUMERIC_TYPE_TESTS):
        bad_column = BadColumn(sheet.title(index), type_name=str(cells.type))
        return ParsedColumn(np.zeros(len(sheet)), bad_column=bad_column)

    notes = [_boolean_note(sheet, index)] if pa.types.is_boolean(cells.type) else []
    return ParsedColumn(cells.cast(pa.float64(), safe=False), notes=notes)


def _find_gap_words(sheet: Sheet, lowered: pa.ChunkedArray, na_codes: NaCodes) -> pa.ChunkedArray:
    """Mark the cells that hold a word for a gap, and record which entries of --na are met."""
    for word, entries in na_codes.words.items():
        if decimal_marks.first_true(pc.equal(lowered, word)) >= 0:
            sheet.matched_na_entries.update(entries)
    return pc.is_in(lowered, pa.array([*MISSING_WORDS, *na_codes.words], lowered.type))


def _are_all_booleans(lowered: pa.ChunkedArray) -> bool:
    allowed = pa.array([*BOOLEAN_WORDS, None], lowered.type)
    sample = lowered[: decimal_marks.SAMPLE_ROWS]
    return all(pc.all(pc.is_in(cells, allowed)).as_py() for cells in (sample, lowered))


def _boolean_note(sheet: Sheet, index: int) -> str:
    return f"true and false in {sheet.title(index)!r} are read as 1 and 0."


def _try_parse_numbers(
    sheet: Sheet, index: int, cells: pa.ChunkedArray, decimal: str
) -> ParsedColumn | None:
    """Parse cells as numbers in one style, or return None if some cell is no number at all.

    Numbers that fit no one style which `decimal` allows are an error.
    """
    styles = decimal_marks.likely_styles(cells, decimal)
    values = decimal_marks.try_parse_plain(cells, styles[0])
    if values is not None:
        return _column_of_numbers(sheet, index, cells, values, styles)

    first_bad_rows = {
        style: decimal_marks.first_non_number(cells, style)
        for style in decimal_marks.allowed_styles(decimal)
    }
    styles = [style for style, row in first_bad_rows.items() if row < 0]
    if styles:
        values = decimal_marks.parse_in_style(cells, styles[0])
        return _column_of_numbers(sheet, index, cells, values, styles)

    if decimal_marks.are_numbers_in_any_style(cells):
        problem = "has another decimal mark than the rest, or than --decimal says"
        hint = "Use one style, and name it with --decimal."
        raise _cell_error(sheet, index, max(first_bad_rows.values()), problem, hint)
    return None


def _column_of_numbers(
    sheet: Sheet, index: int, cells: pa.ChunkedArray, values: Array, styles: list[str]
) -> ParsedColumn:
    """Wrap parsed values. If both styles fit, the cells are kept, to be read again if need be."""
    values = _with_native_numbers(sheet, index, values)
    if len(styles) == 1:
        return ParsedColumn(values, decimal_style=styles[0])
    return ParsedColumn(values, ambiguous_cells=cells)


def _parse_quantity_column(
    sheet: Sheet,
    index: int,
    trimmed: pa.ChunkedArray,
    is_gap: pa.ChunkedArray,
    na_codes: NaCodes,
    context: ReadContext,
) -> ParsedColumn:
    """Parse a column that holds more than plain numbers, or find it to be a bad column."""
    cells = arrow_if_else(is_gap, None, trimmed)
    quantities = parse_quantities(cells, na_codes)

    # Beside a unit such as kg, a workbook's native numbers count as bare ones.
    units = list(quantities.units)
    has_native_numbers = np.isfinite(sheet.native_numbers.get(index, np.zeros(0))).any()
    if has_native_numbers and quantities.unit[:1].isalpha():
        units.append("")

    is_refused_limit = (quantities.limit_sides != 0) & (context.settings.censored == "error")
    if not (quantities.is_word.any() or is_refused_limit.any() or len(units) > 1):
        decimal = sheet.decimal or context.settings.decimal
        if (column := _try_parse_numbers(sheet, index, quantities.numbers, decimal)) is not None:
            return replace(column, quantities=quantities)

    distinct_units = list(dict.fromkeys(units))
    bad = describe_bad_column(sheet, index, cells, quantities, is_refused_limit, distinct_units)
    if bad.looks_categorical:
        gap_words = pc.unique(trimmed.filter(is_gap)).to_pylist()
        if any(looks_like_a_level(word, bad.words) for word in gap_words):
            bad = replace(bad, has_level_like_a_gap=True)

    # Its gaps will matter once it is fixed, so the same error reports them.
    gaps_matter = bad.holds_numbers or (bad.looks_categorical and not bad.has_level_like_a_gap)
    stand_ins = np.where(cells.is_null().to_numpy() & gaps_matter, np.nan, 0)
    return ParsedColumn(_with_native_numbers(sheet, index, stand_ins), bad_column=bad)


def _with_native_numbers(sheet: Sheet, index: int, values: Array) -> Array:
    """Put the numbers that the file holds as such among those that were parsed from text."""
    native_numbers = sheet.native_numbers.get(index)
    if native_numbers is None:
        return values
    return np.where(np.isnan(native_numbers), values, native_numbers)


def _cell_error(sheet: Sheet, index: int, row: int, problem: str, hint: str) -> FedkrError:
    """Make an error that quotes a cell, but not in the form that other parties may hear."""
    location = cell_location(sheet.source, int(sheet.row_numbers[row]), sheet.title(index))
    cell = sheet.columns[index][row].as_py()[:MAX_QUOTED_CHARACTERS]
    return FedkrError(
        f"{location}: {cell!r} {problem}. {hint}", shared=f"{location} {problem}. {hint}"
    )


# The columns together


def _settle_decimal_marks(
    sheet: Sheet, features: list[int], columns: list[ParsedColumn], context: ReadContext
) -> None:
    """Decide the columns such as 1.234, and read them again if their mark is a comma.

    They were read with a decimal point. The other columns decide if they agree, and otherwise the
    model's own data does.
    """
    shown_styles = {column.decimal_style for column in columns} - {None}
    model_style = _model_decimal_style(sheet, context)
    if shown_styles:
        are_points_decimal = shown_styles == {"point"}
    else:
        are_points_decimal = model_style != "comma" and sheet.delimiter in (",", "")

    # Each undecided column, with the first row that has a mark, and whether that is a comma.
    undecided = []
    for index, column in zip(features, columns, strict=True):
        cells = column.ambiguous_cells
        if cells is None:
            continue
        row = decimal_marks.first_containing(cells, ",")
        has_comma = row >= 0
        if not has_comma and not are_points_decimal:
            row = decimal_marks.first_containing(cells, ".")
        if row < 0:
            continue
        if decimal_marks.first_non_number(cells, "comma") >= 0:
            shown_styles.add("point")  # by a cell past the sample
        else:
            undecided.append((index, column, row, has_comma))

    style = next(iter(shown_styles)) if len(shown_styles) == 1 else model_style
    for index, column, row, has_comma in undecided:
        if style == "comma":
            values = decimal_marks.parse_in_style(column.ambiguous_cells, style)
            column.values = _with_native_numbers(sheet, index, values)
        elif style is None and (shown_styles or has_comma or sheet.delimiter == ";"):
            problem = "is ambiguous, with either a decimal mark or a thousands separator"
            hint = "Pass --decimal point or --decimal comma."
            raise _cell_error(sheet, index, row, problem, hint)
        elif style is None:
            sheet.notes.append(
                f"the points in {sheet.title(index)!r} are read as decimal points; see --decimal."
            )


def _model_decimal_style(sheet: Sheet, context: ReadContext) -> str | None:
    """Return the style that a model's own data was read with, if it may hold for this file."""
    model_settings = context.model_settings
    if model_settings.decimal == "auto":
        return None

    # Commas between the cells go with decimal points, unless the model's data had both.
    has_new_commas = sheet.delimiter == "," and model_settings.delimiter != ","
    if model_settings.decimal == "comma" and has_new_commas:
        return None
    return model_settings.decimal


def _stack_columns(columns: list[ParsedColumn], n_rows: int) -> Array:
    """Set the columns side by side in an array of shape (n_rows, n_columns), a stripe at a time."""
    x = np.empty((n_rows, len(columns)))

    def fill_stripe(start: int) -> None:
        stripe = slice(start, start + _STRIPE_ROWS)
        for j, column in enumerate(columns):
            values = column.values[stripe]
            x[stripe, j] = values if isinstance(values, np.ndarray) else values.to_numpy()

    with _thread_pool(n_rows) as pool:
        list(pool.map(fill_stripe, range(0, n_rows, _STRIPE_ROWS)))
    return x


def _thread_pool(n_rows: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(pa.cpu_count() if n_rows > _STRIPE_ROWS else 1)


def _blank_na_numbers(sheet: Sheet, values: Array, na_codes: NaCodes) -> None:
    """Put NaN in place of the numbers of --na, also where a file has rounded them to float32."""
    for code, entries in na_codes.numbers.items():
        with np.errstate(over="ignore"):
            is_gap = (values == code) | (values == np.float32(code))
        values[is_gap] = np.nan
        if is_gap.any():
            sheet.matched_na_entries.update(entries)


def _value_label_notes(sheet: Sheet, roles: ColumnRoles, x: Array) -> Iterator[str]:
    """Yield a note for each column that is clustered as numbers, although some have labels.

    A label shows that a number is a code, for a category or for a missing answer.
    """
    for values, index in zip(x.T, roles.features, strict=True):
        if index in roles.categorical:
            continue
        labels = sheet.value_labels.get(index, {})
        used = [f"{code:g} = {label!r}" for code, label in labels.items() if code in values]
        if used:
            listed = format_list(used, _MAX_LISTED_LABELS)
            yield (
                f"{sheet.title(index)!r} has value labels ({listed}), but is clustered as "
                "numbers. Name it with --categorical, or a code for a gap with --na COLUMN=CODE."
            )
