"""Find a fixed point that fits a masked total.

Masks work on whole numbers, so each real field is sent as a number of steps, in so many bytes. A
step and a width make a *range*. The server must choose it before it knows the total. The query may
plan it, and otherwise it follows from the totals before. A total that overflows, or comes with too
few digits, is asked for again with more bytes.
"""

from collections.abc import Callable

import numpy as np

from fedkr.core.model import Array
from fedkr.privacy.masked_integers import FULL_WIDTH, MAX_NUMPY_WIDTH, SlotOverflow, width_for
from fedkr.queries.base import ExpectedMagnitudes, Field, FixedPointRange, QueryContext, Total
from fedkr.queries.fixed_point import MAX_FINER_BITS, FixedPointLayout
from strategies.aggregation.masked_sum import UnmaskedTotal

# The ranges for a field of which nothing is known. The full one has the finest step that there is.
_FULL_RANGE = FixedPointRange(0.0, FULL_WIDTH)
_BROAD_RANGE = FixedPointRange(2.0**-96, 24)

# Limits on a field's number of values. Higher ones give more fields a safe range, for more bytes.
_MAX_VALUES_STARTING_FULL = 2  # so few start in the full range, and go on in the double width
_MAX_VALUES_CHECKING_ZEROS = 2**8  # a column of zeros is then taken for too few digits
_MAX_VALUES_IN_FULL_RANGE = 2**14
_MAX_VALUES_IN_BROAD_RANGE = 2**20

_DOUBLE_WIDTH = 2 * MAX_NUMPY_WIDTH  # bytes
_MAX_WIDTH_GROWING_BY_ONE = 2  # bytes; after an overflow a wider range jumps to NumPy's widest

# For each width, the bits below the largest total so far. Above it, six bytes leave 10 bits, and
# twelve leave 29.
_BITS_BELOW_PEAK = {MAX_NUMPY_WIDTH: 36, _DOUBLE_WIDTH: 54}
_HEADROOM = 2**10  # the factor by which a total can grow within those 10 bits

# The steps in a column's largest value. Demanding more gives more digits, and more repeated trips.
_ENOUGH_STEPS = 2.0**24
_TOO_FEW_STEPS = 2.0**12

# A column that has only been zero gets a step that is so many bits finer. Any value then
# overflows, and is asked for again.
_FINER_BITS_FOR_ZEROS = 96

# A remembered peak sets a range only between these two, which are well inside float64's limits.
_MIN_USABLE_PEAK = 1e-200
_MAX_USABLE_PEAK = 1e200

# The rows of a field's history, which has shape (3, n_columns).
_PEAK = 0  # the largest magnitude of any total so far
_LAST = 1  # the largest magnitude in the last total
_WIDTH = 2  # the bytes to use next time


class FixedPointSearch:
    """A search asks for one query's total until the fixed point fits it.

    `histories` holds the magnitudes of earlier totals, by query and field. It is updated in place,
    and goes into the checkpoint.
    """

    def __init__(
        self,
        query: Total,
        fields: list[Field],
        context: QueryContext,
        expected: ExpectedMagnitudes,
        histories: dict[str, Array],
    ) -> None:
        self._query = query
        self._histories = histories
        if expected.n_rows:
            self._count_width = width_for(expected.n_rows * query.max_row_weight)
        else:
            self._count_width = MAX_NUMPY_WIDTH

        real_fields = [field for field in fields if field.is_real_valued]
        plans = {field: query.fixed_point_range(field, context, expected) for field in real_fields}
        self._unplanned = [field for field, plan in plans.items() if plan is None]
        self._ranges = {
            field: plan or self._range_from_history(field) for field, plan in plans.items()
        }

    def total(self, ask: Callable[[FixedPointLayout], UnmaskedTotal]) -> UnmaskedTotal:
        """Call `ask` with one layout after another, and return the first total that fits.

        Raises SlotOverflow if no fixed point fits, since then a site has met a fault.
        """
        has_overflowed = False
        while True:
            try:
                total = ask(self._layout())
            except SlotOverflow:
                self._query.explain_failure()
                has_overflowed = True
                if not self._widen_ranges():
                    raise
                continue

            magnitudes = {
                field: _column_magnitudes(field, total.values[field.name])
                for field in self._unplanned
            }
            # A list, so that every field is refined before the next trip.
            refined = [self._refine_range(field, magnitudes[field]) for field in self._unplanned]
            if not any(refined):
                break

        for field in self._unplanned:
            self._update_history(field, magnitudes[field], has_overflowed)
        return total

    def _layout(self) -> FixedPointLayout:
        """Return the present ranges in the form in which the sites get them."""
        ranges = self._ranges
        return FixedPointLayout.from_ranges(self._count_width, ranges, list(ranges.values()))

    def _widen_ranges(self) -> bool:
        """Give every field more bytes that can have them, and say whether any could."""
        before = self._ranges
        self._ranges = {field: _wider_range(field, before[field]) for field in before}
        return any(self._ranges[field].width != before[field].width for field in before)

    def _history_key(self, field: Field) -> str:
        return f"{self._query.name} {field.name} {field.shape[-1:]}"

    def _range_from_history(self, field: Field) -> FixedPointRange:
        """Choose a range that suits the field's earlier totals, or a wide one if it has none."""
        history = self._histories.get(self._history_key(field))
        if history is None or not _has_usable_peak(history):
            return _FULL_RANGE if field.size <= _MAX_VALUES_STARTING_FULL else _BROAD_RANGE

        width = int(history[_WIDTH, 0])
        peaks = history[_PEAK]
        top_exponent = np.frexp(peaks.max())[1]
        step = 2.0 ** (top_exponent - _BITS_BELOW_PEAK[width])

        # A smaller column gets a finer step, by whole bytes, so that like columns share one.
        bytes_below_top = (top_exponent - np.frexp(peaks)[1]) // 8
        finer_bits = np.where(peaks > 0, bytes_below_top * 8, _FINER_BITS_FOR_ZEROS)
        return FixedPointRange(step, width, np.minimum(finer_bits, MAX_FINER_BITS))

    def _refine_range(self, field: Field, magnitudes: Array) -> bool:
        """Choose a finer range if the total came with too few digits, and say whether it did."""
        used = self._ranges[field]
        key = self._history_key(field)
        history = self._histories.get(key)

        if history is not None and used.finer_bits is not None:
            column_steps = used.step * 2.0**-used.finer_bits
            if not _has_history_misled(history, magnitudes, column_steps):
                return False
            del self._histories[key]
            self._ranges[field] = self._range_from_history(field)
            return True

        if field.size <= _MAX_VALUES_CHECKING_ZEROS:
            smallest = magnitudes.min()
        else:
            # In a large array, a column of zeros is likelier than one that is too small to show.
            smallest = magnitudes[magnitudes > 0].min(initial=magnitudes.max())
        if smallest >= _ENOUGH_STEPS * used.step or field.size > _MAX_VALUES_IN_FULL_RANGE:
            return False
        self._ranges[field] = _FULL_RANGE
        return True

    def _update_history(self, field: Field, magnitudes: Array, has_overflowed: bool) -> None:
        key = self._history_key(field)
        n_columns = len(magnitudes)
        usual_width = _DOUBLE_WIDTH if field.size <= _MAX_VALUES_STARTING_FULL else MAX_NUMPY_WIDTH
        first_history = np.stack([magnitudes, magnitudes, np.full(n_columns, usual_width)])
        peaks, _, widths = self._histories.get(key, first_history)

        # If the total did not grow, then the sites' parts were large, and cancelled.
        if has_overflowed and (magnitudes <= _HEADROOM * peaks).all():
            widths = np.full(n_columns, _DOUBLE_WIDTH)
        self._histories[key] = np.stack([np.maximum(peaks, magnitudes), magnitudes, widths])


def _column_magnitudes(field: Field, total: Array) -> Array:
    """Return each column's largest magnitude, over the field's scale, with shape (n_columns,)."""
    scaled = np.atleast_1d(np.abs(total / field.scale))
    return scaled.reshape(-1, scaled.shape[-1]).max(axis=0)


def _has_usable_peak(history: Array) -> bool:
    peak = history[_PEAK].max()
    return bool(peak == 0 or _MIN_USABLE_PEAK < peak < _MAX_USABLE_PEAK)


def _has_history_misled(history: Array, magnitudes: Array, column_steps: Array) -> bool:
    """Say whether some column has too few digits in the steps that its history gave it."""
    has_few_digits = magnitudes < _TOO_FEW_STEPS * column_steps
    # A total that has shrunk slowly, as the model's step does, needs no more digits.
    fell_suddenly = history[_LAST] > _TOO_FEW_STEPS * np.maximum(magnitudes, column_steps)

    is_new = (history[_PEAK] == 0) & (magnitudes > 0)
    lacks_digits = magnitudes < _ENOUGH_STEPS * column_steps
    return bool(((has_few_digits & fell_suddenly) | (is_new & lacks_digits)).any())


def _wider_range(field: Field, used: FixedPointRange) -> FixedPointRange:
    """Return the range to try after an overflow, or `used` if the field is too large for that."""
    if field.size <= _MAX_VALUES_STARTING_FULL or used.width >= _BROAD_RANGE.width:
        return _FULL_RANGE if field.size <= _MAX_VALUES_IN_FULL_RANGE else used
    if used.width <= _MAX_WIDTH_GROWING_BY_ONE:
        return used._replace(width=used.width + 1)
    if used.width < MAX_NUMPY_WIDTH:
        return used._replace(width=MAX_NUMPY_WIDTH)
    if field.size <= _MAX_VALUES_IN_BROAD_RANGE:
        return used._replace(width=_BROAD_RANGE.width)
    return used
