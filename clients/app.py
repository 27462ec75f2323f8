"""The ClientApp. It is the same on every engine, but for where it finds its rows."""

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
    """A ClientApp that hands every message to the gate of the shard that `shard_of` finds."""

    def handle(message: Message, context: Context) -> Message:
        try:
            settings = _settings(tuple(context.run_config.items()))
        except FedkrError as error:
            return error_reply(message, error, masked=False)
        try:
            return Gate(settings, shard_of(context, settings), context).reply(message)
        except Exception as error:
            return error_reply(message, error, settings.secure, "data-path" in context.node_config)

    app = ClientApp()
    for register in (app.query(), app.query("sync"), app.train("start"), app.train()):
        register(handle)
    app.evaluate()(handle)
    return app


@lru_cache(maxsize=1)
def _settings(config: tuple[tuple[str, Any], ...]) -> Settings:
    return Settings.from_config(dict(config))


app = make_app(find_shard)
