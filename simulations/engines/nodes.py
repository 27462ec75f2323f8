"""Simulated nodes: the ClientApp on given tables, and a share of them in another process."""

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
    tables = sites if isinstance(sites, Mapping) else dict(enumerate(sites))
    shards = {index: Shard(table) for index, table in tables.items()}
    return make_app(lambda context, _: shards[int(context.node_config["partition-id"])])


def make_node_contexts(indices: Iterable[int], config: Config) -> dict[int, Context]:
    """By node id. As in Flower, no two runs share an id, since sites book their budget under it."""
    run = secrets.randbits(63)
    return {
        FIRST_NODE_ID + at: Context(
            run, FIRST_NODE_ID + at, {"partition-id": at}, RecordDict(), config
        )
        for at in indices
    }


def serialised_reply(reply: Message) -> bytes:
    set_message_id(reply, reply.metadata.reply_to_message_id[::-1])  # any id of the real length
    return serialise(reply)


class HostedNodes:
    """They get serialised messages and nothing else, and keep their own state."""

    def __init__(self, sites: Mapping[int, Table], config: Config) -> None:
        self._app, self._contexts = make_client_app(sites), make_node_contexts(sites, config)

    def answer(self, batch: list[bytes]) -> list[bytes]:
        """Step by step over the batch, which keeps each step's code in the cache."""
        replies = [*map(self._reply_to, [deserialise(data, shared=True) for data in batch])]
        return [*map(serialised_reply, replies)]

    def _reply_to(self, message: Message) -> Message:
        try:
            return self._app(message, self._contexts[message.metadata.dst_node_id])
        except Exception as error:  # as a SuperNode would
            reason = f"{type(error).__name__}: {error}"
            return Message(Error(ErrorCode.CLIENT_APP_RAISED_EXCEPTION, reason), reply_to=message)
