"""Writing a real site's log: the run's terms once, and then each request."""

from logging import getLogger

from flwr.app import ConfigRecord, Context, Message

from clients.site.shard import Shard
from fedkr.protocol.faults import Fault
from fedkr.protocol.handshake import printable, public_name
from fedkr.protocol.serialising import message_size
from fedkr.settings import Settings

# In the node's state, once the terms are logged, and once the wait for its user's yes is.
_MARK, _WAITING = "logged", "logged waiting"


def log_exchange(
    request: Message,
    reply: Message,
    answered: tuple[str, float] | None,
    shard: Shard,
    settings: Settings,
    context: Context,
) -> None:
    """Add a request to the log. `answered` is its kind and its cost, unless it was refused."""
    if (state := shard.state) is None:
        return
    waiting = reply.has_error() and reply.error.code == Fault.UNCONFIRMED
    if waiting and _WAITING in context.state:
        return  # the server asks again and again, and is told the same
    facts = {
        "round": printable(request.metadata.group_id, 10),
        "bytes_in": message_size(request)[0],
        "bytes_out": message_size(reply)[0],
    }
    try:
        if _MARK not in context.state:
            state.log_event("terms", server=state.visit.server, **_terms(shard, settings))
            context.state[_MARK] = ConfigRecord()
        if answered:
            state.log_event("request", kind=answered[0], rho=answered[1], **facts)
        else:
            state.log_event("refusal", reason=printable(reply.error.reason or "", 300), **facts)
        if waiting:
            context.state[_WAITING] = ConfigRecord()
    except OSError as error:
        if settings.secure:
            raise
        # An open run needs nothing else of that folder, and may be on a read-only machine.
        getLogger("flwr").warning("This request is not in the site's log: %s", error)


def _terms(shard: Shard, settings: Settings) -> dict[str, object]:
    table, profiled = shard.table, settings.wants_profile and shard.allows_profile
    tells_labels = settings.score != "inertia" and (profiled or not settings.epsilon)
    return {
        "site": public_name(table.name),
        "columns": table.columns or len(shard.columns.column_positions),
        "labels": table.y is not None and tells_labels,
        "described": list(table.described) if profiled else [],
        "rows": len(table.x),
        "strategy": settings.strategy_name,
        "protection": settings.protection.value,
        "epsilon": settings.epsilon,
        "unit": settings.epsilon and ("person" if settings.person else "row"),
        "person": settings.person and shard.person_column,
        "delta": settings.epsilon and settings.delta,
        "floor": shard.min_cluster_size_for(settings),
    }
