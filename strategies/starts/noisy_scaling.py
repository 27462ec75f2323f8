"""Scaling and filling in under --epsilon."""

import numpy as np

from fedkr.core.model import Array
from fedkr.core.scaling import Scaling
from fedkr.data.sites.column_diagnostics import diagnose_dominant_column, has_checkable_columns
from fedkr.errors import format_list
from fedkr.notes import note
from fedkr.queries.private_start import ColumnSums
from strategies.aggregation.noisy import NoisyAggregator

_SHARE, _MOST_PASSES = 0.06, 5
_CLEAR = 3  # deviations of its noise, above which a variance is trusted


def noisy_scaling(noisy: NoisyAggregator) -> Scaling:
    """The largest magnitude is that of the bounds. Means and deviations are released."""
    federation, method = noisy.federation, noisy.federation.scaling_method
    schema, bounds, missing = federation.schema, federation.bounds, federation.settings.missing
    assert bounds is not None
    half, levels = (bounds[1] - bounds[0]) / 2, schema.is_indicator  # which are never scaled
    largest = np.abs(bounds[:, ~levels]).max(initial=0) or 1.0 if method == "max" else 1.0
    scale = np.where(levels, 1.0, largest) if levels.any() else np.array([largest])
    standard, fills = method == "standard", missing in ("keep", "mean")
    if not standard and has_checkable_columns(schema):
        widths = np.stack([np.ones_like(half), half, half**2])
        for doubt in diagnose_dominant_column(widths, schema.feature_names):
            note(f"By the --bounds: {doubt}")
    if not (standard or fills):
        return Scaling(scale=scale)
    centre, deviation, clear = _close_in(noisy, levels, standard, fills, missing == "keep")
    mean = bounds[0] + (centre + 1) * half
    if not standard:
        return Scaling(scale=scale, fill=mean)
    if unclear := [repr(schema.feature_names[at]) for at in np.flatnonzero(~clear)]:
        note(
            f"The spread of {format_list(unclear)} is lost in the noise, and such a column counts for "
            "too little. That takes more rows, a larger --epsilon, or narrower --bounds."
        )
    return Scaling(
        np.where(levels, 0, mean), np.where(levels, 1, deviation * half), mean if fills else None
    )


def _close_in(
    noisy: NoisyAggregator, levels: Array, standard: bool, fills: bool, keeps: bool
) -> tuple[Array, Array, Array]:
    """Each column's mean and deviation, with its bounds at ±1, and whether that is above the noise.

    A column that fills little of its bounds is looked at again, within a shorter reach.
    """
    rows, features = noisy.estimated_rows, len(levels)
    centre, reach, present = np.zeros(features), np.ones(features), np.full(features, rows)
    deviation, clear = reach, levels.copy()
    for done in range(_MOST_PASSES):
        part = noisy.total(ColumnSums(centre, reach, standard, fills and not done), share=_SHARE)
        found = {name: part.noisy(name) for name in part.noise}
        if "gaps" in found:
            present = np.clip(rows - found["gaps"].value, 3 * found["sums"].noise_sd, None)
        shift, error = found["sums"].value / present, found["sums"].noise_sd / present
        centre = np.clip(centre + shift * reach, -1, 1)
        if not standard:
            break
        # A filled-in value lies at the mean, and so adds no spread.
        values = present if keeps else rows
        variance = (found["squares"].value - present * shift**2) / values
        noise = np.hypot(found["squares"].noise_sd / values, 2 * shift * error)
        settled = np.sqrt(np.clip(variance, noise, 1)) * reach
        deviation, clear = np.where(clear, deviation, settled), clear | (variance > _CLEAR * noise)
        # Far from the centre, the last pass may have cut values short.
        narrower = 2.5 * np.sqrt((np.maximum(variance, 0) + noise) * values / present) + 2 * error
        narrower = (
            np.where(np.abs(shift) > 0.7, np.maximum(narrower, 0.5), narrower) if done else narrower
        )
        if not (~clear & (narrower < 0.8)).any():
            break
        reach = np.where(clear, np.maximum(reach, 4 * deviation), reach * np.minimum(narrower, 1))
    return centre, deviation, clear
