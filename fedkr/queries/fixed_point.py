"""A query's fields as the whole numbers that masks need."""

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

MAX_FINER_BITS = 200  # bits
_NEAR_UNDERFLOW = 2.0**-900  # a step that may show the digits of the smallest floats
_ROOMY = 4  # bytes from which a total can spare its last bits


@dataclass(frozen=True, eq=False)
class FixedPointLayout(DeclaredMessage):
    """The server's choice of fixed point: a width for all counts, and each real field's range."""

    count_width: int
    widths: list[int]
    units: Array
    finer: bytes = b""  # packed, for the columns of one field after another

    @classmethod
    def from_ranges(
        cls, count_width: int, fields: Iterable[Field], ranges: Sequence[FixedPointRange]
    ) -> Self:
        columns = (np.zeros(_columns(field), int) for field in fields)
        finer = [
            own if r.finer_bits is None else r.finer_bits
            for own, r in zip(columns, ranges, strict=True)
        ]
        packed = pack_counts(np.concatenate(finer)) if any(own.any() for own in finer) else b""
        units = np.array([own.step for own in ranges])
        return cls(count_width, [own.width for own in ranges], units, packed)

    def ranges(self, fields: Sequence[Field]) -> Iterator[FixedPointRange]:
        if not len(fields) == len(self.widths) == len(self.units) or (self.units < 0).any():
            raise BadMessage("its layout does not fit its question")
        ends, finer = np.cumsum([_columns(field) for field in fields], dtype=int), None
        if self.finer and fields:
            finer = np.split(get_counts(vars(self), "finer", ends[-1], MAX_FINER_BITS), ends)
        for at, (unit, width) in enumerate(zip(self.units.tolist(), self.widths, strict=True)):
            yield FixedPointRange(unit, width, finer[at] if finer else None)


class FixedPoint:
    """Both sides make one from the same request, and so agree on every slot and unit."""

    def __init__(self, fields: Sequence[Field], layout: FixedPointLayout | None) -> None:
        if sum(field.size for field in fields) > MAX_LISTED_VALUES:
            raise BadMessage("it asks for too many values")
        layout, real = (
            layout or FixedPointLayout(MAX_NUMPY_WIDTH, [], np.zeros(0)),
            [f for f in fields if f.is_real_valued],
        )
        self.fields, self._ranges = fields, dict(zip(real, layout.ranges(real), strict=True))
        widths = {field: own.width for field, own in self._ranges.items()}
        self.slots = [
            Slot(
                f.name,
                f.size,
                widths.get(f, f.width or layout.count_width),
                f.wraps,
                f.only_for_scoring,
            )
            for f in fields
        ]
        if any(not 1 <= slot.width <= FULL_WIDTH for slot in self.slots):
            raise BadMessage("a field's width makes no sense")
        if sum(slot.size * slot.width for slot in self.slots) > 8 * MAX_LISTED_VALUES:
            raise BadMessage("it asks for too many values")

    def encode(self, values: FieldValues, rounder: DitheredRounder) -> FieldValues:
        """A site's values in whole steps. What does not fit its slot shows when it is masked."""
        steps = {
            f.name: values[f.name] if f.size and f.name in values else np.zeros(f.size)
            for f in self.fields
        }
        slots = dict(zip(self.fields, self.slots, strict=True))
        for field, own in self._ranges.items():
            measured, scale = np.reshape(steps[field.name], field.shape), _scale(field, own)
            if own.step * min(scale.min(), 1) < _NEAR_UNDERFLOW:
                # The measuring may have underflowed, and so may the division.
                measured = rounder.blur_underflow(measured)
                scaled = np.ravel(rounder.blur_underflow(measured / scale))
            else:
                scaled = np.ravel(measured / scale)
            if own.step:
                steps[field.name] = rounder.round_to_steps(scaled / own.step, slots[field])
            else:
                steps[field.name] = rounder.round_to_finest_steps(scaled, slots[field])
        return steps

    def decode(self, totals: FieldValues, sites: int) -> FieldValues:
        """The totals over so many sites, in the fields' own units."""
        values = {field.name: totals[field.name].reshape(field.shape) for field in self.fields}
        for field, own in self._ranges.items():
            guard = _guard(own, sites)
            steps = (values[field.name] + guard // 2) // guard * guard
            scaled = steps * own.step if own.step else steps / 2**FINEST_STEP_BITS
            values[field.name] = remove_blur(np.asarray(scaled, float) * _scale(field, own))
        return values

    def max_rounding_errors(self, sites: int) -> FieldValues:
        """How far each real field's total can be off: by half a step a site, and half a guard."""
        return {
            field.name: (sites / 2 + _guard(own, sites) // 2) * own.step * _scale(field, own)
            for field, own in self._ranges.items()
        }


def _guard(own: FixedPointRange, sites: int) -> int:
    """The steps that a total is rounded to, so that dither leaves zeros and round sums exact."""
    return 2 ** sites.bit_length() if own.step and own.width >= _ROOMY else 1


def _columns(field: Field) -> int:
    return field.shape[-1] if field.shape else 1


def _scale(field: Field, own: FixedPointRange) -> Array:
    finer = 1.0 if own.finer_bits is None else 2.0 ** -own.finer_bits.reshape(field.shape[-1:])
    return np.asarray(field.scale * finer)
