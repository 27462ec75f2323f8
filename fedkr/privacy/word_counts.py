"""Count words in a table that adds up over sites: an invertible Bloom lookup table.

It follows Goodrich and Mitzenmacher (2011). The total follows from the pooled counts alone, so it
does not tell which site has a word, or how many do.

A word is cut into keys of one length. Each key goes into a few buckets. A bucket is one whole
number: its low bits hold the sum of its keys' counts, and the bits above hold the sum of each count
times its key. Where a bucket has a single key, a division gives that key back. Taking the key out
of its other buckets then leaves more with a single one.
"""

import hashlib
from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from fedkr.core.model import Array
from fedkr.privacy.masked_integers import SITE_BITS

# A key has four parts, in this order. A hash of the whole word ties its keys together,
_WORD_ID_BYTES = 8
# an index puts them in order,
_INDEX_BYTES = 2
# a chunk holds some of the word's text,
_TEXT_BYTES = 16
# and a hash of those three tells a single key from a mix of several.
_CHECK_BYTES = 6
_KEY_BYTES = _WORD_ID_BYTES + _INDEX_BYTES + _TEXT_BYTES + _CHECK_BYTES

# So many low bits of a bucket hold the sum of its counts.
_COUNT_BITS = 48
# The last chunk of a word is padded with a byte that UTF-8 never uses.
_PADDING = b"\xff"

# The table is made of so many equal parts, and a key has a bucket in each.
N_SUBTABLES = 4
# A bucket has room for a key times a count, the counts below that, a sum over the sites and a sign.
BUCKET_BYTES = _KEY_BYTES + (2 * _COUNT_BITS + SITE_BITS) // 8 + 1


def encode_word_counts(counts: Mapping[str, int], n_buckets: int) -> Array:
    """Put one site's words and their counts into a table of `n_buckets` of Python's integers."""
    table = np.zeros(n_buckets, object)
    for word, count in counts.items():
        for key in _keys_of_word(word):
            entry = (int.from_bytes(key) << _COUNT_BITS) | 1
            table[_buckets_of_key(key, n_buckets)] += count * entry
    return table


def decode_word_counts(total: Array) -> dict[str, int] | None:
    """Recover the words and their counts from a table, or None if it is too small for its words."""
    table = total.copy()
    unchecked = list(range(len(table)))
    # The index and the text of each key that is found, by its word's id and count.
    chunks_by_word: dict[tuple[bytes, int], list[bytes]] = defaultdict(list)

    # A damaged table could go round for ever, so the steps are limited.
    for _ in range((N_SUBTABLES + 1) * len(table)):
        if not unchecked:
            break
        content = table[unchecked.pop()]
        if key_and_count := _single_key(content):
            key, count = key_and_count
            buckets = _buckets_of_key(key, len(table))
            table[buckets] -= content
            unchecked += buckets
            word_id = key[:_WORD_ID_BYTES]
            chunks_by_word[word_id, count].append(key[_WORD_ID_BYTES:-_CHECK_BYTES])

    if any(table):
        return None
    return {_join_chunks(chunks): count for (_, count), chunks in chunks_by_word.items()}


def _keys_of_word(word: str) -> Iterator[bytes]:
    """Cut a word into keys. An empty word has one too."""
    text = word.encode()
    word_id = _hash(text, _WORD_ID_BYTES)
    for index, start in enumerate(range(0, len(text) or 1, _TEXT_BYTES)):
        chunk = text[start : start + _TEXT_BYTES].ljust(_TEXT_BYTES, _PADDING)
        body = word_id + index.to_bytes(_INDEX_BYTES) + chunk
        yield body + _hash(body, _CHECK_BYTES)


def _join_chunks(indexed_chunks: list[bytes]) -> str:
    """Put a word together from its chunks, each of which begins with its index."""
    text = b"".join(chunk[_INDEX_BYTES:] for chunk in sorted(indexed_chunks))
    return text.rstrip(_PADDING).decode(errors="replace")


def _single_key(content: int) -> tuple[bytes, int] | None:
    """Return the key and the count in a bucket that holds just one key, or else None."""
    weighted_keys, count = divmod(content, 2**_COUNT_BITS)
    if not count:
        return None
    number, remainder = divmod(weighted_keys, count)
    if remainder or not 0 <= number < 256**_KEY_BYTES:
        return None

    key = number.to_bytes(_KEY_BYTES)
    if _hash(key[:-_CHECK_BYTES], _CHECK_BYTES) != key[-_CHECK_BYTES:]:
        return None
    return key, count


def _buckets_of_key(key: bytes, n_buckets: int) -> list[int]:
    """Pick the key's bucket in each subtable, by its hash."""
    subtable_size = n_buckets // N_SUBTABLES
    picks = np.frombuffer(_hash(key, 4 * N_SUBTABLES), "<u4").tolist()
    return [subtable * subtable_size + pick % subtable_size for subtable, pick in enumerate(picks)]


def _hash(data: bytes, n_bytes: int) -> bytes:
    return hashlib.sha256(data).digest()[:n_bytes]
