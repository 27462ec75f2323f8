"""Step 3, the header: the table among a file's titles, comments, empty rows and footer."""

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
from fedkr.data.reader.step3_header.transposing import first_column_names_rows, transpose_sheet
from fedkr.errors import FedkrError

_SAMPLE, _MOST_REPEATS = 60, 10_000


def apply_header(sheet: Sheet, reading: ReadContext) -> Sheet:
    """The rows of data alone, under their names if they have any."""
    settings = reading.settings
    if settings.transpose:
        as_it_lies = replace(settings, transpose=False, skip_rows=0, skip_footer=0)
        turned = apply_header(_turned(sheet, reading), replace(reading, settings=as_it_lies))
        return replace(turned, has_row_names=first_column_names_rows(turned))
    if not sheet.is_raw:
        return (
            sheet.select_rows(slice(max(0, len(sheet) - settings.skip_footer)))
            if settings.skip_footer
            else sheet
        )
    whole, has_cells = sheet, _has_cells(sheet)
    sheet = _keeping(sheet, has_cells & (sheet.row_numbers > settings.skip_rows))
    if not len(sheet):
        return replace(sheet, columns=[], is_raw=False)
    comments = _comments(sheet, reading)
    # Of the comments at the top, only the last few can be the header.
    top = max(0, int(comments.argmin()) - 3) if not comments.all() else 0
    sample = slice(top, top + _SAMPLE)
    first = HeaderFinder(sheet, sheet.lines(sample), comments[sample].tolist(), reading)
    names, title, start = first.find_table()
    if title + top:
        row = sheet.row_numbers[top + title]
        sheet.notes.append(f"the lines above row {row} are taken for a title, and left out.")
    sheet, comments = sheet.select_rows(slice(top + start, None)), comments[top + start :]
    footer = settings.skip_footer or _remembered_footer(
        sheet, first, reading.model_settings.skip_footer
    )
    kept = np.arange(len(sheet)) < len(sheet) - footer
    if (marked := comments & kept).any() and first.are_all_comments(sheet, comments):
        sheet.notes.append(
            f"{marked.sum():,} lines of comment are left out: "
            f"{format_row_numbers(sheet.row_numbers[marked])}. --also-read comments reads them as data."
        )
        kept &= ~comments
    sheet = _keeping(sheet, kept & ~_repeated_names(sheet, names))
    _refuse_short_rows(sheet, reading)
    sheet = _named(sheet, names)
    return _with_empty_rows(sheet, whole, ~has_cells, reading)


def _repeated_names(sheet: Sheet, names: list[str] | None) -> Array:
    """The rows in which files that were joined have their header again."""
    found, own = np.zeros(len(sheet), bool), without_trailing_blanks(names or [])
    if len(own) < 2 or any(map(looks_numeric, own)):
        return found
    rows = np.flatnonzero(pc.is_in(sheet.columns[1], pa.array(list(filter(None, own)))).to_numpy())
    for row in rows[:_MOST_REPEATS]:
        [(number, cells)] = sheet.lines(slice(row, row + 1))
        found[row] = without_trailing_blanks(cells) == own
        if not found[row] and sorted(without_trailing_blanks(cells)) == sorted(own):
            raise FedkrError(
                f"{sheet.source}, row {number} has the names again, in another order. Put each "
                "part in a file of its own."
            )
    if found.any():
        sheet.notes.append(
            f"the names come again, and are left out: {format_row_numbers(sheet.row_numbers[found])}."
        )
    return found


def _refuse_short_rows(sheet: Sheet, reading: ReadContext) -> None:
    """Between runs of spaces a blank cell leaves no trace, and the later cells move left."""
    if sheet.delimiter != " " or sheet.cells_per_line is None or reading.settings.delimiter:
        return
    usual = np.bincount(sheet.cells_per_line, minlength=1).argmax()
    for row in np.flatnonzero(sheet.cells_per_line < usual)[:_SAMPLE]:
        [(number, cells)] = sheet.lines(slice(row, row + 1))
        if 2 * sum(map(looks_numeric, cells)) >= sheet.cells_per_line[row]:
            raise FedkrError(
                f"{sheet.source}, row {number} has fewer cells than the others, and spaces don't "
                "show which is blank. Write NA there; or pass --delimiter space if it is always "
                "the last, and --skip-rows or --skip-footer if that is no data."
            )


def _turned(sheet: Sheet, reading: ReadContext) -> Sheet:
    """Lines are skipped before the turn, as the user counts them in the file."""
    settings = reading.settings
    if sheet.is_raw:
        sheet = _keeping(sheet, _has_cells(sheet) & (sheet.row_numbers > settings.skip_rows))
    sheet = sheet.select_rows(slice(max(0, len(sheet) - settings.skip_footer)))
    if sheet.is_raw and len(sheet):
        counts = np.sum([filled_mask(column[:_SAMPLE]) for column in sheet.columns], axis=0)
        above = _comments(sheet, reading)[:_SAMPLE] | (counts == 1)
        if titles := int((above & (2 * counts < counts.max() + 1)).argmin()):
            row = sheet.row_numbers[titles]
            sheet.notes.append(f"the lines above row {row} are taken for a title, and left out.")
            sheet = sheet.select_rows(slice(titles, None))
    return transpose_sheet(sheet)


def _with_empty_rows(sheet: Sheet, whole: Sheet, empty: Array, reading: ReadContext) -> Sheet:
    """Rows of empty cells amid the data keep their places for a model. Blank lines are no rows."""
    if not len(sheet) or not empty.any():
        return sheet
    numbers, (first, last) = whole.row_numbers, sheet.row_numbers[[0, -1]]
    empty = empty & (numbers > first) & (numbers < last)
    empty &= True if whole.cells_per_line is None else whole.cells_per_line > 1
    if not empty.any():
        return sheet
    if reading.model_schema is None and not reading.settings.also_reads("empty"):
        sheet.notes.append(f"empty rows are left out: {format_row_numbers(numbers[empty])}.")
        return sheet
    rows = whole.select_rows(empty | np.isin(numbers, sheet.row_numbers))
    columns = rows.columns[: len(sheet.columns)]
    return replace(
        sheet,
        columns=columns,
        row_numbers=rows.row_numbers,
        native_numbers=rows.native_numbers,
        cells_per_line=None,
    )


def _keeping(sheet: Sheet, kept: Array) -> Sheet:
    """Without a copy, if the rows lie together."""
    rows = np.flatnonzero(kept)
    together = len(rows) and rows[-1] - rows[0] + 1 == len(rows)
    return sheet.select_rows(slice(rows[0], rows[-1] + 1) if together else kept)


def _has_cells(sheet: Sheet) -> Array:
    found = np.zeros(len(sheet), bool)
    for column in sheet.columns:
        if not len(open_rows := np.flatnonzero(~found)):
            break
        found[open_rows] = filled_mask(
            column if len(open_rows) == len(sheet) else column.take(open_rows)
        )
    return found


def _comments(sheet: Sheet, reading: ReadContext) -> Array:
    if reading.settings.also_reads("comments"):
        return np.zeros(len(sheet), bool)
    starts = pc.utf8_slice_codeunits(sheet.columns[0], 0, 1)
    marked = pc.is_in(starts, pa.array(list("#%/"))).to_numpy().copy()
    marked[marked] = list(map(is_comment, sheet.columns[0].filter(marked).to_pylist()))
    return marked


def _remembered_footer(sheet: Sheet, first: HeaderFinder, lines: int) -> int:
    """The model's own data ended in so many other lines. This file may not."""
    last = [cells for _, cells in sheet.lines(slice(max(0, len(sheet) - lines), None))]
    return next((len(last) - at for at, cells in enumerate(last) if not first.is_data(cells)), 0)


def _named(sheet: Sheet, names: list[str] | None) -> Sheet:
    cells = (
        int(sheet.cells_per_line.max(initial=0))
        if sheet.cells_per_line is not None
        else len(sheet.columns)
    )
    width = max(cells, len(names or ()))
    sheet = replace(sheet, columns=sheet.columns[:width], is_raw=False)
    if sheet.cells_per_line is None or not len(sheet):
        return replace(sheet, names=names and (names + [""] * width)[: len(sheet.columns)])
    usual = len(names) if names is not None else int(np.bincount(sheet.cells_per_line).argmax())
    beyond = np.zeros(len(sheet), bool)
    for column in sheet.columns[usual:]:
        beyond |= filled_mask(column)
    if names is not None and width == usual + 1 and beyond.any() and _has_row_names(sheet):
        return replace(sheet, names=["", *names], has_row_names=True)
    if beyond.any() and (names is not None or _are_strays(sheet, beyond, usual)):
        than = "the header has names" if names is not None else "the other rows"
        mend = f"Quote values that hold {sheet.delimiter!r}, or pass --delimiter."
        if sheet.delimiter == "\t":
            mend = "If runs of tabs or spaces set the columns apart, pass --delimiter space."
        row = sheet.row_numbers[beyond.argmax()]
        raise FedkrError(f"{sheet.source}, row {row} has more cells than {than}. {mend}")
    return replace(sheet, names=names and names + [""] * (width - usual))


def _are_strays(sheet: Sheet, beyond: Array, usual: int) -> bool:
    """As opposed to the full rows of a file that leaves off its rows' last gaps."""
    if beyond.mean() < 0.2:
        return True
    return not all(filled_mask(column.filter(beyond)).all() for column in sheet.columns[:usual])


def _has_row_names(sheet: Sheet) -> bool:
    """R gives them no heading. They differ from each other, and are words, quoted or counted."""
    first = sheet.columns[0]
    if sheet.cells_per_line is None or sheet.cells_per_line.min() < len(sheet.columns):
        return False
    if pc.count_distinct(first).as_py() < len(first):
        return False
    cells = first[:1000].to_pylist()
    counted = cells == [str(number) for number in range(1, len(cells) + 1)]
    return counted or sheet.quotes_first_cells or not all(map(looks_numeric, cells))
