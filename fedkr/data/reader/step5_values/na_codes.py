"""--na: the user's own codes for a missing value, for all columns or for one."""

import re
from dataclasses import dataclass, field

from fedkr.data.cell_syntax import PLAIN_NUMBER
from fedkr.data.names import split_option_list
from fedkr.data.reader.shared.context import ReadContext
from fedkr.data.reader.shared.sheet import Sheet

_NUMBER = re.compile(PLAIN_NUMBER)


@dataclass
class NaCodes:
    """One column's. Each leads to the entries of --na that it stands for."""

    words: dict[str, set[str]] = field(default_factory=dict)  # in lower case
    numbers: dict[float, set[str]] = field(default_factory=dict)

    def add(self, code: str, entry: str) -> None:
        if _NUMBER.fullmatch(number := code.lower().replace("−", "-")):
            self.numbers.setdefault(float(number), set()).add(entry)
        else:
            self.words.setdefault(code.lower(), set()).add(entry)

    def entries_for(self, cell: str) -> set[str]:
        """Those that make this cell a gap."""
        if _NUMBER.fullmatch(number := cell.lower().replace("−", "-").replace(",", ".")):
            return self.numbers.get(float(number), set()) | self.words.get(cell.lower(), set())
        return self.words.get(cell.lower(), set())


def find_na_codes(sheet: Sheet, columns: list[int], reading: ReadContext) -> dict[int, NaCodes]:
    """An entry with = is for one column if it begins with a column's name, or else a code."""
    found = {at: NaCodes() for at in columns}
    for entry in split_option_list(reading.settings.na):
        cuts = (at for at, character in enumerate(entry) if character == "=")
        named = [(sheet.find_column(entry[:cut]), entry[cut + 1 :].strip()) for cut in cuts if cut]
        own = [(at, code) for at, code in named if at is not None][:1]
        for at, code in own or [(at, entry) for at in columns]:
            if at in found:
                found[at].add(code, entry)
    return found


def unmatched_na_notes(sheet: Sheet, reading: ReadContext) -> dict[str, str]:
    """By entry. A model's codes are for its own data, and new rows need not hold them."""
    known = sheet.matched_na_entries | set(split_option_list(reading.model_settings.na))
    return {
        entry: f"{sheet.source}: --na {entry!r} matches no cell of the columns that are clustered."
        for entry in split_option_list(reading.settings.na)
        if entry not in known and len(sheet)
    }
