"""Showing a site's user the other sites' keys, and taking their yes.

The node that gets the roster has no terminal, and may be restarted. So it and `join` talk through
two files, which last as long as that `join`.
"""

import sys
import time
from collections.abc import Mapping
from pathlib import Path

from clients.protection.roster_checks import changed_key_warnings, describe_keys
from fedkr.errors import SiteRefusal, format_list
from fedkr.notes import note
from fedkr.privacy.pinned_keys import format_pin, read_pins
from fedkr.privacy.site_state import SiteState
from fedkr.protocol.faults import CodedFault, Fault
from fedkr.storage.atomic import write_text
from simulations.deployment.invites import MAX_INVITED_SITES, SITE_NAME_PATTERN

_PATIENCE, _GLANCE = 5.0, 0.02  # seconds that the node waits for the verdict, before it says so


class KeyCheck:
    def __init__(self, folder: str, allow_missing: bool = False) -> None:
        self._allow_missing = allow_missing
        self._offered, self._verdict = Path(folder, "offered"), Path(folder, "verdict")

    def await_confirmation(self, identities: Mapping[str, bytes]) -> None:
        """In the node. The first roster binds, or keys could be swapped once they are compared."""
        if len(identities) > MAX_INVITED_SITES or not all(
            map(SITE_NAME_PATTERN.fullmatch, identities)
        ):
            raise SiteRefusal("refuses a roster that `fedkr serve` would not make.")
        if not self._offered.exists():
            write_text(self._offered, "\n".join(format_pin(*pair) for pair in identities.items()))
        shown = read_pins(self._offered)
        if others := [name for name, key in identities.items() if shown.get(name) != key]:
            raise SiteRefusal(
                f"refuses a key for {format_list(others)} that is not the one that it has shown its "
                "user. To see the new one, it can join again."
            )
        if (lacking := sorted(shown.keys() - identities.keys())) and not self._allow_missing:
            raise SiteRefusal(
                f"refuses a roster without {format_list(lacking)}, which it has shown."
            )
        deadline = time.monotonic() + _PATIENCE
        while not self._verdict.exists():
            if time.monotonic() > deadline:
                raise CodedFault(Fault.UNCONFIRMED, "waits for its user to confirm the keys.")
            time.sleep(_GLANCE)
        if self.declined:
            raise SiteRefusal(
                "does not accept the sites' keys: its user has not confirmed them. The sites "
                "should compare their fingerprints."
            )

    @property
    def declined(self) -> bool:
        return self._verdict.exists() and self._verdict.read_text() != "yes"

    def show_and_confirm(self, state: SiteState, confirm: bool) -> None:
        """In `join`. It does nothing until the keys have come, or once they have a verdict."""
        if self._verdict.exists() or not self._offered.exists():
            return
        identities = read_pins(self._offered)
        for warning in changed_key_warnings(identities, state):
            note(warning)
        print(describe_keys(identities), flush=True)
        write_text(self._verdict, "yes" if not confirm or _says_yes() else "no")


def _says_yes() -> bool:
    while True:
        print("Has every other site read you the same? Type yes or no: ", end="", flush=True)
        line = sys.stdin.readline() if sys.stdin else ""
        if not line or (word := line.strip().lower()) in ("no", "n"):
            return False
        if word in ("yes", "y"):
            return True
