"""Whole numbers that add up under masks. Each slot counts modulo 256 to the power of its width.

A site's own value may wrap around, as long as the total does not. Two checksums travel along,
which are linear in the values, so they tell the server nothing that the totals don't. They fail
where a total has overflowed, or the masks have not cancelled.
"""

import math
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np

from fedkr.core.model import Array
from fedkr.errors import RunStopped
from fedkr.privacy.masks import MaskStream
from fedkr.randomness import random_stream

MAX_NUMPY_WIDTH = 6  # bytes of a value that NumPy holds; wider ones are Python's integers
SITE_BITS = 17  # a federation has up to 2^17 sites
_MASK_BYTES = 2**18  # drawn at a time
# A slot of this width, in units of 2^-FINEST, holds any sum of squares within the limits.
FINEST_STEP_BITS, FULL_WIDTH = 1080, 230
FieldValues = dict[str, Array]


@dataclass(frozen=True)
class Slot:
    """The place of one field in a masked reply: `size` whole numbers of `width` bytes."""

    name: str
    size: int
    width: int
    wraps: bool = False  # its total means something only modulo its range
    only_for_scoring: bool = False  # its bytes exist only to score the run

    @property
    def is_wide(self) -> bool:
        return self.width > MAX_NUMPY_WIDTH

    @property
    def site_value_bits(self) -> int:
        """That a site's own value may have. The checksums see an overflow only within 64 bits.

        So a wide total must fit. A chance overflow keeps the root of the parts' squares under this,
        and their sum is at most that times the root of their number.
        """
        return 8 * self.width - 1 - SITE_BITS // 2 if self.is_wide else 62

    @property
    def working_width(self) -> int:
        """The bytes in which a value is worked on."""
        return self.width if self.is_wide else 1 << (self.width - 1).bit_length()


_CHECKS = Slot("checksums", 2, 8, wraps=True)


class SlotOverflow(RunStopped):
    """A value does not fit its slot, or a total has failed its checksums."""

    def __init__(self) -> None:
        super().__init__(
            "A total failed its checksums, so it was not used: it overflowed, a reply was damaged, "
            "the sites run with different settings, or one has met a fault, which only its own "
            "log names.",
            "Check the sites",
        )


def width_for(largest: float) -> int:
    """The bytes for totals up to this magnitude, of either sign."""
    return math.ceil((math.log2(largest + 2) + 1) / 8)


def mask_values(
    slots: Sequence[Slot],
    values: Mapping[str, Array],
    added: Sequence[MaskStream],
    subtracted: Sequence[MaskStream],
) -> tuple[bytes, bytes]:
    """A site's reply, and the part of it that is only for scoring. Floats are rounded."""
    try:
        whole = {slot.name: _whole_numbers(slot, values[slot.name]) for slot in slots}
    except SlotOverflow:
        return random_reply(slots)
    checks = _checksums(slots, whole)
    whole[_CHECKS.name] = np.array(checks, object)
    filled = [slot for slot in (*slots, _CHECKS) if slot.size]
    lanes = [
        whole[f.name] if f.is_wide else whole[f.name].astype(f"<u{f.working_width}") for f in filled
    ]
    edges = np.cumsum([0, *(slot.size * slot.working_width for slot in filled)]).tolist()
    at_once = max(1, _MASK_BYTES // edges[-1])
    for masks, apply in ((added, np.add), (subtracted, np.subtract)):
        for first in range(0, len(masks), at_once):
            drawn = b"".join(mask(edges[-1]) for mask in masks[first : first + at_once])
            table = np.frombuffer(drawn, np.uint8).reshape(-1, edges[-1])
            for slot, own, (start, end) in zip(filled, lanes, pairwise(edges), strict=True):
                part = _read(slot, table[:, start:end].tobytes(), slot.working_width)
                apply(own, part.reshape(len(table), -1).sum(axis=0, dtype=own.dtype), out=own)
    parts = bytearray(), bytearray()
    for slot, own in zip(filled, lanes, strict=True):
        parts[slot.only_for_scoring].extend(_written(slot, own))
    return bytes(parts[0]), bytes(parts[1])


def random_reply(slots: Sequence[Slot]) -> tuple[bytes, bytes]:
    """The reply of a site that has none: random bytes, which look like any other masked reply.

    The total then fails its checksums, and tells nothing of the other sites' parts either.
    """
    lengths = [0, 0]
    for slot in (*slots, _CHECKS):
        lengths[slot.only_for_scoring] += slot.size * slot.width
    return secrets.token_bytes(lengths[0]), secrets.token_bytes(lengths[1])


class MaskedRunningTotal:
    """The server's sum of the replies. Until the last is in, it is as random as each of them."""

    def __init__(self, slots: Sequence[Slot]) -> None:
        self.slots = (*slots, _CHECKS)
        self._sums = [
            np.zeros(f.size, object if f.is_wide else f"<u{f.working_width}") for f in self.slots
        ]

    def add(self, main: bytes, score: bytes) -> None:
        """Raises ValueError for a reply of the wrong length, and then adds nothing."""
        parts, ends, chunks = (main, score), [0, 0], []
        for slot in self.slots:
            start = ends[slot.only_for_scoring]
            ends[slot.only_for_scoring] += slot.size * slot.width
            chunks.append(parts[slot.only_for_scoring][start : ends[slot.only_for_scoring]])
        if ends != [len(main), len(score)]:
            raise ValueError("its masked values have the wrong length")
        for slot, total, chunk in zip(self.slots, self._sums, chunks, strict=True):
            total += _read(slot, chunk, slot.width)

    def unmask(self) -> FieldValues:
        totals = {f.name: _signed(f, s) for f, s in zip(self.slots, self._sums, strict=True)}
        if [sent % 2**64 for sent in totals.pop(_CHECKS.name)] != _checksums(self.slots, totals):
            raise SlotOverflow
        return totals


def _whole_numbers(slot: Slot, values: Array) -> Array:
    """Raises Overflow for values so large that the checksums might not notice one."""
    flat = np.ravel(values)
    assert len(flat) == slot.size, slot
    room = 2**slot.site_value_bits
    if slot.is_wide:
        if not (slot.wraps or all(abs(value) < room for value in flat.tolist())):  # or NaN
            raise SlotOverflow
        return np.array([round(value) for value in flat.tolist()], object)
    if not -room < flat.min(initial=0) <= flat.max(initial=0) < room:  # or NaN
        raise SlotOverflow
    return (np.rint(flat) if flat.dtype.kind == "f" else flat).astype(np.int64)


def _checksums(slots: Sequence[Slot], values: FieldValues) -> list[int]:
    lanes = [
        (values[f.name] % 2**64).astype(np.uint64) if f.is_wide else values[f.name].view(np.uint64)
        for f in slots
        if not f.wraps
    ]
    joined = np.concatenate([np.zeros(0, np.uint64), *lanes])
    return [int(weights @ joined) for weights in _weights(len(joined))]


@lru_cache(maxsize=2)
def _weights(size: int) -> Array:
    """From the generator's raw bits, which every version of NumPy keeps alike."""
    return random_stream(0, "checksums").bit_generator.random_raw((2, size)) | np.uint64(1)


def _read(slot: Slot, data: bytes, width: int) -> Array:
    if slot.is_wide:
        starts = range(0, len(data), width)
        return np.array([int.from_bytes(data[at : at + width], "little") for at in starts], object)
    if width == slot.working_width:
        return np.frombuffer(data, f"<u{width}")
    padded = np.zeros((slot.size, slot.working_width), np.uint8)
    padded[:, :width] = np.frombuffer(data, np.uint8).reshape(-1, width)
    return padded.view(f"<u{slot.working_width}").ravel()


def _written(slot: Slot, lanes: Array) -> bytes:
    if slot.is_wide:
        return b"".join((v % 256**slot.width).to_bytes(slot.width, "little") for v in lanes)
    return lanes.view(np.uint8).reshape(-1, slot.working_width)[:, : slot.width].tobytes()


def _signed(slot: Slot, total: Array) -> Array:
    half = 2 ** (8 * slot.width - 1)
    return ((total if slot.is_wide else total.astype(np.int64)) + half) % (2 * half) - half
