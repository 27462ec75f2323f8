"""Find the table among a file's titles, comments, empty rows and footer, and give it its names."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fedkr.core.model import Array
from fedkr.data.cell_syntax import looks_numeric
from fedkr.data.reader.shared.context import ReadContext
from fedkr.data.reader.shared.sheet import Sheet, filled_mask
from fedkr.data.reader.shared.wording import format_row_numbers
from fedkr.data.reader.step3_header.header_finder import HeaderFinder
from fedkr.data.reader.step3_header.line_sample import is_comment, without_trailing_blanks
from fedkr.data.reader.step3_header.transposing import (
    ROW_NAME_SAMPLE_ROWS,
    first_column_names_rows,
    transpose_sheet,
)
from fedkr.errors import FedkrError

# Titles and the header are looked for in so many lines. More finds longer titles, and is slower.
_SAMPLE_LINES = 60

# Of the comments at the top, only the last so many can be the header.
_MAX_HEADER_COMMENTS = 3

# At most so many rows are taken out of Arrow and looked at one by one, which is slow: of those
# that may repeat the header, and of those that are short.
_MAX_CHECKED_REPEATS = 10_000
_MAX_CHECKED_SHORT_ROWS = 60

# In a file with no header, rows with extra cells are mistakes if their share is under this.
_MAX_STRAY_SHARE = 0.2


def apply_header(sheet: Sheet, context: ReadContext) -> Sheet:
    """Return the data rows alone, under their names if they have any.

    The result has no columns if the file has no cell past --skip-rows.
    """
    settings = context.settings
    if settings.transpose:
        sheet = transpose_sheet(_skip_lines_before_transposing(sheet, context))
        remaining_settings = replace(settings, transpose=False, skip_rows=0, skip_footer=0)
        context = replace(context, settings=remaining_settings)

    if sheet.is_raw:
        sheet = _cut_out_table(sheet, context)
    elif settings.skip_footer:  # its format has given it names already
        sheet = _without_footer(sheet, settings.skip_footer)

    if settings.transpose:
        sheet = replace(sheet, has_row_names=first_column_names_rows(sheet))
    return sheet


def _skip_lines_before_transposing(sheet: Sheet, context: ReadContext) -> Sheet:
    """Drop empty lines, titles and the footer, while lines are still as the user counts them."""
    settings = context.settings
    if sheet.is_raw:
        sheet = _keep_rows(sheet, _filled_rows(sheet) & (sheet.row_numbers > settings.skip_rows))
    sheet = _without_footer(sheet, settings.skip_footer)
    if not sheet.is_raw or not len(sheet):
        return sheet

    # A title is a comment or a single cell, and at most half as wide as the table.
    n_filled = np.sum([filled_mask(column[:_SAMPLE_LINES]) for column in sheet.columns], axis=0)
    is_commented = _commented_rows(sheet, context)[:_SAMPLE_LINES]
    is_short = 2 * n_filled <= n_filled.max()
    is_title = (is_commented | (n_filled == 1)) & is_short

    n_titles = int(is_title.argmin())
    if not n_titles:
        return sheet
    _note_titles(sheet, n_titles)
    return sheet.select_rows(slice(n_titles, None))


def _cut_out_table(raw_sheet: Sheet, context: ReadContext) -> Sheet:
    """Find the header of a raw sheet, and leave out all lines that are no data."""
    is_filled = _filled_rows(raw_sheet)
    sheet = _keep_rows(raw_sheet, is_filled & (raw_sheet.row_numbers > context.settings.skip_rows))
    if not len(sheet):
        return replace(sheet, columns=[], is_raw=False)

    # Above the data: titles, the header, and lines of units.
    is_commented = _commented_rows(sheet, context)
    sample_start = 0
    if not is_commented.all():
        n_top_comments = int(is_commented.argmin())
        sample_start = max(0, n_top_comments - _MAX_HEADER_COMMENTS)
    sample = slice(sample_start, sample_start + _SAMPLE_LINES)
    finder = HeaderFinder(sheet, sheet.lines(sample), is_commented[sample].tolist(), context)

    names, table_start, data_start = finder.find_table()
    n_titles = sample_start + table_start
    if 0 < n_titles < len(sheet):  # or else no line is data, and the table is empty
        _note_titles(sheet, n_titles)
    below_header = slice(sample_start + data_start, None)
    sheet = sheet.select_rows(below_header)

    # Amid and below the data: comments, the header again, and a footer.
    is_data = _rows_without_footer_or_comments(sheet, is_commented[below_header], finder, context)
    sheet = _keep_rows(sheet, is_data & ~_repeated_headers(sheet, names))

    _refuse_short_rows(sheet, context)
    sheet = _with_names(sheet, names)
    return _restore_empty_rows(sheet, raw_sheet, ~is_filled, context)


def _note_titles(sheet: Sheet, n_titles: int) -> None:
    row_number = sheet.row_numbers[n_titles]
    sheet.notes.append(f"the lines above row {row_number} are taken for a title, and left out.")


def _rows_without_footer_or_comments(
    sheet: Sheet, is_commented: Array, finder: HeaderFinder, context: ReadContext
) -> Array:
    """Mark the rows that are neither in the footer nor comments, and add a note on the comments."""
    n_footer_rows = context.settings.skip_footer
    if not n_footer_rows:
        n_footer_rows = _remembered_footer(sheet, finder, context.model_settings.skip_footer)
    is_kept = np.arange(len(sheet)) < len(sheet) - n_footer_rows

    is_kept_comment = is_commented & is_kept
    if is_kept_comment.any() and finder.are_all_comments(sheet, is_commented):
        rows = format_row_numbers(sheet.row_numbers[is_kept_comment])
        sheet.notes.append(
            f"{is_kept_comment.sum():,} lines of comment are left out: {rows}. "
            "--also-read comments reads them as data."
        )
        is_kept &= ~is_commented
    return is_kept


def _remembered_footer(sheet: Sheet, finder: HeaderFinder, max_lines: int) -> int:
    """Count the footer's lines, where a model's own data ended in `max_lines` of them.

    This file may not, so the footer begins only at a line that is no data.
    """
    last_lines = sheet.lines(slice(max(0, len(sheet) - max_lines), None))
    for index, (_, cells) in enumerate(last_lines):
        if not finder.is_data(cells):
            return len(last_lines) - index
    return 0


def _repeated_headers(sheet: Sheet, names: list[str] | None) -> Array:
    """Mark the rows in which files that were joined have their header again."""
    is_repeat = np.zeros(len(sheet), bool)
    header = without_trailing_blanks(names or [])
    if len(header) < 2 or any(map(looks_numeric, header)):
        return is_repeat

    # Only a row with one of the names in its second cell is looked at.
    filled_names = pa.array([name for name in header if name])
    candidates = np.flatnonzero(pc.is_in(sheet.columns[1], filled_names).to_numpy())
    for row in candidates[:_MAX_CHECKED_REPEATS]:
        [(row_number, padded_cells)] = sheet.lines(slice(row, row + 1))
        cells = without_trailing_blanks(padded_cells)
        if cells == header:
            is_repeat[row] = True
        elif sorted(cells) == sorted(header):
            raise FedkrError(
                f"{sheet.source}, row {row_number} has the names again, in another order. Put each "
                "part in a file of its own."
            )

    if is_repeat.any():
        rows = format_row_numbers(sheet.row_numbers[is_repeat])
        sheet.notes.append(f"the names come again, and are left out: {rows}.")
    return is_repeat


def _refuse_short_rows(sheet: Sheet, context: ReadContext) -> None:
    """Raise an error for a short row of numbers, where spaces were guessed to be the delimiter.

    Between runs of spaces a blank cell leaves no trace, and the later cells move left.
    """
    if sheet.delimiter != " " or sheet.cells_per_line is None or context.settings.delimiter:
        return

    usual_width = np.bincount(sheet.cells_per_line, minlength=1).argmax()
    short_rows = np.flatnonzero(sheet.cells_per_line < usual_width)
    for row in short_rows[:_MAX_CHECKED_SHORT_ROWS]:
        [(row_number, cells)] = sheet.lines(slice(row, row + 1))
        if 2 * sum(map(looks_numeric, cells)) >= sheet.cells_per_line[row]:
            raise FedkrError(
                f"{sheet.source}, row {row_number} has fewer cells than the others, and spaces "
                "don't show which is blank. Write NA there; or pass --delimiter space if it is "
                "always the last, and --skip-rows or --skip-footer if that is no data."
            )


def _with_names(sheet: Sheet, names: list[str] | None) -> Sheet:
    """Put the names above the data rows, and refuse rows of text that have too many cells."""
    if sheet.cells_per_line is None:
        n_data_columns = len(sheet.columns)
    else:
        n_data_columns = int(sheet.cells_per_line.max(initial=0))
    n_columns = max(n_data_columns, len(names or ()))
    sheet = replace(sheet, columns=sheet.columns[:n_columns], is_raw=False)

    if sheet.cells_per_line is None or not len(sheet):
        if names:
            names = (names + [""] * n_columns)[: len(sheet.columns)]
        return replace(sheet, names=names)

    if names is None:
        usual_width = int(np.bincount(sheet.cells_per_line).argmax())
    else:
        usual_width = len(names)
    is_long = np.zeros(len(sheet), bool)
    for column in sheet.columns[usual_width:]:
        is_long |= filled_mask(column)

    if is_long.any():
        if names is not None and n_columns == usual_width + 1 and _has_row_names(sheet):
            return replace(sheet, names=["", *names], has_row_names=True)
        if names is not None or _are_strays(sheet, is_long, usual_width):
            raise _long_row_error(sheet, is_long, has_header=names is not None)

    if names:
        names = names + [""] * (n_columns - usual_width)
    return replace(sheet, names=names)


def _has_row_names(sheet: Sheet) -> bool:
    """Say whether the first column holds row names, to which R gives no heading.

    They differ from each other, and are words, quoted or counted.
    """
    first_column = sheet.columns[0]
    if sheet.cells_per_line is None or sheet.cells_per_line.min() < len(sheet.columns):
        return False
    if pc.count_distinct(first_column).as_py() < len(first_column):
        return False

    cells = first_column[:ROW_NAME_SAMPLE_ROWS].to_pylist()
    are_counted = cells == [str(number) for number in range(1, len(cells) + 1)]
    return are_counted or sheet.quotes_first_cells or not all(map(looks_numeric, cells))


def _are_strays(sheet: Sheet, is_long: Array, usual_width: int) -> bool:
    """Say whether the long rows are mistakes, and not the full rows of a file with gaps.

    Some files leave off the gaps at the end of a row, so that their complete rows are the longest.
    """
    if is_long.mean() < _MAX_STRAY_SHARE:
        return True
    usual_columns = sheet.columns[:usual_width]
    return not all(filled_mask(column.filter(is_long)).all() for column in usual_columns)


def _long_row_error(sheet: Sheet, is_long: Array, has_header: bool) -> FedkrError:
    row_number = sheet.row_numbers[is_long.argmax()]
    expected = "the header has names" if has_header else "the other rows"
    if sheet.delimiter == "\t":
        hint = "If runs of tabs or spaces set the columns apart, pass --delimiter space."
    else:
        hint = f"Quote values that hold {sheet.delimiter!r}, or pass --delimiter."
    return FedkrError(f"{sheet.source}, row {row_number} has more cells than {expected}. {hint}")


def _restore_empty_rows(
    sheet: Sheet, raw_sheet: Sheet, is_empty: Array, context: ReadContext
) -> Sheet:
    """Put back the rows of empty cells amid the data, for a model or under --also-read empty.

    Otherwise they get a note. `is_empty` marks rows of `raw_sheet`. A blank line, which has no
    delimiter, is no row.
    """
    if not len(sheet) or not is_empty.any():
        return sheet

    raw_numbers = raw_sheet.row_numbers
    is_amid_data = (raw_numbers > sheet.row_numbers[0]) & (raw_numbers < sheet.row_numbers[-1])
    is_empty_row = is_empty & is_amid_data
    if raw_sheet.cells_per_line is not None:
        is_empty_row &= raw_sheet.cells_per_line > 1
    if not is_empty_row.any():
        return sheet

    if context.model_schema is None and not context.settings.also_reads("empty"):
        rows = format_row_numbers(raw_numbers[is_empty_row])
        sheet.notes.append(f"empty rows are left out: {rows}.")
        return sheet

    restored = raw_sheet.select_rows(is_empty_row | np.isin(raw_numbers, sheet.row_numbers))
    return replace(
        sheet,
        columns=restored.columns[: len(sheet.columns)],
        row_numbers=restored.row_numbers,
        native_numbers=restored.native_numbers,
        cells_per_line=None,
    )


def _without_footer(sheet: Sheet, n_footer_rows: int) -> Sheet:
    return sheet.select_rows(slice(max(0, len(sheet) - n_footer_rows)))


def _keep_rows(sheet: Sheet, is_kept: Array) -> Sheet:
    """Select the marked rows, without a copy if they lie together."""
    rows = np.flatnonzero(is_kept)
    if len(rows) and rows[-1] - rows[0] + 1 == len(rows):
        return sheet.select_rows(slice(rows[0], rows[-1] + 1))
    return sheet.select_rows(is_kept)


def _filled_rows(sheet: Sheet) -> Array:
    """Mark the rows that have any filled cell. Each column is read only in the rows still open."""
    is_filled = np.zeros(len(sheet), bool)
    for column in sheet.columns:
        open_rows = np.flatnonzero(~is_filled)
        if not len(open_rows):
            break
        cells = column if len(open_rows) == len(sheet) else column.take(open_rows)
        is_filled[open_rows] = filled_mask(cells)
    return is_filled


def _commented_rows(sheet: Sheet, context: ReadContext) -> Array:
    """Mark the rows that begin with a comment mark, or none under --also-read comments."""
    if context.settings.also_reads("comments"):
        return np.zeros(len(sheet), bool)

    # Arrow sifts by the first character, so that Python sees only a few cells.
    first_column = sheet.columns[0]
    first_characters = pc.utf8_slice_codeunits(first_column, 0, 1)
    may_be_comment = pc.is_in(first_characters, pa.array(list("#%/"))).to_numpy()

    is_commented = np.zeros(len(sheet), bool)
    first_cells = first_column.filter(may_be_comment).to_pylist()
    is_commented[may_be_comment] = list(map(is_comment, first_cells))
    return is_commented
