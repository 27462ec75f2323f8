"""What a query is. It names its fields and measures them, and knows nothing of masks or noise."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fedkr.core.model import Array, Model
from fedkr.privacy.dither import DitheredRounder
from fedkr.privacy.masked_integers import FieldValues
from fedkr.protocol.body import BadMessage, Body
from fedkr.protocol.codecs.base import Codec
from fedkr.protocol.messages import TaggedMessage
from fedkr.protocol.named_arrays import Arrays, get_packed_arrays, read_arrays, write_arrays
from fedkr.queries.disclosure import Disclosures, disclosure_set
from fedkr.queries.site_rows import QueriedSite
from fedkr.settings.privacy import Protection

NOT_ANSWERED = "it asks what this run does not answer"
GRID_STEPS = 2.0**24  # steps in a bounded part's length; a site has under 2^26 rows


@dataclass(frozen=True)
class QueryContext:
    """The public facts from which both sides work out a query's fields."""

    round: int
    sent_model: Model | None  # the model that went with the query
    row_width: int = 0  # of a row, as `Setup.width`
    n_classes: int = 0
    n_sites: int = 1
    n_colluding: int = 0

    def require_model(self) -> Model:
        if self.sent_model is None:
            raise BadMessage("it holds no model")
        return self.sent_model

    @property
    def model(self) -> Model:
        return self.require_model()


class ReplySender(NamedTuple):
    """What the server knows of a site whose own reply it reads."""

    codec: Codec
    n_rows: int
    has_enough_rows: bool  # it has the rows for its floor


@dataclass(frozen=True, eq=False)
class Field:
    """One array of a total. It holds real numbers, unless it has `counts` or a `width`."""

    name: str
    shape: tuple[int, ...] = ()
    bound: float = 0.0  # the length of one row's part at most; noise needs one
    budget_weight: float = 1.0  # its share of a release's budget, relative to the other fields'
    is_count: bool = False  # whole numbers, to which a row adds at most its weight
    width: int = 0  # the bytes of other whole numbers
    wraps: bool = False  # their total means something only modulo those bytes
    scale: Array | float = 1.0  # how the entries' sizes differ, where the model tells that
    only_for_scoring: bool = False  # it exists only to score the run
    n_row_count_entries: int = 0  # so many of its first entries add up to the number of rows

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_real_valued(self) -> bool:
        return bool(self.size) and not (self.is_count or self.width)


class FixedPointRange(NamedTuple):
    """A field in fixed point: the value of one step, and the bytes of an entry."""

    step: float  # 0 for the finest that there is
    width: int
    finer_bits: Array | None = None  # for each column, by how many bits its own step is smaller


class ExpectedMagnitudes(NamedTuple):
    """What the server knows of a total's size before it asks."""

    n_rows: int
    inertia: float
    active_inertia: float  # the inertia of the rows that do not sit out
    is_coarse: bool  # the run's codec prefers few bytes to many digits
    largest_previous_sum: float = 0.0  # the largest entry of the last round's, if there was one


class Clipping(NamedTuple):
    """How far from its centroid a row counts in full, where rows' parts must be bounded."""

    length: float
    box: Array  # the features' lows and highs, scaled


@dataclass(frozen=True, eq=False)
class Query(TaggedMessage):
    """A question to a site. Unless it is a `Total`, it needs the site's own, open reply."""

    protections: ClassVar[tuple[Protection, ...]] = (Protection.OPEN,)
    open_only_for_strategy: ClassVar[str] = (
        ""  # the one built-in whose sites answer it without masks, if any
    )
    needs_every_site: ClassVar[bool] = False  # a step takes its total over all, in any round
    # Why there are no others. It follows a strategy's name in a sentence.
    protection_hint: ClassVar[str] = (
        ", whose server reads each site's own reply. Use --strategy exact."
    )

    @property
    def name(self) -> str:
        """What a site's log calls it."""
        return type(self).__name__

    @property
    def discloses(self) -> Disclosures:
        """What a site must permit. A task's own reply is the run's, and needs nothing more."""
        return disclosure_set()

    @property
    def supports_projection(self) -> bool:
        """Whether it makes sense of rows in a `Projection` too."""
        return False

    def allows(self, protection: Protection) -> bool:
        return protection in self.protections

    def check(self, site: QueriedSite) -> None:
        """Raise BadMessage if this passes the site's limits. No row may be looked at."""

    def reply(self, site: QueriedSite) -> Body:
        """The site's open reply. By default its task says what that is."""
        return site.default_reply()

    def read_reply(self, body: Body, shape: QueryContext, sender: ReplySender) -> dict[str, Any]:
        """Decode an open reply. Raising BadMessage leaves it out."""
        return body


TASK_REPLY = Query()  # whatever the site's task makes of the model


@dataclass(frozen=True, eq=False)
class Total(Query):
    """A sum over rows. A subclass writes `fields` and `measure`, and any aggregator can ask it.

    For noise, each field needs a `bound`, and `measure` must hold every row's part to it, whatever
    the request says. A part depends on that row and the request alone, and is cut to `GRID_STEPS`, on
    which float64 adds without error. So no row changes another's part, not even by rounding.
    """

    protections: ClassVar[tuple[Protection, ...]] = (Protection.OPEN, Protection.MASKED)
    purpose: ClassVar[str] = "a total"  # what privacy.json calls it
    exact_in_simulation: ClassVar[bool] = (
        False  # a simulated site tells it exactly under --epsilon too
    )
    # The rows' parts point many ways, so a person's is far shorter than the sum of their lengths.
    parts_cancel: ClassVar[bool] = False
    resembles_last_total: ClassVar[bool] = (
        True  # its totals are like the last ones, which set their fixed point
    )
    can_restate: ClassVar[bool] = False  # whether it has `restated`

    @property
    def max_row_weight(self) -> int:
        """How much one row can add to a field of `counts`."""
        return 1

    def fields(self, shape: QueryContext) -> list[Field]:
        return []

    def measure(self, site: QueriedSite) -> FieldValues:
        """The site's part of each field. Under masks, one that it leaves out is zero."""
        return {}

    def to_integers(self, measured: FieldValues, rounder: DitheredRounder) -> FieldValues:
        """Optional, under masks: make the fields that have a `width` from measured floats."""
        return measured

    def reply(self, site: QueriedSite) -> Body:
        return write_arrays(site.codec, self.measure(site))

    def read_reply(self, body: Body, shape: QueryContext, sender: ReplySender) -> dict[str, Any]:
        shapes = {field.name: field.shape for field in self.fields(shape)}
        found = read_arrays(sender.codec, get_packed_arrays(body), shapes)
        return {name: found[name] for name in shapes}

    def restate(self, values: FieldValues, shape: QueryContext, move: Array) -> FieldValues:
        """Optional: what a step needs of a part, once the protocentroids `move` and no row does."""
        raise NotImplementedError

    def turn_in_round(self, shape: QueryContext) -> int:
        """Optional: which of several statistics that take turns it measures in that round."""
        return 0

    def fixed_point_range(
        self, field: Field, shape: QueryContext, expected: ExpectedMagnitudes
    ) -> FixedPointRange | None:
        """Optional: a short fixed point for a real field. Otherwise earlier totals decide it."""
        return None

    def correct_totals(
        self, totals: FieldValues, rounding: FieldValues, shape: QueryContext
    ) -> FieldValues:
        """Optional: the totals, made safe against so much `rounding` in each real field."""
        return totals

    def with_clipping(self, clipping: Clipping, shape: QueryContext) -> "Total":
        """Optional: this query with bounded parts, if the model's fit decides the bounds."""
        return self

    def explain_failure(self) -> None:
        """Optional: raise what a site's fault may have been, since masks hide that."""


@dataclass(frozen=True, eq=False)
class OnlyScores(Total):
    """For a model that is only to be scored."""

    protections, supports_projection = tuple(Protection), True


class SiteAggregator(ABC):
    """A source of totals: this process, or sites that answer openly, masked, or with noise."""

    @abstractmethod
    def ask(self, query: Total, arrays: Arrays, model: Model | None = None) -> FieldValues:
        """The query's total over the sites, which get those arrays and that model with it."""


def add_to_total(total: dict[str, Any], values: Mapping[str, Any]) -> None:
    """Add one part's `values` to a running `total`."""
    for name, part in values.items():
        so_far = total.get(name, 0)
        if isinstance(so_far, np.ndarray) and so_far.ndim and so_far.dtype == part.dtype:
            so_far += part
        else:
            total[name] = so_far + part


def truncate_to_grid(terms: Array) -> Array:
    """From -1 to 1, cut towards zero. What is no number counts for nothing."""
    return np.trunc(np.clip(np.nan_to_num(terms), -1, 1) * GRID_STEPS) / GRID_STEPS
