"""A ledger holds the privacy budget that a real site has spent: a booking for each draw of noise.

A server chooses a site's name, and people move and copy files. So a booking goes into a ledger for
the name, one for the file's path and one for its content. Those are linked from then on, and all
linked ledgers count as one.
"""

import math
import secrets
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from fedkr.errors import FedkrError, NewerFormatError
from fedkr.storage.archive import read_versioned_json, write_versioned_json
from fedkr.storage.atomic import make_private_folder

_FILE_NAME = "ledger.json"
_FORMAT = "fedkr ledger"
_VERSION = 2


class Booking(NamedTuple):
    """A booking is the cost of one draw of noise.

    `rho` is that cost for the booking's own unit: a person if it has a `person`, which names the
    column of the persons that it protects, and else a row. `run` and `join` name the run and the
    `fedkr join` that made it.
    """

    rho: float
    run: str = ""
    join: str = ""
    person: str = ""

    @property
    def row_rho(self) -> float:
        """Return the cost for a single row, which is four times that for a person.

        One more row can turn a person's clipped part round, and so move it by twice the clip.
        """
        return 4 * self.rho if self.person else self.rho


class Ledger:
    """A `Ledger` reads as one the ledgers in `folders`, and every one that is linked to them.

    The folders lie side by side, so a link is just a folder's name.
    """

    def __init__(self, folders: Sequence[Path]) -> None:
        self._folders = folders

    def exists(self) -> bool:
        """Say whether any of the folders has a ledger's file yet."""
        return any((folder / _FILE_NAME).exists() for folder in self._folders)

    def bookings(self) -> list[Booking]:
        """Read every booking from disk, each once. Raise FedkrError if a ledger is damaged."""
        bookings, _ = self._read_linked()
        return list(bookings.values())

    def book(self, booking: Booking) -> None:
        """Add a booking for good, in each of the folders. The caller holds the site's lock."""
        bookings, linked = self._read_linked()
        bookings[secrets.token_hex(8)] = booking
        content = {
            "rho": math.fsum(entry.row_rho for entry in bookings.values()),
            "linked": sorted(linked),
            "bookings": {booking_id: entry._asdict() for booking_id, entry in bookings.items()},
        }
        for folder in self._folders:
            make_private_folder(folder)
            write_versioned_json(folder / _FILE_NAME, _FORMAT, _VERSION, content, private=True)

    def _read_linked(self) -> tuple[dict[str, Booking], set[str]]:
        """Follow all links, and return the bookings by id, and the linked folders' names."""
        bookings: dict[str, Booking] = {}
        unread = list(self._folders)
        seen_names = {folder.name for folder in unread}
        while unread:
            folder = unread.pop()
            folder_bookings, linked_names = _read_ledger_file(folder / _FILE_NAME)
            bookings |= folder_bookings
            unread += [folder.with_name(name) for name in linked_names - seen_names]
            seen_names |= linked_names

        if len(seen_names) > 1:
            return bookings, seen_names
        return bookings, set()


def _read_ledger_file(path: Path) -> tuple[dict[str, Booking], set[str]]:
    """Return one file's bookings by id, and the names of the folders that it links to.

    A damaged ledger is never read as an empty one.
    """
    if not path.exists():
        return {}, set()
    try:
        content = read_versioned_json(path, _FORMAT, _VERSION)
        bookings, linked_names = _parse_ledger(content, path.parent)
        costs = [booking.row_rho for booking in bookings.values()]
        if all(0 <= rho < math.inf for rho in costs) and math.fsum(costs) == content["rho"]:
            return bookings, linked_names
    except NewerFormatError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError):
        pass
    raise FedkrError(f"{path} is damaged, so the budget spent is unknown. Restore it.")


def _parse_ledger(content: dict[str, Any], folder: Path) -> tuple[dict[str, Booking], set[str]]:
    """Take the bookings and the links from the content of a ledger of any version."""
    if content["format_version"] == 1:
        # It has only a total. Equal totals were written together, and so count once.
        total = content["rho"]
        return {f"total {total!r}": Booking(total)}, set()

    stored = content["bookings"]
    bookings = {booking_id: Booking(**fields) for booking_id, fields in stored.items()}
    # `with_name` raises ValueError for a link that is more than a name.
    linked_names = {folder.with_name(name).name for name in content["linked"]}
    return bookings, linked_names
