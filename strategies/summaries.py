"""Asking clients to cluster their own rows, and clustering what they send."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from flwr.serverapp import Grid

from fedkr.core.devices import place
from fedkr.core.fit import fit_model
from fedkr.core.model import Model
from fedkr.errors import FedkrError
from fedkr.limits import Sizes
from fedkr.protocol.body import START, Body
from fedkr.protocol.summary import Summary, read_summary
from fedkr.randomness import stream
from strategies.base import ClusteringStrategy
from strategies.budget import shrink_to_budget
from strategies.mail import Mail, Reply
from strategies.transport import exchange

_LEAST_MEANS = 100


def summary_size(sizes: Sizes) -> int:
    """More means than protocentroids give a better start, and they are sent only once."""
    return max(sum(sizes), min(_LEAST_MEANS, 4 * int(np.prod(sizes, dtype=float))))


def first_model(
    strategy: ClusteringStrategy[Any],
    grid: Grid,
    request: Body,
    most_clients: int | None = None,
    moves: bool = True,
) -> Model:
    """Send `request` to all the clients that have enough rows, or to a sample of them."""
    settings, roster = strategy.settings, strategy.roster
    able = [site for site in roster.sites if site.rows >= site.hello.floor]
    picks = stream(settings.seed, "start").permutation(len(able))[:most_clients]
    sites = {able[at].node: able[at] for at in sorted(picks)}
    mail = Mail(strategy.ledger, 0, settings.timeout)
    for node, site in sites.items():
        mail.add(node, START, request | {"round": 0} | roster.setup_for(site))

    def parse(reply: Reply) -> Summary:
        site, width = sites[reply.node], roster.features
        summary = read_summary(strategy.codec, reply.main, site.rows, width, settings.aggregator)
        site.prepared = True
        site.bytes_up += reply.size
        return summary

    summaries = list(mail.read(exchange(grid, mail.messages, settings.timeout), parse))
    if sites:
        strategy.settle("The start", mail, sites, set(sites))
    model = cluster_summaries(strategy, summaries, 0, moves)
    while model is not None and (
        smaller := shrink_to_budget(settings, *strategy.layout(model.sets))
    ):
        strategy.sizes, strategy.memory = smaller, {}
        model = cluster_summaries(strategy, summaries, 0, moves)
    if model is None:
        raise FedkrError(
            f"None of the {len(roster.sites)} clients, with {roster.rows:,} rows in all, has a "
            "cluster as large as its min-cluster-size. Use fewer clients, or lower that option."
        )
    return model


def cluster_summaries(
    strategy: ClusteringStrategy[Any], summaries: Iterable[Summary], round: int, moves: bool
) -> Model | None:
    """Weighted (Khatri-Rao) k-means on all the means. None if no mean came."""
    settings, parts = strategy.settings, list(summaries)
    counts = np.concatenate([part.counts for part in parts] or [np.zeros(0)])
    if not len(counts):
        return None
    rows = place(np.concatenate([part.means for part in parts]), counts)
    rng = stream(settings.seed, "server", round)
    # These are only means, so the last digits of convergence are not worth waiting for.
    moves = moves and strategy.exact_search  # with a beam they would take minutes
    effort: dict[str, Any] = {
        "n_init": settings.n_init,
        "max_iter": 50,
        "tol": 1e-2,
        "moves": moves,
    }
    fit = fit_model(rows, strategy.sizes, settings.aggregator, rng, **effort)
    within = sum(part.inertia for part in parts)
    strategy.memory.setdefault("spread", np.array((within + fit.inertia) / counts.sum()))
    return fit.model.balanced()
