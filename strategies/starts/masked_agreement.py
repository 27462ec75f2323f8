"""Agree on levels, classes and scaling from totals alone.

Open sites tell these in their greeting. Masked sites show no part of their own, so the server asks
for totals, and puts what they tell into the federation.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from fedkr.data.sites.agreement import agree_on_schema, warn_about_levels
from fedkr.errors import FedkrError
from fedkr.limits import MAX_LEVELS
from fedkr.notes import note
from fedkr.protocol.handshake import printable
from fedkr.queries.masked_handshake import (
    MAX_LEVEL_BUCKETS,
    N_PEAK_THRESHOLDS,
    Moments,
    Peak,
    Words,
)
from strategies.aggregation.base import NO_MODEL
from strategies.aggregation.masked import MaskedAggregator

# The buckets of the largest table in which classes are pooled. More hold more classes, and cost
# more bytes before the server gives up.
_MAX_CLASS_BUCKETS = 2**13


def agree_on_levels(sites: MaskedAggregator) -> None:
    """Pool the levels of the categorical columns, and adopt the schema that has them."""
    federation = sites.federation
    if not any(schema.levels for _, schema in federation.schemas):
        return
    word_counts = _pooled_word_counts(sites, MAX_LEVEL_BUCKETS, classes=False)
    if word_counts is None:
        raise FedkrError(
            f"The sites have too many levels; a column may have {MAX_LEVELS}. Merge some of them."
        )
    counts_by_column = _level_counts_by_column(word_counts, federation.schema.width)

    # The pooled levels come as if from one more site, so that the usual checks and spellings apply.
    categorical = federation.categorical_columns
    pooled_schema = replace(
        federation.schema,
        levels={column: tuple(counts_by_column[column]) for column in sorted(categorical)},
        level_counts={column: tuple(counts_by_column[column].values()) for column in categorical},
    )
    pooled_site = ("all", pooled_schema)
    agreed = agree_on_schema([*federation.schemas, pooled_site], federation.settings.missing)
    federation.adopt_schema(agreed)
    warn_about_levels(federation.schema, [pooled_site], federation.site_note_category)


def agree_on_classes(sites: MaskedAggregator) -> None:
    """Pool the hashes of the labels' classes, unless the run scores only the inertia."""
    federation = sites.federation
    if federation.settings.score == "inertia":
        return
    class_counts = _pooled_word_counts(sites, _MAX_CLASS_BUCKETS, classes=True)
    if class_counts is None:
        note("The labels have too many classes to be scored under --secure.")
    federation.classes = tuple(sorted(class_counts or ()))


def agree_on_scaling(sites: MaskedAggregator) -> None:
    """Choose the scaling, and ask for the columns' moments or the peak where it needs them."""
    federation = sites.federation
    n_rows = 0
    # Each column's count, mean and sum of squared deviations.
    moments = np.zeros((3, federation.schema.n_unexpanded_features))
    if federation.needs_moments:
        total = sites.total(Moments()).values
        n_rows = int(total["rows"])
        moments = Moments.pooled_moments(total)

    peak = _find_peak(sites) if federation.scaling_method == "max" else 0.0
    federation.choose_scaling(n_rows, peak, moments)


def _pooled_word_counts(
    sites: MaskedAggregator, max_buckets: int, classes: bool
) -> dict[str, int] | None:
    """Count each level's rows over all the sites, or each class's if `classes` is true.

    Returns None if a table of `max_buckets` is too small to hold them.
    """
    return Words.ask_counts(
        lambda query: sites.scored_total(query, NO_MODEL, None).values, max_buckets, classes=classes
    )


def _level_counts_by_column(
    word_counts: dict[str, int], n_columns: int
) -> dict[int, dict[str, int]]:
    """Sort the counts of words such as "3 female" by their column's index, and then their level."""
    counts_by_column: dict[int, dict[str, int]] = defaultdict(dict)
    for word, n_rows in sorted(word_counts.items()):
        column, _, level = word.partition(" ")
        if column.isdecimal() and int(column) < n_columns:
            counts_by_column[int(column)][printable(level)] = n_rows
    return counts_by_column


def _find_peak(sites: MaskedAggregator) -> float:
    """Find the largest magnitude at any site, by narrowing down its bits, nine at a time.

    Positive floats are in the order of their bits. Each trip asks which of many thresholds some
    site reaches. A round number is found sooner, since nothing then lies above `low_bits`.
    """
    low_bits = 0
    stride = 2**63 // N_PEAK_THRESHOLDS
    while stride:
        total = sites.total(Peak(low_bits, stride)).values
        reached = np.flatnonzero(total["reached"])
        if not len(reached):
            break

        # The first threshold lies just above `low_bits`, and the others a stride apart.
        advance = int(reached[-1]) * stride
        if stride == 1:
            advance = max(advance, 1)
        low_bits += advance
        stride //= N_PEAK_THRESHOLDS
    return float(np.int64(low_bits).view(np.float64))
