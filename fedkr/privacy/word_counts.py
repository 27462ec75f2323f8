"""Counts of words that add up over sites: an invertible Bloom lookup table.

After Goodrich and Mitzenmacher (2011). The total follows from the pooled counts alone, so it does
not tell which site has a word, or how many do. A word is cut into keys of one length. Each key
goes into a few cells, which hold the sum of its count and of its count times itself.
"""

import hashlib
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from fedkr.core.model import Array
from fedkr.privacy.masked_integers import SITE_BITS

_ID, _INDEX, _TEXT, _CHECK = 8, 2, 16, 6  # the bytes of a key's parts
_KEY = _ID + _INDEX + _TEXT + _CHECK
_COUNT_BITS = 48
_PAD = b"\xff"  # which UTF-8 never uses
N_SUBTABLES = 4  # of the table; a key has a cell in each
BUCKET_BYTES = _KEY + (2 * _COUNT_BITS + SITE_BITS) // 8 + 1


def encode_word_counts(counts: Mapping[str, int], cells: int) -> Array:
    table = np.zeros(cells, object)
    for word, count in counts.items():
        text = word.encode()
        for index, at in enumerate(range(0, len(text) or 1, _TEXT)):
            body = (
                _hash(text, _ID) + index.to_bytes(_INDEX) + text[at : at + _TEXT].ljust(_TEXT, _PAD)
            )
            key = body + _hash(body, _CHECK)
            table[_cells_of(key, cells)] += count * (int.from_bytes(key) << _COUNT_BITS | 1)
    return table


def decode_word_counts(total: Array) -> dict[str, int] | None:
    """None if the table is too small for its words."""
    table, waiting = total.copy(), list(range(len(total)))
    chunks: dict[tuple[bytes, int], list[bytes]] = defaultdict(list)
    for _ in range((N_SUBTABLES + 1) * len(table)):  # a damaged table could go round for ever
        if not waiting:
            break
        if found := _only_key(content := table[waiting.pop()]):
            key, count = found
            table[places := _cells_of(key, len(table))] -= content
            waiting += places
            chunks[key[:_ID], count].append(key[_ID:-_CHECK])
    if any(table):
        return None
    counts = {}
    for (_, count), parts in chunks.items():
        text = b"".join(part[_INDEX:] for part in sorted(parts)).rstrip(_PAD)
        counts[text.decode(errors="replace")] = count
    return counts


def _only_key(content: int) -> tuple[bytes, int] | None:
    weighted, count = divmod(content, 2**_COUNT_BITS)
    if not count or weighted % count or not 0 <= weighted // count < 256**_KEY:
        return None
    key = (weighted // count).to_bytes(_KEY)
    return (key, count) if _hash(key[:-_CHECK], _CHECK) == key[-_CHECK:] else None


def _cells_of(key: bytes, cells: int) -> list[int]:
    size, picks = cells // N_SUBTABLES, np.frombuffer(_hash(key, 4 * N_SUBTABLES), "<u4").tolist()
    return [part * size + pick % size for part, pick in enumerate(picks)]


def _hash(data: bytes, length: int) -> bytes:
    return hashlib.sha256(data).digest()[:length]
