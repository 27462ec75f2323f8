"""The ClientApp. It is the same on every engine, but for where it finds its rows."""

from collections.abc import Callable
from functools import lru_cache
from logging import getLogger
from typing import Any

from flwr.app import Context, Error, Message
from flwr.clientapp import ClientApp

from clients.answer import Answer
from clients.memory import Memory
from clients.node import find_shard
from clients.records import log_exchange
from clients.secure.replies import answer as _masked_answer
from clients.shard import Shard
from clients.task import Task
from fedkr import registry
from fedkr.core.search.threads import own_threads
from fedkr.errors import FedkrError, Refusal
from fedkr.protocol.body import HELLO, SCORE, START, SYNC, BadMessage, Body, body_of, content
from fedkr.protocol.faults import CodedFault, Fault
from fedkr.protocol.request import Request
from fedkr.settings import Settings, options_of


def make_app(shard_of: Callable[[Context, Settings], Shard]) -> ClientApp:
    def handle(message: Message, context: Context) -> Message:
        try:
            settings = _settings(tuple(context.run_config.items()))
        except FedkrError as error:
            return _failure(message, error, secure=False)
        try:
            return _reply(message, context, settings, shard_of(context, settings))
        except Exception as error:
            return _failure(message, error, settings.secure, "data-path" in context.node_config)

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


def _reply(message: Message, context: Context, settings: Settings, shard: Shard) -> Message:
    kind, body = message.metadata.message_type, body_of(message.content)
    try:
        shard.table.check_unchanged()
        answer = (_masked_answer if settings.secure else _answer)(
            kind, body, settings, shard, context
        )
        shard.table.check_unchanged()
    except Exception as error:
        reply = _failure(message, error, settings.secure, real=shard.state is not None)
        log_exchange(message, reply, None, shard, settings, context)
        return reply
    reply = Message(content(answer.main, answer.score), reply_to=message)
    log_exchange(message, reply, answer, shard, settings, context)
    return reply


def _failure(message: Message, error: Exception, secure: bool, real: bool = False) -> Message:
    """What the server may hear of an error. The site's own log has the whole of it."""
    expected = isinstance(error, Refusal | BadMessage if secure else FedkrError | BadMessage)
    if not (expected or secure or real):
        raise error  # a simulation shows the traceback
    reason = error.shared if isinstance(error, FedkrError) else str(error)
    if not expected:  # its text may quote a row
        reason = "has a fault in its data or its own files. The site's own log says which."
    if reason != str(error):
        getLogger("flwr").error("%s", error, exc_info=not isinstance(error, FedkrError | OSError))
    fault = error.fault if isinstance(error, CodedFault) else Fault.FAILED
    return Message(Error(fault.value, reason), reply_to=message)


@lru_cache(maxsize=1)
def _settings(config: tuple[tuple[str, Any], ...]) -> Settings:
    return Settings.from_config(dict(config))


@own_threads()
def _answer(kind: str, body: Body, settings: Settings, shard: Shard, context: Context) -> Answer:
    memory, strategy = Memory(context), shard.own_copy_of(settings.strategy)
    if kind == HELLO:
        memory.forget()
        if strategy not in registry.BUILT_IN:
            registry.task_class(strategy)  # so that a fault shows before round 1
        return Answer("greeting", *shard.hello(settings))
    request = Request.read(body)
    if request.strategy is not None:
        if shard.invitation.accept_keys:
            raise Refusal("runs only the strategy that its invite names.")
        if request.strategy not in registry.BUILT_IN:
            raise BadMessage("it names a strategy that is not built in")
        strategy = request.strategy
    options = settings.options_for(options_of(strategy))
    task: Task = registry.task_class(strategy)(
        settings, options, shard, memory, request, takes_part=kind != SCORE
    )
    reply: Body = {"round": task.round}
    if kind == SYNC:
        task.sync()
        return Answer("resume", reply)
    task.check()
    if kind == START:
        return Answer("start", reply | task.start())
    reply |= task.losses()
    score = task.label_table() | task.held_out_score() | task.left_out_score()
    if not task.takes_part:
        return Answer("scores", reply, score)
    return Answer("round", reply | task.update(), score)


app = make_app(find_shard)
