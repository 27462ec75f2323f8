"""Agreeing on levels, classes and scaling from totals alone."""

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

_MOST_CLASS_CELLS = 2**13


def agree_on_levels(totals: MaskedAggregator) -> None:
    federation = totals.federation
    if not any(own.levels for _, own in federation.schemas):
        return
    counts = _pooled_words(totals, classes=False)
    if counts is None:
        raise FedkrError(
            f"The sites have too many levels; a column may have {MAX_LEVELS}. Merge some of them."
        )
    columns: dict[int, dict[str, int]] = defaultdict(dict)
    for word, rows in sorted(counts.items()):
        at, _, level = word.partition(" ")
        if at.isdecimal() and int(at) < federation.schema.width:
            columns[int(at)][printable(level)] = rows
    # As if from one more site, which lets the usual checks and spellings apply.
    marked = federation.categorical_columns
    pooled = replace(
        federation.schema,
        levels={at: tuple(columns[at]) for at in sorted(marked)},
        level_counts={at: tuple(columns[at].values()) for at in marked},
    )
    federation.adopt_schema(
        agree_on_schema([*federation.schemas, ("all", pooled)], federation.settings.missing)
    )
    warn_about_levels(federation.schema, [("all", pooled)], federation.site_note_category)


def agree_on_classes(totals: MaskedAggregator) -> None:
    if totals.federation.settings.score == "inertia":
        return
    if (counts := _pooled_words(totals, classes=True)) is None:
        note("The labels have too many classes to be scored under --secure.")
    totals.federation.classes = tuple(sorted(counts or ()))


def agree_on_scaling(totals: MaskedAggregator) -> None:
    federation = totals.federation
    rows, columns = 0, np.zeros((3, federation.schema.n_unexpanded_features))
    if federation.needs_moments:
        found = totals.total(Moments()).values
        rows, columns = int(found["rows"]), Moments.pooled_moments(found)
    federation.choose_scaling(
        rows, _peak(totals) if federation.scaling_method == "max" else 0.0, columns
    )


def _pooled_words(totals: MaskedAggregator, classes: bool) -> dict[str, int] | None:
    most = _MOST_CLASS_CELLS if classes else MAX_LEVEL_BUCKETS
    return Words.ask_counts(
        lambda query: totals.scored_total(query, NO_MODEL, None).values, most, classes=classes
    )


def _peak(totals: MaskedAggregator) -> float:
    """Narrow it down by its bits, nine at a time. A round number is found sooner."""
    low, stride = 0, 2**63 // N_PEAK_THRESHOLDS
    while stride:
        reached = np.flatnonzero(totals.total(Peak(low, stride)).values["reached"])
        if not len(reached):
            break
        # The first threshold lies just above `low`, and the others a stride apart.
        low, stride = low + max(int(reached[-1]) * stride, stride == 1), stride // N_PEAK_THRESHOLDS
    return float(np.int64(low).view(np.float64))
