"""Choose sets, rounds and shares of the budget from ε, the noisy row count and the features.

All of it goes by one number, the *signal-to-noise ratio*. Suppose that one step gets the whole
budget, and that residuals are clipped to their typical length. The noise in the mean of all the
rows is then that length over the ratio.
"""

import math

import numpy as np

from fedkr.core.model import Array
from fedkr.core.search.rows import MAX_EXACT_CELLS
from fedkr.limits import Sizes, format_sets
from fedkr.queries.private_directions import MAX_SCATTER_FEATURES

# The forecast.
_FORECAST_ROW_COUNTS = (10**3, 10**4, 10**5)
_MAX_FORECAST_NOISE = 9.99  # of a row's distance, so that a percentage has three digits at most
_LAST_STEP_SHARE = 0.25  # about that step's share of the budget
_HARMLESS_NOISE = 0.3  # the noise in a centre, as a share of a row's distance from it
# At this ratio, a twentieth of the budget tells a column's variance to a third, if its standard
# deviation is a tenth of its bounds.
_SIGNAL_TO_NOISE_FOR_SCALING = 170

# A start in few directions needs wide rows, noisy steps, and directions that stand out of noise.
_MIN_FEATURES_TO_PROJECT = 128
_MIN_NOISE_SHARE_TO_PROJECT = 0.05
_MIN_SIGNAL_TO_NOISE_TO_PROJECT = 25
# Finding the directions gets this much of the budget over the ratio, within these shares.
_FINDING_SHARE_FACTOR = 60
_MIN_FINDING_SHARE = 0.1
_MAX_FINDING_SHARE = 0.3
# The fit in those directions gets more of the rest, the noisier a step in all the features is.
_NOISE_SHARES = (0.3, 0.8)
_FITTING_SHARES = (0.6, 0.98)

# The sizes that --sets auto chooses among. Higher limits allow finer models, which take longer.
_MAX_SINGLE_SET_SIZE = 256
_MAX_SIZE_OF_SEVERAL_SETS = 16
_MAX_ROWS_TIMES_CELLS = 2e10
_MIN_ROWS_PER_VECTOR = 20
# What a further set adds to the inertia of as many free centroids, times the dimensions.
_COST_OF_A_FURTHER_SET = 0.5
# How much of `noise_share` stays: under 1, since steps are shrunk and averaged over the rounds.
_NOISE_COST = 0.3

# The rounds. More steps get nearer to a minimum, but each has less of the budget.
_MAX_ROUNDS = 16
_MIN_STEPS_FROM_SCRATCH = 3
_STEPS_PER_OCTAVE = 4  # from scratch, for each doubling of a row's distance over the noise
_DISTANCE_OVER_NOISE_PER_STEP = 8  # from a model that fits already
_LAST_STEP_OVER_FIRST = 5.0  # the last step gets so many times the first one's budget
_SCORING_SHARE = 0.01  # of the last round, which only scores

# The clip, in typical distances. A longer one distorts a step less, and takes more noise.
_MIN_CLIP = 0.8
_CLIP_PER_DISTANCE_OVER_NOISE = 0.05


def signal_to_noise(n_rows: float, rho: float, n_features: int) -> float:
    """Return a row's typical distance over the noise in the mean of all rows, at the cost `rho`."""
    return n_rows * math.sqrt(2 * rho / n_features)


def noise_share(sizes: Sizes, signal_to_noise: float) -> float:
    """Return what the noise of a single step would add to the inertia, as a share of it."""
    # A row adds its residual to each set, and all sets but the first go less their mean.
    squared_sensitivity = 1 + sum(1 - 1 / size for size in sizes[1:])
    size_factor = sizes[0] + sum(size * (size - 1) for size in sizes)
    return squared_sensitivity * size_factor / signal_to_noise**2


def noise_forecast(
    sizes: Sizes, rho: float, n_features: int, protects_persons: bool, standardises: bool
) -> str:
    """Tell the user what noise to expect, before a row has been counted.

    `rho` is the whole budget, of which the last step gets a part. `standardises` says that the run
    has --scale standard.
    """
    if max(sizes) <= 1:
        sizes = (2,)
    units = "persons" if protects_persons else "rows"

    # The noise in a centre, over a row's distance from it, falls as one over the rows.
    one_row_ratio = signal_to_noise(1, _LAST_STEP_SHARE * rho, n_features)
    one_row_noise = math.sqrt(noise_share(sizes, one_row_ratio))
    examples = []
    for n_rows in _FORECAST_ROW_COUNTS:
        noise = min(one_row_noise / n_rows, _MAX_FORECAST_NOISE)
        percentage = f"{noise:.0%}" if noise > 0.01 else "under 1%"
        examples.append(f"{percentage} with {n_rows:,}")

    n_rows_for_scaling = _SIGNAL_TO_NOISE_FOR_SCALING / signal_to_noise(1, rho, n_features)
    about_scaling = (
        f" --scale standard needs about {_format_two_digits(n_rows_for_scaling)} for "
        "a column whose SD is a tenth of its bounds."
    )
    return (
        f"Expect noise to move a centre by this much of a row's distance from it: "
        f"{', '.join(examples)} {units} in all. It does little harm from about "
        f"{_format_two_digits(one_row_noise / _HARMLESS_NOISE)} {units} on."
        f"{about_scaling if standardises else ''} That is for "
        f"--sets {format_sets(sizes)} and {n_features:,} features."
    )


def projected_shares(
    sizes: Sizes, signal_to_noise: float, n_features: int
) -> tuple[float, float] | None:
    """Share out the budget for a start in few directions.

    Returns the share of the budget to find the directions, and the share of the rest to fit there.
    It is None where steps in all the features have little noise, or where no direction would stand
    out of it.
    """
    noise = noise_share(sizes, signal_to_noise)
    if not _MIN_FEATURES_TO_PROJECT <= n_features <= MAX_SCATTER_FEATURES:
        return None
    if noise < _MIN_NOISE_SHARE_TO_PROJECT or signal_to_noise < _MIN_SIGNAL_TO_NOISE_TO_PROJECT:
        return None

    wanted_share = _FINDING_SHARE_FACTOR / signal_to_noise
    finding_share = float(np.clip(wanted_share, _MIN_FINDING_SHARE, _MAX_FINDING_SHARE))
    fitting_share = float(np.interp(noise, _NOISE_SHARES, _FITTING_SHARES))
    return finding_share, fitting_share


def choose_sizes(signal_to_noise: float, n_rows: float, n_features: int) -> Sizes:
    """Choose the sets with the lowest expected inertia, for --sets auto.

    More cells fit better, as quantisation theory says, and more vectors take more noise.
    """
    # Wide rows fill far fewer dimensions than they have, and a set needs a few to itself.
    n_dimensions = min(n_features, 1.5 * math.sqrt(n_features) + 2)
    max_sets = int(n_dimensions / 2)
    max_cells = min(MAX_EXACT_CELLS["sum"], _MAX_ROWS_TIMES_CELLS / n_rows)
    max_vectors = max(2, n_rows / _MIN_ROWS_PER_VECTOR)

    def expected_inertia(sizes: Sizes) -> float:
        grid_cost = 1 + _COST_OF_A_FURTHER_SET * (len(sizes) - 1) / n_dimensions
        without_noise = math.prod(sizes) ** (-2 / n_dimensions) * grid_cost
        return without_noise * (1 + _NOISE_COST * noise_share(sizes, signal_to_noise))

    candidates: list[Sizes] = [(size,) for size in range(2, _MAX_SINGLE_SET_SIZE + 1)]
    for n_sets in range(2, max_sets + 1):
        for size in range(2, _MAX_SIZE_OF_SEVERAL_SETS + 1):
            if size**n_sets <= max_cells:
                candidates.append((size,) * n_sets)
    return min((sizes for sizes in candidates if sum(sizes) <= max_vectors), key=expected_inertia)


def choose_rounds(sizes: Sizes, signal_to_noise: float, fits_already: bool) -> int:
    """Choose the number of rounds, with the last one, which takes no step.

    `fits_already` says that the first model has been fitted, as to a histogram.
    """
    distance_over_noise = _distance_over_noise(sizes, signal_to_noise)
    if fits_already:
        min_steps = 1
        n_steps = distance_over_noise / _DISTANCE_OVER_NOISE_PER_STEP
    else:
        min_steps = _MIN_STEPS_FROM_SCRATCH
        n_steps = _STEPS_PER_OCTAVE * math.log2(distance_over_noise) + min_steps
    return 1 + int(np.clip(round(n_steps), min_steps, _MAX_ROUNDS - 1))


def round_shares(n_rounds: int) -> Array:
    """Return each round's share of the budget, with shape (n_rounds,).

    Later steps get more, since their noise stays in the model.
    """
    weights = _LAST_STEP_OVER_FIRST ** np.linspace(0, 1, n_rounds - 1)
    step_shares = weights / weights.sum() * (1 - _SCORING_SHARE)
    return np.append(step_shares, _SCORING_SHARE)


def choose_clip(sizes: Sizes, signal_to_noise: float) -> float:
    """Choose the length to which residuals are clipped, as a multiple of the typical distance.

    It grows as the noise fades, so that the step tends to Lloyd's.
    """
    distance_over_noise = _distance_over_noise(sizes, signal_to_noise)
    return max(_MIN_CLIP, _CLIP_PER_DISTANCE_OVER_NOISE * distance_over_noise)


def _distance_over_noise(sizes: Sizes, signal_to_noise: float) -> float:
    """Return a row's typical distance from its centre, over the noise in that centre."""
    return noise_share(sizes, signal_to_noise) ** -0.5


def _format_two_digits(count: float) -> str:
    rounded = float(f"{count:.2g}")
    return f"{rounded:,.0f}"
