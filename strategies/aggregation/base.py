"""What an algorithm is handed to get totals with. It never asks which aggregator it has."""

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


class OutgoingModel(NamedTuple):
    """The model that goes with a query, if any."""

    request: Request = Request(0)
    model: Model | None = None  # as the sites decode it
    delta: EncodedModel | None = None  # for the sites that hold the one before


NO_MODEL = OutgoingModel()


@dataclass(frozen=True)
class QueryResult:
    """A query's answer: one site's own, or the total of all sites'. Parts add up to the total."""

    query: Query  # as it was asked
    values: dict[str, Any]
    site: Site | None = None
    score: MeasuredScores | None = None
    noise: Mapping[str, float] = field(default_factory=dict)  # each field's standard deviation

    def noisy(self, name: str) -> NoisyTotal:
        return NoisyTotal(self.values[name], self.noise.get(name, 0.0))


def sum_results(parts: Iterable[QueryResult]) -> dict[str, Any]:
    """The total, which is empty if no site had the rows for its floor."""
    total: dict[str, Any] = {}
    for part in parts:
        add_to_total(total, part.values)
    return total


class RoundHooks(Protocol[Update]):
    """What a round needs of its algorithm."""

    def sample_sites(self, round: int) -> list[Site]: ...
    def request_for(self, site: Site, request: Request) -> Request: ...
    def read_site_reply(self, body: Body, site: Site) -> Update: ...
    def update_from(self, part: QueryResult) -> Update: ...


class RoundPlan(NamedTuple):
    """What an algorithm wants of a round."""

    outgoing: OutgoingModel  # its request holds the query
    loss_names: tuple[str, ...]
    is_last: bool
    hooks: RoundHooks[Any]
    previous_outgoing: Callable[
        [], OutgoingModel | None
    ]  # the model of the round before, with this one's query


class Round(ABC):
    """One broadcast with its query, and what came of it."""

    def __init__(self, plan: RoundPlan) -> None:
        self.outgoing, self.loss_names, self.is_last, self.hooks, self.previous_outgoing = plan
        self.number, self.scores = self.outgoing.request.round, RoundScores()
        self.missing_sites: list[str] = []  # the clients that it did without
        self.is_complete = True  # every site has given its part, once the updates are in
        self.has_lost_sites = False  # some site is gone, and nothing stands in for it
        self.total_result: QueryResult | None = (
            None  # the total with its noise, where it came as one part
        )
        self.extra_metrics: dict[str, float] = {}  # for rounds.csv, besides the scores
        self.mean_inertia: float | None = None  # a row's inertia, once the updates are in

    def messages(self, online: set[int]) -> list[Message]:
        """For Flower's loop to send. There are none where the aggregator sends its own."""
        return []

    def exchange(self) -> Iterator[Message]:
        """Send those, and yield the replies."""
        yield from ()

    def updates(self, replies: Iterable[Message]) -> Iterator[Any]:
        """The algorithm's updates, in a fixed order. The scores are whole after the last."""
        yield from self._updates(replies)
        if self.mean_inertia is None and "inertia" in self.loss_names:
            self.mean_inertia = self.scores.steering_inertia() / self.scores.rows

    def total(self, parts: Iterable[QueryResult]) -> FieldValues:
        """Their sum, with stand-ins for the sites that it lacks. Empty if no step should follow."""
        return sum_results(parts)

    @abstractmethod
    def damp_step(self, stepped: Model) -> Model:
        """The model after a step, which is held back as far as its total `has_lost_sites`."""

    def score_dropouts(self) -> None:  # noqa: B027 (a masked round waits for every site)
        """Score the model at the simulated sites that dropped out of this round.

        It is called after the step, which therefore learns nothing from them.
        """

    def metrics(self) -> dict[str, Any]:
        """The round's scores and figures, for rounds.csv."""
        return self.scores.metrics() | self.extra_metrics

    @abstractmethod
    def _updates(self, replies: Iterable[Message]) -> Iterator[Any]: ...


class FederatedSiteAggregator(SiteAggregator):
    """Turns a query into its total over the sites."""

    sees_site_replies: ClassVar[bool] = False  # whether it gets each site's own reply
    spends_privacy: ClassVar[bool] = False  # whether what it has asked is paid for, and so final
    grid: Grid

    def __init__(self, federation: Federation) -> None:
        self.federation, self.codec = federation, codecs.CODECS_BY_NAME[federation.settings.codec]
        self.state: Any = None  # a dataclass that goes into the checkpoint

    def connect(self, grid: Grid, sizes: Sizes) -> None:
        """Greet the sites. No total is asked for yet, since a resume must check them first."""
        self.grid = grid
        self.federation.connect(grid)

    @abstractmethod
    def total(
        self, query: Total, sending: OutgoingModel = NO_MODEL, share: float = 0.01
    ) -> QueryResult:
        """Ask outside a round. Where there is a privacy budget, that `share` of it is spent."""

    def ask(self, query: Total, arrays: Arrays, model: Model | None = None) -> FieldValues:
        request, sent, _ = self.encode_model(model) if model else NO_MODEL
        request = replace(request, arrays=write_arrays(self.codec, arrays))
        return self.total(query, OutgoingModel(request, sent)).values

    @property
    @abstractmethod
    def stand_ins(self) -> StandIns:
        """The parts that stand in for absent sites."""

    @contextmanager
    def scoring(self) -> Iterator[None]:
        """For totals that only describe the finished model, and whose bytes are counted apart."""
        self.federation.traffic.is_scoring = True
        try:
            yield
        finally:
            self.federation.traffic.is_scoring = False

    def contributing_sites(self) -> list[str]:
        """The sites that a total is now over."""
        return [site.name for site in self.federation.sites]

    @abstractmethod
    def new_round(self, plan: RoundPlan) -> Round: ...

    @abstractmethod
    def resume(self, saved: dict[str, Any], sent: list[Broadcast], sizes: Sizes) -> None:
        """Bring the sites back to a checkpoint with the header `saved`, after `state` is back."""

    @abstractmethod
    def data_identity(self) -> dict[str, Any]:
        """What tells these sites and their data from others, for the log of a start."""

    @abstractmethod
    def resume_start(self, identity: dict[str, Any]) -> bool:
        """Say whether the answers in a stopped start's log, of that `identity`, still hold."""

    def saved_state(self) -> Any:
        """`state`, brought up to date for a checkpoint."""
        return self.state

    def n_rounds(self, wanted: int) -> int:
        """How many the run takes."""
        return wanted

    def config_entries(self) -> dict[str, Any]:
        """What config.json should say besides. The model keeps what is under `privacy`."""
        return {}

    def encode_model(self, model: Model, spread: float = 0.0) -> OutgoingModel:
        """For a plain model that is no round's. A `spread` of 0 keeps all its digits."""
        step = centroid_step(spread, model)
        sent = Broadcast(
            codec_of_round(0, self.codec), 0, [model.vectors], [step], n_set_matrices=1
        )
        return OutgoingModel(
            Request(0, sent.encoded_in_full, sizes=model.sizes), model.replace(sent.vectors)
        )
