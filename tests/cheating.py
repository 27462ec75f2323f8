"""A server that sends whatever it likes, to sites that run the real ClientApp."""

from dataclasses import replace
from itertools import count
from unittest.mock import patch

import numpy as np
from flwr.app import Context, Message, RecordDict

from clients.app import make_app
from clients.site.shard import Shard
from fedkr.core.model import Model
from fedkr.privacy.ring import RunningTotal
from fedkr.protocol.body import HELLO, ROUND, SCORE_RECORD, body_of, content
from fedkr.protocol.flower_internals import server_identity
from fedkr.protocol.handshake import Hello
from fedkr.protocol.roster import Roster
from fedkr.queries.base import Shape
from fedkr.queries.fixed_point import FixedPoint
from fedkr.queries.request import Request
from fedkr.settings import Settings
from strategies.server.sites import Site
from tests.support import federate

OF_THE_SESSION = {"roster", "place", "neighbours", "keys", "absent", "serial"}
OF_THE_SETUP = {
    "projection",
    "directions",
    "setup",
    "width",
    "schema",
    "bounds",
    "classes",
    "shift",
    "scale",
    "fill",
}
_SERIALS = count(1)


def honest_requests(tables, **options):
    """What an honest run asks its first site, each request with the setup that holds for it."""
    with patch.object(Site, "holds", lambda *_: False):  # so that every model goes in full
        grid, setup, requests = federate(tables, **options)[1], {}, []
    for sent, _ in grid.log:
        body = {k: v for k, v in body_of(sent.content).items() if k not in OF_THE_SESSION}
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
        self.greetings = [self._send(at, HELLO, {"rho": 0.0}) for at in range(3)]

    def ask(self, body, who=(0,)):
        serial = next(_SERIALS)
        keys = [Hello.read(body_of(hello.content)).keys for hello in self.greetings]
        rosters = {at: Roster(3, at, keys[:at] + keys[at + 1 :], [], {}).write() for at in who}
        return [self._send(at, ROUND, body | rosters[at] | {"serial": serial}) for at in who]

    def release(self, body):
        """The mechanism of a noisy request, and the sum of the replies; None if it is refused."""
        replies = self.ask(body, range(3))
        if any(reply.has_error() for reply in replies):
            return None
        request = Request.read(body)
        sizes, width = request.sizes or self.settings.sizes, request.setup.schema.described
        model = Model(np.zeros((sum(sizes), width)), sizes) if request.model else None
        shape, question = (
            Shape(request.round, model, width, 0, 3, self.settings.colluding),
            request.query,
        )
        total = RunningTotal(FixedPoint(request.fields(shape), request.layout).slots)
        total.fields = total.slots
        for reply in replies:
            total.add(body_of(reply.content)["masked"], b"")
        return question.mechanism(shape), total

    def _send(self, site, kind, body):
        with server_identity(1):
            return self._app(Message(content(body), site, kind), self._contexts[site])


def unmasked_part(reply):
    """All that a server can read in a reply by itself."""
    if reply.has_error():
        return reply.error.code, reply.error.reason
    records = body_of(reply.content), body_of(reply.content, SCORE_RECORD)
    lengths = [{k: len(v) if k in ("masked", "keys") else v for k, v in r.items()} for r in records]
    return [own | {"serial": None} for own in lengths]  # which is the server's own
