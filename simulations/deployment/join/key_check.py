"""Show a site's user the other sites' keys, and take their yes or no.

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

# The seconds that the node waits for the user's verdict, before it tells the server that it waits.
_VERDICT_WAIT_SECONDS = 5.0
# The pause between two looks for the verdict.
_VERDICT_CHECK_SECONDS = 0.02


class KeyCheck:
    """A key check is either end of the talk between the node and `join`, through `folder`.

    The node writes the keys that it was offered, and `join` writes the verdict. With
    `allow_missing`, a later roster may lack some of the sites that were shown.
    """

    def __init__(self, folder: str, allow_missing: bool = False) -> None:
        self._allow_missing = allow_missing
        self._offered_path = Path(folder, "offered")
        self._verdict_path = Path(folder, "verdict")

    @property
    def declined(self) -> bool:
        """Say whether there is a verdict, and it is not yes."""
        return self._verdict_path.exists() and self._verdict_path.read_text() != "yes"

    def await_confirmation(self, identities: Mapping[str, bytes]) -> None:
        """Return only if the user accepts a roster's keys. The node calls this.

        `identities` holds each site's public key, by its name. The first roster binds, or keys
        could be swapped once they are compared.
        """
        has_too_many_sites = len(identities) > MAX_INVITED_SITES
        if has_too_many_sites or not all(map(SITE_NAME_PATTERN.fullmatch, identities)):
            raise SiteRefusal("refuses a roster that `fedkr serve` would not make.")

        if not self._offered_path.exists():
            pins = [format_pin(name, key) for name, key in identities.items()]
            write_text(self._offered_path, "\n".join(pins))
        self._check_same_as_shown(identities)

        self._wait_for_verdict()
        if self.declined:
            raise SiteRefusal(
                "does not accept the sites' keys: its user has not confirmed them. The sites "
                "should compare their fingerprints."
            )

    def show_and_confirm(self, state: SiteState, confirm: bool) -> None:
        """Show the offered keys, and write the verdict. `join` calls this.

        With `confirm` the user is asked; otherwise the verdict is yes. It does nothing until the
        keys have come, or once they have a verdict.
        """
        if self._verdict_path.exists() or not self._offered_path.exists():
            return
        identities = read_pins(self._offered_path)
        for warning in changed_key_warnings(identities, state):
            note(warning)
        print(describe_keys(identities), flush=True)

        is_accepted = not confirm or _user_says_yes()
        write_text(self._verdict_path, "yes" if is_accepted else "no")

    def _check_same_as_shown(self, identities: Mapping[str, bytes]) -> None:
        """Refuse a roster with a key that the first lacks, or without a site that the first has."""
        shown = read_pins(self._offered_path)
        if changed := [name for name, key in identities.items() if shown.get(name) != key]:
            raise SiteRefusal(
                f"refuses a key for {format_list(changed)} that is not the one that it has shown "
                "its user. To see the new one, it can join again."
            )
        missing = sorted(shown.keys() - identities.keys())
        if missing and not self._allow_missing:
            raise SiteRefusal(
                f"refuses a roster without {format_list(missing)}, which it has shown."
            )

    def _wait_for_verdict(self) -> None:
        """Return once there is a verdict. After a while, raise the fault that says it waits."""
        deadline = time.monotonic() + _VERDICT_WAIT_SECONDS
        while not self._verdict_path.exists():
            if time.monotonic() > deadline:
                raise CodedFault(Fault.UNCONFIRMED, "waits for its user to confirm the keys.")
            time.sleep(_VERDICT_CHECK_SECONDS)


def _user_says_yes() -> bool:
    """Ask until the user types yes or no. The end of the input counts as no."""
    while True:
        print("Has every other site read you the same? Type yes or no: ", end="", flush=True)
        line = sys.stdin.readline() if sys.stdin else ""
        word = line.strip().lower()
        if not line or word in ("no", "n"):
            return False
        if word in ("yes", "y"):
            return True
