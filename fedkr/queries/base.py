"""What a query is. It names its fields and measures them, and knows nothing of masks or noise."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar

import numpy as np

from fedkr.core.em.candidate import Placed
from fedkr.core.em.sample import Sample
from fedkr.core.model import Array, Codes, Model
from fedkr.core.search.rows import Rows
from fedkr.data.table import Table
from fedkr.data.variables import Variable
from fedkr.privacy.dither import Rounder
from fedkr.privacy.ring import Values
from fedkr.protocol.arrays import Arrays, packed_arrays, read_arrays, write_arrays
from fedkr.protocol.body import BadMessage, Body
from fedkr.protocol.codecs.base import Codec
from fedkr.protocol.handshake import Setup
from fedkr.protocol.messages import Tagged
from fedkr.queries.disclosure import Disclosures, only
from fedkr.queries.permissions import Permissions
from fedkr.settings.privacy import Protection
from fedkr.storage.schema import Schema

T = TypeVar("T")
NOT_ANSWERED = "it asks what this run does not answer"
GRID = 2.0**24  # steps in a bounded part's length; a site has under 2^26 rows


class Holdings(Protocol):
    """What a query may read at a site. `clients.task.Task` says what each is."""

    round: int
    floor: int
    codec: Codec
    features_are_rows: ClassVar[bool]
    sits_rows_out: ClassVar[bool]
    own_table: Table  # which, like all that is of the rows, `Query.check` may not look at

    which: Array | slice

    def persons(self) -> Iterator["Holdings"]: ...
    def once(self, key: object, make: Callable[[Any], T]) -> T: ...

    @property
    def described_count(self) -> int: ...
    @property
    def setup(self) -> Setup: ...
    @property
    def permits(self) -> Permissions: ...
    @property
    def loss_names(self) -> tuple[str, ...]: ...
    @property
    def model(self) -> Model: ...
    @property
    def described_table(self) -> Table: ...
    @property
    def label_classes(self) -> tuple[list[str], Array] | None: ...
    @property
    def held_out_task(self) -> Any: ...
    @property
    def rows(self) -> Rows: ...
    @property
    def codes(self) -> Codes: ...
    @property
    def distances(self) -> Array: ...
    @property
    def inertia(self) -> float: ...
    @property
    def steering_inertia(self) -> float: ...
    @property
    def tame(self) -> Array | None: ...
    @property
    def counted(self) -> Array: ...
    @property
    def received(self) -> Arrays: ...
    @property
    def origins(self) -> Array: ...
    @property
    def sample(self) -> Sample: ...
    @property
    def placement(self) -> tuple[Array, Placed] | None: ...
    @property
    def schema(self) -> Schema: ...
    @property
    def observed(self) -> Array: ...
    @property
    def clustered_variables(self) -> list[Variable]: ...
    @property
    def further_variables(self) -> list[Variable]: ...
    def resample(self, number: int) -> Sample: ...
    def tell_user(self, remark: str) -> None: ...
    def total_loss(self, name: str) -> float: ...
    def residual_sums(self) -> Array: ...
    def rng(self) -> np.random.Generator: ...
    def update(self) -> Body: ...


@dataclass(frozen=True)
class Shape:
    """The public facts from which both sides work out a query's fields."""

    round: int
    sent: Model | None  # the model that went with the query
    width: int = 0  # of a row, as `Setup.width`
    classes: int = 0
    sites: int = 1
    colluding: int = 0

    def require_model(self) -> Model:
        if self.sent is None:
            raise BadMessage("it holds no model")
        return self.sent

    @property
    def model(self) -> Model:
        return self.require_model()


class Sender(NamedTuple):
    """What the server knows of a site whose own reply it reads."""

    codec: Codec
    rows: int
    can_send: bool  # it has the rows for its floor


@dataclass(frozen=True, eq=False)
class Field:
    """One array of a total. It holds real numbers, unless it has `counts` or a `width`."""

    name: str
    shape: tuple[int, ...] = ()
    bound: float = 0.0  # the length of one row's part at most; noise needs one
    weight: float = 1.0  # its share of a release's budget, relative to the other fields'
    counts: bool = False  # whole numbers, to which a row adds at most its weight
    width: int = 0  # the bytes of other whole numbers
    wraps: bool = False  # their total means something only modulo those bytes
    scale: Array | float = 1.0  # how the entries' sizes differ, where the model tells that
    score: bool = False  # it exists only to score the run
    row_lines: int = 0  # so many of its first entries add up to the number of rows

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def real(self) -> bool:
        return bool(self.size) and not (self.counts or self.width)


class Range(NamedTuple):
    """A field in fixed point: the value of one step, and the bytes of an entry."""

    unit: float  # 0 for the finest that there is
    width: int
    finer: Array | None = None  # for each column, by how many bits its own step is smaller


class Expected(NamedTuple):
    """What the server knows of a total's size before it asks."""

    rows: int
    inertia: float
    active: float  # the inertia of the rows that do not sit out
    coarse: bool  # the run's codec prefers few bytes to many digits
    last_sums: float = 0.0  # the largest entry of the last round's, if there was one


class Clipping(NamedTuple):
    """How far from its centroid a row counts in full, where rows' parts must be bounded."""

    length: float
    box: Array  # the features' lows and highs, scaled


@dataclass(frozen=True, eq=False)
class Query(Tagged):
    """A question to a site. Unless it is a `Total`, it needs the site's own, open reply."""

    protections: ClassVar[tuple[Protection, ...]] = (Protection.OPEN,)
    open_for: ClassVar[str] = ""  # the one built-in whose sites answer it without masks, if any
    needs_every_site: ClassVar[bool] = False  # a step takes its total over all, in any round
    # Why there are no others. It follows a strategy's name in a sentence.
    limit: ClassVar[str] = ", whose server reads each site's own reply. Use --strategy exact."

    @property
    def name(self) -> str:
        """What a site's log calls it."""
        return type(self).__name__

    @property
    def discloses(self) -> Disclosures:
        """What a site must permit. A task's own reply is the run's, and needs nothing more."""
        return only()

    @property
    def projects(self) -> bool:
        """Whether it makes sense of rows in a `Projection` too."""
        return False

    def allows(self, protection: Protection) -> bool:
        return protection in self.protections

    def check(self, site: Holdings) -> None:
        """Raise BadMessage if this passes the site's limits. No row may be looked at."""

    def reply(self, site: Holdings) -> Body:
        """The site's open reply. By default its task says what that is."""
        return site.update()

    def read_reply(self, body: Body, shape: Shape, sender: Sender) -> dict[str, Any]:
        """Decode an open reply. Raising BadMessage leaves it out."""
        return body


OWN_REPLY = Query()  # whatever the site's task makes of the model


@dataclass(frozen=True, eq=False)
class Total(Query):
    """A sum over rows. A subclass writes `fields` and `measure`, and any aggregator can ask it.

    For noise, each field needs a `bound`, and `measure` must hold every row's part to it, whatever
    the request says. A part depends on that row and the request alone, and is cut to `GRID`, on
    which float64 adds without error. So no row changes another's part, not even by rounding.
    """

    protections: ClassVar[tuple[Protection, ...]] = (Protection.OPEN, Protection.MASKED)
    purpose: ClassVar[str] = "a total"  # what privacy.json calls it
    for_research: ClassVar[bool] = False  # a simulated site tells it exactly under --epsilon too
    # The rows' parts point many ways, so a person's is far shorter than the sum of their lengths.
    cancels: ClassVar[bool] = False
    repeats: ClassVar[bool] = True  # its totals are like the last ones, which set their fixed point
    restates: ClassVar[bool] = False  # whether it has `restated`

    @property
    def row_weight(self) -> int:
        """How much one row can add to a field of `counts`."""
        return 1

    def fields(self, shape: Shape) -> list[Field]:
        return []

    def measure(self, site: Holdings) -> Values:
        """The site's part of each field. Under masks, one that it leaves out is zero."""
        return {}

    def in_whole_numbers(self, measured: Values, rounder: Rounder) -> Values:
        """Optional, under masks: make the fields that have a `width` from measured floats."""
        return measured

    def reply(self, site: Holdings) -> Body:
        return write_arrays(site.codec, self.measure(site))

    def read_reply(self, body: Body, shape: Shape, sender: Sender) -> dict[str, Any]:
        shapes = {field.name: field.shape for field in self.fields(shape)}
        found = read_arrays(sender.codec, packed_arrays(body), shapes)
        return {name: found[name] for name in shapes}

    def restated(self, values: Values, move: Array) -> Values:
        """Optional: a part as it is once the protocentroids `move`, if no row changes cluster."""
        raise NotImplementedError

    def range_of(self, field: Field, shape: Shape, expected: Expected) -> Range | None:
        """Optional: a short fixed point for a real field. Otherwise earlier totals decide it."""
        return None

    def corrected(self, totals: Values, rounding: Values, shape: Shape) -> Values:
        """Optional: the totals, made safe against so much `rounding` in each real field."""
        return totals

    def clipped(self, clipping: Clipping, shape: Shape) -> "Total":
        """Optional: this query with bounded parts, if the model's fit decides the bounds."""
        return self

    def explain_failure(self) -> None:
        """Optional: raise what a site's fault may have been, since masks hide that."""


@dataclass(frozen=True, eq=False)
class OnlyScores(Total):
    """For a model that is only to be scored."""

    protections, projects = tuple(Protection), True


def on_grid(terms: Array) -> Array:
    """From -1 to 1, cut towards zero. What is no number counts for nothing."""
    return np.trunc(np.clip(np.nan_to_num(terms), -1, 1) * GRID) / GRID
