"""Keep what a site's masks are made from, from one greeting to the next.

The secrets stay with the node, as one record of Flower's `Context.state`. It holds:

- from the greeting on: the site's `name` and public `keys`, the `digest` of its data, and the ρ
  that a simulated site has `spent`. The exchange key's `secret` is there until a roster comes.
- from the roster on: the secrets shared with the neighbours, whose masks are `added` or
  `subtracted`; the number of `sites`, this one's `position`, and whether the dither is `seeded`;
  the last `serial`; and the `history`, which is a hash of all that the site has been told.
- from the first answer on: a hash of the last `request`, and its reply's `main` and `score` bytes.
"""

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

# The masked bytes of a reply, and those that exist only to score the run.
MaskedReply = tuple[bytes, bytes]

_RECORD_NAME = "session"
# The share by which releases may pass the run's ρ, to allow for the rounding in their sum.
_RHO_TOLERANCE = 1e-10


class ReplyMasks(NamedTuple):
    """These masks hide one reply, and cancel in the total."""

    label: bytes  # the hash that they follow from, which is the same at every site
    added: list[MaskStream]
    subtracted: list[MaskStream]
    rounder: DitheredRounder  # its dither cancels in the total too


class MaskingSession:
    """A masking session holds the keys, the roster and the last answer of one site."""

    def __init__(self, context: Context) -> None:
        self._node_state = context.state
        self._record = read_body(self._node_state, _RECORD_NAME)

    def begin(self, secret: bytes, keys: PublicKeys, digest: str) -> None:
        """Start afresh with new keys, for data with that digest. Only the spent ρ carries over."""
        spent = self._record.get("spent", 0.0)
        self._record = {}
        self._node_state[_RECORD_NAME] = ConfigRecord()
        self._keep(secret=secret, name=keys.name, keys=pack_keys(keys), digest=digest, spent=spent)

    def check(self, digest: str) -> None:
        """Refuse to go on without keys, or with other data than the session began with."""
        if not self._record:
            raise CodedFault(Fault.NO_KEYS, "it has restarted, and needs new keys")
        if digest != self._record["digest"]:  # the totals before and after would show the change
            raise SiteRefusal("has other data than when the run began. Put the file back.")

    @property
    def keys(self) -> PublicKeys:
        """Return the public keys that the site sent in its hello."""
        return unpack_keys(self._record["name"], self._record["keys"])

    @property
    def has_roster(self) -> bool:
        """Tell whether the site has joined a roster since the greeting."""
        return "sites" in self._record

    @property
    def n_sites(self) -> int:
        """Return the number of sites in the roster."""
        return self._record["sites"]

    @property
    def position(self) -> int:
        """Return where this site stands in the roster, from 0."""
        return self._record["position"]

    def join_roster(self, roster: Roster, accept: Callable[[], None]) -> None:
        """Derive a shared secret with each neighbour. A key serves one roster, and is then wiped.

        `accept` has the last word on a roster whose keys are sound. If it raises, nothing is kept.
        """
        added, subtracted = derive_pair_secrets(self._record["secret"], roster.neighbours)
        accept()

        del self._record["secret"]
        del self._node_state.config_records[_RECORD_NAME]["secret"]
        self._keep(
            added=added, subtracted=subtracted, sites=roster.n_sites, position=roster.position
        )

        common_facts = [roster.n_sites, sorted(roster.absent), roster.identities, roster.seeded]
        self._keep(history=hash_of(common_facts), serial=-1, seeded=roster.seeded)

    def earlier_answer(self, serial: int, request: Body) -> MaskedReply | None:
        """Return None for a new serial, and the last reply if its request has come again.

        Anything else is refused. Two answers under one mask would show their difference, so each
        serial has one.
        """
        last_serial = self._record["serial"]
        if serial > last_serial:
            return None
        if (serial, hash_of(request)) != (last_serial, self._record["request"]):
            raise SiteRefusal("has answered that question already, and gives no second answer.")
        return self._record["main"], self._record["score"]

    def spend(self, rho: float, run_rho: float) -> None:
        """Book a release at a simulated site, which has no ledger, if it fits the run's budget."""
        spent = self._record["spent"] + rho
        if not spent <= run_rho * (1 + _RHO_TOLERANCE):
            raise SiteRefusal("was asked for more than the run's own --epsilon.")
        self._keep(spent=spent)

    def make_masks(self, serial: int, common_facts: Any, seed: Any) -> ReplyMasks:
        """Make the masks for the next reply. A simulation's dither follows from `seed`.

        `common_facts` is all that the sites must have been told alike for their masks to cancel.
        So must the earlier requests have been, since a site remembers things from those.
        """
        label = hash_of([serial, self._record["history"], common_facts])
        added, subtracted = self._mask_streams(label)
        return ReplyMasks(label, added, subtracted, self._make_rounder(label, seed))

    def keep_answer(
        self, serial: int, request: Body, masks: ReplyMasks, reply: MaskedReply
    ) -> None:
        """Keep a reply for `earlier_answer`, and chain its request into the next masks."""
        main_bytes, score_bytes = reply
        self._keep(history=masks.label, serial=serial, request=hash_of(request))
        self._keep(main=main_bytes, score=score_bytes)

    def _mask_streams(self, label: bytes) -> tuple[list[MaskStream], list[MaskStream]]:
        """Return the streams that this site adds, and those that it subtracts."""
        added = [mask_stream(secret, label) for secret in self._record["added"]]
        subtracted = [mask_stream(secret, label) for secret in self._record["subtracted"]]
        return added, subtracted

    def _make_rounder(self, label: bytes, seed: Any) -> DitheredRounder:
        """Make the reply's rounder, whose dither is secret unless the roster is seeded."""
        if not self._record["seeded"]:
            added, subtracted = self._mask_streams(b"dither" + label)
            return DitheredRounder(make_dither(added, subtracted), np.random.default_rng())

        # Each site adds its own stream and subtracts the next site's, so they cancel in a ring.
        site_key = hash_of([seed, self.position])
        next_site_key = hash_of([seed, (self.position + 1) % self.n_sites])
        added = [mask_stream(site_key, b"dither")]
        subtracted = [mask_stream(next_site_key, b"dither")]
        dither = make_dither(added, subtracted)
        return DitheredRounder(dither, np.random.default_rng(int.from_bytes(site_key)))

    def _keep(self, **values: Any) -> None:
        """Write values both to this session's copy of the record and to the node's memory."""
        self._record |= values
        self._node_state.config_records[_RECORD_NAME].update(values)


def hash_of(value: Any) -> bytes:
    """Hash scalars and bytes in lists and dicts. No two values are hashed from the same text."""
    return hashlib.sha256(ascii(_canonical(value)).encode()).digest()


def _canonical(value: Any) -> Any:
    """Return a value with its bytes shortened to hashes, its keys sorted, and lists for tuples."""
    if isinstance(value, bytes):
        return hashlib.sha256(value).digest()
    if isinstance(value, dict):
        return {key: _canonical(value[key]) for key in sorted(value)}
    if isinstance(value, list | tuple):
        return [_canonical(item) for item in value]
    return value
