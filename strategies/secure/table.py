"""Agreeing on levels, classes and scaling from totals alone."""

from collections import defaultdict
from dataclasses import replace
from fractions import Fraction

import numpy as np
from flwr.serverapp import Grid

from fedkr.core.model import Array
from fedkr.data.agreement import agree, order
from fedkr.data.moments import feature_moments, scaling_for
from fedkr.errors import FedkrError, note
from fedkr.limits import MAX_LEVELS
from fedkr.privacy.ring import from_units
from fedkr.privacy.words import counts_in
from fedkr.protocol.handshake import printable
from fedkr.protocol.questions import FINEST, THRESHOLDS, Moments, Peak, Words
from fedkr.storage.schema import Schema
from strategies.secure.totals import Totals

_FIRST_CELLS, _MOST_LEVEL_CELLS, _MOST_CLASS_CELLS = 32, 2**17, 2**13


def agree_on_levels(totals: Totals, grid: Grid) -> None:
    federation = totals.federation
    if not any(own.levels for _, own in federation.schemas):
        return
    counts = _pooled_words(totals, grid, classes=False)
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
    marked = {at for _, own in federation.schemas for at in _categorical(totals, own)}
    pooled = replace(
        federation.schema,
        levels={at: tuple(columns[at]) for at in sorted(marked)},
        counts={at: tuple(columns[at].values()) for at in marked},
    )
    federation.schema = agree([*federation.schemas, ("all", pooled)], federation.settings.missing)


def _categorical(totals: Totals, own: Schema) -> list[int]:
    return [
        at
        for at, index in enumerate(order(own, totals.federation.schema, ""))
        if index in own.levels
    ]


def agree_on_classes(totals: Totals, grid: Grid) -> None:
    if totals.settings.score == "inertia":
        return
    if (counts := _pooled_words(totals, grid, classes=True)) is None:
        note("The labels have too many classes to be scored under --secure.")
    totals.federation.classes = tuple(sorted(counts or ()))


def agree_on_scaling(totals: Totals, grid: Grid) -> None:
    federation, settings = totals.federation, totals.settings
    rows, columns = 0, np.zeros((3, federation.schema.described))
    if settings.needs_moments:
        rows, columns = _moments(totals, grid)
    federation.moments = feature_moments(columns, federation.schema)
    federation.scaling = scaling_for(
        federation.schema,
        federation.scaling_method,
        settings.missing,
        rows,
        _peak(totals, grid) if federation.scaling_method == "max" else 0.0,
        federation.moments,
        ", or has fewer values than --min-cluster-size, at every site",
    )


def _pooled_words(totals: Totals, grid: Grid, classes: bool) -> dict[str, int] | None:
    cells = _FIRST_CELLS
    while cells <= (_MOST_CLASS_CELLS if classes else _MOST_LEVEL_CELLS):
        if (counts := counts_in(totals.ask(grid, Words(cells, classes))["words"])) is not None:
            return counts
        cells *= 4
    return None


def _peak(totals: Totals, grid: Grid) -> float:
    """Narrow it down by its bits, nine at a time. A round number is found sooner."""
    low, stride = 0, 2**63 // THRESHOLDS
    while stride:
        reached = np.flatnonzero(totals.ask(grid, Peak(low, stride))["reached"])
        if not len(reached):
            break
        # The first threshold lies just above `low`, and the others a stride apart.
        low, stride = low + max(int(reached[-1]) * stride, stride == 1), stride // THRESHOLDS
    return float(np.int64(low).view(np.float64))


def _moments(totals: Totals, grid: Grid) -> tuple[int, Array]:
    found = totals.ask(grid, Moments())
    columns = []
    for count, sums, squares in zip(
        *(found[k].tolist() for k in ("present", "sums", "squares")), strict=True
    ):
        mean = Fraction(sums, count or 1)
        deviations = from_units(squares - mean * sums, -FINEST)
        columns.append((count, float(from_units(mean, -FINEST // 2)), float(deviations)))
    return int(found["rows"][0]), np.array(columns).T
