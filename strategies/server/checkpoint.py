"""Save a run's state as a checkpoint, and bring the server and the sites back to one.

A checkpoint has a header, which is JSON, and named arrays. The keys of both are a released format.
"""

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
from strategies.server.federation import Federation
from strategies.server.site import CHECKPOINTED_SITE_FIELDS, Site
from strategies.server.state import state_from_arrays, state_to_arrays

_STRATEGY_STATE_PREFIX = "memory_"
_AGGREGATOR_STATE_PREFIX = "totals_"


@dataclass
class RunProgress:
    """A run's progress is what the loop has of it so far."""

    tensors: Matrices  # the next round's model
    round_records: list[dict[str, Any]] = field(default_factory=list)  # of rounds.csv
    cluster_sizes: list[dict[str, int]] = field(default_factory=list)  # of clusters.csv
    # What the sites' state follows from: the last broadcast, or every one if the search is
    # approximate, since a row's cell then depends on its cell in the round before.
    broadcasts: list[Broadcast] = field(default_factory=list)
    set_scores: list[dict[str, float]] = field(default_factory=list)  # against the labels, by set


def snapshot(
    strategy: ClusteringStrategy[Any], progress: RunProgress
) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the header and the arrays of a checkpoint of the run as it stands."""
    federation = strategy.federation
    aggregator_state = strategy.protection.site_aggregator.saved_state()
    header = {
        "sets": strategy.sizes,
        "rows": progress.round_records,
        "clusters": progress.cluster_sizes,
        "set_scores": progress.set_scores,
        "tensors": len(progress.tensors),
        "broadcasts": [_broadcast_entry(broadcast) for broadcast in progress.broadcasts],
        "bytes": strategy.traffic.totals,
        "trips": strategy.traffic.trips,
        "columns": federation.schema.columns,
        "schema": federation.schema.to_details() | {"width": federation.schema.width},
        "absent": federation.n_absent,
        "highest_floor": federation.highest_min_cluster_size,
        "sites": {site.name: _site_entry(site) for site in federation.sites},
    }

    arrays = {f"next_{index}": matrix for index, matrix in enumerate(progress.tensors)}
    for broadcast in progress.broadcasts:
        for index, matrix in enumerate(broadcast.unrounded):
            arrays[f"round_{broadcast.round}_{index}"] = matrix
    arrays |= state_to_arrays(strategy.state, _STRATEGY_STATE_PREFIX)
    arrays |= state_to_arrays(aggregator_state, _AGGREGATOR_STATE_PREFIX)
    arrays |= federation.scaling.arrays()
    return header, arrays


def restore(
    strategy: ClusteringStrategy[Any], header: dict[str, Any], arrays: dict[str, Array]
) -> RunProgress:
    """Bring the strategy and the sites back to a checkpoint, and return the progress in it.

    Call this after the handshake. The bytes of both go to an account of their own.
    """
    settings = strategy.settings
    traffic = strategy.traffic
    is_product = settings.aggregator == "product" and len(header["sets"]) > 1
    arrays = upgrade_arrays(arrays, header["format_version"], settings.secure, is_product)

    n_handshake_bytes = traffic.totals.total()
    traffic.totals = Counter(header["bytes"]) + Counter(resume=n_handshake_bytes)
    strategy.sizes = tuple(header["sets"])
    _restore_federation(strategy.federation, header, arrays)

    strategy.state = state_from_arrays(strategy.State, arrays, _STRATEGY_STATE_PREFIX)
    broadcasts = saved_broadcasts(strategy.codec, header, arrays)
    strategy.broadcast = broadcasts[-1] if broadcasts else None

    site_aggregator = strategy.protection.site_aggregator
    state_class = type(site_aggregator.state)
    site_aggregator.state = state_from_arrays(state_class, arrays, _AGGREGATOR_STATE_PREFIX)
    site_aggregator.resume(header, broadcasts, strategy.sizes)
    traffic.trips = header.get("trips")  # without those of the resume
    strategy.is_prepared = True

    return RunProgress(
        tensors=[arrays[f"next_{index}"] for index in range(header["tensors"])],
        round_records=header["rows"],
        cluster_sizes=header["clusters"],
        broadcasts=broadcasts,
        set_scores=header.get("set_scores", []),
    )


def saved_broadcasts(
    codec: Codec, header: dict[str, Any], arrays: dict[str, Array]
) -> list[Broadcast]:
    """Rebuild the broadcasts that a checkpoint holds, in the order of their rounds."""
    broadcasts = []
    for entry in header["broadcasts"]:
        round_number = entry["round"]
        n_matrices = len(entry["steps"])
        matrices = [arrays[f"round_{round_number}_{index}"] for index in range(n_matrices)]
        broadcast = Broadcast(
            codec, round_number, matrices, entry["steps"], n_set_matrices=entry["sets"]
        )
        broadcasts.append(broadcast)
    return broadcasts


def _broadcast_entry(broadcast: Broadcast) -> dict[str, Any]:
    return {"round": broadcast.round, "steps": broadcast.steps, "sets": broadcast.n_set_matrices}


def _site_entry(site: Site) -> dict[str, Any]:
    entry = {"data": [site.n_rows, site.hello.digest]}
    for key, attribute in CHECKPOINTED_SITE_FIELDS.items():
        entry[key] = getattr(site, attribute)
    return entry


def _restore_federation(
    federation: Federation, header: dict[str, Any], arrays: dict[str, Array]
) -> None:
    """Put the checkpoint's threshold, scaling and columns in place of the new handshake's."""
    federation.highest_min_cluster_size = max(
        federation.highest_min_cluster_size, header.get("highest_floor", 1)
    )
    federation.scaling = Scaling.from_arrays(arrays)

    columns = header["columns"]
    if columns:
        columns = tuple(columns)
    details = header.get("schema", {})
    width = details.get("width", federation.schema.width)
    federation.schema = Schema.from_details(width, columns, details)
