"""Step 3, the header: the table among a file's titles, comments, empty rows and footer."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fedkr.core.model import Array
from fedkr.data.readers.first_lines import FirstLines, is_comment
from fedkr.data.reading import Reading, looks_numeric
from fedkr.data.sheet import Sheet, filled
from fedkr.errors import FedkrError

_SAMPLE = 60


def with_header(sheet: Sheet, reading: Reading) -> Sheet:
    """The rows of data alone, under their names if they have any."""
    settings = reading.settings
    if not sheet.raw:
        return (
            sheet.rows(slice(max(0, len(sheet) - settings.skip_footer)))
            if settings.skip_footer
            else sheet
        )
    sheet = _keeping(sheet, _has_cells(sheet) & (sheet.row_numbers > settings.skip_rows))
    if not len(sheet):
        return replace(sheet, columns=[], raw=False)
    comments = _comments(sheet)
    # Of the comments at the top, only the last few can be the header.
    top = max(0, int(comments.argmin()) - 3) if not comments.all() else 0
    first = FirstLines(sheet, sheet.lines(slice(top, top + _SAMPLE)), reading)
    names, title, start = first.find_table()
    if title + top:
        row = sheet.row_numbers[top + title]
        sheet.notes.append(f"the lines above row {row} are taken for a title, and left out.")
    sheet, comments = sheet.rows(slice(top + start, None)), comments[top + start :]
    footer = settings.skip_footer or _remembered_footer(sheet, first, reading.hints.skip_footer)
    kept = np.arange(len(sheet)) < len(sheet) - footer
    if (comments & kept).any() and (0 in first.numeric or first.only_comments(sheet, comments)):
        sheet.notes.append(f"{(comments & kept).sum():,} lines of comment are left out.")
        kept &= ~comments
    return _named(_keeping(sheet, kept), names)


def _keeping(sheet: Sheet, kept: Array) -> Sheet:
    """Without a copy, if the rows lie together."""
    rows = np.flatnonzero(kept)
    together = len(rows) and rows[-1] - rows[0] + 1 == len(rows)
    return sheet.rows(slice(rows[0], rows[-1] + 1) if together else kept)


def _has_cells(sheet: Sheet) -> Array:
    found = np.zeros(len(sheet), bool)
    for column in sheet.columns:
        if not len(open_rows := np.flatnonzero(~found)):
            break
        found[open_rows] = filled(
            column if len(open_rows) == len(sheet) else column.take(open_rows)
        )
    return found


def _comments(sheet: Sheet) -> Array:
    starts = pc.utf8_slice_codeunits(sheet.columns[0], 0, 1)
    marked = pc.is_in(starts, pa.array(list("#%/"))).to_numpy().copy()
    marked[marked] = list(map(is_comment, sheet.columns[0].filter(marked).to_pylist()))
    return marked


def _remembered_footer(sheet: Sheet, first: FirstLines, lines: int) -> int:
    """The model's own data ended in so many other lines. This file may not."""
    last = [cells for _, cells in sheet.lines(slice(max(0, len(sheet) - lines), None))]
    return next((len(last) - at for at, cells in enumerate(last) if not first.is_data(cells)), 0)


def _named(sheet: Sheet, names: list[str] | None) -> Sheet:
    cells = int(sheet.widths.max(initial=0)) if sheet.widths is not None else len(sheet.columns)
    width = max(cells, len(names or ()))
    sheet = replace(sheet, columns=sheet.columns[:width], raw=False)
    if sheet.widths is None or not len(sheet):
        return replace(sheet, names=names and (names + [""] * width)[: len(sheet.columns)])
    usual = len(names) if names is not None else int(np.bincount(sheet.widths).argmax())
    beyond = np.zeros(len(sheet), bool)
    for column in sheet.columns[usual:]:
        beyond |= filled(column)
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
    return not all(filled(column.filter(beyond)).all() for column in sheet.columns[:usual])


def _has_row_names(sheet: Sheet) -> bool:
    """R gives them no heading. They differ from each other, and are words, quoted or counted."""
    first = sheet.columns[0]
    if sheet.widths is None or sheet.widths.min() < len(sheet.columns):
        return False
    if pc.count_distinct(first).as_py() < len(first):
        return False
    cells = first[:1000].to_pylist()
    counted = cells == [str(number) for number in range(1, len(cells) + 1)]
    return counted or sheet.quotes_first_cells or not all(map(looks_numeric, cells))
