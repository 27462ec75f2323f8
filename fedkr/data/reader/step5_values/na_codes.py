"""Apply --na, the user's own codes for a missing value, for all columns or for one.

An entry is one item of that list, as the user wrote it: a code such as `-9`, or a column and a code
such as `cholesterol=0`.
"""

import re
from dataclasses import dataclass, field

from fedkr.data.cell_syntax import PLAIN_NUMBER
from fedkr.data.names import split_option_list
from fedkr.data.reader.shared.context import ReadContext
from fedkr.data.reader.shared.sheet import Sheet

_NUMBER_PATTERN = re.compile(PLAIN_NUMBER)


@dataclass
class NaCodes:
    """These are the codes for a gap in one column, each with the entries of --na that give it."""

    words: dict[str, set[str]] = field(default_factory=dict)  # in lower case
    numbers: dict[float, set[str]] = field(default_factory=dict)  # by value, so -9 covers -9.0

    def add(self, code: str, entry: str) -> None:
        """Record that `entry` makes `code` a gap in this column."""
        word = code.lower()
        number = word.replace("−", "-")
        if _NUMBER_PATTERN.fullmatch(number):
            self.numbers.setdefault(float(number), set()).add(entry)
        else:
            self.words.setdefault(word, set()).add(entry)

    def entries_for(self, cell: str) -> set[str]:
        """Return the entries that make this cell a gap."""
        word = cell.lower()
        entries = self.words.get(word, set())

        number = word.replace("−", "-").replace(",", ".")
        if _NUMBER_PATTERN.fullmatch(number):
            return entries | self.numbers.get(float(number), set())
        return entries


def find_na_codes(sheet: Sheet, columns: list[int], context: ReadContext) -> dict[int, NaCodes]:
    """Sort the entries of --na by the columns that they are for, and return each column's codes."""
    codes = {index: NaCodes() for index in columns}
    for entry in split_option_list(context.settings.na):
        only_column, code = _split_entry(sheet, entry)
        if only_column is None:
            for index in columns:
                codes[index].add(code, entry)
        elif only_column in codes:
            codes[only_column].add(code, entry)
    return codes


def unmatched_na_notes(sheet: Sheet, context: ReadContext) -> dict[str, str]:
    """Return a note for each entry of --na that no cell holds, by entry.

    A model's codes are for its own data, and new rows need not hold them.
    """
    if not len(sheet):
        return {}

    accounted_for = sheet.matched_na_entries | set(split_option_list(context.model_settings.na))
    return {
        entry: f"{sheet.source}: --na {entry!r} matches no cell of the columns that are clustered."
        for entry in split_option_list(context.settings.na)
        if entry not in accounted_for
    }


def _split_entry(sheet: Sheet, entry: str) -> tuple[int | None, str]:
    """Return the column that an entry is for, or None for all columns, and its code.

    An entry with = is for one column if it begins with a column's name. Otherwise all of it is a
    code.
    """
    for length in range(1, len(entry)):
        if entry[length] != "=":
            continue
        if (index := sheet.find_column(entry[:length])) is not None:
            return index, entry[length + 1 :].strip()
    return None, entry
