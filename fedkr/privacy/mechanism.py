"""Calibrate one release of the distributed discrete Gaussian (Kairouz, Liu and Steinke 2021).

Each site rounds its part to whole units, and adds its share of the noise. The server turns the
total back into the statistic's own units.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fedkr.core.model import Array
from fedkr.privacy.accounting import site_noise_scale
from fedkr.privacy.masked_integers import MAX_NUMPY_WIDTH, FieldValues, width_for
from fedkr.privacy.noise import NoiseSampler

# The least ρ of one statistic. With it, the noise can't pass int64.
MIN_RHO = 1e-13

# A sensitivity is cut into whole units: so many for each that rounding can add to it. More units
# waste less of the budget on rounding, and take more bytes.
_UNITS_PER_ROUNDING_UNIT = 128
# It has at least so many units,
_MIN_UNITS = 2**12
# and at most so many, with which no total can pass int64.
_MAX_UNITS = 2**19
# The sensitivity allows for so many times what rounding can add to it.
_ROUNDING_ALLOWANCE = 1.05
# A slot has room for so many standard deviations of the total's noise.
_NOISE_ROOM_IN_SDS = 10


@dataclass(frozen=True)
class BoundedStatistic:
    """A bounded statistic is what the mechanism must know of one field, of `size` values.

    `sensitivity` is how far one row, added or removed, can move it, in Euclidean length and in the
    field's own units. `weight` is its share of the release's budget, relative to the others'.
    """

    name: str
    size: int
    sensitivity: float
    weight: float


@dataclass(frozen=True)
class NoisyTotal:
    """A noisy total is a field's total as it was released, in the field's own units.

    `noise_sd` is the standard deviation of each entry's noise.
    """

    value: Array
    noise_sd: float


@dataclass(frozen=True)
class CalibratedStatistic:
    """A calibrated statistic is one statistic in whole units, with its share `rho` of the cost.

    The noise of any `n_honest_sites` must be enough by itself.
    """

    statistic: BoundedStatistic
    rho: float
    n_honest_sites: int

    @property
    def n_units(self) -> float:
        """Return the length of the statistic's sensitivity in whole units, before rounding."""
        wanted = _UNITS_PER_ROUNDING_UNIT * math.sqrt(self.statistic.size)
        return min(max(wanted, _MIN_UNITS), _MAX_UNITS)

    @property
    def unit(self) -> float:
        """Return the size of one whole unit, in the statistic's own units."""
        return self.statistic.sensitivity / self.n_units

    @property
    def sensitivity(self) -> float:
        """Return the sensitivity after rounding, in whole units.

        Rounding moves each entry by up to a half, in either of two neighbouring tables. The last
        unit covers float64's own error, and the τ in accounting.py.
        """
        return self.n_units + math.sqrt(self.statistic.size) * _ROUNDING_ALLOWANCE + 1

    @property
    def noise_scale(self) -> float:
        """Return the scale of one site's noise, in whole units."""
        return site_noise_scale(self.sensitivity, self.rho, self.n_honest_sites)

    def to_integers(self, values: Array) -> Array:
        """Round a site's values to whole units, as a flat array of int64."""
        in_units = np.ravel(values) / self.statistic.sensitivity * self.n_units
        return np.rint(in_units).astype(np.int64)


class GaussianMechanism:
    """A mechanism shares the cost `rho` of one release among its statistics, and sets their noise.

    The server and the sites each make one from the same request, and so agree on every scale. A
    statistic without weight is not released.
    """

    def __init__(
        self, statistics: list[BoundedStatistic], rho: float, n_sites: int, n_colluding: int
    ) -> None:
        self.n_sites = n_sites
        self.calibrated: dict[str, CalibratedStatistic] = {}

        total_weight = sum(statistic.weight for statistic in statistics)
        n_honest_sites = n_sites - n_colluding
        for statistic in statistics:
            if statistic.weight:
                cost = rho * statistic.weight / total_weight
                self.calibrated[statistic.name] = CalibratedStatistic(
                    statistic, cost, n_honest_sites
                )

    def description(self) -> dict[str, Any]:
        """Describe the release for privacy.json.

        The cost ρ is the sum, over the statistics, of sensitivity² / (2 · variance).
        """
        statistics = [
            {
                "name": name,
                "size": calibrated.statistic.size,
                "unit": calibrated.unit,
                "sensitivity": calibrated.sensitivity,
                "variance": calibrated.n_honest_sites * calibrated.noise_scale**2,
                "variance_a_site": calibrated.noise_scale**2,
            }
            for name, calibrated in self.calibrated.items()
        ]
        return {"sites": self.n_sites, "statistics": statistics}

    def widths(self, max_rows: int) -> dict[str, int]:
        """Return the bytes that each statistic's total needs under masks, for up to `max_rows`."""
        widths = {}
        for name, calibrated in self.calibrated.items():
            max_sum = max_rows * calibrated.n_units
            max_noise = _NOISE_ROOM_IN_SDS * calibrated.noise_scale * self.n_sites**0.5
            widths[name] = min(MAX_NUMPY_WIDTH, width_for(max_sum + max_noise))
        return widths

    def add_noise(self, measured: Mapping[str, Array], noise: NoiseSampler) -> FieldValues:
        """Make a site's part of the release: its `measured` values in whole units, with noise."""
        noisy = {}
        for name, calibrated in self.calibrated.items():
            integers = calibrated.to_integers(measured[name])
            noisy[name] = noise(integers, calibrated.noise_scale)
        return noisy

    def decode_totals(self, totals: FieldValues) -> dict[str, NoisyTotal]:
        """Turn the totals over all the sites from whole units back into the statistics' own."""
        decoded = {}
        for name, calibrated in self.calibrated.items():
            unit = calibrated.unit
            noise_sd = calibrated.noise_scale * math.sqrt(self.n_sites) * unit
            decoded[name] = NoisyTotal(totals[name] * unit, noise_sd)
        return decoded
