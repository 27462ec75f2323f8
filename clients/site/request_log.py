"""Write a real site's log: the run's terms once, and then each request."""

from logging import getLogger

from flwr.app import ConfigRecord, Context, Message

from clients.site.shard import Shard
from fedkr.protocol.faults import Fault
from fedkr.protocol.handshake import printable, public_name
from fedkr.protocol.serialising import message_size
from fedkr.settings import Settings

# Empty records in the node's state, which mark what is to be logged only once.
_TERMS_LOGGED = "logged"
_WAIT_LOGGED = "logged waiting"  # the wait for the site's user to confirm the keys

# The server writes the round, and a reason may quote the server. Both are cut to these lengths, so
# that it can't flood the log.
_MAX_ROUND_CHARACTERS = 10
_MAX_REASON_CHARACTERS = 300


def log_exchange(
    request: Message,
    reply: Message,
    answered: tuple[str, float] | None,
    shard: Shard,
    settings: Settings,
    context: Context,
) -> None:
    """Add a request and its reply to a real site's log. A simulated site has none.

    `answered` is the request's kind and its cost as ρ, or None if it was refused. Under masks, a
    log that can't be written is an error, so that no reply leaves unlogged.
    """
    state = shard.state
    if state is None:
        return
    is_waiting = reply.has_error() and reply.error.code == Fault.UNCONFIRMED
    if is_waiting and _WAIT_LOGGED in context.state:
        return  # the server asks again and again, and is told the same

    facts = {
        "round": printable(request.metadata.group_id, _MAX_ROUND_CHARACTERS),
        "bytes_in": message_size(request)[0],
        "bytes_out": message_size(reply)[0],
    }
    try:
        if _TERMS_LOGGED not in context.state:
            state.log_event("terms", server=state.membership.server, **_terms(shard, settings))
            context.state[_TERMS_LOGGED] = ConfigRecord()

        if answered:
            request_kind, rho = answered
            state.log_event("request", kind=request_kind, rho=rho, **facts)
        else:
            reason = printable(reply.error.reason or "", _MAX_REASON_CHARACTERS)
            state.log_event("refusal", reason=reason, **facts)

        if is_waiting:
            context.state[_WAIT_LOGGED] = ConfigRecord()
    except OSError as error:
        if settings.secure:
            raise
        # An open run needs nothing else of that folder, and may be on a read-only machine.
        getLogger("flwr").warning("This request is not in the site's log: %s", error)


def _terms(shard: Shard, settings: Settings) -> dict[str, object]:
    """Describe what the site puts into the run, and under which protection."""
    table = shard.table
    gives_profile = settings.wants_profile and shard.allows_profile
    gives_labels = settings.score != "inertia" and (gives_profile or not settings.epsilon)
    privacy_unit = "person" if settings.person else "row"
    return {
        "site": public_name(table.name),
        "columns": table.columns or len(shard.columns.column_positions),
        "labels": table.y is not None and gives_labels,
        "described": list(table.described) if gives_profile else [],
        "rows": len(table.x),
        "strategy": settings.strategy_name,
        "protection": settings.protection.value,
        "epsilon": settings.epsilon,
        "unit": settings.epsilon and privacy_unit,
        "person": settings.person and shard.person_column,
        "delta": settings.epsilon and settings.delta,
        "floor": shard.min_cluster_size_for(settings),
    }
