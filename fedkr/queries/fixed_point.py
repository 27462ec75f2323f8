"""Turn a query's fields into the whole numbers that masks need, and their totals back."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from fedkr.core.model import Array
from fedkr.limits import MAX_LISTED_VALUES
from fedkr.privacy.dither import DitheredRounder, remove_blur
from fedkr.privacy.masked_integers import (
    FINEST_STEP_BITS,
    FULL_WIDTH,
    MAX_NUMPY_WIDTH,
    FieldValues,
    Slot,
)
from fedkr.protocol.body import BadMessage, get_counts, pack_counts
from fedkr.protocol.messages import DeclaredMessage
from fedkr.queries.base import Field, FixedPointRange

# The most bits by which a column's step may be smaller than its field's.
MAX_FINER_BITS = 200
# A step under this may show the digits of the smallest floats.
_NEAR_UNDERFLOW_STEP = 2.0**-900
# The bytes from which a total can spare its last bits.
_MIN_GUARDED_WIDTH = 4
# The most bytes that a server can make a site send in one masked reply.
_MAX_REPLY_BYTES = 8 * MAX_LISTED_VALUES


@dataclass(frozen=True, eq=False)
class FixedPointLayout(DeclaredMessage):
    """A layout sends the server's choice of fixed point: the counts' width, and each real range."""

    count_width: int  # the bytes of an entry in every field that `is_count`
    widths: list[int]  # each real field's `FixedPointRange.width`
    units: Array  # each real field's `FixedPointRange.step`
    finer: bytes = b""  # the packed `finer_bits`, for the columns of one field after another

    @classmethod
    def from_ranges(
        cls, count_width: int, fields: Iterable[Field], ranges: Sequence[FixedPointRange]
    ) -> Self:
        """Pack the ranges of the real `fields`, which come in the same order."""
        finer_bits: list[Array] = []
        for field, field_range in zip(fields, ranges, strict=True):
            if field_range.finer_bits is None:
                finer_bits.append(np.zeros(_n_columns(field), int))
            else:
                finer_bits.append(field_range.finer_bits)

        has_finer_columns = any(bits.any() for bits in finer_bits)
        packed = pack_counts(np.concatenate(finer_bits)) if has_finer_columns else b""
        steps = np.array([field_range.step for field_range in ranges])
        widths = [field_range.width for field_range in ranges]
        return cls(count_width, widths, steps, packed)

    def ranges(self, fields: Sequence[Field]) -> Iterator[FixedPointRange]:
        """Yield the range of each of the real `fields`. Raise BadMessage if they don't fit."""
        if not len(fields) == len(self.widths) == len(self.units) or (self.units < 0).any():
            raise BadMessage("its layout does not fit its question")

        ends = np.cumsum([_n_columns(field) for field in fields], dtype=int)
        bits_by_field = None
        if self.finer and fields:
            bits = get_counts(vars(self), "finer", ends[-1], MAX_FINER_BITS)
            bits_by_field = np.split(bits, ends)

        for index, (step, width) in enumerate(zip(self.units.tolist(), self.widths, strict=True)):
            yield FixedPointRange(step, width, bits_by_field[index] if bits_by_field else None)


class FixedPoint:
    """A fixed point encodes a site's values as whole steps, and decodes the totals of those.

    Both sides make one from the same request, and so agree on every slot and step. Making one
    raises BadMessage if the request's sizes or widths make no sense.
    """

    def __init__(self, fields: Sequence[Field], layout: FixedPointLayout | None) -> None:
        if sum(field.size for field in fields) > MAX_LISTED_VALUES:
            raise BadMessage("it asks for too many values")

        layout = layout or FixedPointLayout(MAX_NUMPY_WIDTH, [], np.zeros(0))
        real_fields = [field for field in fields if field.is_real_valued]
        self.fields = fields
        self._ranges = dict(zip(real_fields, layout.ranges(real_fields), strict=True))
        self.slots = [self._make_slot(field, layout.count_width) for field in fields]

        if any(not 1 <= slot.width <= FULL_WIDTH for slot in self.slots):
            raise BadMessage("a field's width makes no sense")
        if sum(slot.size * slot.width for slot in self.slots) > _MAX_REPLY_BYTES:
            raise BadMessage("it asks for too many values")

    def encode(self, values: FieldValues, rounder: DitheredRounder) -> FieldValues:
        """Round a site's values to whole steps. A field that `values` lacks is zero.

        A value that does not fit its slot raises nothing here, and shows when it is masked.
        """
        encoded: FieldValues = {}
        for field in self.fields:
            is_measured = field.size and field.name in values
            encoded[field.name] = values[field.name] if is_measured else np.zeros(field.size)

        slots = dict(zip(self.fields, self.slots, strict=True))
        for field, field_range in self._ranges.items():
            measured = np.reshape(encoded[field.name], field.shape)
            scale = _entry_scale(field, field_range)
            step = field_range.step

            if step * min(scale.min(), 1) < _NEAR_UNDERFLOW_STEP:
                # The measuring may have underflowed, and so may the division.
                measured = rounder.blur_underflow(measured)
                scaled = np.ravel(rounder.blur_underflow(measured / scale))
            else:
                scaled = np.ravel(measured / scale)

            if step:
                encoded[field.name] = rounder.round_to_steps(scaled / step, slots[field])
            else:
                encoded[field.name] = rounder.round_to_finest_steps(scaled, slots[field])
        return encoded

    def decode(self, totals: FieldValues, n_sites: int) -> FieldValues:
        """Turn the unmasked totals over `n_sites` into arrays of the fields' shapes and units."""
        values = {field.name: totals[field.name].reshape(field.shape) for field in self.fields}
        for field, field_range in self._ranges.items():
            guard = _guard_steps(field_range, n_sites)
            n_steps = (values[field.name] + guard // 2) // guard * guard
            if field_range.step:
                scaled = n_steps * field_range.step
            else:
                scaled = n_steps / 2**FINEST_STEP_BITS
            blurred = np.asarray(scaled, float) * _entry_scale(field, field_range)
            values[field.name] = remove_blur(blurred)
        return values

    def max_rounding_errors(self, n_sites: int) -> FieldValues:
        """Return how far each real field's total can be off, in the field's own units.

        That is half a step for each site, and half of the guard that the total is rounded to.
        """
        errors = {}
        for field, field_range in self._ranges.items():
            n_steps = n_sites / 2 + _guard_steps(field_range, n_sites) // 2
            errors[field.name] = n_steps * field_range.step * _entry_scale(field, field_range)
        return errors

    def _make_slot(self, field: Field, count_width: int) -> Slot:
        if field in self._ranges:
            width = self._ranges[field].width
        else:
            width = field.width or count_width
        return Slot(field.name, field.size, width, field.wraps, field.only_for_scoring)


def _guard_steps(field_range: FixedPointRange, n_sites: int) -> int:
    """Return the steps that a total is rounded to, so that dither leaves zeros and round sums."""
    if field_range.step and field_range.width >= _MIN_GUARDED_WIDTH:
        return 2 ** n_sites.bit_length()
    return 1


def _n_columns(field: Field) -> int:
    return field.shape[-1] if field.shape else 1


def _entry_scale(field: Field, field_range: FixedPointRange) -> Array:
    """Return what the entries are divided by before they are rounded to the range's step."""
    column_scale: Array | float = 1.0
    if field_range.finer_bits is not None:
        column_scale = 2.0 ** -field_range.finer_bits.reshape(field.shape[-1:])
    return np.asarray(field.scale * column_scale)
