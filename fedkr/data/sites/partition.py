"""Splitting one table among clients."""

from dataclasses import replace

import numpy as np

from fedkr.core.model import Array
from fedkr.data.table import Table
from fedkr.data.writers import unique_groups
from fedkr.errors import FedkrError
from fedkr.randomness import random_stream
from fedkr.settings import DEFAULT_CLIENTS, PartitionSettings


def partition_table(table: Table, settings: PartitionSettings) -> list[Table]:
    method, rng = settings.partition, random_stream(settings.seed, "partition")
    if method == "auto":
        method = "iid" if table.groups is None else "writer"
    count, names = settings.clients or DEFAULT_CLIENTS, None
    if method == "writer":
        if table.groups is None:
            raise FedkrError(
                f"{table.name} has no writers or groups. Name their column with --group, "
                "or use --partition iid."
            )
        groups, owners = unique_groups(table.groups)
        if not settings.clients and (table.grouped_by_site or len(groups) < count):
            count = len(groups)
        _check_count(count, len(table.x), "rows")
        _check_count(count, len(groups), "groups (--partition iid would split them)")
        if count == len(groups):
            names = [str(group) for group in groups]
        else:
            owners = (rng.permutation(len(groups)) % count)[owners]
    else:
        _check_count(count, len(table.x), "rows")
        owners = rng.permutation(len(table.x)) % count
        if method == "dirichlet":
            owners = _skewed(table, count, settings.alpha, rng)
    names = names or [f"client-{index:0{len(str(count - 1))}}" for index in range(count)]
    order = np.argsort(owners, kind="stable")
    parts = np.split(order, np.cumsum(np.bincount(owners, minlength=count))[:-1])
    table = replace(table, notes=())
    return [table.select(part, name) for part, name in zip(parts, names, strict=True)]


def _check_count(clients: int, available: int, what: str) -> None:
    if clients > available:
        raise FedkrError(
            f"--clients is {clients:,}, but there are only {available:,} {what}. "
            f"The limit is --clients {available}."
        )


def _skewed(table: Table, clients: int, alpha: float, rng: np.random.Generator) -> Array:
    """Share out each class by its own draw from a Dirichlet distribution."""
    if table.y is None:
        raise FedkrError(
            f"--partition dirichlet needs labels, and {table.name} has none. "
            "Name their column with --label, or use --partition iid."
        )
    owners = np.empty(len(table.y), np.int64)
    for label in np.unique(table.y):
        members = rng.permutation(np.flatnonzero(table.y == label))
        counts = rng.multinomial(len(members), rng.dirichlet(np.full(clients, alpha)))
        owners[members] = np.repeat(np.arange(clients), counts)
    return owners
