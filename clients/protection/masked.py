"""--secure. No reply holds more than a name, columns, terms, keys and masked numbers.

Once a request has passed its checks, whatever happens, the reply is masked and as long as ever.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from logging import getLogger
from typing import Any

import numpy as np
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from clients.protection import masked
from clients.protection.guard import Answer, Guard
from clients.protection.roster_checks import accept_sites, check_roster_size
from clients.protection.session import MaskingSession, ReplyMasks
from clients.site.shard import Shard
from clients.task import Task
from fedkr.core.search.devices import find_device
from fedkr.data.features.handwriting import check_images, could_be_images
from fedkr.data.sites.agreement import check_site_columns
from fedkr.errors import FedkrError, SiteRefusal
from fedkr.limits import MAX_FEATURES
from fedkr.privacy.keys import generate_exchange_keys
from fedkr.privacy.masked_integers import FieldValues, mask_values, random_reply
from fedkr.protocol.body import ROUND_MESSAGE, START_MESSAGE, BadMessage, Body
from fedkr.protocol.handshake import Hello, Setup, public_name
from fedkr.queries.base import NOT_ANSWERED, QueryContext, Total
from fedkr.queries.fixed_point import FixedPoint
from fedkr.queries.request import Request, merge_scores
from fedkr.queries.site_rows import check_model, check_rows
from fedkr.settings.privacy import Protection


def masked_reply(
    measure: Callable[[], FieldValues], query: Total, fixed_point: FixedPoint, masks: ReplyMasks
) -> tuple[bytes, bytes]:
    """Everything from the rows to the bytes that leave. Any failure gives random ones instead.

    The rows may have caused it, so only the site's own log tells of it.
    """
    try:
        with np.errstate(all="ignore"):
            values = query.to_integers(measure(), masks.rounder)
            steps = fixed_point.encode(values, masks.rounder)
            return mask_values(fixed_point.slots, steps, masks.added, masks.subtracted)
    except (Exception, SystemExit) as error:  # a plug-in may exit
        getLogger("flwr").error(
            "This site's reply spoils the total, after a fault. %s: %s", type(error).__name__, error
        )
        return random_reply(fixed_point.slots)


class MaskedGuard(Guard):
    """It answers totals alone, in fixed point, under masks that cancel over all the sites."""

    message_types, uses_masks = (START_MESSAGE, ROUND_MESSAGE), True
    accepted_fields = Guard.accepted_fields | {
        "scores",
        "layout",
        "serial",
        "roster",
        "classes",
        "projection",
    }

    @cached_property
    def session(self) -> MaskingSession:
        return MaskingSession(self.context)

    def greet(self, body: Body, task: Task) -> Answer:
        shard, table, state = self.shard, self.shard.table, self.shard.state
        width, prepares = table.x.shape[1], self.settings.uses_handwriting_features
        if prepares and width and (table.levels or not could_be_images(width)):
            raise SiteRefusal("has columns that are no square images. Leave out --prepare.")
        research = self.check_run(body)
        if prepares and state and len(table.x):
            try:
                check_images(table.x, table.name)
            except FedkrError as doubt:  # the rows decide it, so the server must not hear
                getLogger("flwr").warning("%s", doubt)
        name = public_name(table.name)
        secret, keys = generate_exchange_keys(
            name, state.identity() if state else Ed25519PrivateKey.generate()
        )
        self.session.begin(secret, keys, shard.digest)
        columns = shard.columns.with_preparation(self.settings.prepare)
        about: dict[str, Any] = {
            "peers": shard.n_simulated_nodes,
            "is_real_site": bool(state),
            "keys": keys,
        }
        about["site_min_cluster_size"] = shard.min_cluster_size
        about["declines_profile"] = self.settings.wants_profile and not shard.allows_profile
        return Answer("greeting", Hello(name, columns, for_research=research, **about).to_body())

    def check_run(self, greeting: Body) -> bool:
        """Refuse a run that the site could not finish. Returns whether it is for research."""
        with masked.as_refusal():
            find_device(self.shard.device or self.settings.device)
        return False

    def admit(self, request: Request, body: Body) -> Answer | None:
        session, roster = self.session, request.roster
        session.check(self.shard.digest)
        if not session.has_roster:
            if roster is None:
                raise BadMessage("it has no roster")
            check_roster_size(roster, self.settings)
            accept = partial(accept_sites, roster, session.keys, self.shard, self.settings)
            session.join_roster(roster, accept)
        earlier = session.earlier_answer(request.serial, body)
        return earlier and self._as_answer(request, earlier)

    def check(self, task: Task) -> None:
        run, has_model = self.settings, bool(task.n_set_matrices) or bool(task.request.arrays)
        masked.check_setup(task.setup, self.shard, run.prepare, has_model, run.keeps_gaps)
        if task.setup.projection and (task.round or not task.request.query.supports_projection):
            raise BadMessage(NOT_ANSWERED)
        if task.n_set_matrices:
            check_model(task.model)
        self.check_query(task)
        self._fixed_point = FixedPoint(
            task.request.fields(self.query_context(task)), task.request.layout
        )

    def check_query(self, task: Task) -> None:
        if not task.request.query.allows(Protection.MASKED):
            raise BadMessage(NOT_ANSWERED)
        if task.request.scores:
            task.request.scores.check(task)

    def query_context(self, task: Task) -> QueryContext:
        setup, model = task.setup, task.model if task.n_set_matrices else None
        sites = self.session.n_sites, self.settings.colluding
        return QueryContext(task.round, model, setup.row_width, len(setup.classes), *sites)

    def answer(self, kind: str, task: Task, body: Body) -> Answer:
        request, session = task.request, self.session
        assert isinstance(request.query, Total)
        masks = session.make_masks(
            request.serial, self._told(task), [self.settings.seed, task.round]
        )
        parts = masked_reply(partial(self.measure, task), request.query, self._fixed_point, masks)
        session.keep_answer(request.serial, body, masks, parts)
        return self._as_answer(request, parts)

    def measure(self, task: Task) -> FieldValues:
        query, scores = task.request.query, task.request.scores
        assert isinstance(query, Total)
        if task.n_set_matrices:
            check_rows(task.rows)
        return merge_scores(query.measure(task), scores.measure(task) if scores else {})

    def _told(self, task: Task) -> list[Any]:
        """All that the sites must have been told alike, however it reached each of them."""
        request, tensors = task.request, task.broadcast_matrices if task.request.model else []
        alike = replace(request, model=None, setup=task.setup, roster=None).to_body()
        run = self.settings.to_config() | {"strategy": self.settings.strategy_name}
        return [alike, run, task.n_set_matrices, [[own.shape, own.tobytes()] for own in tensors]]

    def _as_answer(self, request: Request, parts: tuple[bytes, bytes]) -> Answer:
        main = {"round": request.round, "serial": request.serial, "masked": parts[0]}
        return Answer(request.query.name, main, {"masked": parts[1]} if parts[1] else {})


# TODO37 joined: What a site checks of a masked request. Nothing here looks at a row, so the server may hear.


@contextmanager
def as_refusal() -> Iterator[None]:
    """For a check of the site's machine."""
    try:
        yield
    except FedkrError as error:
        raise SiteRefusal(f"can't take part. {error}") from None


def check_setup(
    setup: Setup, shard: Shard, prepare: str, has_model: bool, gaps: bool = False
) -> None:
    """The agreed columns must be the site's own, in some order; with `gaps`, among others."""
    if (agreed := setup.schema) is None:
        raise BadMessage("it does not give the agreed columns")
    if agreed.preparation != prepare or agreed.keeps_gaps != gaps or agreed.features > MAX_FEATURES:
        raise BadMessage("its columns do not fit the run's settings")
    if not setup.scaling.is_valid_for(agreed.features):
        raise BadMessage("its scaling does not fit its columns")
    if (own := shard.columns).width:  # an empty file has none
        try:
            check_site_columns("", own, "", agreed)
            categorical = shard.categorical_positions(agreed)
        except FedkrError:
            raise SiteRefusal("has other columns than those that it is asked about.") from None
        # The levels are agreed on later than the columns, but before any model.
        if (agreed.levels or has_model) and agreed.levels.keys() != categorical:
            raise SiteRefusal("has other categorical columns than those that it is asked about.")
