"""A site's masks from one greeting to the next. The secrets stay in the node's memory."""

import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from flwr.app import ConfigRecord, Context

from fedkr.errors import SiteRefusal
from fedkr.privacy.dither import DitheredRounder, make_dither
from fedkr.privacy.keys import PublicKeys, derive_pair_secrets
from fedkr.privacy.masks import MaskStream, mask_stream
from fedkr.protocol.body import Body, read_body
from fedkr.protocol.faults import CodedFault, Fault
from fedkr.protocol.roster import Roster, pack_keys, unpack_keys

_RECORD = "session"


class ReplyMasks(NamedTuple):
    """What hides one reply, and cancels in the total."""

    label: bytes
    added: list[MaskStream]
    subtracted: list[MaskStream]
    rounder: DitheredRounder


class MaskingSession:
    """The keys, the roster and the last answer of one site."""

    def __init__(self, context: Context) -> None:
        self._state = context.state
        self._kept = read_body(self._state, _RECORD)

    def begin(self, secret: bytes, keys: PublicKeys, digest: str) -> None:
        spent, self._kept = self._kept.get("spent", 0.0), {}
        self._state[_RECORD] = ConfigRecord()
        self._keep(secret=secret, name=keys.name, keys=pack_keys(keys), digest=digest, spent=spent)

    def check(self, digest: str) -> None:
        if not self._kept:
            raise CodedFault(Fault.NO_KEYS, "it has restarted, and needs new keys")
        if digest != self._kept["digest"]:  # the totals before and after would show the change
            raise SiteRefusal("has other data than when the run began. Put the file back.")

    @property
    def keys(self) -> PublicKeys:
        return unpack_keys(self._kept["name"], self._kept["keys"])

    @property
    def has_roster(self) -> bool:
        return "sites" in self._kept

    @property
    def n_sites(self) -> int:
        return self._kept["sites"]

    @property
    def position(self) -> int:
        return self._kept["place"]

    def join_roster(self, roster: Roster, accept: Callable[[], None]) -> None:
        """A key serves one roster, and is then wiped. `accept` has the last word on a sound one."""
        added, subtracted = derive_pair_secrets(self._kept["secret"], roster.neighbours)
        accept()
        del self._kept["secret"], self._state.config_records[_RECORD]["secret"]
        self._keep(added=added, subtracted=subtracted, sites=roster.n_sites, place=roster.position)
        told = [roster.n_sites, sorted(roster.absent), roster.identities, roster.seeded]
        self._keep(history=hash_of(told), serial=-1, seeded=roster.seeded)

    def spend(self, rho: float, most: float) -> None:
        if not self._kept["spent"] + rho <= most * (1 + 1e-10):
            raise SiteRefusal("was asked for more than the run's own --epsilon.")
        self._keep(spent=self._kept["spent"] + rho)

    def earlier_answer(self, serial: int, request: Body) -> tuple[bytes, bytes] | None:
        """Two answers under one mask would show their difference, so each serial has one."""
        if serial > self._kept["serial"]:
            return None
        if (serial, hash_of(request)) != (self._kept["serial"], self._kept["request"]):
            raise SiteRefusal("has answered that question already, and gives no second answer.")
        return self._kept["main"], self._kept["score"]

    def make_masks(self, serial: int, common: Any, seed: Any) -> ReplyMasks:
        """For the next reply. A simulation's dither follows from `seed`.

        `common` is all that the sites must have been told alike for their masks to cancel. So
        must the earlier requests have been, since a site remembers things from those.
        """
        label = hash_of([serial, self._kept["history"], common])
        return ReplyMasks(label, *self._streams(label), self._rounder(label, seed))

    def keep_answer(
        self, serial: int, request: Body, masks: ReplyMasks, parts: tuple[bytes, bytes]
    ) -> None:
        self._keep(history=masks.label, serial=serial, request=hash_of(request))
        self._keep(main=parts[0], score=parts[1])

    def _rounder(self, label: bytes, seed: Any) -> DitheredRounder:
        if not self._kept["seeded"]:
            return DitheredRounder(
                make_dither(*self._streams(b"dither" + label)), np.random.default_rng()
            )
        own = hash_of([seed, self.position])
        following = hash_of([seed, (self.position + 1) % self.n_sites])
        dither = make_dither([mask_stream(own, b"dither")], [mask_stream(following, b"dither")])
        return DitheredRounder(dither, np.random.default_rng(int.from_bytes(own)))

    def _streams(self, label: bytes) -> tuple[list[MaskStream], list[MaskStream]]:
        """Those that this site adds, and those that it subtracts."""
        added = [mask_stream(secret, label) for secret in self._kept["added"]]
        return added, [mask_stream(secret, label) for secret in self._kept["subtracted"]]

    def _keep(self, **values: Any) -> None:
        self._kept |= values
        self._state.config_records[_RECORD].update(values)


def hash_of(value: Any) -> bytes:
    """Of scalars and bytes in lists and dicts. Different values are hashed from different texts."""
    return hashlib.sha256(ascii(_shortened(value)).encode()).digest()


def _shortened(value: Any) -> Any:
    if isinstance(value, bytes):
        return hashlib.sha256(value).digest()
    if isinstance(value, dict):
        return {key: _shortened(value[key]) for key in sorted(value)}
    return list(map(_shortened, value)) if isinstance(value, list | tuple) else value
