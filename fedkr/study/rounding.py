"""Round the published figures whose last digits would give a row or a hidden count away."""

import math
from collections.abc import Mapping
from decimal import Decimal

import numpy as np

from fedkr.core.model import Array
from fedkr.settings.privacy import DEFAULT_MIN_CLUSTER_SIZE
from fedkr.storage.study_results import Study, label_title

# A stored study is known to have rounded scores by this text in its `left_out`.
ROUNDED_SCORES_NOTE = (
    "The last digits of the scores against the labels, which would fill in a blank."
)
# The mean and the variance of fewer values say too much of each.
_MIN_VALUES_FOR_EXACT_MOMENTS = 8
# A deviation or quartiles need so many times `min_published` rows. More hides more, and shows less.
_DISPERSION_ROWS_FACTOR = 4
# A mean's step leaves the sum of its values within an interval of at most so many deviations.
_SUM_STEP_SDS = 5
# The largest step of a mean, in deviations, which holds where there are few values.
_MAX_MEAN_STEP_SDS = 0.25
# Quartiles are rounded to a step of at most the interquartile range over this.
_QUARTILE_STEPS = 10


def format_published_count(count: int, min_published: int) -> str:
    """Write a count for a message, or only "under `min_published`" if it is a small one."""
    return f"under {min_published:,}" if 0 < count < min_published else f"{count:,}"


def min_rows_for_dispersion(min_published: int) -> int:
    """Return how many rows must be behind a published deviation or quartiles.

    Five figures of five rows could be solved for their values.
    """
    return 1 if min_published == 1 else _DISPERSION_ROWS_FACTOR * min_published


def has_enough_rows_to_publish(
    counts: Array, has_hidden_size: Array, min_rows: int, min_published: int
) -> Array:
    """Mark the clusters that have the `min_rows` that a figure needs, as far as that may be known.

    The clusters with a hidden size share a known number of rows. A figure of one of them must leave
    the others `min_published` rows, or it would tell their sizes.
    """
    leaves_enough = counts[has_hidden_size].sum() >= min_rows + min_published
    return (counts >= min_rows) & (~has_hidden_size | leaves_enough)


def round_to_step(value: float, step: float) -> float:
    """Round to a multiple of the largest 1, 2 or 5 times a power of ten that is at most `step`.

    A step that is not positive and finite leaves the value as it is.
    """
    if not 0 < step < math.inf:
        return value

    exponent = Decimal(step).adjusted()
    mantissa = Decimal(step).scaleb(-exponent)
    if mantissa >= 5:
        leading_digit = 5
    elif mantissa >= 2:
        leading_digit = 2
    else:
        leading_digit = 1
    unit = Decimal(leading_digit).scaleb(exponent)
    return float(round(Decimal(value) / unit) * unit)


def rounding_step_for_mean(sd: float, count: float) -> float:
    """Return the step to which the mean of `count` values is rounded.

    It leaves their sum, and so any one of them, open by about a standard deviation.
    """
    return sd * min(_MAX_MEAN_STEP_SDS, _SUM_STEP_SDS / max(count, 1))


def round_quartiles(quartiles: list[float]) -> list[float]:
    """Round three quartiles to a small part of their range.

    Where all three are equal they stay exact, since half the rows share that value.
    """
    step = (quartiles[2] - quartiles[0]) / _QUARTILE_STEPS
    return [round_to_step(quartile, step) for quartile in quartiles]


def round_label_scores(
    scores: Mapping[str, float], n_rows: int, min_published: int
) -> dict[str, float]:
    """Round the scores against the labels, since purity times the rows is a sum of counts.

    `n_rows` counts the rows that have a label. A step stands for at least twice `min_published`
    of them, but one decimal is always kept.
    """
    decimals = max(1, math.floor(math.log10(max(n_rows, 1) / (2 * min_published))))
    return {name: round(score, decimals) for name, score in scores.items()}


def count_labelled_rows(study: Study | None, label: str | None, n_rows: int) -> int:
    """Count the rows that the study's profile shows to have a label, or else all `n_rows`."""
    profile = study.result_for().profile if study else []
    name = label_title(label)
    overall = [record for record in profile if record.cluster is None and record.column == name]
    if not overall:
        return n_rows
    return sum(record.n or 0 for record in overall)


def has_rounded_scores(study: Study | None, min_published: int) -> bool:
    """Say whether the scores against the labels are rounded, in a study or in a run without one."""
    if study:
        return ROUNDED_SCORES_NOTE in study.left_out
    return min_published > DEFAULT_MIN_CLUSTER_SIZE


def coarsen_rare_moments(
    moments: Array,
    n_rows: int,
    min_values: int = _MIN_VALUES_FOR_EXACT_MOMENTS,
    fills: bool = False,
) -> Array:
    """Keep only the order of size of a column that has gaps, and under `min_values` values.

    `moments` and the result have shape (3, n_features): the counts, means and squared deviations.
    A mean that `fills` the gaps stays exact, since it stands in the rows, and so in the centres.
    """
    counts, means, squares = moments
    is_rare = (counts > 0) & (counts < min(min_values, n_rows))

    sds = np.sqrt(squares / np.maximum(counts, 1))
    varies = sds > 0
    _, exponents = np.frexp(np.where(varies, sds, means))
    unit = np.ldexp(1.0, exponents)

    coarse_means = means if fills else np.rint(means / unit) * unit
    coarse_squares = counts * unit**2 * varies
    return np.where(is_rare, np.stack([counts, coarse_means, coarse_squares]), moments)
