"""What the server sends a site: a model, and a query about it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from fedkr.limits import Sizes
from fedkr.privacy.ring import Values
from fedkr.protocol.arrays import packed_arrays
from fedkr.protocol.body import Body
from fedkr.protocol.broadcast import EncodedModel
from fedkr.protocol.handshake import Setup
from fedkr.protocol.messages import Declared, Form, sent_as
from fedkr.protocol.roster import Roster
from fedkr.queries.base import OWN_REPLY, Field, Query, Shape, Total
from fedkr.queries.disclosure import Disclosures
from fedkr.queries.fixed_point import Layout
from fedkr.queries.scores import Scores

_ARRAYS = Form(lambda _, packed: dict(packed or {}), lambda body, _: packed_arrays(body))
_OF_THE_SCORES = "scores."


@dataclass(frozen=True, eq=False)
class Request(Declared):
    """Every message to a site but the greeting."""

    round: int
    model: EncodedModel | None = None
    setup: Setup | None = None  # for a client that does not hold it yet
    sizes: Sizes | None = None  # where they are not the run config's
    strategy: str | None = None  # a built-in, where it is not the run config's
    arrays: Mapping[str, bytes] | None = sent_as("", None, _ARRAYS, always=True)  # of the model
    query: Query = sent_as("ask", OWN_REPLY)
    # Only under masks:
    scores: Scores | None = None  # an open site scores every round unasked
    layout: Layout | None = sent_as("count_width", None)
    serial: int = 0  # each has masks of its own
    roster: Roster | None = None  # for a site that has none yet

    @property
    def discloses(self) -> Disclosures:
        """All that its answer would."""
        if self.scores is None:
            return self.query.discloses
        return self.query.discloses | self.scores.discloses

    def write_but(self, usual_query: str) -> Body:
        """For an open round: without the query, if it is the one that the run's sites expect."""
        if self.query.name == usual_query:
            return replace(self, query=OWN_REPLY).write()
        return {"ask": self.query.name} | self.write() if usual_query else self.write()

    def fields(self, shape: Shape) -> list[Field]:
        """Of a masked reply."""
        assert isinstance(self.query, Total)
        scores = self.scores.fields(shape) if self.scores else []
        named = [replace(field, name=_OF_THE_SCORES + field.name) for field in scores]
        return [*named, *self.query.fields(shape)]


def with_scores(values: Values, scores: Values) -> Values:
    """A site's values, by the names of `Request.fields`."""
    return values | {_OF_THE_SCORES + name: own for name, own in scores.items()}


def scores_among(totals: Values) -> Values:
    own = (name for name in totals if name.startswith(_OF_THE_SCORES))
    return {name.removeprefix(_OF_THE_SCORES): totals[name] for name in own}
