"""A study and a run's counts, as the lines of the run folder's tables."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np

from fedkr.storage.study_results import VALIDITY_INDICES, ProfileRecord, SizeResult, Study
from fedkr.study.site_checks import DOMINANT_SHARE, find_dominant_counts
from fedkr.study.suppression import is_small_count, suppressed_in_list, suppressed_in_table

TableRecords = list[dict[str, Any]]
_MOST_WORK = 2**28  # small counts times entries of the graph in which each seeks a cycle


def profile_table(size: SizeResult) -> TableRecords:
    names = ProfileRecord._fields[: ProfileRecord._fields.index("partial")]
    names += ("n_error", "error") if any(line.n_error for line in size.profile) else ()
    return [
        {name: getattr(line, name) for name in names}
        | ({"cluster": "all"} if line.cluster is None else {})
        for line in size.profile
    ]


def sets_table(study: Study, tried: TableRecords | None = None) -> TableRecords:
    """`tried` are the lines of --sets auto, of which the study has only the chosen one."""
    sizes, names = {own.sets: own for own in study.sizes}, (*VALIDITY_INDICES, "stability")
    lines = tried or [
        {"sets": own.sets, "vectors": sum(own.set_sizes), "cells": math.prod(own.set_sizes)}
        | {"inertia": own.inertia, "rows": study.rows, "bic": own.bic}
        | {"chosen": int(own.sets == study.chosen)}
        for own in study.sizes
    ]
    return [line | {n: getattr(sizes.get(line["sets"]), n, None) for n in names} for line in lines]


def clusters_table(size: SizeResult, known: TableRecords | None = None) -> TableRecords:
    """`known` are the clusters' rows, where the caller has counted them itself."""
    lines = known or [{"cluster": at, "rows": n} for at, n in enumerate(size.rows) if n != 0]
    lines = lines or [{"cluster": at} for at in range(len(size.moved))]
    more: dict[str, list[Any]] = {"stability": size.cluster_stability, "moved": size.moved}
    return [
        line | {name: own[line["cluster"]] for name, own in more.items() if own} for line in lines
    ]


def suppress_small_clusters(lines: TableRecords, floor: int) -> TableRecords:
    """The lines without their `rows` under the floor, or that would give those away.

    Their `inertia` goes too, which may be one row's.
    """
    hidden = suppressed_in_list(np.array([line["rows"] or 0 for line in lines]), floor)
    return [
        line | dict.fromkeys(line.keys() & {"rows", "inertia"}) if hide else line
        for line, hide in zip(lines, hidden, strict=True)
    ]


def site_clusters_table(
    counts: list[tuple[str, int, int]], floor: int, blank_cells: Collection[int] = ()
) -> TableRecords:
    """Each site's rows in each cluster, likewise. Empty if too many are small to hide them well.

    `blank_cells` are the clusters whose sizes another table hides.
    """
    small = is_small_count(np.array([own[2] for own in counts]), floor).sum()
    if not (small or (blank_cells and counts)):
        return [{"client": name, "cluster": cell, "rows": rows} for name, cell, rows in counts]
    names, cells, rows = zip(*counts, strict=True)
    sites = {name: at for at, name in enumerate(dict.fromkeys(names))}
    clusters, lines = np.unique(cells, return_inverse=True)
    if small * (len(sites) + len(clusters)) ** 2 > _MOST_WORK:
        return []
    table = np.zeros((len(clusters), len(sites)), np.int64)
    table[lines, [sites[name] for name in names]] = rows
    unsized = suppressed_in_list(table.sum(axis=1), floor) | np.isin(clusters, list(blank_cells))
    hidden = suppressed_in_table(
        table, floor, unsized, suppressed_in_list(table.sum(axis=0), floor)
    )
    most = find_dominant_counts(table, floor)
    # Beside a blank, "nearly all" of a small whole would leave the rest hardly a choice.
    for whole, axis in (("cluster", 1), ("site", 0)):
        rest = (1 - DOMINANT_SHARE) * table.sum(axis=axis, keepdims=True)
        most[whole] &= ~hidden | (rest >= floor)
    return [
        {
            "client": name,
            "cluster": int(clusters[line]),
            "rows": None if hidden[line, at] else int(table[line, at]),
            **{f"most_of_{whole}": int(own[line, at]) for whole, own in most.items()},
        }
        for name, at in sites.items()
        for line in np.flatnonzero(hidden[:, at] | (table[:, at] > 0))
    ]
