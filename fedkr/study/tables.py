"""Turn a study, and a run's counts, into the records of the run folder's tables."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np

from fedkr.core.model import Array
from fedkr.storage.study_results import VALIDITY_INDICES, ProfileRecord, SizeResult, Study
from fedkr.study.site_checks import DOMINANT_SHARE, find_dominant_counts
from fedkr.study.suppression import is_small_count, suppressed_in_list, suppressed_in_table

# One dict for each row of a table, by the names of its columns. None is a blank.
TableRecords = list[dict[str, Any]]

# Limits the time that hiding takes: the small counts, times the entries of the graph in which each
# seeks a cycle.
_MAX_SUPPRESSION_WORK = 2**28


def profile_table(size: SizeResult) -> TableRecords:
    """Return a size's profile as a table, with columns for the noise if it has any."""
    names = ProfileRecord._fields[: ProfileRecord._fields.index("partial")]
    if any(record.n_error for record in size.profile):
        names += ("n_error", "error")

    table = []
    for record in size.profile:
        values = {name: getattr(record, name) for name in names}
        if record.cluster is None:
            values["cluster"] = "all"
        table.append(values)
    return table


def sets_table(study: Study, tried: TableRecords | None = None) -> TableRecords:
    """Return a record for each size, with its indices and its stability.

    `tried` are the records of --sets auto, of which the study has only the chosen one.
    """
    size_by_sets = {size.sets: size for size in study.sizes}
    measures = (*VALIDITY_INDICES, "stability")
    records = tried or [_size_record(study, size) for size in study.sizes]

    table = []
    for record in records:
        size = size_by_sets.get(record["sets"])
        table.append(record | {measure: getattr(size, measure, None) for measure in measures})
    return table


def clusters_table(size: SizeResult, counted: TableRecords | None = None) -> TableRecords:
    """Return a record for each cluster, with its rows, its stability and how far it has moved.

    `counted` holds the clusters' rows, where the caller has counted them itself.
    """
    records = counted or [
        {"cluster": cell, "rows": n_rows} for cell, n_rows in enumerate(size.rows) if n_rows != 0
    ]
    if not records:
        records = [{"cluster": cell} for cell in range(len(size.moved))]

    measures: dict[str, list[Any]] = {"stability": size.cluster_stability, "moved": size.moved}
    table = []
    for record in records:
        values = {name: by_cell[record["cluster"]] for name, by_cell in measures.items() if by_cell}
        table.append(record | values)
    return table


def suppress_small_clusters(records: TableRecords, min_published: int) -> TableRecords:
    """Blank each "rows" that is under `min_published`, or that would give such a one away.

    The "inertia" of those records goes too, since it may be one row's.
    """
    row_counts = np.array([record["rows"] or 0 for record in records])
    hidden = suppressed_in_list(row_counts, min_published)
    return [
        record | dict.fromkeys(record.keys() & {"rows", "inertia"}) if is_hidden else record
        for record, is_hidden in zip(records, hidden, strict=True)
    ]


def site_clusters_table(
    counts: list[tuple[str, int, int]], min_published: int, blank_cells: Collection[int] = ()
) -> TableRecords:
    """Return each site's rows in each cluster, with no small count and none that gives one away.

    `counts` holds a site's name, a cell and its rows there. `blank_cells` are the clusters whose
    sizes another table hides. The table is empty if too many counts are small to hide them well.
    """
    n_small = is_small_count(np.array([n_rows for _, _, n_rows in counts]), min_published).sum()
    if not (n_small or (blank_cells and counts)):
        return [{"client": name, "cluster": cell, "rows": n_rows} for name, cell, n_rows in counts]

    names, cells, row_counts = zip(*counts, strict=True)
    index_by_site = {name: index for index, name in enumerate(dict.fromkeys(names))}
    clusters, cluster_indices = np.unique(cells, return_inverse=True)
    if n_small * (len(index_by_site) + len(clusters)) ** 2 > _MAX_SUPPRESSION_WORK:
        return []
    table = np.zeros((len(clusters), len(index_by_site)), np.int64)
    table[cluster_indices, [index_by_site[name] for name in names]] = row_counts

    is_blank_elsewhere = np.isin(clusters, list(blank_cells))
    hidden_clusters = suppressed_in_list(table.sum(axis=1), min_published) | is_blank_elsewhere
    hidden_sites = suppressed_in_list(table.sum(axis=0), min_published)
    hidden = suppressed_in_table(table, min_published, hidden_clusters, hidden_sites)
    dominant = publishable_dominant_counts(table, hidden, min_published)

    records = []
    for name, site in index_by_site.items():
        for cluster in np.flatnonzero(hidden[:, site] | (table[:, site] > 0)):
            n_shown = None if hidden[cluster, site] else int(table[cluster, site])
            record = {"client": name, "cluster": int(clusters[cluster]), "rows": n_shown}
            for whole, is_dominant in dominant.items():
                record[f"most_of_{whole}"] = int(is_dominant[cluster, site])
            records.append(record)
    return records


def _size_record(study: Study, size: SizeResult) -> dict[str, Any]:
    return {
        "sets": size.sets,
        "vectors": sum(size.set_sizes),
        "cells": math.prod(size.set_sizes),
        "inertia": size.inertia,
        "rows": study.rows,
        "bic": size.bic,
        "chosen": int(size.sets == study.chosen),
    }


def publishable_dominant_counts(
    table: Array, hidden: Array, min_published: int
) -> dict[str, Array]:
    """Mark what `find_dominant_counts` does, unless that would give a hidden count away.

    Beside a blank, "nearly all" of a small whole would leave the rest hardly a choice.
    """
    dominant = find_dominant_counts(table, min_published)
    for whole, axis in (("cluster", 1), ("site", 0)):
        max_rest = (1 - DOMINANT_SHARE) * table.sum(axis=axis, keepdims=True)
        dominant[whole] &= ~hidden | (max_rest >= min_published)
    return dominant
