"""Add up whole numbers under masks. Each slot counts modulo 256 to the power of its width.

A site makes its reply with `mask_values`, and the server adds the replies in a
`MaskedRunningTotal`. A reply is two byte strings: the main one, and one with the slots that are
only for scoring, so that their bytes can be counted apart.

A site's own value may wrap around, as long as the total does not. Two checksums travel along,
which are linear in the values, so they tell the server nothing that the totals don't. They fail
where a total has overflowed, or the masks have not cancelled.
"""

import math
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from io import BytesIO
from itertools import pairwise

import numpy as np

from fedkr.core.model import Array
from fedkr.errors import RunStopped
from fedkr.privacy.masks import MaskStream
from fedkr.randomness import random_stream

# NumPy holds values of up to so many bytes. Wider ones are Python's integers.
MAX_NUMPY_WIDTH = 6
# A federation has up to 2^SITE_BITS sites.
SITE_BITS = 17
# The finest step is 2^-FINEST_STEP_BITS. Every float is a whole number of those.
FINEST_STEP_BITS = 1080
# A slot of so many bytes, in that step, holds any sum of squares within the limits on input.
FULL_WIDTH = 230

# A site's own value in a slot that is not wide may have so many bits. The checksums see an
# overflow only within 64 bits.
_NARROW_VALUE_BITS = 62
# Masks are drawn about so many bytes at a time. Larger takes more memory, and fewer calls.
_MASK_BATCH_BYTES = 2**18

# The values of a reply or a total, by the name of their field.
FieldValues = dict[str, Array]


@dataclass(frozen=True)
class Slot:
    """A slot is the place of one field in a masked reply: `size` whole numbers of `width` bytes.

    If it `wraps`, its total means something only modulo its range, and the checksums leave it out.
    If it is `only_for_scoring`, its bytes exist only to score the run.
    """

    name: str
    size: int
    width: int
    wraps: bool = False
    only_for_scoring: bool = False

    @property
    def is_wide(self) -> bool:
        """Say whether the values are too wide for NumPy, and so are Python's integers."""
        return self.width > MAX_NUMPY_WIDTH

    @property
    def site_value_bits(self) -> int:
        """Return how many bits a site's own value may have.

        The checksums see an overflow only within 64 bits, so a wide total must fit. A chance
        overflow keeps the root of the sum of the sites' squares under this limit, and their total
        is at most that times the root of their number.
        """
        if self.is_wide:
            return 8 * self.width - 1 - SITE_BITS // 2
        return _NARROW_VALUE_BITS

    @property
    def working_width(self) -> int:
        """Return the bytes in which a value is worked on: for NumPy, the next power of two."""
        if self.is_wide:
            return self.width
        return 1 << (self.width - 1).bit_length()


# Every reply has this slot after those of its fields.
_CHECKSUM_SLOT = Slot("checksums", size=2, width=8, wraps=True)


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
    """Return the bytes that hold totals up to this magnitude, of either sign."""
    n_bits = math.log2(largest + 2) + 1
    return math.ceil(n_bits / 8)


def mask_values(
    slots: Sequence[Slot],
    values: Mapping[str, Array],
    added: Sequence[MaskStream],
    subtracted: Sequence[MaskStream],
) -> tuple[bytes, bytes]:
    """Mask a site's values, and return its reply: the main bytes, and those only for scoring.

    `values` has an array for each slot, by its name. Floats are rounded. If a value is too large
    or NaN, the result is a `random_reply`.
    """
    try:
        integers = {slot.name: _to_integers(slot, values[slot.name]) for slot in slots}
    except SlotOverflow:
        return random_reply(slots)
    checksums = _checksums(slots, integers)
    integers[_CHECKSUM_SLOT.name] = np.array(checksums, object)

    filled_slots = [slot for slot in (*slots, _CHECKSUM_SLOT) if slot.size]
    arrays = [_to_working_type(slot, integers[slot.name]) for slot in filled_slots]
    _apply_masks(filled_slots, arrays, added, subtracted)

    main = bytearray()
    scoring = bytearray()
    for slot, array in zip(filled_slots, arrays, strict=True):
        part = scoring if slot.only_for_scoring else main
        part.extend(_to_bytes(slot, array))
    return bytes(main), bytes(scoring)


def random_reply(slots: Sequence[Slot]) -> tuple[bytes, bytes]:
    """Make the reply of a site that has none: random bytes, which look like any masked reply.

    The total then fails its checksums, and tells nothing of the other sites' parts either.
    """
    main_length, scoring_length = _reply_lengths((*slots, _CHECKSUM_SLOT))
    return secrets.token_bytes(main_length), secrets.token_bytes(scoring_length)


class MaskedRunningTotal:
    """A running total is the server's sum of the replies so far.

    Until the last is in, it is as random as each of them.
    """

    def __init__(self, slots: Sequence[Slot]) -> None:
        self.slots = (*slots, _CHECKSUM_SLOT)
        self._lengths = _reply_lengths(self.slots)
        self._sums = [np.zeros(slot.size, _working_type(slot)) for slot in self.slots]

    def add(self, main: bytes, scoring: bytes) -> None:
        """Add one site's reply. Raise ValueError, and add nothing, if it has the wrong length."""
        if (len(main), len(scoring)) != self._lengths:
            raise ValueError("its masked values have the wrong length")

        main_reader = BytesIO(main)
        scoring_reader = BytesIO(scoring)
        for slot, total in zip(self.slots, self._sums, strict=True):
            reader = scoring_reader if slot.only_for_scoring else main_reader
            total += _from_bytes(slot, reader.read(slot.size * slot.width), slot.width)

    def unmask(self) -> FieldValues:
        """Return each field's total as a flat array of signed whole numbers, once all are added.

        Raise SlotOverflow if the totals fail their checksums.
        """
        totals = {}
        for slot, total in zip(self.slots, self._sums, strict=True):
            totals[slot.name] = _to_signed(slot, total)

        summed_checksums = [checksum % 2**64 for checksum in totals.pop(_CHECKSUM_SLOT.name)]
        if summed_checksums != _checksums(self.slots, totals):
            raise SlotOverflow
        return totals


def _reply_lengths(slots: Sequence[Slot]) -> tuple[int, int]:
    """Return the length of a reply's main bytes, and of those only for scoring."""
    main = sum(slot.size * slot.width for slot in slots if not slot.only_for_scoring)
    scoring = sum(slot.size * slot.width for slot in slots if slot.only_for_scoring)
    return main, scoring


def _apply_masks(
    slots: Sequence[Slot],
    arrays: Sequence[Array],
    added: Sequence[MaskStream],
    subtracted: Sequence[MaskStream],
) -> None:
    """Add and subtract the masks, in place, in each slot's array.

    Each stream gives one mask for the whole reply, of which the slots take their parts in order.
    """
    offsets = np.cumsum([0, *(slot.size * slot.working_width for slot in slots)]).tolist()
    mask_length = offsets[-1]
    batch_size = max(1, _MASK_BATCH_BYTES // mask_length)

    for streams, combine in ((added, np.add), (subtracted, np.subtract)):
        for first in range(0, len(streams), batch_size):
            batch = streams[first : first + batch_size]
            drawn = b"".join(stream(mask_length) for stream in batch)
            masks = np.frombuffer(drawn, np.uint8).reshape(-1, mask_length)

            for slot, array, (start, stop) in zip(slots, arrays, pairwise(offsets), strict=True):
                slot_masks = _from_bytes(slot, masks[:, start:stop].tobytes(), slot.working_width)
                summed = slot_masks.reshape(len(masks), -1).sum(axis=0, dtype=array.dtype)
                combine(array, summed, out=array)


def _to_integers(slot: Slot, values: Array) -> Array:
    """Round values to a flat array of int64, or for a wide slot of Python's integers.

    Raise SlotOverflow for values so large that the checksums might not notice an overflow. The
    comparisons are written so that NaN fails them too.
    """
    flat = np.ravel(values)
    assert len(flat) == slot.size, slot
    limit = 2**slot.site_value_bits

    if slot.is_wide:
        numbers = flat.tolist()
        if not slot.wraps and not all(abs(number) < limit for number in numbers):
            raise SlotOverflow
        return np.array([round(number) for number in numbers], object)

    if not -limit < flat.min(initial=0) <= flat.max(initial=0) < limit:
        raise SlotOverflow
    if flat.dtype.kind == "f":
        flat = np.rint(flat)
    return flat.astype(np.int64)


def _checksums(slots: Sequence[Slot], integers: FieldValues) -> list[int]:
    """Compute two weighted sums, modulo 2^64, of the values in all slots that don't wrap."""
    parts = [np.zeros(0, np.uint64)]
    for slot in slots:
        if slot.wraps:
            continue
        if slot.is_wide:
            parts.append((integers[slot.name] % 2**64).astype(np.uint64))
        else:
            parts.append(integers[slot.name].view(np.uint64))
    joined = np.concatenate(parts)
    return [int(weights @ joined) for weights in _checksum_weights(len(joined))]


@lru_cache(maxsize=2)
def _checksum_weights(n_values: int) -> Array:
    """Return odd, fixed weights of shape (2, n_values), which every site and the server share.

    They come from the generator's raw bits, which every version of NumPy keeps alike.
    """
    raw_bits = random_stream(0, "checksums").bit_generator.random_raw((2, n_values))
    return raw_bits | np.uint64(1)


def _working_type(slot: Slot) -> str | type:
    """Return the dtype in which a slot is added up. NumPy's unsigned types wrap by themselves."""
    return object if slot.is_wide else f"<u{slot.working_width}"


def _to_working_type(slot: Slot, integers: Array) -> Array:
    return integers if slot.is_wide else integers.astype(_working_type(slot))


def _from_bytes(slot: Slot, data: bytes, width: int) -> Array:
    """Read little-endian numbers of `width` bytes each into the slot's working type."""
    if slot.is_wide:
        starts = range(0, len(data), width)
        numbers = [int.from_bytes(data[start : start + width], "little") for start in starts]
        return np.array(numbers, object)
    if width == slot.working_width:
        return np.frombuffer(data, _working_type(slot))
    padded = np.zeros((slot.size, slot.working_width), np.uint8)
    padded[:, :width] = np.frombuffer(data, np.uint8).reshape(-1, width)
    return padded.view(_working_type(slot)).ravel()


def _to_bytes(slot: Slot, array: Array) -> bytes:
    """Write an array of the working type as little-endian numbers, modulo the slot's range."""
    if slot.is_wide:
        modulus = 256**slot.width
        return b"".join((number % modulus).to_bytes(slot.width, "little") for number in array)
    bytes_by_value = array.view(np.uint8).reshape(-1, slot.working_width)
    return bytes_by_value[:, : slot.width].tobytes()


def _to_signed(slot: Slot, total: Array) -> Array:
    """Bring a total into the slot's range, of which the lower half is negative."""
    half_range = 2 ** (8 * slot.width - 1)
    if not slot.is_wide:
        total = total.astype(np.int64)
    return (total + half_range) % (2 * half_range) - half_range
