"""What every strategy is: a start, and then rounds of broadcasting a model and reading replies."""

import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import replace
from logging import getLogger
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Strategy

from fedkr import registry
from fedkr.core.model import Model
from fedkr.core.search.rows import searched_exactly
from fedkr.core.search.threads import own_threads
from fedkr.errors import FedkrError
from fedkr.limits import Sizes, check_model_fits
from fedkr.options import Options
from fedkr.protocol import codecs
from fedkr.protocol.body import Body
from fedkr.protocol.broadcast import Broadcast
from fedkr.protocol.precision import for_broadcast, steadied
from fedkr.protocol.request import Request
from fedkr.protocol.summary import Summary
from fedkr.protocol.tensors import Tensors
from fedkr.settings import Settings
from fedkr.storage.model_file import SavedModel
from strategies.server.auto_sets import means_a_site
from strategies.server.budget import first_sizes, guess_sizes, in_bytes, shrink_to_budget
from strategies.server.round import Round
from strategies.server.scores import RoundScores
from strategies.server.sites import Federation, Site
from strategies.server.state import State
from strategies.server.summaries import Effort, cluster_summaries, collect_summaries, summary_size
from strategies.server.transport import ByteCounter

Update = TypeVar("Update")


class ClusteringStrategy(Strategy, Generic[Update]):
    """A subclass says how to read one reply, and how to combine the replies.

    Flower's own `start` can drive it: pass an empty ArrayRecord, or one array for each set.
    """

    Options: ClassVar[type[Options]] = Options
    State: ClassVar[type[State]] = State
    masks: ClassVar[bool] = False  # whether it works from masked totals

    def __init__(self, settings: Settings) -> None:
        if settings.secure != self.masks:
            raise FedkrError(
                f"{type(self).__name__} {'needs' if self.masks else 'has no'} --secure. "
                "Get the strategy from make_strategy(settings)."
            )
        self.settings, self.codec = settings, codecs.BY_NAME[settings.codec]
        self.options: Any = settings.options_for(self.Options)
        self.state: Any = self.State()
        self.traffic = ByteCounter()
        self.federation = Federation(settings, self.traffic)
        self.sizes = first_sizes(settings)
        self.broadcast: Broadcast | None = None
        self.round: Round | None = None  # the one under way, or else the last
        self.last_round = False  # the run has converged, and stops after this one
        self._model: Model | None = None  # so that what it works out serves every reply
        self._other_task = None if self.masks else _task_to_name(type(self), settings)

    def begin(self, grid: Grid) -> Tensors:
        """The model for round 1."""
        means = (summary_size(self.sizes),)
        return self.fit_to_summaries(grid, means, self.settings.start_clients).sets

    @abstractmethod
    def read(self, body: Body, site: Site) -> Update:
        """Check and decode one reply. Raising BadMessage leaves it out."""

    @abstractmethod
    def combine(self, round: int, updates: Iterator[Update]) -> Tensors:
        """The next model. The updates come in a fixed order, and all must be consumed."""

    @property
    def rounds(self) -> int:
        return self.settings.rounds

    def request(self, round: int) -> Request:
        """What clients need this round besides the model."""
        return Request(round, strategy=self._other_task)

    def request_for(self, site: Site, request: Request) -> Request:
        """What one client of the sample gets, where that differs from the others'."""
        return request

    def sample(self, round: int) -> list[Site]:
        return self.federation.sample(round)

    @property
    def searching(self) -> bool:
        """Whether the model may yet jump, however still the inertia stands."""
        return False

    @property
    def move_unsent(self) -> bool:
        """Whether a much better model has been found since the last broadcast."""
        return False

    def layout(self, tensors: Tensors) -> tuple[Tensors, list[float], int]:
        """The matrices to send, their rounding steps, and how many hold protocentroids."""
        model = Model.of(tensors, self.settings.aggregator)
        matrices, steps = for_broadcast(self.state.spread, model, self.codec.uses_held)
        if self.broadcast and self.codec.uses_held:
            least = map(min, steps, self.broadcast.steps)
            matrices = list(map(steadied, matrices, self.broadcast.decoded, least))
        return matrices, steps, len(matrices)

    def losses(self, round: int) -> tuple[str, ...]:
        return ("inertia",)

    def saved_model(self) -> SavedModel | None:
        """The last broadcast, as clients decoded it."""
        federation, reading = self.federation, self.settings.reading_options()
        return SavedModel(self.model, federation.scaling, federation.schema, reading=reading)

    @property
    def exact_search(self) -> bool:
        return searched_exactly(self.sizes, self.settings.aggregator)

    @property
    def sent(self) -> Broadcast:
        if self.broadcast is None:
            raise RuntimeError("No model has been broadcast yet.")
        return self.broadcast

    @property
    def model(self) -> Model:
        """The protocentroids of the last broadcast, as clients decoded them."""
        kept, vectors = self._model, self.sent.vectors
        if kept is None or kept.vectors is not vectors or kept.sizes != self.sizes:
            kept = self._model = Model(vectors, self.sizes, self.settings.aggregator)
        return kept

    def connect(self, grid: Grid) -> None:
        self.federation.connect(grid)
        self.settle_sizes()

    def before_checkpoint(self) -> None:
        """For a strategy that keeps part of its state elsewhere than in `state`."""

    def resumed(self, grid: Grid) -> None:
        """Its counterpart, once the state is back."""

    def facts(self) -> dict[str, Any]:
        """What config.json should say besides."""
        return {}

    def settle_sizes(self) -> None:
        federation = self.federation
        if in_bytes(self.settings):
            self.sizes = guess_sizes(self.settings, federation.rows, federation.features)
        check_model_fits(self.sizes, federation.rows, federation.features)

    def fit_to_summaries(
        self,
        grid: Grid,
        local_sizes: Sizes,
        most_clients: int | None = None,
        effort: Effort = Effort.MOVES,
    ) -> Model:
        """Clients cluster their own rows, and the server fits a model within the budget."""
        federation = self.federation
        if self.settings.auto_sets:
            local_sizes = (means_a_site(len(federation.sites), federation.features),)
            most_clients = None
        request = Request(0, local_sizes=local_sizes, strategy=self._other_task)
        return self.fit_within_budget(
            collect_summaries(federation, grid, request, most_clients), effort
        )

    def fit_within_budget(self, summaries: dict[str, Summary], effort: Effort) -> Model:
        federation, sizes = self.federation, None if self.settings.auto_sets else self.sizes
        for name, summary in summaries.items():
            federation.watch.add_means(name, summary.means, summary.counts)
        federation.watch.remark()
        parts, indicators = summaries.values(), int(federation.schema.indicators.sum())
        while fit := cluster_summaries(parts, sizes, self.settings, 0, effort, indicators):
            self.sizes, self.state.spread, self.state.tried = fit.model.sizes, fit.spread, fit.tried
            sizes = shrink_to_budget(self.settings, *self.layout(fit.model.sets))
            if sizes is None:
                self.started(fit.model, summaries)
                return fit.model
        raise FedkrError(
            f"None of the {len(self.federation.sites)} clients, with {self.federation.rows:,} rows "
            "in all, has a cluster as large as its min-cluster-size. Use fewer clients, or lower "
            "that option."
        )

    def started(self, model: Model, summaries: dict[str, Summary]) -> None:
        """For a strategy that keeps something of the sites' summaries."""

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        if not self.federation.sites:
            self.connect(grid)
        online = set(grid.get_node_ids())
        self.federation.admit(grid, online, server_round)
        tensors = [np.atleast_2d(a).astype(np.float64) for a in arrays.to_numpy_ndarrays()]
        old, layout = self.broadcast, self.layout(tensors or self.begin(grid))
        if old is None:
            self.broadcast = Broadcast(self.codec, server_round, *layout)
        else:
            self.broadcast = old.follow(server_round, *layout)
        change = self.sent.change_from(old) if old and self.settings.clients_keep_model else None
        sizes = None if self.sizes == self.settings.sizes else self.sizes
        request = replace(self.request(server_round), model=self.sent.full, sizes=sizes)
        cells = math.prod(self.sizes) if self.sent.sets else 0
        scores = RoundScores(cells, self.losses(server_round))
        self.round = self.new_round(server_round, scores, grid)
        return self.round.address(request, self.request_for, change, online)

    def new_round(self, number: int, scores: RoundScores, grid: Grid) -> Round:
        return Round(number, self.federation, self.sample(number), scores)

    @own_threads()
    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        if (round := self.round) is None:
            raise RuntimeError("configure_train comes first.")

        def updates() -> Iterator[Update]:
            yield from round.updates(replies, self.read)
            if "inertia" in round.scores.required:
                self.state.spread = round.scores.total("inertia") / round.scores.rows

        tensors = self.combine(server_round, updates())
        metrics: dict[str, Any] = round.metrics()
        return ArrayRecord(tensors), MetricRecord(metrics)

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Clients score a model in the pass that computes their reply, so nothing is sent."""
        return []

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        return None

    def summary(self) -> None:
        about = self.settings
        getLogger("flwr").info("\t%s, %s, codec %s", about.sets, about.aggregator, about.codec)


def _task_to_name(kind: type, settings: Settings) -> str | None:
    """Clients take their task from the run config, which may not name the class at hand."""
    built_in = registry.built_in_task(kind)
    named = registry.BUILT_IN.get(settings.strategy)
    if settings.strategy_name == kind.__name__ or (
        built_in and registry.BUILT_IN[built_in] == named
    ):
        return None
    if built_in is None or built_in == "dkm":
        name = "dkm" if built_in else f"FILE.py:{kind.__name__}"
        raise FedkrError(
            f"The clients would run the task of {settings.strategy}, not that of {kind.__name__}. "
            f"Give strategy={name!r} in the Settings and in the run config."
        )
    return built_in
