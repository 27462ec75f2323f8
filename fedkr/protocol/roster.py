"""Declare what a site is told about the others, so that it can mask its replies.

The wire formats of the roster's fields come first, since its declaration needs them.
"""

from dataclasses import dataclass
from typing import Self

from fedkr.privacy.keys import KEY_BYTES, SIGNATURE_BYTES, PublicKeys
from fedkr.privacy.masked_integers import SITE_BITS
from fedkr.protocol.body import BadMessage, Body, get_list
from fedkr.protocol.messages import DeclaredMessage, WireFormat, sent_as


def pack_keys(keys: PublicKeys) -> bytes:
    """Write a site's two public keys and its signature as one byte string, without its name."""
    return keys.identity + keys.exchange + keys.signature


def unpack_keys(name: str, data: bytes) -> PublicKeys:
    """Read the keys of the site `name`. This does not check their signature."""
    if len(data) != 2 * KEY_BYTES + SIGNATURE_BYTES:
        raise BadMessage("a key has the wrong length")
    return PublicKeys(
        name,
        identity=data[:KEY_BYTES],
        exchange=data[KEY_BYTES : 2 * KEY_BYTES],
        signature=data[2 * KEY_BYTES :],
    )


def _read_named_bytes(body: Body, names_key: str, values_key: str) -> list[tuple[str, bytes]]:
    """Pair a list of sites' names with a list of byte strings."""
    names = get_list(body, names_key, str)
    values = get_list(body, values_key, bytes)
    if len(names) != len(values):
        raise BadMessage("its roster makes no sense")
    return list(zip(names, values, strict=True))


def _write_neighbours(key: str, neighbours: list[PublicKeys]) -> Body:
    return {key: [keys.name for keys in neighbours], "keys": list(map(pack_keys, neighbours))}


def _read_neighbours(body: Body, key: str) -> list[PublicKeys]:
    return [unpack_keys(name, data) for name, data in _read_named_bytes(body, key, "keys")]


def _write_identities(key: str, identities: dict[str, bytes]) -> Body:
    return {key: list(identities), "identities": list(identities.values())} if identities else {}


def _read_identities(body: Body, key: str) -> dict[str, bytes]:
    return dict(_read_named_bytes(body, key, "identities")) if key in body else {}


_NEIGHBOURS = WireFormat(_write_neighbours, _read_neighbours)
_IDENTITIES = WireFormat(_write_identities, _read_identities)


@dataclass(frozen=True)
class Roster(DeclaredMessage):
    """A roster tells one site about the sites whose masks cancel with its own.

    The sites stand in the order of their names, and each masks with its neighbours in that order.
    """

    n_sites: int = sent_as("roster")
    # Where the site that gets this stands, from 0.
    position: int = sent_as("place")
    # The keys of the sites at its `neighbour_positions`.
    neighbours: list[PublicKeys] = sent_as("neighbours", wire_format=_NEIGHBOURS)
    # The names of the sites that the run goes on without.
    absent: list[str] = sent_as("absent")
    # Every site's identity key, by its name. Simulated sites go without: theirs are throwaway,
    # and they can be so many that the keys would outweigh the run.
    identities: dict[str, bytes] = sent_as("names", wire_format=_IDENTITIES)
    # All the sites are simulated, and take their dither from the seed, so that a run repeats.
    seeded: bool = False

    def validate(self) -> Self:
        """Check that the position lies in the roster, and that masks can add up so many sites."""
        if not self.position < self.n_sites <= 2**SITE_BITS:
            raise BadMessage("its roster makes no sense")
        return self
