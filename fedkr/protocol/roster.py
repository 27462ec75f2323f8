"""What a site is told about the others, so that it can mask its replies."""

from dataclasses import dataclass
from typing import Self

from fedkr.privacy.keys import KEY_BYTES, SIGNATURE_BYTES, PublicKeys
from fedkr.privacy.masked_integers import SITE_BITS
from fedkr.protocol.body import BadMessage, Body, get_list
from fedkr.protocol.messages import DeclaredMessage, WireFormat, sent_as


def pack_keys(keys: PublicKeys) -> bytes:
    return keys.identity + keys.exchange + keys.signature


def unpack_keys(name: str, data: bytes) -> PublicKeys:
    if len(data) != 2 * KEY_BYTES + SIGNATURE_BYTES:
        raise BadMessage("a key has the wrong length")
    return PublicKeys(
        name, data[:KEY_BYTES], data[KEY_BYTES : 2 * KEY_BYTES], data[2 * KEY_BYTES :]
    )


def _pairs(body: Body, names: str, values: str) -> list[tuple[str, bytes]]:
    lists = get_list(body, names, str), get_list(body, values, bytes)
    if len(lists[0]) != len(lists[1]):
        raise BadMessage("its roster makes no sense")
    return list(zip(*lists, strict=True))


_NEIGHBOURS = WireFormat(
    lambda key, own: {key: [keys.name for keys in own], "keys": list(map(pack_keys, own))},
    lambda body, key: [unpack_keys(*pair) for pair in _pairs(body, key, "keys")],
)
_IDENTITIES = WireFormat(
    lambda key, own: {key: list(own), "identities": list(own.values())} if own else {},
    lambda body, key: dict(_pairs(body, key, "identities")) if key in body else {},
)


@dataclass(frozen=True)
class Roster(DeclaredMessage):
    """The sites stand in the order of their names. Each masks with its neighbours."""

    n_sites: int = sent_as("roster")
    position: int = sent_as("place")
    neighbours: list[PublicKeys] = sent_as("neighbours", form=_NEIGHBOURS)
    absent: list[str] = sent_as("absent")  # the sites that the run goes on without
    # Every site's identity key. Simulated sites go without: theirs are throwaway, and they can
    # be so many that the keys would outweigh the run.
    identities: dict[str, bytes] = sent_as("names", form=_IDENTITIES)
    # All the sites are simulated, and take their dither from the seed, so that a run repeats.
    seeded: bool = False

    def validate(self) -> Self:
        if not self.position < self.n_sites <= 2**SITE_BITS:
            raise BadMessage("its roster makes no sense")
        return self
