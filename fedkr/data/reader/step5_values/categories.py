"""Columns of words or codes: levels, labels, sites and groups."""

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

_LONGEST = 200


def distinct_words(sheet: Sheet, at: int) -> tuple[list[str], Array]:
    """The column's values, tidied, and each row's index among them."""
    column = sheet.columns[at]
    if pa.types.is_dictionary(column.type) and column.num_chunks:  # its text is never unpacked
        coded = column.unify_dictionaries().combine_chunks()
        values = cells_as_text(coded.dictionary)
    else:
        coded = sheet.column_text(at).combine_chunks().dictionary_encode()
        values = coded.dictionary
    values = pc.utf8_normalize(pc.utf8_trim_whitespace(values), "NFC")
    # 3.0 at one site is the 3 of another.
    values = pc.replace_substring_regex(values, r"^(-?\d+)[.,]0{1,2}$", r"\1")
    index = coded.indices.cast(pa.int64()).fill_null(len(values)).to_numpy()
    return [*map(_shortened, values.fill_null("").to_pylist()), ""], index


def _shortened(word: str) -> str:
    """Every row gets room for the longest word. A hash keeps the long ones apart."""
    if len(word) <= _LONGEST:
        return word
    return f"{word[: _LONGEST - 17]}…{hashlib.sha256(word.encode()).hexdigest()[:16]}"


def read_words(sheet: Sheet, at: int) -> Array:
    words, index = distinct_words(sheet, at)
    return np.array(_labelled(sheet, at, words), str)[index]


def _labelled(sheet: Sheet, at: int, words: list[str]) -> list[str]:
    """A statistics package keeps codes in the cells, and their labels apart."""
    if not (labels := sheet.value_labels.get(at)):
        return words
    uses = Counter(level_key(label) for label in labels.values())
    apart = {
        c: f"{v} ({c:g})" if uses[level_key(v)] > 1 and v.strip() else v for c, v in labels.items()
    }
    return [word and _shortened(apart.get(float(word), word).strip() or word) for word in words]


def read_levels(
    sheet: Sheet, at: int, codes: NaCodes, reading: ReadContext
) -> tuple[Array, tuple[str, ...], str]:
    """Each row's index among the levels, or NaN; the levels; and any word taken for a gap."""
    cells, index = distinct_words(sheet, at)
    words, exact, gap = _labelled(sheet, at, cells), reading.exact_levels, ""
    spellings: dict[str, Counter[str]] = defaultdict(Counter)
    keys: list[str | None] = []
    counts = np.bincount(index, minlength=len(words)).tolist()
    for cell, word, rows in zip(cells, words, counts, strict=True):
        entries = codes.entries_for(cell) | codes.entries_for(word) if rows else set()
        sheet.matched_na_entries.update(entries)
        usual = not exact and is_gap_word(word)
        gap = word if usual and rows and word and not entries else gap
        keys.append(level_key(word, exact) if rows and word and not (usual or entries) else None)
        if (key := keys[-1]) is not None:
            spellings[key][" ".join(word.split())] += rows
    if len(spellings) > MAX_LEVELS and reading.model_schema is None:
        raise FedkrError(
            f"{sheet.source}, column {sheet.title(at)!r} has {len(spellings):,} levels, past the "
            f"limit of {MAX_LEVELS}. Merge some, or leave it out with --exclude."
        )
    numbers = {key: number for number, key in enumerate(sorted(spellings))}
    found = np.array([np.nan if key is None else numbers[key] for key in keys], float)
    sheet.notes.extend(merged_spelling_notes(sheet.title(at), spellings.values()))
    if gap:
        sheet.notes.append(
            f"{gap!r} in {sheet.title(at)!r} is taken for a gap. If it is a level, pass "
            "--exact-levels."
        )
    return found[index], tuple(commonest_spelling(spellings[key]) for key in numbers), gap
