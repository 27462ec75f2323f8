"""Find where the rows lie under --epsilon: their mean, and their typical distance from it."""

import math
from dataclasses import dataclass

import numpy as np

from fedkr.core.model import Array, Model
from fedkr.privacy.mechanism import NoisyTotal
from fedkr.queries.private_start import TypicalDistance
from fedkr.queries.sums import Sums
from strategies.aggregation import noise_planning
from strategies.aggregation.base import OutgoingModel
from strategies.aggregation.noisy import NoisyAggregator
from strategies.steps.denoised import james_stein_factor

# Each pass releases a sum of residuals, and then the typical distance. Each of the two gets the
# share of the whole privacy budget that gives it so high a signal-to-noise ratio, within limits.
# A larger share finds the centre better, and leaves less for the clusters.
_SUM_SIGNAL_TO_NOISE = 5
_MIN_SUM_SHARE = 0.005
_MAX_SUM_SHARE = 0.15
_DISTANCE_SIGNAL_TO_NOISE = 12
_MIN_DISTANCE_SHARE = 0.002
_MAX_DISTANCE_SHARE = 0.04
# There are at most this many passes, and only as many as this share of the whole budget pays for.
_MAX_PASSES = 5
_MAX_TOTAL_SHARE = 0.35

# Residuals are clipped to a multiple of the typical distance, which grows as the noise fades. A
# longer clip shortens fewer residuals, and adds more noise.
_MIN_CLIP_FACTOR = 1.2
_CLIP_FACTOR_PER_SIGNAL_TO_NOISE = 0.02
# A row's inertia counts as at least this share of the most that the bounds allow, and so never 0.
_MIN_INERTIA_SHARE = 1e-24
# The passes may end once the squared noise in the mean is under this share of a row's inertia.
_MAX_NOISE_SHARE = 0.15


@dataclass(frozen=True)
class NoisyCentre:
    """A centre says where the rows lie, as far as the noise tells."""

    mean: Array  # of shape (n_features,), in scaled units
    mean_inertia: float  # a row's typical squared distance from it


def find_centre(sites: NoisyAggregator) -> NoisyCentre:
    """Close in on the rows from the middle of the bounds, which may be far too wide.

    As in CoinPress (Biswas et al. 2020), each pass moves the mean by a clipped sum of residuals,
    and the nearer mean lets the next pass clip more tightly.
    """
    bounds = sites.scaled_bounds
    low, high = bounds
    n_rows = sites.estimated_rows
    n_features = bounds.shape[1]
    corner_inertia = float((((high - low) / 2) ** 2).sum())  # of a corner about the middle

    signal_to_noise = noise_planning.signal_to_noise(
        sites.effective_count, sites.budget.total_rho, n_features
    )
    sum_share, distance_share = _shares_of_a_pass(signal_to_noise, n_features)
    n_affordable = int(_MAX_TOTAL_SHARE / (sum_share + distance_share))
    n_passes = min(_MAX_PASSES, max(1, n_affordable))
    clip_factor = max(_MIN_CLIP_FACTOR, _CLIP_FACTOR_PER_SIGNAL_TO_NOISE * signal_to_noise)

    def measure_inertia(point: Array, guess: float) -> float:
        query = TypicalDistance(guess)
        total = sites.total(query, encode_point(sites, point), distance_share).values
        # No two points within the bounds are farther apart than opposite corners.
        return min(query.distance_from_mean(total["octaves"] / n_rows), 4 * corner_inertia)

    mean = bounds.mean(axis=0)
    mean_inertia = measure_inertia(mean, corner_inertia)
    for pass_index in range(n_passes):
        clip = min(math.sqrt(corner_inertia), clip_factor * math.sqrt(mean_inertia))
        # From the middle of the bounds, all of a person's residuals may point the same way.
        sites.state.persons.expect_aligned_residuals(pass_index == 0)
        result = sites.total(Sums(clip, sums_only=True), encode_point(sites, mean), sum_share)
        noisy_sum = result.noisy("sums")
        mean = np.clip(mean + _shrink_sum(noisy_sum) / n_rows, low, high)

        previous_inertia = mean_inertia
        measured_inertia = measure_inertia(mean, previous_inertia)
        mean_inertia = max(measured_inertia, _MIN_INERTIA_SHARE * corner_inertia)

        has_stopped_closing_in = mean_inertia > previous_inertia / 2
        squared_noise = n_features * (noisy_sum.noise_sd / n_rows) ** 2
        if has_stopped_closing_in and squared_noise < _MAX_NOISE_SHARE * mean_inertia:
            break

    sites.state.persons.expect_aligned_residuals(False)
    return NoisyCentre(mean, mean_inertia)


def encode_point(sites: NoisyAggregator, point: Array) -> OutgoingModel:
    """Encode a point of shape (n_features,) as a model of one centroid, for a query about it."""
    return sites.encode_model(Model.from_sets([point[None]]))


def _shares_of_a_pass(signal_to_noise: float, n_features: int) -> tuple[float, float]:
    """Choose the shares of the whole budget for one sum, and for one typical distance."""
    sum_share = (_SUM_SIGNAL_TO_NOISE / signal_to_noise) ** 2
    # The distance is one value, where the sum has one for each feature.
    distance_share = (_DISTANCE_SIGNAL_TO_NOISE / signal_to_noise) ** 2 / n_features
    return (
        float(np.clip(sum_share, _MIN_SUM_SHARE, _MAX_SUM_SHARE)),
        float(np.clip(distance_share, _MIN_DISTANCE_SHARE, _MAX_DISTANCE_SHARE)),
    )


def _shrink_sum(noisy_sum: NoisyTotal) -> Array:
    """Shrink a noisy sum's entries towards their own mean, and return them as (n_features,).

    Wide rows often lie off the middle alike in every column.
    """
    common = noisy_sum.value.mean()
    deviations = noisy_sum.value[0] - common
    degrees_of_freedom = max(0, len(deviations) - 3)  # James and Stein's, about an estimated mean
    factor = james_stein_factor(deviations, noisy_sum.noise_sd, degrees_of_freedom)
    return common + deviations * factor
