"""Make the ClientApp, which is the same on every engine but for where it finds its rows."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

from flwr.app import Context, Message
from flwr.clientapp import ClientApp

from clients.gate import Gate, error_reply
from clients.site.node import find_shard
from clients.site.shard import Shard
from fedkr.errors import FedkrError
from fedkr.settings import Settings


def make_app(shard_of: Callable[[Context, Settings], Shard]) -> ClientApp:
    """Make a ClientApp that hands every message to the gate of the shard that `shard_of` finds."""

    def handle(message: Message, context: Context) -> Message:
        try:
            settings = _parse_run_config(tuple(context.run_config.items()))
        except FedkrError as error:
            return error_reply(message, error, masked=False)

        try:
            shard = shard_of(context, settings)
            return Gate(settings, shard, context).reply(message)
        except Exception as error:
            is_real_site = "data-path" in context.node_config
            return error_reply(message, error, masked=settings.secure, is_real_site=is_real_site)

    # One handler serves all the types of message in `fedkr.protocol.body`.
    app = ClientApp()
    app.query()(handle)
    app.query("sync")(handle)
    app.train("start")(handle)
    app.train()(handle)
    app.evaluate()(handle)
    return app


@lru_cache(maxsize=1)
def _parse_run_config(items: tuple[tuple[str, Any], ...]) -> Settings:
    return Settings.from_config(dict(items))


app = make_app(find_shard)
