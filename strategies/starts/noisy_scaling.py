"""Choose the scaling under --epsilon, and the values that fill in the gaps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fedkr.core.model import Array
from fedkr.core.scaling import Scaling
from fedkr.data.sites.column_diagnostics import diagnose_dominant_column, has_checkable_columns
from fedkr.errors import format_list
from fedkr.notes import note
from fedkr.queries.private_start import ColumnSums
from strategies.aggregation.noisy import NoisyAggregator

# Each pass over the columns takes this share of the whole privacy budget. More passes, or a larger
# share, cope with wider bounds, and leave less for the clusters.
_PASS_SHARE = 0.06
_MAX_PASSES = 5
# A variance is trusted above this many standard deviations of its noise.
_CLEAR_NOISE_SDS = 3
# A column's sum is divided by its count, which is raised to this many standard deviations of the
# sum's noise.
_MIN_COUNT_NOISE_SDS = 3

# A pass counts a column's values only up to its *reach* from the centre. A shorter reach has less
# noise, and cuts more values short.
# The next reach is so many of the column's standard deviations, and so many errors of its mean.
_REACH_SDS = 2.5
_REACH_MEAN_ERRORS = 2
# Once the column's standard deviation is trusted, its reach is at least this many of them.
_TRUSTED_REACH_SDS = 4
# If the mean was over this share of the reach from the centre, the reach keeps at least so much.
_FAR_SHIFT = 0.7
_MIN_FAR_REACH_RATIO = 0.5
# Another pass is made only if it cuts some untrusted column's reach to under this share.
_WORTHWHILE_REACH_RATIO = 0.8


class _ColumnEstimates(NamedTuple):
    """These estimates are in units that put each column's bounds at ±1, of shape (n_features,)."""

    means: Array
    sds: Array
    is_trusted: Array  # whether the standard deviation stands above the noise, or is not needed


def noisy_scaling(sites: NoisyAggregator) -> Scaling:
    """Make the run's scaling from the bounds, and from noisy moments where it needs them.

    The largest magnitude is that of the bounds, and costs nothing. Means and standard deviations
    are released.
    """
    federation = sites.federation
    schema = federation.schema
    bounds = federation.bounds
    assert bounds is not None
    half_widths = (bounds[1] - bounds[0]) / 2
    is_indicator = schema.is_indicator  # these features stand for levels, and are never scaled

    missing = federation.settings.missing
    standardises = federation.scaling_method == "standard"
    fills_gaps = missing in ("keep", "mean")
    scale = _scale_by_bounds(bounds, is_indicator, federation.scaling_method)
    if not standardises and has_checkable_columns(schema):
        _warn_about_dominant_column(half_widths, schema.feature_names)
    if not (standardises or fills_gaps):
        return Scaling(scale=scale)

    estimates = _estimate_columns(
        sites, is_indicator, standardises, fills_gaps, keeps_gaps=missing == "keep"
    )
    means = bounds[0] + (estimates.means + 1) * half_widths
    if not standardises:
        return Scaling(scale=scale, fill=means)

    _warn_about_untrusted_columns(estimates.is_trusted, schema.feature_names)
    shift = np.where(is_indicator, 0, means)
    scale = np.where(is_indicator, 1, estimates.sds * half_widths)
    return Scaling(shift, scale, means if fills_gaps else None)


def _scale_by_bounds(bounds: Array, is_indicator: Array, method: str) -> Array:
    """Give the bounds' largest magnitude under --scale max, and otherwise 1.

    It is a single value, or one for each feature if there are indicators.
    """
    largest = 1.0
    if method == "max":
        largest = np.abs(bounds[:, ~is_indicator]).max(initial=0) or 1.0
    if is_indicator.any():
        return np.where(is_indicator, 1.0, largest)
    return np.array([largest])


def _warn_about_dominant_column(half_widths: Array, feature_names: Sequence[str]) -> None:
    """Tell the user if one column's bounds are so wide that it would decide the clusters."""
    # These are the moments of columns whose standard deviations are the half widths.
    moments = np.stack([np.ones_like(half_widths), half_widths, half_widths**2])
    for diagnostic in diagnose_dominant_column(moments, feature_names):
        note(f"By the --bounds: {diagnostic}")


def _warn_about_untrusted_columns(is_trusted: Array, feature_names: Sequence[str]) -> None:
    """Name the columns whose standard deviations are lost in the noise."""
    untrusted = np.flatnonzero(~is_trusted).tolist()
    if names := [repr(feature_names[index]) for index in untrusted]:
        note(
            f"The spread of {format_list(names)} is lost in the noise, and such a column counts "
            "for too little. That takes more rows, a larger --epsilon, or narrower --bounds."
        )


def _estimate_columns(
    sites: NoisyAggregator,
    is_indicator: Array,
    standardises: bool,
    fills_gaps: bool,
    keeps_gaps: bool,
) -> _ColumnEstimates:
    """Release each column's mean, and its standard deviation too if the run `standardises`.

    A column that fills little of its bounds is looked at again, within a shorter reach.
    """
    n_rows = sites.estimated_rows
    n_features = len(is_indicator)
    n_present = np.full(n_features, n_rows)  # each column's values that are not gaps
    means = np.zeros(n_features)
    reach = np.ones(n_features)
    sds = np.ones(n_features)
    is_trusted = is_indicator.copy()

    for pass_index in range(_MAX_PASSES):
        is_first_pass = pass_index == 0
        counts_gaps = fills_gaps and is_first_pass
        result = sites.total(ColumnSums(means, reach, standardises, counts_gaps), share=_PASS_SHARE)
        totals = {name: result.noisy(name) for name in result.noise}
        sums = totals["sums"]
        if "gaps" in totals:
            min_count = _MIN_COUNT_NOISE_SDS * sums.noise_sd
            n_present = np.clip(n_rows - totals["gaps"].value, min_count, None)

        # A pass's totals are about the last means, and in units of its reach.
        shift = sums.value / n_present
        shift_error = sums.noise_sd / n_present
        means = np.clip(means + shift * reach, -1, 1)
        if not standardises:
            break

        # A filled-in value lies at the mean, and so counts as a value but adds no spread.
        n_values = n_present if keeps_gaps else n_rows
        squares = totals["squares"]
        variance = (squares.value - n_present * shift**2) / n_values
        variance_error = np.hypot(squares.noise_sd / n_values, 2 * shift * shift_error)
        new_sds = np.sqrt(np.clip(variance, variance_error, 1)) * reach
        sds = np.where(is_trusted, sds, new_sds)
        is_trusted = is_trusted | (variance > _CLEAR_NOISE_SDS * variance_error)

        # The next reach must hold the values that are present, whatever the noise has hidden.
        max_sds = np.sqrt((np.maximum(variance, 0) + variance_error) * n_values / n_present)
        reach_ratio = _REACH_SDS * max_sds + _REACH_MEAN_ERRORS * shift_error
        if not is_first_pass:
            # Far from the centre, this pass may have cut values short.
            was_far = np.abs(shift) > _FAR_SHIFT
            cautious_ratio = np.maximum(reach_ratio, _MIN_FAR_REACH_RATIO)
            reach_ratio = np.where(was_far, cautious_ratio, reach_ratio)

        would_gain = ~is_trusted & (reach_ratio < _WORTHWHILE_REACH_RATIO)
        if not would_gain.any():
            break
        trusted_reach = np.maximum(reach, _TRUSTED_REACH_SDS * sds)
        reach = np.where(is_trusted, trusted_reach, reach * np.minimum(reach_ratio, 1))
    return _ColumnEstimates(means, sds, is_trusted)
