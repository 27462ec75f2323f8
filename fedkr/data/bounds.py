"""--bounds: the range of each column, which the user states since the data must not."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fedkr.core.model import Array
from fedkr.data.columns import column_key
from fedkr.errors import FedkrError, listing
from fedkr.limits import MAX_MAGNITUDE
from fedkr.settings import ReadSettings
from fedkr.storage.schema import Schema

_FORM = "Give LOW:HIGH, such as 0:255, or a table with the columns column, low and high."
_NUMBER = r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*"


@dataclass(frozen=True)
class Bounds:
    source: str
    ranges: dict[str | None, tuple[float, float]]  # by column; None stands for every column

    def of(self, schema: Schema) -> Array:
        """The lows and the highs. A column without a name goes by its position."""
        if schema.handwriting:  # its features lie here, whatever the pixels do
            return np.outer([0.0, 1.0], np.ones(schema.features))
        found = [
            self.ranges.get(None) or self.ranges.get(column_key(title)) or self._at(schema, at)
            for at, title in enumerate(schema.titles)
        ]
        if lacking := [repr(t) for t, own in zip(schema.titles, found, strict=True) if not own]:
            raise FedkrError(f"{self.source} has no bounds for {listing(lacking)}. Add a row each.")
        return np.array(found).T

    def equal(self, schema: Schema, given: Array | None) -> bool:
        """Whether `given` holds these bounds for those columns."""
        try:
            return given is not None and np.array_equal(self.of(schema), given)
        except FedkrError:
            return False

    def listed(self) -> list[list[Any]]:
        """For JSON: each column, or None for all, with its low and its high."""
        return [[column, *ends] for column, ends in self.ranges.items()]

    @classmethod
    def from_list(cls, source: str, listed: list[list[Any]]) -> "Bounds":
        return cls(source, {column: _checked(source, low, high) for column, low, high in listed})

    def _at(self, schema: Schema, at: int) -> tuple[float, float] | None:
        return None if schema.columns else self.ranges.get(str(schema.places[at]))


def is_range(text: str) -> bool:
    return bool(re.fullmatch(f"{_NUMBER}:{_NUMBER}", text.replace("−", "-")))


def read_bounds(text: str) -> Bounds:
    if is_range(text):
        low, high = map(float, text.replace("−", "-").split(":"))
        return Bounds("--bounds", {None: _checked("--bounds", low, high)})
    if not (path := Path(text).expanduser()).is_file():
        raise FedkrError(f"--bounds is {text!r}, which is no range and no file. {_FORM}")
    from fedkr.data.readers import read_file  # a server needs the readers for nothing else

    try:
        # With exact levels, since a column may well be called Na.
        roles = ReadSettings(label="column", features="low,high", exact_levels=True)
        table = read_file(path, roles)
    except FedkrError as error:
        raise FedkrError(
            f"--bounds can't be read. {error} Such options are for the data, so correct the file. "
            f"{_FORM}"
        ) from None
    assert table.y is not None and table.columns is not None
    lows, highs = table.x.T[np.argsort([column_key(name) != "low" for name in table.columns])]
    ranges: dict[str | None, tuple[float, float]] = {}
    for name, low, high in zip(table.y.tolist(), lows.tolist(), highs.tolist(), strict=True):
        if column_key(name) in ranges:
            raise FedkrError(f"{path} has the column {name!r} twice. Keep one row for it.")
        ranges[column_key(name)] = _checked(f"{path}, column {name!r},", low, high)
    return Bounds(str(path), ranges)


def _checked(where: str, low: float, high: float) -> tuple[float, float]:
    if not (-MAX_MAGNITUDE <= low < high <= MAX_MAGNITUDE and math.isfinite(1e100 / (high - low))):
        raise FedkrError(
            f"{where} goes from {low:g} to {high:g}. Give a low that is under the high, "
            f"both within ±{MAX_MAGNITUDE:g}."
        )
    return float(low), float(high)
