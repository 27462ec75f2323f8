"""Simulate Flower's nodes, by running the ClientApp on tables that are in memory."""

import secrets
from collections.abc import Iterable, Mapping

from flwr.app import Context, Error, Message, RecordDict
from flwr.clientapp import ClientApp

from clients.app import make_app
from clients.site.shard import Shard
from fedkr.data.table import Table
from fedkr.options import Config
from fedkr.protocol.flower_internals import ErrorCode, set_message_id
from fedkr.protocol.serialising import deserialise, serialise

RUN_ID = 1
FIRST_NODE_ID = 2**63  # as long on the wire as the random ids of real nodes


def make_client_app(sites: list[Table] | Mapping[int, Table]) -> ClientApp:
    """Make one ClientApp for all these sites. A node's "partition-id" is its site's index."""
    tables = sites if isinstance(sites, Mapping) else dict(enumerate(sites))
    shards = {index: Shard(table) for index, table in tables.items()}

    def find_shard(node_context: Context, _: object) -> Shard:
        return shards[int(node_context.node_config["partition-id"])]

    return make_app(find_shard)


def make_node_contexts(site_indices: Iterable[int], config: Config) -> dict[int, Context]:
    """Make a Flower context for each site's node, and return them by node id."""
    # As in Flower, no two runs share an id, since sites book their budget under it.
    run_id = secrets.randbits(63)

    contexts = {}
    for index in site_indices:
        node_id = FIRST_NODE_ID + index
        contexts[node_id] = Context(run_id, node_id, {"partition-id": index}, RecordDict(), config)
    return contexts


def serialised_reply(reply: Message) -> bytes:
    """Give a reply a message id, and serialise it."""
    set_message_id(reply, reply.metadata.reply_to_message_id[::-1])  # any id of the real length
    return serialise(reply)


class HostedNodes:
    """Hosted nodes are a share of a run's nodes, in another process than the server's.

    They get serialised messages and nothing else, and keep their own state.
    """

    def __init__(self, sites: Mapping[int, Table], config: Config) -> None:
        self._app = make_client_app(sites)
        self._contexts = make_node_contexts(sites, config)

    def answer(self, batch: list[bytes]) -> list[bytes]:
        """Return the serialised reply to each serialised message in a batch."""
        # Each step goes over the whole batch, which keeps that step's code in the cache.
        messages = [deserialise(serialised, shared=True) for serialised in batch]
        replies = [self._reply_to(message) for message in messages]
        return [serialised_reply(reply) for reply in replies]

    def _reply_to(self, message: Message) -> Message:
        """Run the ClientApp, and turn any exception into an error reply, as a SuperNode would."""
        try:
            return self._app(message, self._contexts[message.metadata.dst_node_id])
        except Exception as error:
            reason = f"{type(error).__name__}: {error}"
            return Message(Error(ErrorCode.CLIENT_APP_RAISED_EXCEPTION, reason), reply_to=message)
