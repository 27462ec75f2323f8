"""The privacy budget that a real site has spent, as one booking for each draw of noise.

A server chooses a site's name, and people move and copy files. So a booking goes into a ledger for
the name, one for the file's place and one for its content. Those are linked from then on, and all
linked ledgers count as one.
"""

import math
import secrets
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from fedkr.errors import FedkrError, NewerFormatError
from fedkr.storage.archive import read_versioned_json, write_versioned_json
from fedkr.storage.atomic import make_private_folder

_FILE, _FORMAT, _VERSION = "ledger.json", "fedkr ledger", 2


class Booking(NamedTuple):
    rho: float  # for its own unit
    run: str = ""
    join: str = ""  # the `fedkr join` that made it
    person: str = ""  # the column of the persons that it protects, if it does

    @property
    def row_rho(self) -> float:
        """One more row can turn a person's clipped part round, and so move it by twice the clip."""
        return 4 * self.rho if self.person else self.rho


class Ledger:
    """The ledgers in `folders`, which lie side by side, and every one that is linked to them."""

    def __init__(self, folders: Sequence[Path]) -> None:
        self._folders = folders

    def exists(self) -> bool:
        return any((folder / _FILE).exists() for folder in self._folders)

    def bookings(self) -> list[Booking]:
        return list(self._read()[0].values())

    def book(self, booking: Booking) -> None:
        """Add it for good. The caller holds the lock."""
        bookings, linked = self._read()
        bookings[secrets.token_hex(8)] = booking
        content = {
            "rho": math.fsum(own.row_rho for own in bookings.values()),
            "linked": sorted(linked),
            "bookings": {id: own._asdict() for id, own in bookings.items()},
        }
        for folder in self._folders:
            make_private_folder(folder)
            write_versioned_json(folder / _FILE, _FORMAT, _VERSION, content, private=True)

    def _read(self) -> tuple[dict[str, Booking], set[str]]:
        """The bookings by id, and the names of the folders that are linked."""
        waiting, bookings = list(self._folders), dict[str, Booking]()
        seen = {folder.name for folder in waiting}
        while waiting:
            folder = waiting.pop()
            own, linked = _read_one(folder / _FILE)
            bookings |= own
            waiting += [folder.with_name(name) for name in linked - seen]
            seen |= linked
        return bookings, seen if len(seen) > 1 else set()


def _read_one(path: Path) -> tuple[dict[str, Booking], set[str]]:
    """A damaged ledger is never read as an empty one."""
    if not path.exists():
        return {}, set()
    try:
        ledger = read_versioned_json(path, _FORMAT, _VERSION)
        if ledger["format_version"] == 1:
            # It has only a total. Equal totals were written together, and so count once.
            bookings, linked = {f"total {ledger['rho']!r}": Booking(ledger["rho"])}, set()
        else:
            bookings = {id: Booking(**own) for id, own in ledger["bookings"].items()}
            linked = {path.parent.with_name(name).name for name in ledger["linked"]}
        amounts = [own.row_rho for own in bookings.values()]
        if all(0 <= rho < math.inf for rho in amounts) and math.fsum(amounts) == ledger["rho"]:
            return bookings, linked
    except NewerFormatError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError):
        pass
    raise FedkrError(f"{path} is damaged, so the budget spent is unknown. Restore it.")
