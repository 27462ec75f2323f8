"""Rounding the published figures whose last digits would give a row or a hidden count away."""

import math
from collections.abc import Mapping
from decimal import Decimal

import numpy as np

from fedkr.core.model import Array
from fedkr.settings.privacy import DEFAULT_MIN_CLUSTER_SIZE
from fedkr.storage.study_results import Study

ROUNDED_SCORES_NOTE = (
    "The last digits of the scores against the labels, which would fill in a blank."
)
_FEW_VALUES = 8  # whose mean and variance say too much of each


def format_published_count(count: int, floor: int) -> str:
    return f"under {floor:,}" if 0 < count < floor else f"{count:,}"


def min_rows_for_dispersion(floor: int) -> int:
    """The rows behind a deviation or quartiles. Five figures of five rows solve to their values."""
    return 1 if floor == 1 else 4 * floor


def round_to_step(value: float, step: float) -> float:
    """To the largest 1, 2 or 5 times a power of ten that is no more than `step`."""
    if not 0 < step < math.inf:
        return value
    power = Decimal(step).adjusted()
    leading = Decimal(step).scaleb(-power)
    unit = Decimal(5 if leading >= 5 else 2 if leading >= 2 else 1).scaleb(power)
    return float(round(Decimal(value) / unit) * unit)


def rounding_step_for_mean(deviation: float, count: float) -> float:
    """It leaves the sum of so many values, and so any one of them, open by about a deviation."""
    return deviation * min(0.25, 5 / max(count, 1))


def round_quartiles(quartiles: list[float]) -> list[float]:
    """Where all three are equal, half the rows share that value."""
    return [round_to_step(own, (quartiles[2] - quartiles[0]) / 10) for own in quartiles]


def round_label_scores(scores: Mapping[str, float], rows: int, floor: int) -> dict[str, float]:
    """To steps of at least twice `floor` rows, since purity times the rows is a sum of counts."""
    digits = max(1, math.floor(math.log10(max(rows, 1) / (2 * floor))))
    return {name: round(own, digits) for name, own in scores.items()}


def has_rounded_scores(study: Study | None, floor: int) -> bool:
    """Say whether the scores against the labels are rounded, in a study or in a run without one."""
    if study:
        return ROUNDED_SCORES_NOTE in study.left_out
    return floor > DEFAULT_MIN_CLUSTER_SIZE


def coarsen_rare_moments(
    moments: Array, rows: int, least: int = _FEW_VALUES, fills: bool = False
) -> Array:
    """A column that under `least` of the rows have keeps only its order of size.

    A mean that `fills` the gaps stays exact. It stands in the rows, and so in the centres.
    """
    counts, means, squares = moments
    few = (counts > 0) & (counts < min(least, rows))
    deviations = np.sqrt(squares / np.maximum(counts, 1))
    unit = np.ldexp(1.0, np.frexp(np.where(deviations > 0, deviations, means))[1])
    rough_means = means if fills else np.rint(means / unit) * unit
    rough = counts, rough_means, counts * unit**2 * (deviations > 0)
    return np.where(few, np.stack(rough), moments)


def has_enough_rows_to_publish(counts: Array, unsized: Array, least: int, floor: int) -> Array:
    """Which clusters have the `least` rows that a figure needs, as far as that may be known.

    `unsized` clusters share a known number of rows. A figure of one of them must leave the others
    more than the floor, or it would tell their sizes.
    """
    return (counts >= least) & (~unsized | (counts[unsized].sum() >= least + floor))
