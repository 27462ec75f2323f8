"""Saving a run's state, and bringing server and clients back to it."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from flwr.serverapp import Grid

from fedkr.core.model import Array
from fedkr.data.scaling import Scaling
from fedkr.errors import FedkrError, listing
from fedkr.protocol.body import SYNC
from fedkr.protocol.broadcast import Broadcast
from fedkr.protocol.tensors import Tensors
from strategies.base import ClusteringStrategy
from strategies.mail import Mail
from strategies.roster import Site
from strategies.transport import exchange

_SITE_STATE = ("prepared", "answered", "in_step", "bytes_up", "inertia")


@dataclass
class Progress:
    tensors: Tensors  # the next round's model
    rows: list[dict[str, Any]] = field(default_factory=list)  # of rounds.csv
    clusters: list[dict[str, int]] = field(default_factory=list)
    # What clients' state follows from: the last broadcast, or every one if the search is
    # approximate, since a row's cell then depends on its cell in the round before.
    broadcasts: list[Broadcast] = field(default_factory=list)


def snapshot(
    strategy: ClusteringStrategy[Any], progress: Progress
) -> tuple[dict[str, Any], dict[str, Array]]:
    roster = strategy.roster
    header = {
        "sets": strategy.sizes,
        "rows": progress.rows,
        "clusters": progress.clusters,
        "tensors": len(progress.tensors),
        "broadcasts": [
            {"round": b.round, "steps": b.steps, "sets": b.sets} for b in progress.broadcasts
        ],
        "bytes": strategy.ledger.totals,
        "columns": roster.columns,
        "absent": roster.absent,
        "sites": {
            site.name: {"data": [site.rows, site.hello.digest]}
            | {name: getattr(site, name) for name in _SITE_STATE}
            for site in roster.sites
        },
    }
    arrays = {f"next_{at}": values for at, values in enumerate(progress.tensors)}
    for broadcast in progress.broadcasts:
        arrays |= {f"round_{broadcast.round}_{at}": v for at, v in enumerate(broadcast.source)}
    arrays |= {f"memory_{name}": values for name, values in strategy.memory.items()}
    return header, arrays | roster.scaling.arrays()


def restore(
    strategy: ClusteringStrategy[Any], grid: Grid, header: dict[str, Any], arrays: dict[str, Array]
) -> Progress:
    """Call this after the handshake. Its bytes and these go to an account of their own."""
    roster, totals = strategy.roster, strategy.ledger.totals
    _check_data(roster.sites, header)
    strategy.ledger.totals = Counter(header["bytes"]) + Counter(resume=totals.total())
    strategy.sizes = tuple(header["sets"])
    roster.scaling = Scaling.from_arrays(arrays)
    roster.columns = None if header["columns"] is None else tuple(header["columns"])
    strategy.memory = {k[7:]: v for k, v in arrays.items() if k.startswith("memory_")}
    broadcasts = [
        Broadcast(
            strategy.codec,
            source=[arrays[f"round_{about['round']}_{at}"] for at in range(len(about["steps"]))],
            **about,
        )
        for about in header["broadcasts"]
    ]
    strategy.broadcast = broadcasts[-1] if broadcasts else None
    known = [site for site in roster.sites if site.name in header["sites"]]
    setups = {site.name: roster.setup_for(site) for site in known}
    for site in known:
        for name in _SITE_STATE:
            setattr(site, name, header["sites"][site.name][name])
    for broadcast in (None, *broadcasts):
        round = broadcast.round if broadcast else 0
        mail = Mail(strategy.ledger, round, strategy.settings.timeout, "resume")
        for site in known:
            if round in site.answered if broadcast else site.prepared or site.answered:
                body = (
                    broadcast.full | {"sizes": list(strategy.sizes)} if broadcast else {"round": 0}
                )
                mail.add(site.node, SYNC, body | setups[site.name])
        list(mail.read(exchange(grid, mail.messages, mail.ttl), lambda reply: None))
        for site in known:
            if site.node in mail.problems:
                site.prepared = site.in_step = False
    tensors = [arrays[f"next_{at}"] for at in range(header["tensors"])]
    return Progress(tensors, header["rows"], header["clusters"], broadcasts)


def _check_data(sites: list[Site], header: dict[str, Any]) -> None:
    saved = header["sites"]
    now = {site.name: [site.rows, site.hello.digest] for site in sites}
    changed = [name for name in saved if name in now and saved[name]["data"] != now[name]]
    gone, new = sorted(saved.keys() - now.keys()), sorted(now.keys() - saved.keys())
    if changed:
        problem = f"the data of {listing(changed)} has changed"
    elif gone:
        problem = f"the data has changed, or {listing(gone)} is not connected"
    elif len(new) > header["absent"]:
        problem = f"the data has changed: {listing(new)} was not in the run"
    else:
        return
    raise FedkrError(f"Can't resume: {problem}. Use the run's own data, or start a new run.")
