"""Answering a message under --secure. No reply holds more than a name, columns, keys and masks.

A request is checked, and paid for, before any row is touched. From then on, whatever happens, the
reply is masked and has the usual length.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from logging import getLogger
from typing import TYPE_CHECKING, cast

import numpy as np
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from flwr.app import Context

from clients.answer import Answer
from clients.memory import Memory
from clients.secure import checks
from clients.secure.answers import MaskedTask, exact_answer
from clients.secure.private import PrivateTask, book, noisy_answer
from clients.secure.roster import accept_sites, check_size
from clients.secure.session import Session
from clients.shard import Shard
from clients.task import Task
from fedkr import registry
from fedkr.core.search.threads import own_threads
from fedkr.data.images import check_images
from fedkr.errors import FedkrError, Refusal
from fedkr.options import Options
from fedkr.privacy.keys import fresh_keys
from fedkr.privacy.ring import Values
from fedkr.protocol.body import HELLO, Body, get
from fedkr.protocol.handshake import Hello, public_name
from fedkr.protocol.questions import (
    Private,
    Question,
    Shape,
    Training,
    checked_fields,
    read_question,
    write_question,
)
from fedkr.protocol.request import Request
from fedkr.protocol.roster import Roster
from fedkr.settings import Settings

if TYPE_CHECKING:
    from clients.deep import DeepTask


@own_threads()
def answer(kind: str, body: Body, settings: Settings, shard: Shard, context: Context) -> Answer:
    session, memory = Session(context), Memory(context)
    if kind == HELLO:
        memory.forget()
        return Answer("greeting", _hello(body, settings, shard, session).write())
    session.check(shard.digest)
    if not session.has_roster:
        roster = Roster.read(body)
        check_size(roster, settings)
        session.join(roster, partial(accept_sites, roster, session.keys, shard, settings))
    request, serial = Request.read(body), get(body, "serial", int)
    question, rho = read_question(body), 0.0
    task = _task_class(settings, request.round)(settings, Options(), shard, memory, request)
    if (parts := session.earlier_answer(serial, body)) is None:
        parts = _masked(serial, body, question, task, session)
        rho = getattr(question, "rho", 0.0)
    main = {"round": request.round, "serial": serial, "masked": parts[0]}
    asked = type(getattr(question, "release", question)).__name__
    return Answer(asked, main, {"masked": parts[1]} if parts[1] else {}, rho)


def _task_class(settings: Settings, round: int) -> type[Task]:
    if settings.epsilon:
        return PrivateTask
    return registry.task_class(settings.strategy) if settings.deep and round else MaskedTask


def _hello(body: Body, settings: Settings, shard: Shard, session: Session) -> Hello:
    table, state = shard.table, shard.state
    checks.check_run(shard, settings, get(body, "rho", float) if settings.epsilon else 0.0)
    for remark in table.notes if state else ():
        getLogger("flwr").warning("%s", remark)
    if settings.prepares and state and len(table.x):
        try:
            check_images(table.x, table.name)
        except FedkrError as doubt:  # the rows decide it, so the server must not hear
            getLogger("flwr").warning("%s", doubt)
    name = public_name(table.name)
    secret, keys = fresh_keys(name, state.identity() if state else Ed25519PrivateKey.generate())
    session.begin(secret, keys, shard.digest)
    columns = replace(shard.columns, handwriting=settings.prepares)
    research = bool(settings.epsilon) and shard.for_research(settings)
    return Hello(
        name, 0, columns, 0, peers=shard.peers, keys=keys, real=bool(state), for_research=research
    )


def _masked(
    serial: int, body: Body, question: Question, task: Task, session: Session
) -> tuple[bytes, bytes]:
    setup, settings = task.setup, task.settings
    schema = checks.check_setup(setup, task.shard, settings)
    if model := task.model if task.sent_sets else None:
        checks.check_model(model)
        if task.shard.table.levels and not schema.levels:
            raise Refusal("has other categorical columns than those that it is asked about.")
    task.check()
    shape = Shape(
        session.sites, settings.colluding, schema.described, len(setup.classes), task.round, model
    )
    fields = checked_fields(question, shape)
    told = [task.round, write_question(question), setup.write(), repr(settings)]
    request, tensors = task.request, task.tensors if task.request.model else []
    told += [replace(request, model=None, setup=None).write(), task.sent_sets, shape.sizes]
    sent = [[matrix.shape, matrix.tobytes()] for matrix in tensors]
    measure = _admitted(question, task, shape, session)
    return session.answer(serial, body, [told, sent], fields, _whatever_happens(measure, task))


def _admitted(
    question: Question, task: Task, shape: Shape, session: Session
) -> Callable[[], Values]:
    """What answers a question, once that has passed its checks and is paid for."""
    if isinstance(task, PrivateTask):
        if isinstance(question, Private):
            book(question, task, shape, session)
            return partial(noisy_answer, question, task, shape, session.place)
        if not (task.for_research and question.for_research):
            raise Refusal("tells no exact figure under --epsilon.")
    checks.check_question(question, task)
    if isinstance(question, Training):
        from clients.secure.deep import check_training, training_answer  # loads torch

        check_training(question, deep := cast("DeepTask", task))
        return partial(training_answer, question, deep, shape)
    return partial(exact_answer, question, task, shape)


def _whatever_happens(measure: Callable[[], Values], task: Task) -> Values | None:
    """None after a fault. The rows may have caused it, so only the site's own log tells of it."""
    try:
        with np.errstate(all="ignore"):
            # The kernels may not be given what is no number. Clipped rows never are.
            searches = task.sent_sets and not isinstance(task, PrivateTask) and task.rows.count
            if searches and not task.rows.radii.max() <= checks.FARTHEST:
                raise FedkrError("Under the run's scaling, the rows have gaps or are too large.")
            return measure()
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        getLogger("flwr").error("This site's reply spoils the total, after a fault. %s", cause)
        return None
