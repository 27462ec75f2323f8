"""Answer under --secure, where a reply holds only a name, columns, terms, keys and masked numbers.

A site goes through a masked run in these steps:

1. `greet` makes new keys, and sends the server their public halves.
2. The first request brings a roster with the keys of the site's neighbours. `admit` checks it, and
   derives a secret that the site shares with each of them.
3. For every request, `check` sees that it asks for a total that fits the site's columns, and fixes
   the reply's layout. It looks at no row, so the server may hear why it refuses.
4. `answer` draws masks from the shared secrets, and `masked_reply` measures, rounds and masks the
   site's part. Of two neighbours one adds their mask and one subtracts it, so all cancel in the
   server's total.

Once a request has passed its checks, whatever happens, the reply is masked and as long as ever.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from logging import getLogger
from typing import Any

import numpy as np
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from clients.protection.guard import Answer, Guard, as_refusal
from clients.protection.roster_checks import accept_sites, check_roster_size
from clients.protection.session import MaskedReply, MaskingSession, ReplyMasks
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


class MaskedGuard(Guard):
    """A masked guard answers totals alone, in fixed point, under masks that cancel in the total."""

    message_types = (START_MESSAGE, ROUND_MESSAGE)
    uses_masks = True
    accepted_fields = Guard.accepted_fields | {
        "scores",
        "layout",
        "serial",
        "roster",
        "classes",
        "projection",
    }

    _fixed_point: FixedPoint  # the reply's layout, which `check` fixes for `answer`

    @cached_property
    def session(self) -> MaskingSession:
        """Return the site's keys and last answer, which outlive this guard and its one message."""
        return MaskingSession(self.context)

    def greet(self, body: Body, task: Task) -> Answer:
        """Begin a session with new keys, and say hello with nothing that depends on the rows."""
        shard = self.shard
        table = shard.table
        state = shard.state

        n_columns = table.x.shape[1]
        needs_images = self.settings.uses_handwriting_features
        if needs_images and n_columns and (table.levels or not could_be_images(n_columns)):
            raise SiteRefusal("has columns that are no square images. Leave out --prepare.")
        is_for_research = self.check_run(body)
        if needs_images and state and len(table.x):
            try:
                check_images(table.x, table.name)
            except FedkrError as error:  # the rows decide it, so the server must not hear
                getLogger("flwr").warning("%s", error)

        name = public_name(table.name)
        identity = state.identity() if state else Ed25519PrivateKey.generate()
        secret, keys = generate_exchange_keys(name, identity)
        self.session.begin(secret, keys, shard.digest)

        hello = Hello(
            name,
            shard.columns.with_preparation(self.settings.prepare),
            site_min_cluster_size=shard.min_cluster_size,
            n_simulated_nodes=shard.n_simulated_nodes,
            keys=keys,
            is_real_site=bool(state),
            for_research=is_for_research,
            declines_profile=self.settings.wants_profile and not shard.allows_profile,
        )
        return Answer("greeting", hello.to_body())

    def check_run(self, greeting: Body) -> bool:
        """Refuse a run that the site could not finish, and return whether it is for research.

        A run for research is a simulation whose noise follows from the seed.
        """
        with as_refusal():
            find_device(self.shard.device or self.settings.device)
        return False

    def admit(self, request: Request, body: Body) -> Answer | None:
        """Join the roster of a session's first request, and give no serial a second answer."""
        session = self.session
        session.check(self.shard.digest)

        if not session.has_roster:
            roster = request.roster
            if roster is None:
                raise BadMessage("it has no roster")
            check_roster_size(roster, self.settings)
            accept = partial(accept_sites, roster, session.keys, self.shard, self.settings)
            session.join_roster(roster, accept)

        earlier_reply = session.earlier_answer(request.serial, body)
        return None if earlier_reply is None else _as_answer(request, earlier_reply)

    def check(self, task: Task) -> None:
        """Refuse a setup, a model or a query that does not fit, and fix the reply's layout."""
        request = task.request
        has_model = bool(task.n_set_matrices) or bool(request.arrays)
        _check_setup(
            task.setup, self.shard, self.settings.prepare, has_model, self.settings.keeps_gaps
        )
        if task.setup.projection and (task.round or not request.query.supports_projection):
            raise BadMessage(NOT_ANSWERED)
        if task.n_set_matrices:
            check_model(task.model)
        self.check_query(task)

        fields = request.fields(self.query_context(task))
        self._fixed_point = FixedPoint(fields, request.layout)

    def check_query(self, task: Task) -> None:
        """Refuse a query that can't be masked, and scores that the site does not give."""
        if not task.request.query.allows(Protection.MASKED):
            raise BadMessage(NOT_ANSWERED)
        if task.request.scores:
            task.request.scores.check(task)

    def query_context(self, task: Task) -> QueryContext:
        """Gather the public facts from which the site and the server work out the same fields."""
        setup = task.setup
        return QueryContext(
            task.round,
            sent_model=task.model if task.n_set_matrices else None,
            row_width=setup.row_width,
            n_classes=len(setup.classes),
            n_sites=self.session.n_sites,
            n_colluding=self.settings.colluding,
        )

    def answer(self, message_type: str, task: Task, body: Body) -> Answer:
        """Mask the site's part of the total, and keep that reply in case it is asked for again."""
        request = task.request
        assert isinstance(request.query, Total)
        seed = [self.settings.seed, task.round]
        masks = self.session.make_masks(request.serial, self._common_facts(task), seed)

        reply = masked_reply(partial(self.measure, task), request.query, self._fixed_point, masks)
        self.session.keep_answer(request.serial, body, masks, reply)
        return _as_answer(request, reply)

    def measure(self, task: Task) -> FieldValues:
        """Return the site's part of each field, unmasked. Only `masked_reply` may call this."""
        query = task.request.query
        scores = task.request.scores
        assert isinstance(query, Total)
        if task.n_set_matrices:
            check_rows(task.rows)

        values = query.measure(task)
        score_values = scores.measure(task) if scores else {}
        return merge_scores(values, score_values)

    def _common_facts(self, task: Task) -> list[Any]:
        """List all that the sites must have been told alike, however it reached each of them.

        The masks follow from it, so they don't cancel if the server has told the sites different
        things. The model counts as it was decoded, and the setup even if it came earlier.
        """
        request = task.request
        matrices = task.broadcast_matrices if request.model else []
        common_request = replace(request, model=None, setup=task.setup, roster=None).to_body()
        run_config = self.settings.to_config() | {"strategy": self.settings.strategy_name}
        model = [[matrix.shape, matrix.tobytes()] for matrix in matrices]
        return [common_request, run_config, task.n_set_matrices, model]


def masked_reply(
    measure: Callable[[], FieldValues], query: Total, fixed_point: FixedPoint, masks: ReplyMasks
) -> MaskedReply:
    """Do everything from the rows to the bytes that leave: measure, round to whole steps, and mask.

    Any failure gives random bytes of the same length instead. The rows may have caused it, so only
    the site's own log tells of it.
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


def _as_answer(request: Request, reply: MaskedReply) -> Answer:
    main_bytes, score_bytes = reply
    main = {"round": request.round, "serial": request.serial, "masked": main_bytes}
    score = {"masked": score_bytes} if score_bytes else {}
    return Answer(request.query.name, main, score)


def _check_setup(
    setup: Setup, shard: Shard, preparation: str, has_model: bool, keeps_gaps: bool
) -> None:
    """Refuse a setup unless its columns are the site's own, in some order.

    With `keeps_gaps`, there may be others among them.
    """
    agreed = setup.schema
    if agreed is None:
        raise BadMessage("it does not give the agreed columns")
    fits_settings = agreed.preparation == preparation and agreed.keeps_gaps == keeps_gaps
    if not fits_settings or agreed.n_features > MAX_FEATURES:
        raise BadMessage("its columns do not fit the run's settings")
    if not setup.scaling.is_valid_for(agreed.n_features):
        raise BadMessage("its scaling does not fit its columns")

    site_columns = shard.columns
    if not site_columns.width:  # an empty file has none
        return
    try:
        check_site_columns("", site_columns, "", agreed)
        categorical = shard.categorical_positions(agreed)
    except FedkrError:
        raise SiteRefusal("has other columns than those that it is asked about.") from None
    # The levels are agreed on later than the columns, but before any model.
    if (agreed.levels or has_model) and agreed.levels.keys() != categorical:
        raise SiteRefusal("has other categorical columns than those that it is asked about.")
