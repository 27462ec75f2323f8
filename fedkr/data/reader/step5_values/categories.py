"""Read columns of words or codes: levels, labels, sites and groups."""

import hashlib
from collections import Counter, defaultdict

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fedkr.core.model import Array
from fedkr.data.cell_syntax import is_gap_word
from fedkr.data.names import commonest_spelling, level_key, merged_spelling_notes
from fedkr.data.reader.shared.context import ReadContext
from fedkr.data.reader.shared.sheet import Sheet, cells_as_text
from fedkr.data.reader.step5_values.na_codes import NaCodes
from fedkr.errors import FedkrError
from fedkr.limits import MAX_LEVELS

# Longer words are cut to this length, since NumPy gives every row room for the longest word.
_MAX_WORD_CHARACTERS = 200

# A word that is cut ends in so many hexadecimal digits of its hash, which keep long words apart.
_HASH_CHARACTERS = 16


def read_words(sheet: Sheet, index: int) -> Array:
    """Return a column as tidied text, of shape (n_rows,), with empty text for a blank."""
    cells, cell_of_row = _distinct_cells(sheet, index)
    words = _with_value_labels(sheet, index, cells)
    return np.array(words, str)[cell_of_row]


def read_levels(
    sheet: Sheet, index: int, na_codes: NaCodes, context: ReadContext
) -> tuple[Array, tuple[str, ...], str]:
    """Read a categorical column, and return its values, its levels, and any word taken for a gap.

    The values have shape (n_rows,), and hold each row's index among the levels, or NaN for a gap.
    The word is one such as NA, which might be a level, or else empty text.
    """
    cells, cell_of_row = _distinct_cells(sheet, index)
    words = _with_value_labels(sheet, index, cells)
    row_counts = np.bincount(cell_of_row, minlength=len(words)).tolist()
    exact = context.exact_levels

    # Several spellings may share a level's key. A distinct cell without a key is a gap.
    key_by_cell: dict[int, str] = {}
    spellings_by_key: dict[str, Counter[str]] = defaultdict(Counter)
    gap_word = ""
    for i, (cell, word, n_rows) in enumerate(zip(cells, words, row_counts, strict=True)):
        if not n_rows:
            continue
        na_entries = na_codes.entries_for(cell) | na_codes.entries_for(word)
        sheet.matched_na_entries.update(na_entries)
        if na_entries or not word:
            continue
        if not exact and is_gap_word(word):
            gap_word = word
            continue
        key = level_key(word, exact)
        key_by_cell[i] = key
        spelling = " ".join(word.split())
        spellings_by_key[key][spelling] += n_rows

    title = sheet.title(index)
    if len(spellings_by_key) > MAX_LEVELS and context.model_schema is None:
        raise FedkrError(
            f"{sheet.source}, column {title!r} has {len(spellings_by_key):,} levels, past the "
            f"limit of {MAX_LEVELS}. Merge some, or leave it out with --exclude."
        )
    sheet.notes.extend(merged_spelling_notes(title, spellings_by_key.values()))
    if gap_word:
        sheet.notes.append(
            f"{gap_word!r} in {title!r} is taken for a gap. If it is a level, pass --exact-levels."
        )

    level_by_key = {key: level for level, key in enumerate(sorted(spellings_by_key))}
    level_of_cell = np.full(len(cells), np.nan)
    level_of_cell[list(key_by_cell)] = [level_by_key[key] for key in key_by_cell.values()]
    levels = tuple(commonest_spelling(spellings_by_key[key]) for key in level_by_key)
    return level_of_cell[cell_of_row], levels, gap_word


def _distinct_cells(sheet: Sheet, index: int) -> tuple[list[str], Array]:
    """Return a column's distinct cells as tidied text, and each row's index among them.

    Two may be the same once they are tidied. The last is empty text, for the nulls.
    """
    column = sheet.columns[index]
    if pa.types.is_dictionary(column.type) and column.num_chunks:  # its text is never unpacked
        encoded = column.unify_dictionaries().combine_chunks()
        cells = cells_as_text(encoded.dictionary)
    else:
        encoded = sheet.column_text(index).combine_chunks().dictionary_encode()
        cells = encoded.dictionary

    cells = pc.utf8_normalize(pc.utf8_trim_whitespace(cells), "NFC")
    # 3.0 at one site is the 3 of another.
    cells = pc.replace_substring_regex(cells, r"^(-?\d+)[.,]0{1,2}$", r"\1")

    cell_of_row = encoded.indices.cast(pa.int64()).fill_null(len(cells)).to_numpy()
    words = [_shortened(word) for word in cells.fill_null("").to_pylist()]
    return [*words, ""], cell_of_row


def _with_value_labels(sheet: Sheet, index: int, cells: list[str]) -> list[str]:
    """Replace codes by their labels, which a statistics package keeps apart from the cells."""
    labels = sheet.value_labels.get(index)
    if not labels:
        return cells

    # Codes that share a label stay apart, as in "other (8)" and "other (9)".
    n_uses = Counter(level_key(label) for label in labels.values())
    distinct_labels = {}
    for code, label in labels.items():
        is_shared = n_uses[level_key(label)] > 1 and label.strip()
        distinct_labels[code] = f"{label} ({code:g})" if is_shared else label

    def labelled(cell: str) -> str:
        label = distinct_labels.get(float(cell), cell).strip()
        return _shortened(label or cell)

    return [labelled(cell) if cell else "" for cell in cells]


def _shortened(word: str) -> str:
    """Cut a long word, and end it in a hash of the whole."""
    if len(word) <= _MAX_WORD_CHARACTERS:
        return word

    ending = "…" + hashlib.sha256(word.encode()).hexdigest()[:_HASH_CHARACTERS]
    return word[: _MAX_WORD_CHARACTERS - len(ending)] + ending
