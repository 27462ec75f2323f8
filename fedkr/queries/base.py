"""Define what a query is: a question that the server asks of every site's rows.

Most queries are a `Total`, which is a sum over rows. A total names its arrays in `fields`, and
works out one site's part of them in `measure`. It knows nothing of messages, masks or noise. This
one counts the rows of each cell:

    @dataclass(frozen=True, eq=False)
    class CellSizes(Total):
        discloses = disclosure_set(Disclosure.CLUSTER_SIZES)
        keeps_gaps = True  # so that under --missing keep the cells are those of the rounds

        def fields(self, context: QueryContext) -> list[Field]:
            return [Field("sizes", (context.model.cells,), is_count=True)]

        def measure(self, site: QueriedSite) -> FieldValues:
            labels = site.model.labels(site.codes)
            return {"sizes": np.bincount(labels, minlength=site.model.cells)}

The server gets the sum over the sites from a `SiteAggregator`, in the open or under masks alike:

    site_aggregator = strategy.protection.site_aggregator
    sizes = site_aggregator.ask(CellSizes(), {}, strategy.model)["sizes"]

That is right for k-means. A statistic that must also follow a mixture's clusters, or site effects,
is a `StudyQuery`. `fedkr/study/runner.py` asks those after the last round, and for a pooled fit.

To add a statistic:

1. Write such a class in this folder, and import its file in `__init__.py`. Its parameters, if it
   has any, are its dataclass fields, and are sent to the sites with it.
2. Name in `discloses` all that it reveals. A site refuses it unless the run's settings call for
   all of that. Use an existing `Disclosure` only if its words cover the statistic. A new one
   needs its rule in `Permissions`.
3. Don't trust the parameters, since a server may cheat. Refuse bad ones in `check`. Without noise,
   `measure` must itself keep a mean of under `site.min_cluster_size` rows from leaving. A
   count may be 1 if its disclosure says so. But counts under a threshold that the server picks
   can show single values, and need the site's consent to a profile.
4. For --epsilon, bound each row's part, as `Total` describes. `CappedInertia` in
   `private_release.py` is a short example.
5. The sweep in tests/clients/test_cheating_server.py alters the requests of real runs. Add the
   options of a run that asks it to `MASKED` or `NOISY` there, and its name to `ONLY`.

tests/strategies/test_new_statistic.py runs the example above.
"""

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

# A site's reason for refusing a query that the run's settings don't call for.
NOT_ANSWERED = "it asks what this run does not answer"

# Under noise, a row's part is cut to a grid with this many steps in its bound. A site has under
# 2^26 rows, so float64 adds up their steps without error.
GRID_STEPS = 2.0**24

# A length is overstated by this factor before a part is clipped by it, so that rounding can't
# leave the part longer than its bound.
LENGTH_MARGIN = 1 + 1e-9

# The smallest step that a query plans for a field. A step of 0 has a meaning of its own.
MIN_FIXED_POINT_STEP = 1e-300


@dataclass(frozen=True)
class QueryContext:
    """A context holds the public facts from which both sides work out a query's fields."""

    round: int  # 0 outside the rounds, as in the start or a study
    sent_model: Model | None  # the model that went with the query, if any did
    row_width: int = 0  # as `Setup.row_width`
    n_classes: int = 0
    n_sites: int = 1
    n_colluding: int = 0

    def require_model(self) -> Model:
        """Return the model that went with the query, or raise BadMessage if none did."""
        if self.sent_model is None:
            raise BadMessage("it holds no model")
        return self.sent_model

    @property
    def model(self) -> Model:
        """Return the sent model, for a query that is refused without one."""
        return self.require_model()


@dataclass(frozen=True, eq=False)
class Field:
    """A field describes one array of a total. Most need only a name, a shape and `is_count`.

    It holds real numbers, unless it `is_count` or has a `width`.
    """

    name: str
    shape: tuple[int, ...] = ()

    # Under noise: the greatest Euclidean length of one row's part. Noise needs one.
    bound: float = 0.0
    # Under noise: its share of a release's budget, relative to the other fields'. At 0 it is not
    # released.
    budget_weight: float = 1.0

    # It holds whole numbers, to which a row adds at most `Total.max_row_weight`.
    is_count: bool = False
    # Under masks: the bytes of an entry, where it holds whole numbers that are no such counts.
    width: int = 0
    # Under masks: its total means something only modulo those bytes, as a sum of hashes does.
    wraps: bool = False
    # Under masks: how the entries' magnitudes differ, where the model tells that. They are divided
    # by it before they are rounded.
    scale: Array | float = 1.0

    # It exists only to score the run, so its bytes are counted apart.
    only_for_scoring: bool = False
    # Under noise: so many of its first entries add up to the number of rows, which refines the
    # server's estimate of that.
    n_row_count_entries: int = 0

    @property
    def size(self) -> int:
        """Return the number of entries."""
        return math.prod(self.shape)

    @property
    def is_real_valued(self) -> bool:
        """Return whether it has entries that must be rounded to a fixed point under masks."""
        return bool(self.size) and not (self.is_count or self.width)


# The next four are the arguments and results of a query's optional methods.


class ReplySender(NamedTuple):
    """A sender holds what the server knows of a site whose open reply it reads."""

    codec: Codec
    n_rows: int
    has_enough_rows: bool  # it has at least its minimum size of rows


class FixedPointRange(NamedTuple):
    """A range says how a real field is written as whole numbers under masks."""

    step: float  # the value of one step, or 0 for the finest step that there is
    width: int  # the bytes of an entry
    finer_bits: Array | None = None  # for each column, by how many bits its own step is smaller


class ExpectedMagnitudes(NamedTuple):
    """These figures tell the server roughly how large a total will be, before it asks."""

    n_rows: int  # at all the sites together
    inertia: float
    active_inertia: float  # the inertia of the rows that do not sit out
    is_coarse: bool  # the run's codec prefers few bytes to many digits
    largest_previous_sum: float = 0.0  # the largest entry of the last round's sums, if any


class Clipping(NamedTuple):
    """A clipping says how far from its centroid a row counts in full, under noise."""

    length: float  # in scaled units
    box: Array  # the features' lows and then their highs, in scaled units


@dataclass(frozen=True, eq=False)
class Query(TaggedMessage):
    """A query is a question to a site. Unless it is a `Total`, it needs the site's own, open reply.

    A site's gate looks at `allows` and `discloses`, and calls `check`, before any row is touched.
    In an open run the site then calls `reply`, and the server `read_reply`.

    A subclass sets the class variables below without annotations. With one, they would become
    dataclass fields, whose values the server chooses.
    """

    # The protections under which it can be asked.
    protections: ClassVar[tuple[Protection, ...]] = (Protection.OPEN,)
    # Why it has no other protections. In the error, this follows a strategy's name.
    protection_hint: ClassVar[str] = (
        ", whose server reads each site's own reply. Use --strategy exact."
    )
    # If set, sites answer it without masks only in a run of this built-in strategy.
    open_only_for_strategy: ClassVar[str] = ""
    # Whether a step needs its total over all the sites, even where a round asks only some.
    needs_every_site: ClassVar[bool] = False

    @property
    def name(self) -> str:
        """Return what a site's log calls the query."""
        return type(self).__name__

    @property
    def discloses(self) -> Disclosures:
        """Return what a site must permit before it answers.

        The default is for `TASK_REPLY`: a task's own reply is the run's, and needs nothing more.
        """
        return disclosure_set()

    @property
    def keeps_gaps(self) -> bool:
        """Return whether `site.rows` and `site.codes` keep the gaps outside the rounds too.

        Otherwise each gap has its column's mean there, as a start needs.
        """
        return False

    @property
    def supports_projection(self) -> bool:
        """Return whether the query also makes sense of rows in a `Projection`."""
        return False

    def allows(self, protection: Protection) -> bool:
        """Return whether a site may answer this query, with its parameters, under `protection`."""
        return protection in self.protections

    def check(self, site: QueriedSite) -> None:
        """Raise BadMessage if the query goes beyond the site's limits.

        The server hears of a refusal, so no row may be looked at.
        """

    def reply(self, site: QueriedSite) -> Body:
        """Write the site's open reply. By default the site's task says what that is."""
        return site.default_reply()

    def read_reply(self, body: Body, context: QueryContext, sender: ReplySender) -> dict[str, Any]:
        """Decode an open reply at the server. Raising BadMessage leaves the reply out."""
        return body


# Asks for whatever the site's task makes of the model.
TASK_REPLY = Query()


@dataclass(frozen=True, eq=False)
class Total(Query):
    """A total is a sum over rows, which any `SiteAggregator` can get from the sites.

    A subclass writes `fields` and `measure`, and names what it `discloses`. All else is optional.

    To allow noise, add `Protection.NOISY` to `protections`. The guarantee then rests on this:

    - Each field has a `bound`, and `measure` holds every row's part to it, whatever the request
      says.
    - A row's part depends on that row and the request alone.
    - A row's part is cut to `GRID_STEPS`, as `truncate_to_grid` does, on which float64 adds without
      error. So no row changes another's part, not even by rounding.
    """

    protections: ClassVar[tuple[Protection, ...]] = (Protection.OPEN, Protection.MASKED)
    # Under noise: what privacy.json calls a release of it.
    purpose: ClassVar[str] = "a total"
    # Under noise: whether a simulated site gives it exactly all the same.
    exact_in_simulation: ClassVar[bool] = False
    # Under --person: whether the rows' parts point many ways, so that a person's part is far
    # shorter than the sum of their lengths.
    parts_cancel: ClassVar[bool] = False
    # Under masks: whether its totals are like the last ones, which then set their fixed point.
    resembles_last_total: ClassVar[bool] = True
    # Whether it implements `restate`.
    can_restate: ClassVar[bool] = False

    def fields(self, context: QueryContext) -> list[Field]:
        """List the total's arrays. The server and every site must get the same list."""
        return []

    def measure(self, site: QueriedSite) -> FieldValues:
        """Compute the site's part of each field, by name. Under masks, one left out is zero."""
        return {}

    # Optional, in the open: a shorter form for the reply.

    def reply(self, site: QueriedSite) -> Body:
        """Write the site's part as named arrays."""
        return write_arrays(site.codec, self.measure(site))

    def read_reply(self, body: Body, context: QueryContext, sender: ReplySender) -> dict[str, Any]:
        """Read one site's part, which must have every field in its shape."""
        shapes = {field.name: field.shape for field in self.fields(context)}
        arrays = read_arrays(sender.codec, get_packed_arrays(body), shapes)
        return {name: arrays[name] for name in shapes}

    # Optional, under masks.

    @property
    def max_row_weight(self) -> int:
        """Return the most that one row can add to a field that `is_count`."""
        return 1

    def to_integers(self, measured: FieldValues, rounder: DitheredRounder) -> FieldValues:
        """Make the fields that have a `width` from the floats that `measure` gave."""
        return measured

    def fixed_point_range(
        self, field: Field, context: QueryContext, expected: ExpectedMagnitudes
    ) -> FixedPointRange | None:
        """Plan a short fixed point for a real field. With None, earlier totals decide it."""
        return None

    def correct_totals(
        self, totals: FieldValues, rounding: FieldValues, context: QueryContext
    ) -> FieldValues:
        """Make the totals safe to use, given that each real field may be off by its `rounding`."""
        return totals

    def explain_failure(self) -> None:
        """Raise the error that a site may have met, since masks hide a site's faults."""

    # Optional, under noise.

    def with_clipping(self, clipping: Clipping, context: QueryContext) -> "Total":
        """Return this query with bounded parts, where the model's fit decides the bounds."""
        return self

    # Optional, so that a site's last part can stand in for it in a round that it misses.

    def restate(self, values: FieldValues, context: QueryContext, move: Array) -> FieldValues:
        """Return what a step needs of a part, once the protocentroids move and no row does.

        `move` has shape (n_protocentroids, n_features), and is in scaled units.
        """
        raise NotImplementedError

    def turn_in_round(self, context: QueryContext) -> int:
        """Return which statistic it measures in the context's round, where several take turns."""
        return 0


@dataclass(frozen=True, eq=False)
class OnlyScores(Total):
    """This query has no fields, and goes with a model that is only to be scored."""

    protections = tuple(Protection)
    supports_projection = True


class SiteAggregator(ABC):
    """A site aggregator gets totals: from this process, or from open, masked or noisy replies."""

    @abstractmethod
    def ask(self, query: Total, arrays: Arrays, model: Model | None = None) -> FieldValues:
        """Return the query's total over the sites, by field.

        A query finds `arrays` as `site.received`, and `model` as `site.model`.
        """


def add_to_total(total: dict[str, Any], values: Mapping[str, Any]) -> None:
    """Add one part's `values` to a running `total`, in place."""
    for name, part in values.items():
        so_far = total.get(name, 0)
        if isinstance(so_far, np.ndarray) and so_far.ndim and so_far.dtype == part.dtype:
            so_far += part
        else:
            total[name] = so_far + part


def truncate_to_grid(terms: Array) -> Array:
    """Clip each term to between -1 and 1, and cut it towards zero to the grid of `GRID_STEPS`.

    NaN counts as 0.
    """
    clipped = np.clip(np.nan_to_num(terms), -1, 1)
    return np.trunc(clipped * GRID_STEPS) / GRID_STEPS
