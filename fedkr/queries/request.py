"""Define what the server sends a site: a model, and a query about it."""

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

# The arrays are packed already, and each stands in the body under a key of its own.
_PACKED_ARRAYS = WireFormat(
    write=lambda _, packed: dict(packed or {}),
    read=lambda body, _: get_packed_arrays(body),
)
# In a masked reply, this keeps the names of the scores' fields apart from the query's.
_SCORES_PREFIX = "scores."


@dataclass(frozen=True, eq=False)
class Request(DeclaredMessage):
    """A request is any message to a site but the greeting."""

    round: int
    model: EncodedModel | None = None
    setup: Setup | None = None  # for a site that does not hold it yet
    sizes: Sizes | None = None  # the model's, where they are not the run config's
    strategy: str | None = None  # a built-in, where it is not the run config's
    # The model's further arrays, packed.
    arrays: Mapping[str, bytes] | None = sent_as("", None, _PACKED_ARRAYS, always=True)
    query: Query = sent_as("ask", TASK_REPLY)

    # The rest is only sent under masks.
    scores: Scores | None = None  # an open site scores every round unasked
    layout: FixedPointLayout | None = sent_as("count_width", None)
    serial: int = 0  # each serial number has masks of its own
    roster: Roster | None = None  # for a site that has none yet

    @property
    def discloses(self) -> Disclosures:
        """Return all that an answer would disclose, by the query and by the scores."""
        if self.scores is None:
            return self.query.discloses
        return self.query.discloses | self.scores.discloses

    def to_body_omitting(self, usual_query: str) -> Body:
        """Write an open round's request, without its query if that is the one the sites expect."""
        if self.query.name == usual_query:
            return replace(self, query=TASK_REPLY).to_body()
        if usual_query:
            # Even the default query must be named, or a site would take it for the usual one.
            return {"ask": self.query.name} | self.to_body()
        return self.to_body()

    def fields(self, context: QueryContext) -> list[Field]:
        """List the fields of a masked reply: the scores', and then the query's."""
        assert isinstance(self.query, Total)
        score_fields = self.scores.fields(context) if self.scores else []
        prefixed = [replace(field, name=_SCORES_PREFIX + field.name) for field in score_fields]
        return [*prefixed, *self.query.fields(context)]


def merge_scores(values: FieldValues, scores: FieldValues) -> FieldValues:
    """Join a site's part of the query and its scores, under the names of `Request.fields`."""
    return values | {_SCORES_PREFIX + name: part for name, part in scores.items()}


def extract_scores(totals: FieldValues) -> FieldValues:
    """Pick the scores out of a masked reply's totals, under the names of `Scores.fields`."""
    return {
        name.removeprefix(_SCORES_PREFIX): total
        for name, total in totals.items()
        if name.startswith(_SCORES_PREFIX)
    }
