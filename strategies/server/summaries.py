"""Asking clients to cluster their own rows, and clustering what they send."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from flwr.serverapp import Grid

from fedkr.core.model import Model
from fedkr.core.search.devices import place
from fedkr.core.search.rows import searched_exactly
from fedkr.core.starts.deepening import deepen
from fedkr.core.starts.restarts import fit_model
from fedkr.limits import Sizes
from fedkr.protocol import codecs
from fedkr.protocol.body import START
from fedkr.protocol.request import Request
from fedkr.protocol.summary import Summary, read_summary
from fedkr.randomness import stream
from fedkr.settings import Settings
from strategies.server.messages import MessageBatch, Reply
from strategies.server.sites import Federation
from strategies.server.transport import exchange

_LEAST_MEANS = 100


@dataclass(frozen=True)
class SummaryFit:
    model: Model
    spread: float  # the inertia of a row, as far as the summaries tell


def summary_size(sizes: Sizes) -> int:
    """More means than protocentroids give a better start, and they are sent only once."""
    return max(sum(sizes), min(_LEAST_MEANS, 4 * int(np.prod(sizes, dtype=float))))


def collect_summaries(
    federation: Federation, grid: Grid, request: Request, most_clients: int | None
) -> list[Summary]:
    """Send `request` to all the clients that have enough rows, or to a sample of them."""
    settings, codec = federation.settings, codecs.BY_NAME[federation.settings.codec]
    able = [site for site in federation.sites if site.rows >= site.hello.floor]
    picks = stream(settings.seed, "start").permutation(len(able))[:most_clients]
    sites = {able[at].node: able[at] for at in sorted(picks)}
    batch = MessageBatch(federation.traffic, 0, settings.timeout)
    for node, site in sites.items():
        batch.add(node, START, replace(request, setup=federation.setup_for(site)).write())

    def parse(reply: Reply) -> Summary:
        site, width = sites[reply.node], federation.features
        summary = read_summary(codec, reply.main, site.rows, width, settings.aggregator)
        site.prepared = True
        site.bytes_up += reply.size
        return summary

    summaries = list(batch.read(exchange(grid, batch.messages, settings.timeout), parse))
    if sites:
        federation.settle("The start", batch, sites, set(sites))
    return summaries


def cluster_summaries(
    summaries: Iterable[Summary],
    sizes: Sizes,
    settings: Settings,
    round: int,
    moves: bool,
    deep: bool = False,
) -> SummaryFit | None:
    """Weighted (Khatri-Rao) k-means on all the means. None if no mean came."""
    parts = list(summaries)
    counts = np.concatenate([part.counts for part in parts] or [np.zeros(0)])
    if not len(counts):
        return None
    rows = place(np.concatenate([part.means for part in parts]), counts)
    fit = fit_model(
        rows,
        sizes,
        settings.aggregator,
        stream(settings.seed, "server", round),
        n_init=settings.n_init,
        # These are only means, so the last digits of convergence are not worth waiting for.
        max_iter=50,
        tol=1e-2,
        moves=moves and searched_exactly(sizes, settings.aggregator),  # a beam would take minutes
    )
    within = sum(part.inertia for part in parts)
    if deep and searched_exactly(sizes, settings.aggregator):
        fit = deepen(rows, fit, within, stream(settings.seed, "deepen", round))
    return SummaryFit(fit.model.balanced(), float((within + fit.inertia) / counts.sum()))
