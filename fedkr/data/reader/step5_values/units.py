"""Columns whose numbers come with a unit, a currency, a percent sign or a limit."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from fedkr.core.model import Array
from fedkr.data.cell_syntax import SHARE_DIVISORS, parse_quantity
from fedkr.data.reader.step5_values.na_codes import NaCodes


@dataclass(frozen=True)
class QuantityColumn:
    """A column's cells, taken apart."""

    numbers: pa.ChunkedArray  # as text, with nothing where a cell is no quantity
    is_word: Array  # which rows hold other text
    units: list[str]  # "" stands for bare numbers
    limit_sides: Array  # of each row's limit, as in Quantity
    has_unit: Array  # which rows have a unit
    has_accounting_negatives: bool

    @property
    def unit(self) -> str:
        return self.units[0] if self.units else ""

    def convert(self, numbers: Array, censored: str) -> Array:
        """From the bare numbers. A limit below zero has no half that lies under it."""
        if censored == "half":
            numbers = np.where((self.limit_sides < 0) & (numbers > 0), numbers / 2, numbers)
        return np.where(self.has_unit, numbers / SHARE_DIVISORS.get(self.unit, 1), numbers)

    def notes(self, title: str, censored: str) -> list[str]:
        how = (
            f"divided by {SHARE_DIVISORS[self.unit]}"
            if self.unit in SHARE_DIVISORS
            else "read without it"
        )
        remarks = {
            f"the numbers in {title!r} have the unit {self.unit}, and are {how}.": self.unit,
            f"in {title!r}, numbers in brackets or before a minus are negative.": self.has_accounting_negatives,
        }
        below, above = (np.count_nonzero(self.limit_sides == side) for side in (-1, 1))
        limits = [
            f"{below:,} below a limit count as {'half of it' if censored == 'half' else 'it'}",
            f"{above:,} above a limit count as it",
        ]
        told = ", and ".join(own for own, rows in zip(limits, (below, above), strict=True) if rows)
        remarks[f"of the values in {title!r}, {told}."] = told
        return [remark for remark, holds in remarks.items() if holds]


def parse_quantities(cells: pa.ChunkedArray, codes: NaCodes) -> QuantityColumn:
    """`cells` are trimmed, and hold nothing for a gap."""
    coded = pa.concat_arrays(cells.chunks).dictionary_encode()
    distinct = coded.dictionary.to_pylist()
    index = coded.indices.fill_null(len(distinct)).to_numpy()
    parts = list(map(parse_quantity, distinct))
    # Zero, and a code for a gap, are written without the unit. A limit often is.
    units = {
        part.unit: None
        for part in filter(None, parts)
        if part.unit
        or not (part.limit_side or codes.entries_for(part.number) or _is_zero(part.number))
    }
    numbers = pa.array([part and part.number.lower() for part in parts], pa.string())
    unit = any(units)
    return QuantityColumn(
        pa.chunked_array([numbers.take(coded.indices)]),
        np.array([*(part is None for part in parts), False])[index],
        list(units) if unit else [],
        np.array([*(part.limit_side if part else 0 for part in parts), 0])[index],
        np.array([*(unit and part is not None for part in parts), False])[index],
        any(part.is_accounting_negative for part in parts if part),
    )


def _is_zero(number: str) -> bool:
    return not number.strip("0.,")
