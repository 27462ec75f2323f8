"""Make pairwise masks (Bonawitz et al. 2017) along a sparse graph (Bell et al. 2020).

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

# A stream gives its next so many bytes.
MaskStream = Callable[[int], bytes]

# Each label has a key of its own, so the nonce can be fixed.
_NONCE = bytes(16)


def neighbour_positions(position: int, n_sites: int, n_colluding: int) -> list[int]:
    """List the sites with which one shares masks: the nearest on a circle, to either side.

    That is a Harary graph: it stays in one piece unless as many sites leave it as each has
    neighbours. So no order of the sites lets `n_colluding` of them cut any others off.
    """
    n_each_side = max(math.ceil(math.log2(n_sites)), n_colluding // 2 + 1)
    nearby = {(position + step) % n_sites for step in range(-n_each_side, n_each_side + 1)}
    return sorted(nearby - {position})


def mask_stream(pair_secret: bytes, label: bytes) -> MaskStream:
    """Start the ChaCha20 stream that follows from a secret and a `label`.

    The same two always give the same bytes, and another label gives unrelated ones.
    """
    key = HKDFExpand(SHA256(), KEY_BYTES, b"fedkr mask 1" + label).derive(pair_secret)
    cipher = Cipher(ChaCha20(key, _NONCE), mode=None).encryptor()
    return lambda length: cipher.update(bytes(length))
