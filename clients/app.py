"""The ClientApp. It is the same on every engine, but for where it finds its rows."""

from collections.abc import Callable
from functools import lru_cache
from importlib import import_module
from logging import getLogger
from typing import Any

from flwr.app import Context, Error, Message
from flwr.clientapp import ClientApp

from clients.memory import Memory
from clients.node import find_shard
from clients.shard import Shard
from clients.task import Task
from fedkr.core.threads import own_threads
from fedkr.errors import FedkrError
from fedkr.protocol.body import HELLO, SCORE, START, SYNC, BadMessage, Body, body_of, content
from fedkr.protocol.flower_internals import ErrorCode
from fedkr.settings import Settings

# Named, not imported, so that a client loads only what its own strategy needs.
_TASKS = {
    "exact": "clients.exact:ExactTask",
    "fkm": "clients.fkm:FkmTask",
    "kfed": "clients.task:Task",
    "dkm": "clients.deep:DeepTask",
    "idec": "clients.deep:DeepTask",
}


def make_app(shard_of: Callable[[Context, Settings], Shard]) -> ClientApp:
    def handle(message: Message, context: Context) -> Message:
        try:
            settings = _settings(tuple(context.run_config.items()))
            answer = _answer(message, settings, shard_of(context, settings), Memory(context))
        except (FedkrError, BadMessage) as error:
            reason = error.shared if isinstance(error, FedkrError) else str(error)
            if reason != str(error):
                getLogger("flwr").error("%s", error)  # the site's own log has the whole of it
            return Message(Error(ErrorCode.CLIENT_APP_RAISED_EXCEPTION, reason), reply_to=message)
        return Message(content(*answer), reply_to=message)

    app = ClientApp()
    for register in (
        app.query(),
        app.query("sync"),
        app.train("start"),
        app.train(),
        app.evaluate(),
    ):
        register(handle)
    return app


@lru_cache(maxsize=1)
def _settings(config: tuple[tuple[str, Any], ...]) -> Settings:
    return Settings.from_config(dict(config))


@own_threads()
def _answer(
    message: Message, settings: Settings, shard: Shard, memory: Memory
) -> tuple[Body, Body]:
    kind = message.metadata.message_type
    if kind == HELLO:
        memory.forget()
        return shard.hello(settings)
    module, name = _TASKS[settings.strategy].split(":")
    body = body_of(message.content)
    task: Task = getattr(import_module(module), name)(settings, shard, memory, body, kind != SCORE)
    reply: Body = {"round": task.round}
    if kind == SYNC:
        task.sync()
        return reply, {}
    if kind == START:
        return reply | task.start(), {}
    reply |= task.losses()
    table = task.label_table()
    return reply | (task.update() if task.takes_part else {}), table


app = make_app(find_shard)
