"""A real site keeps its keys, the budget that it has spent, and its log on disk, across runs."""

import hashlib
import math
import os
import secrets
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote, unquote

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from filelock import FileLock

from fedkr.errors import FedkrError, SiteRefusal, format_list
from fedkr.privacy.accounting import epsilon_from_rho, rho_for
from fedkr.privacy.keys import KEY_BYTES
from fedkr.privacy.ledger import Booking, Ledger
from fedkr.privacy.site_log import SiteLog
from fedkr.settings.privacy import SiteDemands
from fedkr.storage.archive import read_versioned_json, write_versioned_json
from fedkr.storage.atomic import make_private_folder, open_atomically

_IDENTITY_FILE = "identity.key"
_KNOWN_KEYS_FILE = "known-keys.json"
_KNOWN_KEYS_FORMAT = "fedkr known keys"
_KNOWN_KEYS_VERSION = 1

# A sum of ρ may pass its limit by this factor, for rounding. `rho_for` leaves more room than that.
_RHO_TOLERANCE = 1 + 1e-10
# A run waits so long for another to let go of the site's files.
_LOCK_TIMEOUT_SECONDS = 60
# A ledger's folder is named by so many hexadecimal digits of a hash. Another number would lose the
# ledgers that exist.
_FOLDER_HASH_DIGITS = 20


class RunMembership(NamedTuple):
    """A membership names the run that a site is in, under which its bookings and its log go.

    `join` is an id for the `fedkr join`, if there is one. `join_rho` is the most that this join may
    spend, over all the server's runs.
    """

    server: str = ""
    run: str = ""
    join: str = ""
    join_rho: float = math.inf


class SiteState:
    """A site's state is the folder of the site `name`, and the checks of its budget.

    With the path `data`, its budget is booked under that file too. The caller sets `visit` to the
    run that the site is in.
    """

    def __init__(self, name: str, demands: SiteDemands, data: Path | None = None) -> None:
        self.demands = demands
        self.membership = RunMembership()
        self._data_path = data
        # The cost of the releases so far. It is kept up here, since the log is long.
        self._released_rho: float | None = None

        # Not in the cache, which people delete.
        state_home = os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state"
        self._home = Path(state_home) / "fedkr"
        default_folder = self._home / f"site-{quote(name, safe='')}"
        self.folder = Path(demands.state_dir or default_folder).expanduser()
        self.log = SiteLog(self.folder)

        # Ledgers in the usual place can be linked, so they share a lock.
        is_in_home = self.folder.resolve().parent == self._home.resolve()
        lock_folder = self._home if is_in_home else self.folder
        self._lock_path = lock_folder / "lock"

    def lock(self) -> FileLock:
        """Return the lock to hold while changing the site's files, since two runs may overlap."""
        make_private_folder(self.folder)
        return FileLock(self._lock_path, timeout=_LOCK_TIMEOUT_SECONDS)

    def log_event(self, event: str, **facts: Any) -> None:
        """Add a line to the log, under the present run."""
        with self.lock():
            membership = self.membership
            entry = {"event": event, "run": membership.run, "join": membership.join, **facts}
            self.log.append(entry)

    # Keys

    @property
    def is_new(self) -> bool:
        """Say whether the site has no identity key yet."""
        return not (self.folder / _IDENTITY_FILE).exists()

    def identity(self) -> Ed25519PrivateKey:
        """Return the site's lasting key, which is made on first use."""
        secret = self._read_or_make_secret(_IDENTITY_FILE, hint="delete it and pin the new key")
        return Ed25519PrivateKey.from_private_bytes(secret)

    def resample_secret(self) -> bytes:
        """Return the secret from which the site draws its resamples, the same ones in every run."""
        return self._read_or_make_secret("resamples.key", hint="delete it")

    def known_keys(self) -> dict[str, bytes]:
        """Return the identity key that each other site last had, by its name."""
        path = self.folder / _KNOWN_KEYS_FILE
        if not path.exists():
            return {}
        try:
            content = read_versioned_json(path, _KNOWN_KEYS_FORMAT, _KNOWN_KEYS_VERSION)
            return {name: bytes.fromhex(key) for name, key in content["sites"].items()}
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise FedkrError(
                f"{path} can't be read ({error}). Restore it, or delete it and compare the "
                "fingerprint with the other sites."
            ) from None

    def remember_keys(self, identities: Mapping[str, bytes]) -> None:
        """Add sites' identity keys to the `known_keys`, in the place of any earlier ones."""
        with self.lock():
            keys = {**self.known_keys(), **identities}
            content = {"sites": {name: key.hex() for name, key in keys.items()}}
            path = self.folder / _KNOWN_KEYS_FILE
            write_versioned_json(
                path, _KNOWN_KEYS_FORMAT, _KNOWN_KEYS_VERSION, content, private=True
            )

    def _read_or_make_secret(self, file_name: str, hint: str) -> bytes:
        """Read a secret, which is made on first use. `hint` says what to do if it is lost."""
        path = self.folder / file_name
        with self.lock():
            if not path.exists():
                with open_atomically(path, private=True, durable=True) as file:
                    file.write(secrets.token_bytes(KEY_BYTES))

        secret = path.read_bytes()
        if len(secret) != KEY_BYTES:
            raise FedkrError(f"{path} is damaged. Restore it, or {hint}.")
        return secret

    # What has been spent

    @cached_property
    def ledger(self) -> Ledger:
        """Return the ledger for the site's name, its file's path, and that file's content.

        A site that gives its own state folder has the one ledger there.
        """
        folders = [self.folder]
        if self._data_path and not self.demands.state_dir:
            path_hash = hashlib.sha256(os.fsencode(self._data_path.resolve())).hexdigest()
            folders.append(self._home / f"file-{path_hash[:_FOLDER_HASH_DIGITS]}")
            if self._data_path.is_file():
                with self._data_path.open("rb") as file:
                    content_hash = hashlib.file_digest(file, "sha256").hexdigest()
                folders.append(self._home / f"content-{content_hash[:_FOLDER_HASH_DIGITS]}")
        return Ledger(folders)

    def rho_spent(self, run: str | None = None) -> float:
        """Return the ρ of one `run`, for its own unit; or of all runs, for a row."""
        bookings = self.ledger.bookings()
        if run is None:
            return math.fsum(booking.row_rho for booking in bookings)
        return math.fsum(booking.rho for booking in bookings if booking.run == run)

    def rho_spent_for_persons(self, further: Booking | None = None) -> float:
        """Return the ρ of all runs for a person, with a `further` booking if one is given.

        It is infinite once one booking was for rows, or for another column of persons.
        """
        bookings = self.ledger.bookings()
        if further:
            bookings.append(further)
        person_columns = {booking.person.strip().casefold() for booking in bookings}
        if len(person_columns) > 1 or "" in person_columns:
            return math.inf
        return math.fsum(booking.rho for booking in bookings)

    def logged_rho(self) -> float:
        """Return what the releases in the log have cost, each for its own unit."""
        costs = (entry.get("rho") for entry in self.log.read().entries)
        return math.fsum(cost for cost in costs if isinstance(cost, float))

    @property
    def has_lost_ledger(self) -> bool:
        """Say whether the log has releases that the ledger lacks.

        A release is booked before it is logged, so a whole ledger has all that the log has.
        """
        # Read the log first, since another run may be adding to both.
        if self._released_rho is None:
            self._released_rho = self.logged_rho()
        booked_rho = math.fsum(booking.rho for booking in self.ledger.bookings())
        return self._released_rho > booked_rho * _RHO_TOLERANCE

    def other_ledgers_warning(self) -> str:
        """Return a warning if the site is about to start a ledger on a machine that has others.

        Otherwise return "".
        """
        if self.ledger.bookings():
            return ""
        names = []
        for folder in sorted(self._home.glob("site-*")):
            if Ledger([folder]).exists():
                names.append(unquote(folder.name.removeprefix("site-")))
        if not names:
            return ""
        listed = format_list(names, 40)
        return (
            f"This site starts a new ledger, but this machine has some for {listed}. "
            "If these rows were in one of those runs, what was spent there is not counted. Then "
            "stop, and give that site's folder as --state-dir; `fedkr site NAME` shows it."
        )

    # Spending more

    def spend(self, rho: float, run_rho: float = math.inf, person: str = "") -> None:
        """Check and book one draw of noise. It is on disk before the rows are looked at.

        The arguments are those of `check_budget`.
        """
        with self.lock():
            self.check_budget(rho, run_rho, person)
            self.ledger.book(Booking(rho, self.membership.run, self.membership.join, person))
            self._released_rho = (self._released_rho or 0.0) + rho

    def check_budget(self, rho: float, run_rho: float = math.inf, person: str = "") -> None:
        """Raise SiteRefusal if the site can't afford a release that costs `rho`.

        The limits are the site's caps, what `join` agreed to, and the run's budget `run_rho`.
        `person` names the column of persons, if the release protects them.
        """
        if self.has_lost_ledger:
            raise SiteRefusal(
                "has releases in its log that its ledger lacks, so the budget spent is unknown. It "
                "must restore ledger.json in its state folder."
            )
        bookings = self.ledger.bookings()
        membership = self.membership
        new_booking = Booking(rho, person=person)

        self._check_row_cap(bookings, new_booking)
        self._check_person_cap(new_booking)

        join_spent = math.fsum(
            booking.rho for booking in bookings if booking.join == membership.join
        )
        if join_spent + rho > membership.join_rho * _RHO_TOLERANCE:
            raise SiteRefusal(
                "has agreed to one run's --epsilon. To agree to more, it can join again."
            )

        run_spent = math.fsum(booking.rho for booking in bookings if booking.run == membership.run)
        if run_spent + rho > run_rho * _RHO_TOLERANCE:
            raise SiteRefusal("was asked for more than the run's own --epsilon.")

    def _check_row_cap(self, bookings: list[Booking], new_booking: Booking) -> None:
        """Refuse a booking that would take a row past the site's `max_epsilon`."""
        rho_before = math.fsum(booking.row_rho for booking in bookings)
        rho_after = rho_before + new_booking.row_rho
        explanation = ""
        if new_booking.person:
            explanation = " A release for persons costs a row about twice its ε."
        self._check_cap(self.demands.max_epsilon, "", rho_before, rho_after, explanation)

    def _check_person_cap(self, new_booking: Booking) -> None:
        """Refuse a booking that would take a person past `max_person_epsilon`, or void that cap."""
        cap = self.demands.max_person_epsilon
        if not cap:
            return
        rho_after = self.rho_spent_for_persons(new_booking)
        if math.isinf(rho_after):
            raise SiteRefusal(
                "caps ε for a person, but a release for rows, or for another column of "
                "persons, has voided that guarantee or would. It can give up that cap."
            )
        self._check_cap(cap, " for a person", rho_after - new_booking.rho, rho_after)

    def _check_cap(
        self,
        max_epsilon: float | None,
        for_whom: str,
        rho_before: float,
        rho_after: float,
        explanation: str = "",
    ) -> None:
        """Refuse if `rho_after` passes a cap on ε. The two texts go into the refusal."""
        delta = self.demands.max_delta
        if not max_epsilon:
            return
        # A cost of NaN fails this test, and so is refused.
        if rho_after <= rho_for(max_epsilon, delta) * _RHO_TOLERANCE:
            return

        if rho_before:
            subject = f"It has spent {epsilon_from_rho(rho_before, delta):.3g}, and this"
        else:
            subject = "This"
        epsilon_after = epsilon_from_rho(rho_after, delta)
        raise SiteRefusal(
            f"caps ε{for_whom} at {max_epsilon:g} for δ = {delta:g} over all runs. {subject} would "
            f"take it to {epsilon_after:.4g}.{explanation} The run needs a lower --epsilon or "
            "--delta."
        )
