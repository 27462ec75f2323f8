"""Saving a run's state, and bringing server and clients back to it."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from fedkr.core.model import Array
from fedkr.core.scaling import Scaling
from fedkr.protocol.broadcast import Broadcast
from fedkr.protocol.codecs.base import Codec
from fedkr.protocol.matrices import Matrices
from fedkr.storage.schema import Schema
from strategies.flower_adapter import ClusteringStrategy
from strategies.server.checkpoint_upgrades import upgrade_arrays
from strategies.server.site import CHECKPOINTED_SITE_FIELDS
from strategies.server.state import state_from_arrays, state_to_arrays

# The prefixes of the strategy's state and the aggregator's.
_STATE, _TOTALS = "memory_", "totals_"


@dataclass
class RunProgress:
    """What the loop has of a run so far."""

    tensors: Matrices  # the next round's model
    round_records: list[dict[str, Any]] = field(default_factory=list)  # of rounds.csv
    cluster_sizes: list[dict[str, int]] = field(default_factory=list)
    # What clients' state follows from: the last broadcast, or every one if the search is
    # approximate, since a row's cell then depends on its cell in the round before.
    broadcasts: list[Broadcast] = field(default_factory=list)
    set_scores: list[dict[str, float]] = field(default_factory=list)  # against the labels


def snapshot(
    strategy: ClusteringStrategy[Any], progress: RunProgress
) -> tuple[dict[str, Any], dict[str, Array]]:
    """A checkpoint's header and arrays."""
    federation, of_totals = strategy.federation, strategy.protection.site_aggregator.saved_state()
    header = {
        "sets": strategy.sizes,
        "rows": progress.round_records,
        "clusters": progress.cluster_sizes,
        "set_scores": progress.set_scores,
        "tensors": len(progress.tensors),
        "broadcasts": [
            {"round": b.round, "steps": b.steps, "sets": b.n_set_matrices}
            for b in progress.broadcasts
        ],
        "bytes": strategy.traffic.totals,
        "trips": strategy.traffic.trips,
        "columns": federation.schema.columns,
        "schema": federation.schema.to_details() | {"width": federation.schema.width},
        "absent": federation.n_absent,
        "highest_floor": federation.highest_min_cluster_size,
        "sites": {
            site.name: {"data": [site.rows, site.hello.digest]}
            | {key: getattr(site, name) for key, name in CHECKPOINTED_SITE_FIELDS.items()}
            for site in federation.sites
        },
    }
    arrays = {f"next_{at}": values for at, values in enumerate(progress.tensors)}
    for broadcast in progress.broadcasts:
        arrays |= {f"round_{broadcast.round}_{at}": v for at, v in enumerate(broadcast.unrounded)}
    arrays |= state_to_arrays(strategy.state, _STATE)
    arrays |= state_to_arrays(of_totals, _TOTALS)
    return header, arrays | federation.scaling.arrays()


def restore(
    strategy: ClusteringStrategy[Any], header: dict[str, Any], arrays: dict[str, Array]
) -> RunProgress:
    """Call this after the handshake. Its bytes and these go to an account of their own."""
    federation, totals = strategy.federation, strategy.traffic.totals
    settings = strategy.settings
    multiplies = settings.aggregator == "product" and len(header["sets"]) > 1
    arrays = upgrade_arrays(arrays, header["format_version"], settings.secure, multiplies)
    strategy.traffic.totals = Counter(header["bytes"]) + Counter(resume=totals.total())
    strategy.sizes = tuple(header["sets"])
    federation.highest_min_cluster_size = max(
        federation.highest_min_cluster_size, header.get("highest_floor", 1)
    )
    federation.scaling = Scaling.from_arrays(arrays)
    columns, details = header["columns"] and tuple(header["columns"]), header.get("schema", {})
    federation.schema = Schema.from_details(
        details.get("width", federation.schema.width), columns, details
    )
    strategy.state = state_from_arrays(strategy.State, arrays, _STATE)
    broadcasts = saved_broadcasts(strategy.codec, header, arrays)
    strategy.broadcast = broadcasts[-1] if broadcasts else None
    aggregator = strategy.protection.site_aggregator
    aggregator.state = state_from_arrays(type(aggregator.state), arrays, _TOTALS)
    aggregator.resume(header, broadcasts, strategy.sizes)
    strategy.traffic.trips = header.get("trips")  # without those of the resume
    strategy.is_prepared = True
    tensors = [arrays[f"next_{at}"] for at in range(header["tensors"])]
    return RunProgress(
        tensors, header["rows"], header["clusters"], broadcasts, header.get("set_scores", [])
    )


def saved_broadcasts(
    codec: Codec, header: dict[str, Any], arrays: dict[str, Array]
) -> list[Broadcast]:
    return [
        Broadcast(
            codec,
            unrounded=[arrays[f"round_{about['round']}_{at}"] for at in range(len(about["steps"]))],
            round=about["round"],
            steps=about["steps"],
            n_set_matrices=about["sets"],
        )
        for about in header["broadcasts"]
    ]
