"""--na: the user's own codes for a missing value, for all columns or for one."""

import re
from dataclasses import dataclass, field

from fedkr.data.reading import PLAIN_NUMBER, Reading, split_list
from fedkr.data.sheet import Sheet

_NUMBER = re.compile(PLAIN_NUMBER)


@dataclass
class Codes:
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


def find_codes(sheet: Sheet, columns: list[int], reading: Reading) -> dict[int, Codes]:
    """An entry with = is for one column if it begins with a column's name, or else a code."""
    found = {at: Codes() for at in columns}
    for entry in split_list(reading.settings.na):
        cuts = (at for at, character in enumerate(entry) if character == "=")
        named = [(sheet.find(entry[:cut]), entry[cut + 1 :].strip()) for cut in cuts if cut]
        own = [(at, code) for at, code in named if at is not None][:1]
        for at, code in own or [(at, entry) for at in columns]:
            if at in found:
                found[at].add(code, entry)
    return found


def unmatched_notes(sheet: Sheet, reading: Reading) -> dict[str, str]:
    """By entry. A model's codes are for its own data, and new rows need not hold them."""
    known = sheet.matched | set(split_list(reading.hints.na))
    return {
        entry: f"{sheet.source}: --na {entry!r} matches no cell of the columns that are clustered."
        for entry in split_list(reading.settings.na)
        if entry not in known and len(sheet)
    }
