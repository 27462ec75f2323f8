"""What every strategy is: a start, and then rounds of broadcasting a model and reading replies."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from logging import getLogger
from typing import Any, ClassVar, Generic, TypeVar, cast

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Strategy

from fedkr import registry
from fedkr.core.em.cluster_model import ClusterModel
from fedkr.core.em.k_means import KMeans
from fedkr.core.em.mixture import MixtureModel
from fedkr.core.em.site_effects import OFFSETS
from fedkr.core.model import Array, Model
from fedkr.core.search.rows import searched_exactly
from fedkr.core.search.threads import own_threads
from fedkr.errors import FedkrError, note
from fedkr.limits import Sizes
from fedkr.options import Options
from fedkr.privacy.ring import Values
from fedkr.protocol.arrays import Arrays, write_arrays
from fedkr.protocol.body import Body
from fedkr.protocol.broadcast import Broadcast
from fedkr.protocol.precision import for_broadcast, steadied
from fedkr.protocol.summary import Summary
from fedkr.protocol.tensors import Tensors
from fedkr.queries.base import Query
from fedkr.queries.local_means import Means
from fedkr.queries.request import Request
from fedkr.queries.sums import Sums
from fedkr.settings import Settings
from fedkr.storage.model_file import SavedModel, size_arrays
from strategies.aggregation.base import Part, Plan, Round, Sending
from strategies.aggregation.open import OpenRound
from strategies.protection import parts_for
from strategies.server.sites import Site
from strategies.server.start_log import StartLog
from strategies.server.state import State
from strategies.starts.base import Wish
from strategies.starts.sizes import first_sizes
from strategies.starts.summaries import Effort, summary_size

Update = TypeVar("Update")


class ClusteringStrategy(Strategy, Generic[Update]):
    """An algorithm. A subclass says what it `asks`, puts that in its `request`, and `combine`s.

    `settings` must match the clients' run config. Flower's own `start` can drive it:
    pass an empty ArrayRecord, or one array for each set.
    """

    Options: ClassVar[type[Options]] = Options
    State: ClassVar[type[State]] = State
    asks: ClassVar[type[Query]] = Query  # which decides what protection it can have
    family: ClassVar[type[MixtureModel] | None] = None  # if it fits a mixture
    tries_models: ClassVar[bool] = False  # whether it can start by trials, as gaps and ranges need
    resume_flags = "--resume"  # that it takes to go on with more rounds

    def __init__(self, settings: Settings) -> None:
        self.settings, self.sizes = settings, first_sizes(settings)
        if not self.tries_models:
            settings.refuse_trials()
        reads_sites = type(self).read is not ClusteringStrategy.read
        asks = Query if reads_sites else self.asks
        self.protection = parts_for(settings, asks, self.sizes)
        self.federation = self.protection.aggregator.federation
        self.federation.needs_moments |= bool(self.family)
        if first := self.federation.first:
            self.sizes = _sizes_of(first.model, settings)
        self.traffic, self.codec = self.federation.traffic, self.protection.aggregator.codec
        self.options: Any = settings.options_for(self.Options)
        self.state: Any = self.State()
        self.broadcast: Broadcast | None = None
        self.round: Round | None = None  # the one under way, or else the last
        self.start_log = StartLog()
        self.is_prepared = False
        self.last_round = False  # the run has converged, and stops after this one
        self._model: Model | None = None  # so that what it works out serves every reply
        self._other_task = _task_to_name(type(self), settings)

    def begin(self, grid: Grid) -> Tensors:
        """The model for round 1."""
        means = (summary_size(self.sizes),)
        return self.fit_to_summaries(grid, means, self.settings.start_clients).sets

    def go_on_from(self, first: SavedModel) -> Tensors:
        """The same under --init."""
        self.state.spread = self.protection.start.go_on_from(first.model)
        self.state.first_vectors = first.model.vectors
        return first.model.sets

    def first_tensors(self, grid: Grid) -> Tensors:
        self.prepare()
        return self.go_on_from(first) if (first := self.federation.first) else self.begin(grid)

    def able_to_step(self, candidate: ClusterModel) -> ClusterModel:
        """A saved model, with what it needs to be fitted to a resample."""
        return candidate

    def request(self, round: int) -> Request:
        """What clients get this round besides the model: the query, and any further arrays."""
        return Request(round, strategy=self._other_task)

    def update_from(self, part: Part) -> Update:
        """What `combine` wants of a site's answer, or of the total of all sites'."""
        return cast(Update, part)

    @abstractmethod
    def combine(self, round: int, updates: Iterator[Update]) -> Tensors:
        """The next model. The updates come in a fixed order, and all must be consumed."""

    def total_of(self, parts: Iterable[Part]) -> Values:
        """For `combine`: the total over all the sites. Empty if the model should stay as it is."""
        assert self.round is not None
        return self.round.total(parts)

    def read(self, body: Body, site: Site) -> Update:
        """Decode a site's own reply. A subclass that overrides this runs only in the open."""
        return self.update_from(cast(OpenRound, self.round).part(body, site))

    @property
    def rounds(self) -> int:
        """How many the run takes."""
        return self.protection.aggregator.rounds(self.settings.rounds)

    def request_for(self, site: Site, request: Request) -> Request:
        """What one client of the sample gets, where that differs from the others'."""
        return request

    def sample(self, round: int) -> list[Site]:
        """The sites that take part in an open round."""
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
        """What the sites report of the model's fit, for rounds.csv."""
        return ("inertia",)

    def round_facts(self) -> dict[str, Any]:
        """What rounds.csv should say of the last round besides."""
        return {}

    def remark_on_sizes(self, sizes: Array) -> None:
        """Tell the user if the rows of the clusters that have any look wrong."""
        if len(sizes) < max(self.sizes):
            note(
                f"Only {len(sizes)} of the clusters have rows. The data may have few distinct "
                "rows, or the clients too few rows for min-cluster-size."
            )

    def doubts(self, spread: float) -> Iterator[str]:
        """Why the last model, with that inertia a row, may be far from the best."""
        yield from ()

    def saved_model(self) -> SavedModel | None:
        """The last broadcast, as clients decoded it."""
        federation, facts = self.federation, self.protection.aggregator.facts()
        details = {"privacy": facts["privacy"]} if "privacy" in facts else {}
        details |= {"site_effects": True} if self.offset_mark else {}
        given = self.settings.reading_options(), self.state.model_arrays, self.state.other_sizes
        return SavedModel(self.model, federation.scaling, federation.schema, [], details, *given)

    @property
    def offset_mark(self) -> Arrays:
        """The array that goes with a model if each site takes an offset off its rows."""
        has_offsets = self.settings.site_effects and self.state.offsets
        return {OFFSETS: np.ones(1, int)} if has_offsets else {}

    @property
    def exact_search(self) -> bool:
        """Whether each row gets its nearest cell for certain."""
        return searched_exactly(self.sizes, self.settings.aggregator)

    @property
    def sent(self) -> Broadcast:
        """The last broadcast."""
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
        """Greet the sites, and agree on their columns."""
        self.protection.aggregator.connect(grid, self.sizes)

    def prepare(self) -> None:
        """Learn the rows' number and their scaling, unless that is done."""
        if not self.is_prepared:
            self.sizes, self.state.spread = self.protection.start.prepare(self.sizes)
            self.is_prepared = True

    def start_query(self, local_sizes: Sizes) -> Means:
        """What each site sends for the start, where the server may have its own means."""
        return Means(local_sizes, features=self.federation.features)

    def wish(self, local_sizes: Sizes, most_clients: int | None, effort: Effort) -> Wish:
        means, fitted = self.start_query(local_sizes), self.asks is not Sums
        return Wish(self.sizes, means, most_clients, effort, fitted)

    def fit_to_summaries(
        self,
        grid: Grid,
        local_sizes: Sizes,
        most_clients: int | None = None,
        effort: Effort = Effort.MOVES,
    ) -> Model:
        """A first k-means model within the budget, from means that stand for the sites' rows."""
        self.prepare()
        fit, summaries = self.protection.start.first_model(
            self.wish(local_sizes, most_clients, effort)
        )
        for other in fit.others:
            self.state.other_sizes |= size_arrays(
                KMeans(other, self.federation.schema.level_origins)
            )
        self.sizes, self.state.spread, self.state.tried = fit.model.sizes, fit.spread, fit.tried
        from_all = len(summaries) in (0, len(self.federation.senders))
        if from_all and 0 < fit.rows < self.federation.rows:
            self.state.promised = fit.spread
        self.started(fit.model, summaries)
        return fit.model

    def started(self, model: Model, summaries: dict[str, Summary]) -> None:
        """For a strategy that keeps something of the sites' summaries."""

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        if not self.federation.sites:
            self.connect(grid)
        self.protection.aggregator.grid = grid
        self.prepare()
        online = set(grid.get_node_ids())
        self.federation.admit(grid, online, server_round)
        tensors = [np.atleast_2d(a).astype(np.float64) for a in arrays.to_numpy_ndarrays()]
        old, layout = self.broadcast, self.layout(tensors or self.first_tensors(grid))
        if old is None:
            self.broadcast = Broadcast(self.codec, server_round, *layout)
        else:
            self.broadcast = old.follow(server_round, *layout)
        change = self.sent.change_from(old) if old and self.settings.clients_keep_model else None
        sizes = None if self.sizes == self.settings.sizes else self.sizes
        request = replace(self.request(server_round), model=self.sent.full, sizes=sizes)
        sending = Sending(request, self.model if self.sent.sets else None, change)
        last, losses = server_round >= self.rounds or self.last_round, self.losses(server_round)
        before = partial(self._as_before, request, old, dict(self.state.model_arrays))
        self.round = self.protection.aggregator.new_round(Plan(sending, losses, last, self, before))
        return self.round.messages(online)

    def _as_before(self, request: Request, old: Broadcast | None, arrays: Arrays) -> Sending | None:
        """A round's request, about the model of the round before, which had those `arrays`."""
        if old is None:
            return None
        packed = write_arrays(self.codec, arrays)
        earlier = replace(request, round=old.round, model=old.full, arrays=packed)
        return Sending(earlier, self.model.replace(old.vectors))

    @own_threads()
    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        if (round := self.round) is None:
            raise RuntimeError("configure_train comes first.")

        def updates() -> Iterator[Update]:
            yield from round.updates(replies)
            self.state.spread = self.state.spread if round.spread is None else round.spread

        tensors = self.combine(server_round, updates())
        return ArrayRecord(tensors), MetricRecord(round.metrics())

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


def _sizes_of(first: Model, settings: Settings) -> Sizes:
    if first.multiplies != (settings.aggregator == "product" and len(first.sizes) > 1):
        raise FedkrError(f"The model of --init has --aggregator {first.aggregator}. Give that.")
    return first.sizes


def _task_to_name(kind: type, settings: Settings) -> str | None:
    """Clients take their task from the run config, which may not name the class at hand."""
    built_in = registry.built_in_task(kind)
    named = registry.BUILT_IN.get(settings.strategy)
    given = registry.SHIPPED.get(settings.strategy, settings.strategy)
    same_task = built_in and registry.BUILT_IN[built_in] == named
    # Under masks a site answers the totals of `exact` in any run, and takes no other name.
    if (
        same_task
        or (settings.secure and built_in == "exact" and not settings.deep)
        or registry.short_name(given) == kind.__name__
    ):
        return None
    if built_in is None or built_in == "dkm":
        name = "dkm" if built_in else f"FILE.py:{kind.__name__}"
        raise FedkrError(
            f"The clients would run the task of {settings.strategy}, not that of {kind.__name__}. "
            f"Give strategy={name!r} in the Settings and in the run config."
        )
    return built_in
