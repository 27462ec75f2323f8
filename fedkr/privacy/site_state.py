"""What a real site keeps on disk across runs: keys, the budget that it has spent, and its log."""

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

_KEYS, _KEYS_VERSION = "fedkr known keys", 1
_ROUNDING = 1 + 1e-10  # for sums of ρ; `rho_for` leaves more room than that


class RunMembership(NamedTuple):
    """The run that a site is in, under which its bookings and its log's lines go."""

    server: str = ""
    run: str = ""
    join: str = ""  # an id for the `fedkr join`, if there is one
    join_rho: float = math.inf  # the most that this may spend, over all the server's runs


class SiteState:
    """The folder of the site `name`. With `data`, its budget is booked under that file too."""

    def __init__(self, name: str, demands: SiteDemands, data: Path | None = None) -> None:
        self.demands, self.visit = demands, RunMembership()
        self._given_rho: float | None = None  # kept up, since the log is long
        # Not in the cache, which people delete.
        home = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "fedkr"
        usual = home / f"site-{quote(name, safe='')}"
        self.folder = Path(demands.state_dir or usual).expanduser()
        self.log, self._home, self._data = SiteLog(self.folder), home, data
        # Ledgers in the usual place can be linked, so they share a lock.
        usual_place = self.folder.resolve().parent == home.resolve()
        self._lock_path = (home if usual_place else self.folder) / "lock"

    @cached_property
    def ledger(self) -> Ledger:
        """For its name, for its file's place, and for that file's content."""
        folders = [self.folder]
        if self._data and not self.demands.state_dir:
            place = hashlib.sha256(os.fsencode(self._data.resolve()))
            folders.append(self._home / f"file-{place.hexdigest()[:20]}")
            if self._data.is_file():
                with self._data.open("rb") as file:
                    content = hashlib.file_digest(file, "sha256")
                folders.append(self._home / f"content-{content.hexdigest()[:20]}")
        return Ledger(folders)

    @property
    def is_new(self) -> bool:
        return not (self.folder / "identity.key").exists()

    def lock(self) -> FileLock:
        """Held by whoever changes a file of the site's, since two runs may go on at once."""
        make_private_folder(self.folder)
        return FileLock(self._lock_path, timeout=60)

    def identity(self) -> Ed25519PrivateKey:
        """The site's lasting key, which is made on first use."""
        mend = "delete it and pin the new key"
        return Ed25519PrivateKey.from_private_bytes(self._secret("identity.key", mend))

    def resample_secret(self) -> bytes:
        """From which the site draws its resamples, the same ones in every run."""
        return self._secret("resamples.key", "delete it")

    def _secret(self, name: str, mend: str) -> bytes:
        path = self.folder / name
        with self.lock():
            if not path.exists():
                with open_atomically(path, private=True, durable=True) as file:
                    file.write(secrets.token_bytes(KEY_BYTES))
        if len(secret := path.read_bytes()) != KEY_BYTES:
            raise FedkrError(f"{path} is damaged. Restore it, or {mend}.")
        return secret

    def known_keys(self) -> dict[str, bytes]:
        """The identity key that each other site last had, by its name."""
        if not (path := self.folder / "known-keys.json").exists():
            return {}
        try:
            known = read_versioned_json(path, _KEYS, _KEYS_VERSION)["sites"]
            return {name: bytes.fromhex(key) for name, key in known.items()}
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise FedkrError(
                f"{path} can't be read ({error}). Restore it, or delete it and compare the "
                "fingerprint with the other sites."
            ) from None

    def remember_keys(self, identities: Mapping[str, bytes]) -> None:
        with self.lock():
            sites = {name: key.hex() for name, key in {**self.known_keys(), **identities}.items()}
            write_versioned_json(
                self.folder / "known-keys.json", _KEYS, _KEYS_VERSION, {"sites": sites}
            )

    def log_event(self, event: str, **facts: Any) -> None:
        """Add a line to the log."""
        with self.lock():
            visit = self.visit
            self.log.append({"event": event, "run": visit.run, "join": visit.join, **facts})

    def spent(self, run: str | None = None) -> float:
        """The ρ of one run, for its own unit; or of all runs, for a row."""
        bookings = self.ledger.bookings()
        if run is None:
            return math.fsum(own.row_rho for own in bookings)
        return math.fsum(own.rho for own in bookings if own.run == run)

    def rho_spent_for_persons(self, further: Booking | None = None) -> float:
        """The ρ of all runs. It is infinite once one was for rows, or for another column's."""
        bookings = [*self.ledger.bookings(), *([further] if further else [])]
        units = {own.person.strip().casefold() for own in bookings}
        return math.inf if len(units) > 1 or "" in units else math.fsum(own.rho for own in bookings)

    def logged_rho(self) -> float:
        """What the releases in the log have cost, each for its own unit."""
        costs = (line.get("rho") for line in self.log.read().entries)
        return math.fsum(own for own in costs if isinstance(own, float))

    @property
    def has_lost_ledger(self) -> bool:
        """A release is booked before it is logged, so a whole ledger has all that the log has."""
        if self._given_rho is None:  # first, since another run may be adding to both
            self._given_rho = self.logged_rho()
        return self._given_rho > math.fsum(own.rho for own in self.ledger.bookings()) * _ROUNDING

    def other_ledgers_warning(self) -> str:
        """A warning, for a site that is about to start a ledger on a machine that has others."""
        if self.ledger.bookings():
            return ""
        folders = [own for own in sorted(self._home.glob("site-*")) if Ledger([own]).exists()]
        if not (names := [unquote(own.name.removeprefix("site-")) for own in folders]):
            return ""
        return (
            f"This site starts a new ledger, but this machine has some for {format_list(names, 40)}. "
            "If these rows were in one of those runs, what was spent there is not counted. Then "
            "stop, and give that site's folder as --state-dir; `fedkr site NAME` shows it."
        )

    def check_budget(self, rho: float, run_rho: float = math.inf, person: str = "") -> None:
        """Refuse to pass the site's caps, the run's budget `run_rho`, or what `join` agreed to."""
        if self.has_lost_ledger:
            raise SiteRefusal(
                "has releases in its log that its ledger lacks, so the budget spent is unknown. It "
                "must restore ledger.json in its state folder."
            )
        bookings, visit, new = self.ledger.bookings(), self.visit, Booking(rho, person=person)
        spent = math.fsum(own.row_rho for own in bookings)
        twice = " A release for persons costs a row about twice its ε." if person else ""
        self._check_cap(self.demands.max_epsilon, "", spent, spent + new.row_rho, twice)
        if cap := self.demands.max_person_epsilon:
            if math.isinf(after := self.rho_spent_for_persons(new)):
                raise SiteRefusal(
                    "caps ε for a person, but a release for rows, or for another column of "
                    "persons, has voided that guarantee or would. It can give up that cap."
                )
            self._check_cap(cap, " for a person", after - rho, after)
        by_join = math.fsum(own.rho for own in bookings if own.join == visit.join)
        if by_join + rho > visit.join_rho * _ROUNDING:
            raise SiteRefusal(
                "has agreed to one run's --epsilon. To agree to more, it can join again."
            )
        in_run = math.fsum(own.rho for own in bookings if own.run == visit.run)
        if in_run + rho > run_rho * _ROUNDING:
            raise SiteRefusal("was asked for more than the run's own --epsilon.")

    def _check_cap(
        self, cap: float | None, unit: str, spent: float, after: float, why: str = ""
    ) -> None:
        delta = self.demands.max_delta
        if cap and not after <= rho_for(cap, delta) * _ROUNDING:
            earlier = (
                f"It has spent {epsilon_from_rho(spent, delta):.3g}, and this" if spent else "This"
            )
            raise SiteRefusal(
                f"caps ε{unit} at {cap:g} for δ = {delta:g} over all runs. {earlier} would take it "
                f"to {epsilon_from_rho(after, delta):.4g}.{why} The run needs a lower --epsilon or "
                "--delta."
            )

    def spend(self, rho: float, run_rho: float = math.inf, person: str = "") -> None:
        """Book one draw of noise. It is on disk before the rows are looked at."""
        with self.lock():
            self.check_budget(rho, run_rho, person)
            self.ledger.book(Booking(rho, self.visit.run, self.visit.join, person))
            self._given_rho = (self._given_rho or 0.0) + rho
