"""Split one table among the clients of a simulation."""

from dataclasses import replace

import numpy as np

from fedkr.core.model import Array
from fedkr.data.table import Table
from fedkr.data.writers import unique_groups
from fedkr.errors import FedkrError
from fedkr.randomness import random_stream
from fedkr.settings import DEFAULT_CLIENTS, PartitionSettings


def partition_table(table: Table, settings: PartitionSettings) -> list[Table]:
    """Return one table for each client, split as --partition says. They do not keep the notes."""
    rng = random_stream(settings.seed, "partition")
    method = settings.partition
    if method == "auto":
        method = "iid" if table.groups is None else "writer"

    if method == "writer":
        client_of_row, names = _assign_by_writer(table, settings, rng)
    else:
        n_clients = settings.clients or DEFAULT_CLIENTS
        _check_client_count(n_clients, len(table.x), "rows")
        names = _numbered_names(n_clients)
        # This is drawn for a Dirichlet split too, whose seeded draws come after it.
        client_of_row = rng.permutation(len(table.x)) % n_clients
        if method == "dirichlet":
            client_of_row = _assign_by_dirichlet(table, n_clients, settings.alpha, rng)

    order = np.argsort(client_of_row, kind="stable")
    client_ends = np.cumsum(np.bincount(client_of_row, minlength=len(names)))
    rows_by_client = np.split(order, client_ends[:-1])
    table = replace(table, notes=())
    return [table.select(rows, name) for rows, name in zip(rows_by_client, names, strict=True)]


def _assign_by_writer(
    table: Table, settings: PartitionSettings, rng: np.random.Generator
) -> tuple[Array, list[str]]:
    """Return each row's client and the clients' names, with each group's rows at one client.

    Where each client has one group, it has that group's name.
    """
    if table.groups is None:
        raise FedkrError(
            f"{table.name} has no writers or groups. Name their column with --group, "
            "or use --partition iid."
        )

    groups, group_of_row = unique_groups(table.groups)
    n_clients = settings.clients or DEFAULT_CLIENTS
    if not settings.clients and (table.grouped_by_site or len(groups) < n_clients):
        n_clients = len(groups)
    _check_client_count(n_clients, len(table.x), "rows")
    _check_client_count(n_clients, len(groups), "groups (--partition iid would split them)")

    if n_clients == len(groups):
        return group_of_row, [str(group) for group in groups]
    client_of_group = rng.permutation(len(groups)) % n_clients
    return client_of_group[group_of_row], _numbered_names(n_clients)


def _assign_by_dirichlet(
    table: Table, n_clients: int, alpha: float, rng: np.random.Generator
) -> Array:
    """Return each row's client, with each class shared out by its own Dirichlet draw."""
    if table.y is None:
        raise FedkrError(
            f"--partition dirichlet needs labels, and {table.name} has none. "
            "Name their column with --label, or use --partition iid."
        )

    client_of_row = np.empty(len(table.y), np.int64)
    for label in np.unique(table.y):
        members = rng.permutation(np.flatnonzero(table.y == label))
        shares = rng.dirichlet(np.full(n_clients, alpha))
        counts = rng.multinomial(len(members), shares)
        client_of_row[members] = np.repeat(np.arange(n_clients), counts)
    return client_of_row


def _numbered_names(n_clients: int) -> list[str]:
    n_digits = len(str(n_clients - 1))
    return [f"client-{index:0{n_digits}}" for index in range(n_clients)]


def _check_client_count(n_clients: int, n_available: int, noun: str) -> None:
    """Refuse more clients than there are rows or groups to share out."""
    if n_clients > n_available:
        raise FedkrError(
            f"--clients is {n_clients:,}, but there are only {n_available:,} {noun}. "
            f"The limit is --clients {n_available}."
        )
