"""Pairwise masks (Bonawitz et al. 2017) along a sparse graph (Bell et al. 2020).

Of two neighbours, one adds the stream that they share and the other subtracts it. So the masks
cancel in the total over all sites, and in no smaller one.
"""

import math
from collections.abc import Callable

from cryptography.hazmat.primitives.ciphers import Cipher
from cryptography.hazmat.primitives.ciphers.algorithms import ChaCha20
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDFExpand

from fedkr.privacy.keys import KEY_BYTES

# Gives the next so many bytes.
MaskStream = Callable[[int], bytes]


def neighbour_positions(place: int, sites: int, colluding: int) -> list[int]:
    """The nearest places on a circle, to either side.

    That is a Harary graph: it stays in one piece unless as many sites leave it as each has
    neighbours. So no order of the sites lets `colluding` of them cut any others off.
    """
    reach = max(math.ceil(math.log2(sites)), colluding // 2 + 1)
    return sorted({(place + step) % sites for step in range(-reach, reach + 1)} - {place})


def mask_stream(pair_secret: bytes, label: bytes) -> MaskStream:
    """Each label has a key of its own, so the nonce can be fixed."""
    key = HKDFExpand(SHA256(), KEY_BYTES, b"fedkr mask 1" + label).derive(pair_secret)
    cipher = Cipher(ChaCha20(key, bytes(16)), None).encryptor()
    return lambda length: cipher.update(bytes(length))
