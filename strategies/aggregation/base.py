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
from fedkr.privacy.mechanism import Noisy
from fedkr.privacy.ring import Values
from fedkr.protocol import codecs
from fedkr.protocol.arrays import Arrays, write_arrays
from fedkr.protocol.body import Body
from fedkr.protocol.broadcast import Broadcast, EncodedModel, codec_of_round
from fedkr.protocol.precision import centroid_step
from fedkr.queries.base import Query, SiteAggregator, Total, add_to
from fedkr.queries.request import Request
from fedkr.queries.scores import Score
from strategies.aggregation.stand_ins import StandIns
from strategies.server.scores import RoundScores
from strategies.server.sites import Federation, Site

Update = TypeVar("Update", covariant=True)


class Sending(NamedTuple):
    """The model that goes with a query, if any."""

    request: Request = Request(0)
    model: Model | None = None  # as the sites decode it
    change: EncodedModel | None = None  # for the sites that hold the one before


NO_MODEL = Sending()


@dataclass(frozen=True)
class Part:
    """A query's answer: one site's own, or the total of all sites'. Parts add up to the total."""

    query: Query  # as it was asked
    values: dict[str, Any]
    site: Site | None = None
    score: Score | None = None
    noise: Mapping[str, float] = field(default_factory=dict)  # each field's standard deviation

    def noisy(self, name: str) -> Noisy:
        return Noisy(self.values[name], self.noise.get(name, 0.0))


def add_up(parts: Iterable[Part]) -> dict[str, Any]:
    """The total, which is empty if no site had the rows for its floor."""
    total: dict[str, Any] = {}
    for part in parts:
        add_to(total, part.values)
    return total


class RoundHooks(Protocol[Update]):
    """What a round needs of its algorithm."""

    def sample(self, round: int) -> list[Site]: ...
    def request_for(self, site: Site, request: Request) -> Request: ...
    def read(self, body: Body, site: Site) -> Update: ...
    def update_from(self, part: Part) -> Update: ...


class Plan(NamedTuple):
    """What an algorithm wants of a round."""

    sending: Sending  # its request holds the query
    losses: tuple[str, ...]
    last: bool
    hooks: RoundHooks[Any]
    before: Callable[[], Sending | None]  # the model of the round before, with this one's query


class Round(ABC):
    """One broadcast with its query, and what came of it."""

    def __init__(self, plan: Plan) -> None:
        self.sending, self.losses, self.last, self.hooks, self.before = plan
        self.number, self.scores = self.sending.request.round, RoundScores()
        self.missing: list[str] = []  # the clients that it did without
        self.is_complete = True  # every site has given its part, once the updates are in
        self.lacks_sites = False  # some site is gone, and nothing stands in for it
        self.whole: Part | None = None  # the total with its noise, where it came as one part
        self.figures: dict[str, float] = {}  # for rounds.csv, besides the scores
        self.spread: float | None = None  # a row's inertia, once the updates are in

    def messages(self, online: set[int]) -> list[Message]:
        """For Flower's loop to send. There are none where the aggregator sends its own."""
        return []

    def exchange(self) -> Iterator[Message]:
        """Send those, and yield the replies."""
        yield from ()

    def updates(self, replies: Iterable[Message]) -> Iterator[Any]:
        """The algorithm's updates, in a fixed order. The scores are whole after the last."""
        yield from self._updates(replies)
        if self.spread is None and "inertia" in self.losses:
            self.spread = self.scores.steering_inertia() / self.scores.rows

    def total(self, parts: Iterable[Part]) -> Values:
        """Their sum, with stand-ins for the sites that it lacks. Empty if no step should follow."""
        return add_up(parts)

    @abstractmethod
    def damped(self, stepped: Model) -> Model:
        """The model after a step, which is held back as far as its total `lacks_sites`."""

    def score_dropouts(self) -> None:  # noqa: B027 (a masked round waits for every site)
        """Score the model at the simulated sites that dropped out of this round.

        It is called after the step, which therefore learns nothing from them.
        """

    def metrics(self) -> dict[str, Any]:
        """The round's scores and figures, for rounds.csv."""
        return self.scores.metrics() | self.figures

    @abstractmethod
    def _updates(self, replies: Iterable[Message]) -> Iterator[Any]: ...


class Aggregator(SiteAggregator):
    """Turns a query into its total over the sites."""

    sees_sites: ClassVar[bool] = False  # whether it gets each site's own reply
    spends: ClassVar[bool] = False  # whether what it has asked is paid for, and so final
    grid: Grid

    def __init__(self, federation: Federation) -> None:
        self.federation, self.codec = federation, codecs.BY_NAME[federation.settings.codec]
        self.state: Any = None  # a dataclass that goes into the checkpoint

    def connect(self, grid: Grid, sizes: Sizes) -> None:
        """Greet the sites. No total is asked for yet, since a resume must check them first."""
        self.grid = grid
        self.federation.connect(grid)

    @abstractmethod
    def total(self, query: Total, sending: Sending = NO_MODEL, share: float = 0.01) -> Part:
        """Ask outside a round. Where there is a privacy budget, that `share` of it is spent."""

    def ask(self, query: Total, arrays: Arrays, model: Model | None = None) -> Values:
        request, sent, _ = self.sending(model) if model else NO_MODEL
        request = replace(request, arrays=write_arrays(self.codec, arrays))
        return self.total(query, Sending(request, sent)).values

    @property
    @abstractmethod
    def stand_ins(self) -> StandIns:
        """The parts that stand in for absent sites."""

    @contextmanager
    def scoring(self) -> Iterator[None]:
        """For totals that only describe the finished model, and whose bytes are counted apart."""
        self.federation.traffic.scoring = True
        try:
            yield
        finally:
            self.federation.traffic.scoring = False

    def heard(self) -> list[str]:
        """The sites that a total is now over."""
        return [site.name for site in self.federation.sites]

    @abstractmethod
    def new_round(self, plan: Plan) -> Round: ...

    @abstractmethod
    def resume(self, saved: dict[str, Any], sent: list[Broadcast], sizes: Sizes) -> None:
        """Bring the sites back to a checkpoint with the header `saved`, after `state` is back."""

    @abstractmethod
    def identity(self) -> dict[str, Any]:
        """What tells these sites and their data from others, for the log of a start."""

    @abstractmethod
    def resume_start(self, identity: dict[str, Any]) -> bool:
        """Say whether the answers in a stopped start's log, of that `identity`, still hold."""

    def saved_state(self) -> Any:
        """`state`, brought up to date for a checkpoint."""
        return self.state

    def rounds(self, wanted: int) -> int:
        """How many the run takes."""
        return wanted

    def facts(self) -> dict[str, Any]:
        """What config.json should say besides. The model keeps what is under `privacy`."""
        return {}

    def sending(self, model: Model, spread: float = 0.0) -> Sending:
        """For a plain model that is no round's. A `spread` of 0 keeps all its digits."""
        step = centroid_step(spread, model)
        sent = Broadcast(codec_of_round(0, self.codec), 0, [model.vectors], [step], sets=1)
        return Sending(Request(0, sent.full, sizes=model.sizes), model.replace(sent.vectors))
