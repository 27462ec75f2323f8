"""A server that sends whatever it likes, to sites that run the real ClientApp."""

from collections.abc import Mapping
from dataclasses import fields, replace
from itertools import count
from unittest.mock import patch

import numpy as np
from flwr.app import Context, Message, RecordDict

from clients.app import make_app
from clients.site.shard import Shard
from fedkr.core.model import Array, Model
from fedkr.core.projection import Projection
from fedkr.core.scaling import Scaling
from fedkr.limits import Sizes
from fedkr.privacy.masked_integers import MaskedRunningTotal
from fedkr.protocol.body import HELLO_MESSAGE, ROUND_MESSAGE, SCORE_RECORD, read_body, to_records
from fedkr.protocol.broadcast import EncodedModel
from fedkr.protocol.codecs import CODECS_BY_NAME
from fedkr.protocol.flower_internals import server_identity
from fedkr.protocol.handshake import Hello, Setup
from fedkr.protocol.named_arrays import write_arrays
from fedkr.protocol.roster import Roster
from fedkr.queries.base import QueryContext
from fedkr.queries.fixed_point import FixedPoint, FixedPointLayout
from fedkr.queries.request import Request
from fedkr.queries.scores import Scores
from fedkr.settings import Settings
from fedkr.storage.schema import Schema
from strategies.server.site import Site
from tests.support import federate

OF_THE_SESSION = {"roster", "place", "neighbours", "keys", "absent", "seeded", "serial"}
# A value of each type that a request's fields have, for rows of three columns.
EXAMPLES = {
    int: 1,
    int | None: 1,
    bool: True,
    bytes: bytes([1, 9] * 4),
    str | None: "fkm",
    list[int]: [6],
    tuple[str, ...]: ("a", "b"),
    Array: np.ones(1),
    Array | None: np.repeat([-9.0, 9.0], 3),
    Sizes | None: (3, 1),
    Scaling: Scaling(*np.ones((3, 3))),
    Schema | None: Schema(3),
    Projection | None: Projection(np.eye(3, dtype=int)[:2]),
    Scores | None: Scores(),
    FixedPointLayout | None: FixedPointLayout(6, [6], np.ones(1)),
    Mapping[str, bytes] | None: write_arrays(CODECS_BY_NAME["float32"], {"offsets": np.ones(1)}),
}
_SERIALS = count(1)


def on_the_wire(plain, but=()):
    """What each field adds to the message `plain`. A field of a new type needs an example."""
    found, before = {}, plain.to_body()
    for field in (own for own in fields(plain) if own.name not in but):
        after = replace(plain, **{field.name: EXAMPLES[field.type]}).to_body()
        found[field.name] = {key: own for key, own in after.items() if before.get(key) != own}
    return found


_SETUP = on_the_wire(Setup(Scaling()))
OF_THE_SETUP = {"setup", "schema"}.union(*_SETUP.values())
# Those that are left out are in every request, or are taken apart here, or are the session's.
EVERY_FIELD = (
    on_the_wire(Request(0), but=("round", "query", "setup", "model", "serial", "roster"))
    | on_the_wire(EncodedModel(b"", n_set_matrices=2), but=("data",))
    | on_the_wire(FixedPointLayout(5, [], np.zeros(0)), but=("count_width", "widths", "units"))
    | _SETUP
)


def honest_requests(tables, **options):
    """What an honest run asks its first site, each request with the setup that holds for it."""
    with patch.object(
        Site, "has_model_of_round", lambda *_: False
    ):  # so that every model goes in full
        grid, setup, requests = federate(tables, **options)[1], {}, []
    for sent, _ in grid.log:
        body = {k: v for k, v in read_body(sent.content).items() if k not in OF_THE_SESSION}
        if sent.metadata.dst_node_id == grid.nodes[0] and "ask" in body:
            setup = {k: v for k, v in body.items() if k in OF_THE_SETUP} or setup
            requests.append(setup | body)
    return requests


class Sites:
    """Three sites that have agreed on their masks. They act as real ones, but keep no files."""

    def __init__(self, tables, **options):
        settings = Settings(data="own", **options)
        self.settings = replace(settings, noise="secure") if settings.epsilon else settings
        shards = [Shard(table) for table in tables]
        self._app = make_app(lambda context, _: shards[context.node_id])
        config = self.settings.to_config()
        self._contexts = [Context(1, at, {}, RecordDict(), config) for at in range(3)]
        self.greetings = [self._send(at, HELLO_MESSAGE, {"rho": 0.0}) for at in range(3)]

    def ask(self, body, who=(0,)):
        serial = next(_SERIALS)
        if not self.settings.secure:
            return [self._send(at, ROUND_MESSAGE, body) for at in who]
        keys = [Hello.from_body(read_body(hello.content)).keys for hello in self.greetings]
        rosters = {at: Roster(3, at, keys[:at] + keys[at + 1 :], [], {}).to_body() for at in who}
        return [
            self._send(at, ROUND_MESSAGE, body | rosters[at] | {"serial": serial}) for at in who
        ]

    def release(self, body):
        """The mechanism of a noisy request, and the sum of the replies; None if it is refused."""
        replies = self.ask(body, range(3))
        if any(reply.has_error() for reply in replies):
            return None
        request = Request.from_body(body)
        sizes, width = (
            request.sizes or self.settings.sizes,
            request.setup.schema.n_unexpanded_features,
        )
        model = Model(np.zeros((sum(sizes), width)), sizes) if request.model else None
        shape, question = (
            QueryContext(request.round, model, width, 0, 3, self.settings.colluding),
            request.query,
        )
        total = MaskedRunningTotal(FixedPoint(request.fields(shape), request.layout).slots)
        total.fields = total.slots
        for reply in replies:
            total.add(read_body(reply.content)["masked"], b"")
        return question.mechanism(shape), total

    def total(self, request, width=1):
        """The whole numbers that a masked request without a model adds up to."""
        fixed = FixedPoint(request.fields(QueryContext(0, None, width)), request.layout)
        total = MaskedRunningTotal(fixed.slots)
        for reply in self.ask(request.to_body(), range(3)):
            total.add(read_body(reply.content)["masked"], b"")
        return total.unmask()

    def _send(self, site, kind, body):
        with server_identity(1):
            return self._app(Message(to_records(body), site, kind), self._contexts[site])


def unmasked_part(reply):
    """All that a server can read in a reply by itself."""
    if reply.has_error():
        return reply.error.code, reply.error.reason
    records = read_body(reply.content), read_body(reply.content, SCORE_RECORD)
    lengths = [{k: len(v) if k in ("masked", "keys") else v for k, v in r.items()} for r in records]
    return [own | {"serial": None} for own in lengths]  # which is the server's own
