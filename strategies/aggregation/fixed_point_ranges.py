"""Finding a fixed point that fits a total: as its query plans it, or from the totals before.

A total that overflows, or has too few digits, is asked for again with more bytes.
"""

from collections.abc import Callable

import numpy as np

from fedkr.core.model import Array
from fedkr.privacy.masked_integers import FULL_WIDTH, MAX_NUMPY_WIDTH, SlotOverflow, width_for
from fedkr.queries.base import ExpectedMagnitudes, Field, FixedPointRange, QueryContext, Total
from fedkr.queries.fixed_point import MAX_FINER_BITS, FixedPointLayout
from strategies.aggregation.masked_sum import UnmaskedTotal

_FULL, _BROAD = (
    FixedPointRange(0.0, FULL_WIDTH),
    FixedPointRange(2.0**-96, 24),
)  # where nothing is known
# The most values that start in full, are checked in full, can end in full, and can be broad.
_FEW, _SMALL, _MOST_FULL, _MOST_BROAD = 2, 2**8, 2**14, 2**20
# The bits below the largest total so far. Above it, six bytes leave 10, and twelve leave 29.
_DIGITS = {MAX_NUMPY_WIDTH: 36, 2 * MAX_NUMPY_WIDTH: 54}
_ENOUGH, _TOO_FEW = 2.0**24, 2.0**12  # steps in a column's largest value
_FOR_ZEROS = 96  # bits
_PEAK, _LAST, _WIDTH = range(3)  # the lines of what is remembered for each column of a field


class FixedPointSearch:
    """For one query. `memory` holds the sizes of earlier totals, and goes into the checkpoint."""

    def __init__(
        self,
        query: Total,
        fields: list[Field],
        shape: QueryContext,
        expected: ExpectedMagnitudes,
        memory: dict[str, Array],
    ) -> None:
        self._query, self._memory = query, memory
        self._count_width = (
            width_for(expected.n_rows * query.max_row_weight)
            if expected.n_rows
            else MAX_NUMPY_WIDTH
        )
        planned = {
            f: query.fixed_point_range(f, shape, expected) for f in fields if f.is_real_valued
        }
        self._unplanned = [field for field, own in planned.items() if own is None]
        self._ranges = {field: own or self._remembered(field) for field, own in planned.items()}

    def total(self, ask: Callable[[FixedPointLayout], UnmaskedTotal]) -> UnmaskedTotal:
        """Raises Overflow if no fixed point fits, since then a site has met a fault."""
        overflowed = False
        while True:
            ranges = self._ranges
            try:
                found = ask(
                    FixedPointLayout.from_ranges(self._count_width, ranges, list(ranges.values()))
                )
            except SlotOverflow:
                self._query.explain_failure()
                overflowed, self._ranges = True, {f: _wider(f, own) for f, own in ranges.items()}
                if all(own.width == ranges[f].width for f, own in self._ranges.items()):
                    raise
                continue
            sizes = {field: _sizes(field, found.values[field.name]) for field in self._unplanned}
            if not [field for field, own in sizes.items() if self._refined(field, own)]:
                break
        for field, own in sizes.items():
            self._remember(field, own, overflowed)
        return found

    def _key(self, field: Field) -> str:
        return f"{self._query.name} {field.name} {field.shape[-1:]}"

    def _remembered(self, field: Field) -> FixedPointRange:
        known = self._memory.get(self._key(field))
        if known is None or not 1e-200 < (known[_PEAK].max() or 1) < 1e200:
            return _FULL if field.size <= _FEW else _BROAD
        width, peaks = int(known[_WIDTH, 0]), known[_PEAK]
        top = np.frexp(peaks.max())[1]
        # In whole bytes, so that like columns share a unit. A column that has only been zero gets
        # so fine a one that any value overflows, and is asked for again.
        finer = np.where(peaks > 0, (top - np.frexp(peaks)[1]) // 8 * 8, _FOR_ZEROS)
        return FixedPointRange(
            2.0 ** (top - _DIGITS[width]), width, np.minimum(finer, MAX_FINER_BITS)
        )

    def _refined(self, field: Field, sizes: Array) -> bool:
        """Choose a finer range if the total came with too few digits, and say whether it did."""
        own, known = self._ranges[field], self._memory.get(self._key(field))
        units = own.step if own.finer_bits is None else own.step * 2.0**-own.finer_bits
        if known is not None and own.finer_bits is not None:
            # A total that has shrunk slowly, as a step does, needs no more digits.
            fallen = (sizes < _TOO_FEW * units) & (
                known[_LAST] > _TOO_FEW * np.maximum(sizes, units)
            )
            new = (known[_PEAK] == 0) & (sizes > 0) & (sizes < _ENOUGH * units)
            if not (fallen | new).any():
                return False
            del self._memory[self._key(field)]
            self._ranges[field] = self._remembered(field)
            return True
        # In a large array, a column of zeros is likelier than one that is too small to show.
        least = sizes.min() if field.size <= _SMALL else sizes[sizes > 0].min(initial=sizes.max())
        if least >= _ENOUGH * own.step or field.size > _MOST_FULL:
            return False
        self._ranges[field] = _FULL
        return True

    def _remember(self, field: Field, sizes: Array, overflowed: bool) -> None:
        usual = 2 * MAX_NUMPY_WIDTH if field.size <= _FEW else MAX_NUMPY_WIDTH
        first = np.stack([sizes, sizes, np.full(len(sizes), usual)])
        peaks, _, width = self._memory.get(self._key(field), first)
        # If the total did not grow, then the sites' parts were large, and cancelled.
        if overflowed and (sizes <= 2**10 * peaks).all():
            width = np.full(len(sizes), 2 * MAX_NUMPY_WIDTH)
        self._memory[self._key(field)] = np.stack([np.maximum(peaks, sizes), sizes, width])


def _sizes(field: Field, total: Array) -> Array:
    """The largest magnitude in each column."""
    scaled = np.atleast_1d(np.abs(total / field.scale))
    return scaled.reshape(-1, scaled.shape[-1]).max(axis=0)


def _wider(field: Field, own: FixedPointRange) -> FixedPointRange:
    if field.size <= _FEW or own.width >= _BROAD.width:
        return _FULL if field.size <= _MOST_FULL else own
    if own.width < MAX_NUMPY_WIDTH:
        return own._replace(width=own.width + 1 if own.width <= 2 else MAX_NUMPY_WIDTH)
    return own._replace(width=_BROAD.width) if field.size <= _MOST_BROAD else own
