"""Read columns whose numbers come with a unit, a currency, a percent sign or a limit."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from fedkr.core.model import Array
from fedkr.data.cell_syntax import SHARE_DIVISORS, Quantity, parse_quantity
from fedkr.data.reader.step5_values.na_codes import NaCodes


@dataclass(frozen=True)
class QuantityColumn:
    """A quantity column holds a column's cells taken apart. Its arrays have shape (n_rows,)."""

    numbers: pa.ChunkedArray  # as text, with a null where a cell is no quantity
    is_word: Array  # which rows hold other text
    units: list[str]  # "" stands for bare numbers; the list is empty if all are bare
    limit_sides: Array  # -1 for a row below a limit, 1 for one above a limit, and otherwise 0
    has_unit: Array  # which rows the column's unit applies to
    has_accounting_negatives: bool  # such as (1.50) or 1.50-

    @property
    def unit(self) -> str:
        """Return the column's unit, or empty text. It has only one unless it is a bad column."""
        return self.units[0] if self.units else ""

    def convert(self, numbers: Array, censored: str) -> Array:
        """Turn the bare numbers into values, by applying --censored and dividing percentages.

        A limit below zero is not halved, since its half does not lie under it.
        """
        if censored == "half":
            is_halved = (self.limit_sides < 0) & (numbers > 0)
            numbers = np.where(is_halved, numbers / 2, numbers)
        return np.where(self.has_unit, numbers / SHARE_DIVISORS.get(self.unit, 1), numbers)

    def notes(self, title: str, censored: str) -> list[str]:
        """Return notes on how the unit, the signs and the limits were read."""
        notes = []
        if self.unit:
            if self.unit in SHARE_DIVISORS:
                treatment = f"divided by {SHARE_DIVISORS[self.unit]}"
            else:
                treatment = "read without it"
            notes.append(
                f"the numbers in {title!r} have the unit {self.unit}, and are {treatment}."
            )
        if self.has_accounting_negatives:
            notes.append(f"in {title!r}, numbers in brackets or before a minus are negative.")

        limits = []
        if n_below := np.count_nonzero(self.limit_sides == -1):
            value = "half of it" if censored == "half" else "it"
            limits.append(f"{n_below:,} below a limit count as {value}")
        if n_above := np.count_nonzero(self.limit_sides == 1):
            limits.append(f"{n_above:,} above a limit count as it")
        if limits:
            notes.append(f"of the values in {title!r}, {', and '.join(limits)}.")
        return notes


def parse_quantities(cells: pa.ChunkedArray, na_codes: NaCodes) -> QuantityColumn:
    """Take apart each cell of a column. `cells` are trimmed text, with a null for a gap."""
    # Python parses each distinct cell once, and gives None for a word.
    encoded = pa.concat_arrays(cells.chunks).dictionary_encode()
    parsed = [parse_quantity(cell) for cell in encoded.dictionary.to_pylist()]
    quantities = [quantity for quantity in parsed if quantity]
    cell_of_row = encoded.indices.fill_null(len(parsed)).to_numpy()

    def by_row(by_cell: list[bool] | list[int], for_gap: int) -> Array:
        return np.array([*by_cell, for_gap])[cell_of_row]

    units = dict.fromkeys(
        quantity.unit for quantity in quantities if _shows_the_unit(quantity, na_codes)
    )
    has_any_unit = any(units)

    number_texts = [quantity.number.lower() if quantity else None for quantity in parsed]
    numbers = pa.array(number_texts, pa.string()).take(encoded.indices)
    return QuantityColumn(
        numbers=pa.chunked_array([numbers]),
        is_word=by_row([quantity is None for quantity in parsed], False),
        units=list(units) if has_any_unit else [],
        limit_sides=by_row([quantity.limit_side if quantity else 0 for quantity in parsed], 0),
        has_unit=by_row([has_any_unit and quantity is not None for quantity in parsed], False),
        has_accounting_negatives=any(quantity.is_accounting_negative for quantity in quantities),
    )


def _shows_the_unit(quantity: Quantity, na_codes: NaCodes) -> bool:
    """Say whether a cell shows its column's unit, or that the column has none.

    Zero, and a code for a gap, are written without the unit. A limit often is.
    """
    if quantity.unit:
        return True
    is_zero = not quantity.number.strip("0.,")
    return not (quantity.limit_side or na_codes.entries_for(quantity.number) or is_zero)
