"""Independent references, and small federations, that many tests share."""

import itertools
from pathlib import Path

import numpy as np

import clients.app
from fedkr.core.model import Model
from fedkr.data.table import Table
from fedkr.protocol.body import read_body
from fedkr.protocol.flower_internals import server_identity
from fedkr.settings import Settings
from simulations.engines.grids import LocalGrid
from simulations.engines.nodes import make_client_app
from strategies.server import loop


def all_centroids(sets, aggregator):
    combine = np.prod if aggregator == "product" else np.sum
    return np.array([combine(choice, axis=0) for choice in itertools.product(*sets)])


def brute_force(x, centroids):
    """Labels and inertia."""
    table = ((np.asarray(x, float)[:, None] - centroids) ** 2).sum(axis=2)
    return table.argmin(axis=1), table.min(axis=1).sum()


def pooled_sum_step(x, sets):
    """The centroid of each row after one least-squares step on the one-hot design."""
    sizes = [len(vectors) for vectors in sets]
    codes = np.unravel_index(brute_force(x, all_centroids(sets, "sum"))[0], sizes)
    design = np.hstack([np.eye(size)[index] for size, index in zip(sizes, codes, strict=True)])
    return codes, design @ np.linalg.lstsq(design, x, rcond=None)[0]


def random_model(rng, sizes, features, aggregator="sum"):
    return Model.from_sets([rng.normal(size=(size, features)) for size in sizes], aggregator)


def blobs(rows=300, features=4, seed=0):
    rng = np.random.default_rng(seed)
    labels = rng.integers(6, size=rows)
    return 3 * rng.normal(size=(6, features))[labels] + rng.normal(size=(rows, features)), labels


def on_a_ring(rows=240):
    """Six tight clusters, of which no 3x2 grid of sums holds one in each cell."""
    rng = np.random.default_rng(0)
    labels = rng.permutation(rows) % 6
    angles = np.array([0, 0.6, 1.5, 2.9, 3.7, 5.2])[labels]
    return np.c_[np.cos(angles), np.sin(angles)] * 2 + rng.normal(0, 0.06, (rows, 2)), labels


def as_sites(*parts):
    return [Table(f"site-{at}", np.asarray(x, float)) for at, x in enumerate(parts)]


class SpyGrid(LocalGrid):
    """Records every exchange. `tamper(reply, site)` changes a reply, or drops it with None."""

    def __init__(self, sites, settings, tamper=None, reverse=False):
        super().__init__(make_client_app(sites), len(sites), settings)
        self.tamper, self.reverse, self.log = tamper, reverse, []
        self.nodes = list(super().get_node_ids())

    def deliver(self, sent):
        reply = super().deliver(sent)
        self.log.append((sent, reply))
        site = self.nodes.index(sent.metadata.dst_node_id)
        return self.tamper(reply, site) if self.tamper else reply

    def pull_messages(self, message_ids):
        replies = [reply for reply in super().pull_messages(message_ids) if reply is not None]
        return replies[::-1] if self.reverse else replies


def federate(sites, tamper=None, reverse=False, on_round=None, grid=SpyGrid, **options):
    """The rows of rounds.csv, and the grid."""
    settings = Settings(**{"data": "own", "clients": len(sites)} | options)
    with server_identity(1):
        spy = grid(sites, settings, tamper, reverse)
        return loop.run(spy, settings, on_round), spy


def without_time(rows):
    return [{key: value for key, value in row.items() if key != "seconds"} for row in rows]


class RealSites(SpyGrid):
    """Nodes that read their own files, NAME.npz, and have their own node config."""

    def __init__(self, sites, settings, tamper=None, reverse=False, configs=None):
        super().__init__(sites, settings, tamper, reverse)
        self._app = clients.app.app
        for site, context in zip(sites, self._contexts.values(), strict=True):
            if not Path(f"{site.name}.npz").exists():
                np.savez(f"{site.name}.npz", x=site.x)
            context.node_config = {"data-path": f"{site.name}.npz"} | (configs or {}).get(
                site.name, {}
            )


def in_turn(grid, kind):
    """The bodies of every request and reply of that kind of question."""
    pairs = ((read_body(s.content), read_body(r.content)) for s, r in grid.log if r.has_content())
    return [(sent, reply) for sent, reply in pairs if sent.get("ask") == kind]
