"""Agreeing on levels, classes and scaling from totals alone."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from fedkr.data.agreement import agree, remark_on_levels
from fedkr.errors import FedkrError, note
from fedkr.limits import MAX_LEVELS
from fedkr.protocol.handshake import printable
from fedkr.queries.columns import MOST_LEVEL_CELLS, THRESHOLDS, Moments, Peak, Words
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
    marked = federation.categorical
    pooled = replace(
        federation.schema,
        levels={at: tuple(columns[at]) for at in sorted(marked)},
        counts={at: tuple(columns[at].values()) for at in marked},
    )
    federation.adopt(agree([*federation.schemas, ("all", pooled)], federation.settings.missing))
    remark_on_levels(federation.schema, [("all", pooled)], federation.kind_of_site_notes)


def agree_on_classes(totals: MaskedAggregator) -> None:
    if totals.federation.settings.score == "inertia":
        return
    if (counts := _pooled_words(totals, classes=True)) is None:
        note("The labels have too many classes to be scored under --secure.")
    totals.federation.classes = tuple(sorted(counts or ()))


def agree_on_scaling(totals: MaskedAggregator) -> None:
    federation = totals.federation
    rows, columns = 0, np.zeros((3, federation.schema.described))
    if federation.needs_moments:
        found = totals.total(Moments()).values
        rows, columns = int(found["rows"]), Moments.pooled(found)
    federation.scale_by(rows, _peak(totals) if federation.scaling_method == "max" else 0.0, columns)


def _pooled_words(totals: MaskedAggregator, classes: bool) -> dict[str, int] | None:
    most = _MOST_CLASS_CELLS if classes else MOST_LEVEL_CELLS
    return Words.pooled(
        lambda query: totals.scored_total(query, NO_MODEL, None).values, most, classes=classes
    )


def _peak(totals: MaskedAggregator) -> float:
    """Narrow it down by its bits, nine at a time. A round number is found sooner."""
    low, stride = 0, 2**63 // THRESHOLDS
    while stride:
        reached = np.flatnonzero(totals.total(Peak(low, stride)).values["reached"])
        if not len(reached):
            break
        # The first threshold lies just above `low`, and the others a stride apart.
        low, stride = low + max(int(reached[-1]) * stride, stride == 1), stride // THRESHOLDS
    return float(np.int64(low).view(np.float64))
