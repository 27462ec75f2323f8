"""Define the interface through which an algorithm gets totals from the sites.

An algorithm is handed a `FederatedSiteAggregator`, and never asks which one it has. There are
three ways to get a total from it:

- A `Round` is for the query that goes with a round's model. It scores that model too, and makes
  up for absent sites.
- `total` is for a query outside the rounds, as in the start and the study. It takes a model that
  is already encoded, and returns a `QueryResult`, which also tells the noise.
- `ask` is `total` for code that runs on pooled rows as well. It takes a plain model and arrays,
  and returns the values alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar

from flwr.app import Message
from flwr.serverapp import Grid

from fedkr.core.model import Model
from fedkr.limits import Sizes
from fedkr.privacy.masked_integers import FieldValues
from fedkr.privacy.mechanism import NoisyTotal
from fedkr.protocol import codecs
from fedkr.protocol.body import Body
from fedkr.protocol.broadcast import Broadcast, EncodedModel, codec_of_round
from fedkr.protocol.named_arrays import Arrays, write_arrays
from fedkr.protocol.precision import centroid_step
from fedkr.queries.base import Query, SiteAggregator, Total, add_to_total
from fedkr.queries.request import Request
from fedkr.queries.scores import MeasuredScores
from strategies.aggregation.stand_ins import StandIns
from strategies.server.federation import Federation
from strategies.server.scores import RoundScores
from strategies.server.site import Site

Update = TypeVar("Update", covariant=True)

# The share of the privacy budget that a total outside the rounds spends, unless its caller names
# one. A larger share gives that total less noise, and leaves less for the rounds.
DEFAULT_BUDGET_SHARE = 0.01


class OutgoingModel(NamedTuple):
    """An outgoing model is the model that goes to the sites with a query, if there is one."""

    request: Request = Request(0)  # holds the model, encoded in full
    model: Model | None = None  # as the sites decode it
    delta: EncodedModel | None = None  # its change, for the sites that hold the model before


NO_MODEL = OutgoingModel()


@dataclass(frozen=True)
class QueryResult:
    """A result is the answer to a query: one site's part, or the total of all the sites' parts."""

    query: Query  # as it was asked
    values: dict[str, Any]  # by the name of the field
    site: Site | None = None  # None for a total
    score: MeasuredScores | None = None
    noise: Mapping[str, float] = field(default_factory=dict)  # each field's standard deviation

    def noisy(self, name: str) -> NoisyTotal:
        """Return a field's value with the standard deviation of its noise, which may be 0."""
        return NoisyTotal(self.values[name], self.noise.get(name, 0.0))


def sum_results(results: Iterable[QueryResult]) -> dict[str, Any]:
    """Add up the results, field by field.

    The total is empty if no site had the rows for its minimum cluster size.
    """
    total: dict[str, Any] = {}
    for result in results:
        add_to_total(total, result.values)
    return total


class RoundHooks(Protocol[Update]):
    """A round calls these methods of its algorithm. A masked one needs only `update_from`."""

    def sample_sites(self, round: int, /) -> list[Site]:
        """Pick the sites that take part in a round."""

    def request_for(self, site: Site, request: Request, /) -> Request:
        """Return the request for one site of the sample."""

    def read_site_reply(self, body: Body, site: Site, /) -> Update:
        """Decode one site's open reply into an update."""

    def update_from(self, result: QueryResult, /) -> Update:
        """Take what the algorithm wants of a result."""


class RoundPlan(NamedTuple):
    """A plan says what an algorithm wants of one round."""

    outgoing: OutgoingModel  # its request holds the query
    loss_names: tuple[str, ...]  # what the sites report of the model's fit
    is_last: bool
    hooks: RoundHooks[Any]
    # Makes the model of the round before, with this round's query. The first round has none.
    previous_outgoing: Callable[[], OutgoingModel | None]


class Round(ABC):
    """A round is one broadcast with its query, and what came of it.

    The strategy calls `messages`, the loop sends them with `exchange`, and the strategy hands the
    replies to `updates`. The algorithm then adds the updates up with `total`, takes its step, and
    may pass the new model through `damp_step`.
    """

    def __init__(self, plan: RoundPlan) -> None:
        self.outgoing = plan.outgoing
        self.loss_names = plan.loss_names
        self.is_last = plan.is_last
        self.hooks = plan.hooks
        self.previous_outgoing = plan.previous_outgoing
        self.number = plan.outgoing.request.round

        # What came of the round. These hold once the updates are in.
        self.scores = RoundScores()
        self.missing_sites: list[str] = []  # the names of the sites that it did without
        self.is_complete = True  # every site has given its part
        self.has_lost_sites = False  # some site is gone, and nothing stands in for it
        self.total_result: QueryResult | None = None  # with its noise, if it came as one result
        self.extra_metrics: dict[str, float] = {}  # for rounds.csv, besides the scores
        self.mean_inertia: float | None = None  # the inertia per row

    def messages(self, online: set[int]) -> list[Message]:
        """Make the messages for Flower's loop to send, given the ids of the nodes that are online.

        There are none where the aggregator sends its own.
        """
        return []

    def exchange(self) -> Iterator[Message]:
        """Send what `messages` has made, and yield the replies."""
        yield from ()

    def updates(self, replies: Iterable[Message]) -> Iterator[Any]:
        """Yield the algorithm's updates, in a fixed order. The scores are whole after the last."""
        yield from self._updates(replies)
        if self.mean_inertia is None and "inertia" in self.loss_names:
            self.mean_inertia = self.scores.steering_inertia() / self.scores.n_rows

    def total(self, results: Iterable[QueryResult]) -> FieldValues:
        """Add up the round's results, with stand-ins for the sites that they lack.

        The total is empty if no step should follow.
        """
        return sum_results(results)

    @abstractmethod
    def damp_step(self, updated: Model) -> Model:
        """Return the model after a step, held back if the round `has_lost_sites`."""

    def score_dropouts(self) -> None:  # noqa: B027 (a masked round waits for every site)
        """Score the model at the simulated sites that dropped out of this round.

        This is called after the step, which therefore learns nothing from them.
        """

    def metrics(self) -> dict[str, Any]:
        """Return the round's scores and other figures, for rounds.csv."""
        return self.scores.metrics() | self.extra_metrics

    @abstractmethod
    def _updates(self, replies: Iterable[Message]) -> Iterator[Any]:
        """Yield the updates, and fill in the scores and the missing sites."""


class FederatedSiteAggregator(SiteAggregator):
    """A federated aggregator sends a query to the sites, and turns their replies into its total."""

    sees_site_replies: ClassVar[bool] = False  # whether it can read a single site's reply
    spends_privacy: ClassVar[bool] = False  # whether what it has asked is paid for, and so final
    grid: Grid

    def __init__(self, federation: Federation) -> None:
        self.federation = federation
        self.codec = codecs.CODECS_BY_NAME[federation.settings.codec]
        self.state: Any = None  # a dataclass that goes into the checkpoint

    def connect(self, grid: Grid, sizes: Sizes) -> None:
        """Greet the sites. No total is asked for yet, since a resume must check them first."""
        self.grid = grid
        self.federation.connect(grid)

    # The rounds.

    @abstractmethod
    def new_round(self, plan: RoundPlan) -> Round:
        """Make the round that carries out a plan. Nothing is sent yet."""

    def n_rounds(self, wanted: int) -> int:
        """Return how many rounds the run takes, where the settings ask for `wanted`."""
        return wanted

    @property
    @abstractmethod
    def stand_ins(self) -> StandIns:
        """Return the earlier parts that stand in for absent sites."""

    # Totals outside the rounds.

    @abstractmethod
    def total(
        self, query: Total, outgoing: OutgoingModel = NO_MODEL, share: float = DEFAULT_BUDGET_SHARE
    ) -> QueryResult:
        """Get a query's total outside a round.

        Where there is a privacy budget, that `share` of it is spent.
        """

    def ask(self, query: Total, arrays: Arrays, model: Model | None = None) -> FieldValues:
        """Get the values of a query's total. The sites are sent `arrays` and `model` with it."""
        outgoing = self.encode_model(model) if model else NO_MODEL
        request = replace(outgoing.request, arrays=write_arrays(self.codec, arrays))
        return self.total(query, OutgoingModel(request, outgoing.model)).values

    def encode_model(self, model: Model, mean_inertia: float = 0.0) -> OutgoingModel:
        """Encode a plain model that belongs to no round.

        `mean_inertia` says how coarsely it may be rounded, and 0 keeps all its digits.
        """
        step = centroid_step(mean_inertia, model)
        codec = codec_of_round(0, self.codec)
        broadcast = Broadcast(codec, 0, [model.vectors], [step], n_set_matrices=1)
        request = Request(0, broadcast.encoded_in_full, sizes=model.sizes)
        return OutgoingModel(request, model.replace(broadcast.vectors))

    @contextmanager
    def scoring(self) -> Iterator[None]:
        """Count the bytes apart meanwhile, for totals that only describe the finished model."""
        self.federation.traffic.is_scoring = True
        try:
            yield
        finally:
            self.federation.traffic.is_scoring = False

    def contributing_sites(self) -> list[str]:
        """Return the names of the sites that a total is now over."""
        return [site.name for site in self.federation.sites]

    # Saving and resuming.

    def saved_state(self) -> Any:
        """Return `state`, brought up to date for a checkpoint."""
        return self.state

    @abstractmethod
    def resume(self, header: dict[str, Any], broadcasts: list[Broadcast], sizes: Sizes) -> None:
        """Bring the sites back to the checkpoint that has this header and these broadcasts.

        `state` must be back already.
        """

    @abstractmethod
    def data_identity(self) -> dict[str, Any]:
        """Return what tells these sites and their data from others, for the log of a start."""

    @abstractmethod
    def resume_start(self, identity: dict[str, Any]) -> bool:
        """Say whether the answers in a stopped start's log, which has that `identity`, hold."""

    def config_entries(self) -> dict[str, Any]:
        """Return further entries for config.json. The model keeps what is under "privacy"."""
        return {}
