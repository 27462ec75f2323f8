"""What the server sends a site: a model, and a query about it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from fedkr.limits import Sizes
from fedkr.privacy.masked_integers import FieldValues
from fedkr.protocol.body import Body
from fedkr.protocol.broadcast import EncodedModel
from fedkr.protocol.handshake import Setup
from fedkr.protocol.messages import DeclaredMessage, WireFormat, sent_as
from fedkr.protocol.named_arrays import get_packed_arrays
from fedkr.protocol.roster import Roster
from fedkr.queries.base import TASK_REPLY, Field, Query, QueryContext, Total
from fedkr.queries.disclosure import Disclosures
from fedkr.queries.fixed_point import FixedPointLayout
from fedkr.queries.scores import Scores

_ARRAYS = WireFormat(lambda _, packed: dict(packed or {}), lambda body, _: get_packed_arrays(body))
_OF_THE_SCORES = "scores."


@dataclass(frozen=True, eq=False)
class Request(DeclaredMessage):
    """Every message to a site but the greeting."""

    round: int
    model: EncodedModel | None = None
    setup: Setup | None = None  # for a client that does not hold it yet
    sizes: Sizes | None = None  # where they are not the run config's
    strategy: str | None = None  # a built-in, where it is not the run config's
    arrays: Mapping[str, bytes] | None = sent_as("", None, _ARRAYS, always=True)  # of the model
    query: Query = sent_as("ask", TASK_REPLY)
    # Only under masks:
    scores: Scores | None = None  # an open site scores every round unasked
    layout: FixedPointLayout | None = sent_as("count_width", None)
    serial: int = 0  # each has masks of its own
    roster: Roster | None = None  # for a site that has none yet

    @property
    def discloses(self) -> Disclosures:
        """All that its answer would."""
        if self.scores is None:
            return self.query.discloses
        return self.query.discloses | self.scores.discloses

    def to_body_omitting(self, usual_query: str) -> Body:
        """For an open round: without the query, if it is the one that the run's sites expect."""
        if self.query.name == usual_query:
            return replace(self, query=TASK_REPLY).to_body()
        return {"ask": self.query.name} | self.to_body() if usual_query else self.to_body()

    def fields(self, shape: QueryContext) -> list[Field]:
        """Of a masked reply."""
        assert isinstance(self.query, Total)
        scores = self.scores.fields(shape) if self.scores else []
        named = [replace(field, name=_OF_THE_SCORES + field.name) for field in scores]
        return [*named, *self.query.fields(shape)]


def merge_scores(values: FieldValues, scores: FieldValues) -> FieldValues:
    """A site's values, by the names of `Request.fields`."""
    return values | {_OF_THE_SCORES + name: own for name, own in scores.items()}


def extract_scores(totals: FieldValues) -> FieldValues:
    own = (name for name in totals if name.startswith(_OF_THE_SCORES))
    return {name.removeprefix(_OF_THE_SCORES): totals[name] for name in own}
