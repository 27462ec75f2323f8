"""--secure. No reply holds more than a name, columns, terms, keys and masked numbers.

Once a request has passed its checks, whatever happens, the reply is masked and as long as ever.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from logging import getLogger
from typing import Any

import numpy as np
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from clients.protection import checks
from clients.protection.base import Answer, Guard
from clients.protection.roster import accept_sites, check_size
from clients.protection.session import Masks, Session
from clients.task import Task
from fedkr.core.search.devices import find_device
from fedkr.data.images import check_images, could_be_images
from fedkr.errors import FedkrError, Refusal
from fedkr.privacy.keys import fresh_keys
from fedkr.privacy.ring import Values, masked, spoilt
from fedkr.protocol.body import ROUND, START, BadMessage, Body
from fedkr.protocol.handshake import Hello, public_name
from fedkr.queries.base import NOT_ANSWERED, Shape, Total
from fedkr.queries.fixed_point import FixedPoint
from fedkr.queries.request import Request, with_scores
from fedkr.queries.site import check_model, check_rows
from fedkr.settings.privacy import Protection


def masked_reply(
    measure: Callable[[], Values], query: Total, fixed_point: FixedPoint, masks: Masks
) -> tuple[bytes, bytes]:
    """Everything from the rows to the bytes that leave. Any failure gives random ones instead.

    The rows may have caused it, so only the site's own log tells of it.
    """
    try:
        with np.errstate(all="ignore"):
            values = query.in_whole_numbers(measure(), masks.rounder)
            steps = fixed_point.encode(values, masks.rounder)
            return masked(fixed_point.slots, steps, masks.added, masks.subtracted)
    except (Exception, SystemExit) as error:  # a plug-in may exit
        getLogger("flwr").error(
            "This site's reply spoils the total, after a fault. %s: %s", type(error).__name__, error
        )
        return spoilt(fixed_point.slots)


class Masked(Guard):
    """It answers totals alone, in fixed point, under masks that cancel over all the sites."""

    kinds, masks = (START, ROUND), True
    takes = Guard.takes | {"scores", "layout", "serial", "roster", "classes", "projection"}

    @cached_property
    def session(self) -> Session:
        return Session(self.context)

    def greet(self, body: Body, task: Task) -> Answer:
        shard, table, state = self.shard, self.shard.table, self.shard.state
        width, prepares = table.x.shape[1], self.settings.prepares
        if prepares and width and (table.levels or not could_be_images(width)):
            raise Refusal("has columns that are no square images. Leave out --prepare.")
        research = self.check_run(body)
        if prepares and state and len(table.x):
            try:
                check_images(table.x, table.name)
            except FedkrError as doubt:  # the rows decide it, so the server must not hear
                getLogger("flwr").warning("%s", doubt)
        name = public_name(table.name)
        secret, keys = fresh_keys(name, state.identity() if state else Ed25519PrivateKey.generate())
        self.session.begin(secret, keys, shard.digest)
        columns = shard.columns.prepared_by(self.settings.prepare)
        about: dict[str, Any] = {"peers": shard.peers, "real": bool(state), "keys": keys}
        about["own_floor"] = shard.floor
        about["no_profile"] = self.settings.profiles and not shard.allows_profile
        return Answer("greeting", Hello(name, columns, for_research=research, **about).write())

    def check_run(self, greeting: Body) -> bool:
        """Refuse a run that the site could not finish. Returns whether it is for research."""
        with checks.as_refusal():
            find_device(self.shard.device or self.settings.device)
        return False

    def admit(self, request: Request, body: Body) -> Answer | None:
        session, roster = self.session, request.roster
        session.check(self.shard.digest)
        if not session.has_roster:
            if roster is None:
                raise BadMessage("it has no roster")
            check_size(roster, self.settings)
            accept = partial(accept_sites, roster, session.keys, self.shard, self.settings)
            session.join(roster, accept)
        earlier = session.earlier_answer(request.serial, body)
        return earlier and self._as_answer(request, earlier)

    def check(self, task: Task) -> None:
        run, has_model = self.settings, bool(task.sent_sets) or bool(task.request.arrays)
        checks.check_setup(task.setup, self.shard, run.prepare, has_model, run.keeps_gaps)
        if task.setup.projection and (task.round or not task.request.query.projects):
            raise BadMessage(NOT_ANSWERED)
        if task.sent_sets:
            check_model(task.model)
        self.check_query(task)
        self._fixed_point = FixedPoint(task.request.fields(self.shape(task)), task.request.layout)

    def check_query(self, task: Task) -> None:
        if not task.request.query.allows(Protection.MASKED):
            raise BadMessage(NOT_ANSWERED)
        if task.request.scores:
            task.request.scores.check(task)

    def shape(self, task: Task) -> Shape:
        setup, model = task.setup, task.model if task.sent_sets else None
        sites = self.session.sites, self.settings.colluding
        return Shape(task.round, model, setup.width, len(setup.classes), *sites)

    def answer(self, kind: str, task: Task, body: Body) -> Answer:
        request, session = task.request, self.session
        assert isinstance(request.query, Total)
        masks = session.masks(request.serial, self._told(task), [self.settings.seed, task.round])
        parts = masked_reply(partial(self.measure, task), request.query, self._fixed_point, masks)
        session.keep_answer(request.serial, body, masks, parts)
        return self._as_answer(request, parts)

    def measure(self, task: Task) -> Values:
        query, scores = task.request.query, task.request.scores
        assert isinstance(query, Total)
        if task.sent_sets:
            check_rows(task.rows)
        return with_scores(query.measure(task), scores.measure(task) if scores else {})

    def _told(self, task: Task) -> list[Any]:
        """All that the sites must have been told alike, however it reached each of them."""
        request, tensors = task.request, task.tensors if task.request.model else []
        alike = replace(request, model=None, setup=task.setup, roster=None).write()
        run = self.settings.to_config() | {"strategy": self.settings.strategy_name}
        return [alike, run, task.sent_sets, [[own.shape, own.tobytes()] for own in tensors]]

    def _as_answer(self, request: Request, parts: tuple[bytes, bytes]) -> Answer:
        main = {"round": request.round, "serial": request.serial, "masked": parts[0]}
        return Answer(request.query.name, main, {"masked": parts[1]} if parts[1] else {})
