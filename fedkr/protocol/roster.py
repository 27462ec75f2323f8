"""What a site is told about the others, so that it can mask its replies."""

from dataclasses import dataclass

from fedkr.privacy.keys import KEY_BYTES, SIGNATURE_BYTES, PublicKeys
from fedkr.privacy.ring import SITE_BITS
from fedkr.protocol.body import BadMessage, Body, get, get_list


def write_keys(keys: PublicKeys) -> bytes:
    return keys.identity + keys.exchange + keys.signature


def read_keys(name: str, data: bytes) -> PublicKeys:
    if len(data) != 2 * KEY_BYTES + SIGNATURE_BYTES:
        raise BadMessage("a key has the wrong length")
    return PublicKeys(
        name, data[:KEY_BYTES], data[KEY_BYTES : 2 * KEY_BYTES], data[2 * KEY_BYTES :]
    )


@dataclass(frozen=True)
class Roster:
    """The sites stand in the order of their names. Each masks with its neighbours."""

    size: int
    place: int
    neighbours: list[PublicKeys]
    absent: list[str]  # the sites that the run goes on without
    # Every site's identity key. Simulated sites go without: theirs are throwaway, and they can
    # be so many that the keys would outweigh the run.
    identities: dict[str, bytes]

    def write(self) -> Body:
        everyone = {"names": list(self.identities), "identities": list(self.identities.values())}
        return {
            "roster": self.size,
            "place": self.place,
            "neighbours": [keys.name for keys in self.neighbours],
            "keys": [write_keys(keys) for keys in self.neighbours],
            "absent": self.absent,
        } | (everyone if self.identities else {})

    @classmethod
    def read(cls, body: Body) -> "Roster":
        size, place = get(body, "roster", int), get(body, "place", int)
        names, keys = get_list(body, "neighbours", str), get_list(body, "keys", bytes)
        if not place < size <= 2**SITE_BITS or len(names) != len(keys):
            raise BadMessage("its roster makes no sense")
        absent, identities = get_list(body, "absent", str), {}
        if "names" in body:
            everyone = get_list(body, "names", str), get_list(body, "identities", bytes)
            identities = dict(zip(*everyone, strict=False))
        return cls(size, place, list(map(read_keys, names, keys)), absent, identities)
