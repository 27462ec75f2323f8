"""Gather the facts about a column of text that can't be read as numbers, for step 6's error."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fedkr.core.model import Array
from fedkr.data.reader.shared.findings import BadColumn
from fedkr.data.reader.shared.sheet import Sheet
from fedkr.data.reader.step5_values.decimal_marks import first_true
from fedkr.data.reader.step5_values.units import QuantityColumn

# An error quotes at most so many characters of a cell.
MAX_QUOTED_CHARACTERS = 40

# So many of a column's distinct words are kept, which is as many as an error offers to --na.
_MAX_KEPT_WORDS = 10


def describe_bad_column(
    sheet: Sheet,
    index: int,
    cells: pa.ChunkedArray,
    quantities: QuantityColumn,
    is_refused_limit: Array,
    units: list[str],
) -> BadColumn:
    """Describe a column that has words, limits that --censored does not allow, or several units.

    `cells` are its trimmed text, with a null for a gap, and `units` its distinct units.
    `is_refused_limit` has shape (n_rows,).
    """
    word_rows = np.flatnonzero(quantities.is_word)
    distinct_words = pc.unique(cells.take(word_rows))
    first_words = distinct_words[:_MAX_KEPT_WORDS].to_pylist()

    native_numbers = sheet.native_numbers.get(index, np.zeros(0))
    native_numbers = native_numbers[np.isfinite(native_numbers)]
    distinct_numbers = pc.unique(quantities.numbers).drop_null()
    n_filled_cells = len(cells) - cells.null_count + len(native_numbers)

    is_bad = quantities.is_word | is_refused_limit
    first_row = int(is_bad.argmax()) if is_bad.any() else first_true(cells.is_valid())
    first_cell = cells[first_row].as_py() or ""

    return BadColumn(
        sheet.title(index),
        row=int(sheet.row_numbers[first_row]),
        cell=first_cell[:MAX_QUOTED_CHARACTERS],
        words=tuple(word[:MAX_QUOTED_CHARACTERS] for word in first_words),
        n_distinct_words=len(distinct_words),
        n_bad_cells=len(word_rows),
        mostly_numbers=2 * len(word_rows) < n_filled_cells,
        n_distinct_numbers=len(distinct_numbers) + len(np.unique(native_numbers)),
        has_limits=bool(is_refused_limit.any()),
        units=tuple(units) if len(units) > 1 else (),
        from_end=len(sheet) - int(word_rows[0]) if len(word_rows) else len(sheet),
        from_start=int(word_rows[-1]) + 1 if len(word_rows) else 0,
        n_rows=len(sheet),
    )
