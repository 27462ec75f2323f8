"""A site's keys: a lasting one that others may pin, and a fresh one for each set of masks."""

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

KEY_BYTES, SIGNATURE_BYTES = 32, 64


@dataclass(frozen=True)
class PublicKeys:
    name: str
    identity: bytes  # Ed25519
    exchange: bytes  # X25519
    signature: bytes  # of the name and the exchange key, by the identity

    def has_valid_signature(self) -> bool:
        try:
            signer = Ed25519PublicKey.from_public_bytes(self.identity)
            signer.verify(self.signature, _signed_text(self.name, self.exchange))
        except (InvalidSignature, ValueError):
            return False
        return True


def generate_exchange_keys(name: str, identity: Ed25519PrivateKey) -> tuple[bytes, PublicKeys]:
    """The secret half of a new exchange key, and what the other sites get."""
    secret = X25519PrivateKey.generate()
    exchange = secret.public_key().public_bytes_raw()
    signature = identity.sign(_signed_text(name, exchange))
    public = PublicKeys(name, identity.public_key().public_bytes_raw(), exchange, signature)
    return secret.private_bytes_raw(), public


def derive_pair_secrets(secret: bytes, others: list[PublicKeys]) -> tuple[list[bytes], list[bytes]]:
    """The secrets whose masks this site adds, and those whose masks it subtracts."""
    own = X25519PrivateKey.from_private_bytes(secret)
    public, added, subtracted = own.public_key().public_bytes_raw(), list[bytes](), list[bytes]()
    if len({public, *(other.exchange for other in others)}) <= len(others):
        raise SiteRefusal("refuses a roster in which a key stands twice.")
    for other in others:
        if not other.has_valid_signature():
            raise SiteRefusal(f"refuses the key of {other.name}, whose signature is wrong.")
        try:
            shared = own.exchange(X25519PublicKey.from_public_bytes(other.exchange))
        except ValueError:
            raise SiteRefusal(f"refuses the key of {other.name}, which hides nothing.") from None
        purpose = b"fedkr pair 1" + b"".join(sorted([public, other.exchange]))
        pair = HKDF(SHA256(), KEY_BYTES, None, purpose).derive(shared)
        (added if public < other.exchange else subtracted).append(pair)
    return added, subtracted


def fingerprint(identities: Mapping[str, bytes]) -> str:
    """A digest of the sites' names and identity keys, in groups that can be read out.

    It has all 256 bits, since a server that makes up both sites' rosters needs only a collision.
    """
    listed = json.dumps([[name, identities[name].hex()] for name in sorted(identities)])
    return hashlib.sha256(b"fedkr roster 1" + listed.encode()).digest().hex(" ", 2)


def _signed_text(name: str, exchange: bytes) -> bytes:
    return b"fedkr exchange key 1" + exchange + name.encode()
