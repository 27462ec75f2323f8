"""A study as the lines of profile.csv, sets.csv and clusters.csv."""

import math
from typing import Any

from fedkr.storage.findings import MEASURES, Line, Size, Study

Rows = list[dict[str, Any]]


def profile_table(size: Size) -> Rows:
    names = Line._fields[: Line._fields.index("partial")]
    names += ("n_error", "error") if any(line.n_error for line in size.profile) else ()
    return [
        {name: getattr(line, name) for name in names}
        | ({"cluster": "all"} if line.cluster is None else {})
        for line in size.profile
    ]


def sets_table(study: Study, tried: Rows | None = None) -> Rows:
    """`tried` are the lines of --sets auto, of which the study has only the chosen one."""
    sizes, names = {own.sets: own for own in study.sizes}, (*MEASURES, "stability")
    lines = tried or [
        {"sets": own.sets, "vectors": sum(own.sizes), "cells": math.prod(own.sizes)}
        | {"inertia": own.inertia, "rows": study.rows, "bic": own.bic}
        | {"chosen": int(own.sets == study.chosen)}
        for own in study.sizes
    ]
    return [line | {n: getattr(sizes.get(line["sets"]), n, None) for n in names} for line in lines]


def clusters_table(size: Size, known: Rows | None = None) -> Rows:
    """`known` are the clusters' rows, where the caller has them without suppression."""
    lines = known or [{"cluster": at, "rows": n} for at, n in enumerate(size.rows) if n != 0]
    lines = lines or [{"cluster": at} for at in range(len(size.moved))]
    more: dict[str, list[Any]] = {"stability": size.cluster_stability, "moved": size.moved}
    return [
        line | {name: own[line["cluster"]] for name, own in more.items() if own} for line in lines
    ]
