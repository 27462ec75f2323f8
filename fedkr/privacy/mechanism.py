"""The distributed discrete Gaussian (Kairouz, Liu and Steinke 2021), for one release."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fedkr.core.model import Array
from fedkr.privacy.accounting import site_noise_scale
from fedkr.privacy.masked_integers import MAX_NUMPY_WIDTH, FieldValues, width_for
from fedkr.privacy.noise import NoiseSampler

# A sensitivity's length in whole units. With the most, no total can pass int64.
_LEAST_UNITS, _MOST_UNITS, _UNITS_A_ROUNDING = 2**12, 2**19, 128
MIN_RHO = 1e-13  # of one statistic; likewise for its noise


@dataclass(frozen=True)
class BoundedStatistic:
    """What the mechanism must know of one field."""

    name: str
    size: int
    sensitivity: float  # how far one row, added or removed, can move it, in Euclidean length
    weight: float  # its share of the release's budget, relative to the others'


@dataclass(frozen=True)
class NoisyTotal:
    """A field's total, as it was released."""

    value: Array
    noise_sd: float  # of each entry's noise


@dataclass(frozen=True)
class CalibratedStatistic:
    """One statistic in whole units."""

    statistic: BoundedStatistic
    rho: float
    n_honest_sites: int  # how many sites' noise must be enough

    @property
    def units(self) -> float:
        wanted = _UNITS_A_ROUNDING * math.sqrt(self.statistic.size)
        return min(max(wanted, _LEAST_UNITS), _MOST_UNITS)

    @property
    def sensitivity(self) -> float:
        """Rounding moves each entry by up to a half, in either of two neighbouring tables.

        The last unit covers float64's own error, and the τ in accounting.py.
        """
        return self.units + math.sqrt(self.statistic.size) * 1.05 + 1

    @property
    def noise_scale(self) -> float:
        return site_noise_scale(self.sensitivity, self.rho, self.n_honest_sites)

    def to_integers(self, values: Array) -> Array:
        return np.rint(np.ravel(values) / self.statistic.sensitivity * self.units).astype(np.int64)


class GaussianMechanism:
    """Both sides make one from the same request, and so agree on every scale."""

    def __init__(
        self, statistics: list[BoundedStatistic], rho: float, sites: int, colluding: int
    ) -> None:
        weights = sum(statistic.weight for statistic in statistics)
        self.n_sites = sites
        self.calibrated = {
            own.name: CalibratedStatistic(own, rho * own.weight / weights, sites - colluding)
            for own in statistics
            if own.weight
        }

    def description(self) -> dict[str, Any]:
        """For privacy.json. The cost ρ is the sum of sensitivity² / (2 · variance)."""
        statistics = [
            {
                "name": name,
                "size": part.statistic.size,
                "unit": part.statistic.sensitivity / part.units,
                "sensitivity": part.sensitivity,
                "variance": part.n_honest_sites * part.noise_scale**2,
                "variance_a_site": part.noise_scale**2,
            }
            for name, part in self.calibrated.items()
        ]
        return {"sites": self.n_sites, "statistics": statistics}

    def widths(self, most_rows: int) -> dict[str, int]:
        """The bytes that each statistic's total needs under masks."""
        return {
            name: min(
                MAX_NUMPY_WIDTH,
                width_for(most_rows * part.units + 10 * part.noise_scale * self.n_sites**0.5),
            )
            for name, part in self.calibrated.items()
        }

    def add_noise(self, measured: Mapping[str, Array], noise: NoiseSampler) -> FieldValues:
        """A site's part."""
        return {
            name: noise(p.to_integers(measured[name]), p.noise_scale)
            for name, p in self.calibrated.items()
        }

    def decode_totals(self, totals: FieldValues) -> dict[str, NoisyTotal]:
        found = {}
        for name, part in self.calibrated.items():
            unit = part.statistic.sensitivity / part.units
            found[name] = NoisyTotal(
                totals[name] * unit, part.noise_scale * math.sqrt(self.n_sites) * unit
            )
        return found
