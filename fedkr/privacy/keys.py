"""A site has two keys: a lasting identity that others may pin, and a fresh one for its masks.

The fresh one, its exchange key, is made for each set of masks and signed by the identity. From
their exchange keys, two neighbouring sites derive the secret that they share.
"""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from fedkr.errors import SiteRefusal

# The length of an Ed25519, X25519 or ChaCha20 key.
KEY_BYTES = 32
# The length of an Ed25519 signature.
SIGNATURE_BYTES = 64


@dataclass(frozen=True)
class PublicKeys:
    """Public keys are what a site gives the others, through the server, so that they can mask.

    `identity` is an Ed25519 key, and `exchange` an X25519 key. The `signature` is by the identity,
    of the site's name and the exchange key.
    """

    name: str
    identity: bytes
    exchange: bytes
    signature: bytes

    def has_valid_signature(self) -> bool:
        """Say whether the identity has signed this name and this exchange key."""
        try:
            signer = Ed25519PublicKey.from_public_bytes(self.identity)
            signer.verify(self.signature, _signed_text(self.name, self.exchange))
        except (InvalidSignature, ValueError):
            return False
        return True


def generate_exchange_keys(name: str, identity: Ed25519PrivateKey) -> tuple[bytes, PublicKeys]:
    """Make a new exchange key, and return its secret half and what the other sites get."""
    private_key = X25519PrivateKey.generate()
    exchange = private_key.public_key().public_bytes_raw()
    public_keys = PublicKeys(
        name=name,
        identity=identity.public_key().public_bytes_raw(),
        exchange=exchange,
        signature=identity.sign(_signed_text(name, exchange)),
    )
    return private_key.private_bytes_raw(), public_keys


def derive_pair_secrets(secret: bytes, others: list[PublicKeys]) -> tuple[list[bytes], list[bytes]]:
    """Derive the secret that this site shares with each of the `others`.

    `secret` is the secret half of its exchange key. The result is the secrets whose masks it adds,
    and those whose masks it subtracts. Of two sites, the one with the lower exchange key adds.

    Raise SiteRefusal for a key that stands twice, is wrongly signed, or hides nothing.
    """
    private_key = X25519PrivateKey.from_private_bytes(secret)
    public_key = private_key.public_key().public_bytes_raw()
    all_keys = [public_key, *(other.exchange for other in others)]
    if len(set(all_keys)) < len(all_keys):
        raise SiteRefusal("refuses a roster in which a key stands twice.")

    added = []
    subtracted = []
    for other in others:
        pair_secret = _derive_pair_secret(private_key, public_key, other)
        if public_key < other.exchange:
            added.append(pair_secret)
        else:
            subtracted.append(pair_secret)
    return added, subtracted


def fingerprint(identities: Mapping[str, bytes]) -> str:
    """Return a digest of the sites' names and identity keys, in groups that can be read out.

    It has all 256 bits, since a server that makes up both sites' rosters needs only a collision.
    """
    roster = json.dumps([[name, identities[name].hex()] for name in sorted(identities)])
    digest = hashlib.sha256(b"fedkr roster 1" + roster.encode()).digest()
    return digest.hex(" ", 2)


def _derive_pair_secret(
    private_key: X25519PrivateKey, public_key: bytes, other: PublicKeys
) -> bytes:
    """Check the other site's key, and derive the secret that both sites arrive at."""
    if not other.has_valid_signature():
        raise SiteRefusal(f"refuses the key of {other.name}, whose signature is wrong.")
    try:
        shared = private_key.exchange(X25519PublicKey.from_public_bytes(other.exchange))
    except ValueError:
        raise SiteRefusal(f"refuses the key of {other.name}, which hides nothing.") from None
    purpose = b"fedkr pair 1" + b"".join(sorted([public_key, other.exchange]))
    return HKDF(SHA256(), KEY_BYTES, salt=None, info=purpose).derive(shared)


def _signed_text(name: str, exchange: bytes) -> bytes:
    return b"fedkr exchange key 1" + exchange + name.encode()
