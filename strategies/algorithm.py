"""What a clustering method writes, and what it can read. `strategies.base` lets Flower drive it."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, Generic, TypeVar, cast

import numpy as np
from flwr.serverapp import Grid

from fedkr.core.em.cluster_model import ClusterModel
from fedkr.core.em.k_means import KMeans
from fedkr.core.em.site_effects import OFFSETS
from fedkr.core.model import Array, Model
from fedkr.core.search.rows import searched_exactly
from fedkr.errors import FedkrError, note
from fedkr.limits import Sizes
from fedkr.options import Options
from fedkr.privacy.ring import Values
from fedkr.protocol.arrays import Arrays
from fedkr.protocol.body import Body
from fedkr.protocol.broadcast import Broadcast
from fedkr.protocol.precision import for_broadcast, steadied
from fedkr.protocol.tensors import Tensors
from fedkr.queries.base import Query
from fedkr.queries.local_means import Means
from fedkr.queries.request import Request
from fedkr.queries.sums import Sums
from fedkr.settings import Settings
from fedkr.storage.model_file import SavedModel, size_arrays
from strategies.aggregation.base import Part, Round
from strategies.aggregation.open import OpenRound
from strategies.protection import parts_for
from strategies.server.doubts import LOG_INERTIA, Misfit
from strategies.server.sites import Site
from strategies.server.start_log import StartLog
from strategies.server.state import State
from strategies.starts.base import Wish
from strategies.starts.sizes import first_sizes
from strategies.starts.summaries import Effort, summary_size

Update = TypeVar("Update")


class Algorithm(ABC, Generic[Update]):
    """A method in three steps: `begin`, and then each round's `request` and `combine`.

    All else has a default. It is handed an aggregator and a start, and never asks which.
    """

    Options: ClassVar[type[Options]] = Options
    State: ClassVar[type[State]] = State
    asks: ClassVar[type[Query]] = Query  # which decides what protection it can have
    needs_moments: ClassVar[bool] = False  # of the columns, even where the settings don't
    tries_models: ClassVar[bool] = False  # whether it can start by trials, as gaps and ranges need
    misfit: ClassVar[Misfit | None] = LOG_INERTIA  # what each step should lower
    resume_flags = "--resume"  # that it takes to go on with more rounds

    def __init__(self, settings: Settings) -> None:
        if not self.tries_models:
            settings.refuse_trials()
        self.settings = settings
        self.sizes = first_sizes(settings)
        reads_sites = type(self).read is not Algorithm.read
        self.protection = parts_for(settings, Query if reads_sites else self.asks, self.sizes)
        self.codec = self.protection.aggregator.codec
        self.federation = self.protection.aggregator.federation
        self.federation.needs_moments |= self.needs_moments
        if first := self.federation.first:
            self.sizes = _sizes_of(first.model, settings)
        self.options: Any = settings.options_for(self.Options)
        self.state: Any = self.State()
        self.start_log = StartLog()
        self.is_prepared = False
        self.broadcast: Broadcast | None = None
        self.round: Round | None = None  # the one under way, or else the last
        self._model: Model | None = None  # so that what it works out serves every reply

    # The three steps.

    def begin(self, grid: Grid) -> Tensors:
        """Find the model for round 1."""
        return self.fit_to_summaries(self.wish(Effort.MOVES, self.settings.start_clients)).sets

    def request(self, round: int) -> Request:
        """Say what the sites get this round besides the model: a query, and any further arrays."""
        return Request(round)

    @abstractmethod
    def combine(self, round: int, updates: Iterator[Update]) -> Tensors:
        """Make the next model. The updates come in a fixed order, and all must be consumed."""

    # What those can use.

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

    @property
    def this_round(self) -> Round:
        """The round whose updates `combine` has."""
        if self.round is None:
            raise RuntimeError("configure_train comes first.")
        return self.round

    def total_of(self, parts: Iterable[Part]) -> Values:
        """Add up a round's parts over all the sites. Empty if the model should stay as it is."""
        return self.this_round.total(parts)

    def wish(self, effort: Effort, most_clients: int | None = None) -> Wish:
        """Describe the usual start, for which each site sends more means than the model has."""
        means = Means((summary_size(self.sizes),), features=self.federation.features)
        return Wish(self.sizes, means, most_clients, effort, fitted=self.asks is not Sums)

    def fit_to_summaries(self, wish: Wish) -> Model:
        """Fit k-means within the budget, to means that stand for the sites' rows."""
        start, state = self.protection.start, self.state
        fit = start.first_model(wish)
        for other in fit.others:
            state.other_sizes |= size_arrays(KMeans(other, self.federation.schema.level_origins))
        self.sizes = fit.model.sizes
        state.spread = fit.spread
        state.tried = fit.tried
        if start.heard_every_site and 0 < fit.rows < self.federation.rows:
            state.promised = fit.spread
        return fit.model

    @property
    def offset_mark(self) -> Arrays:
        """The array that goes with a model if each site takes an offset off its rows."""
        has_offsets = self.settings.site_effects and self.state.offsets
        return {OFFSETS: np.ones(1, int)} if has_offsets else {}

    @property
    def exact_search(self) -> bool:
        """Whether each row gets its nearest cell for certain."""
        return searched_exactly(self.sizes, self.settings.aggregator)

    # Optional: before and after the rounds.

    def prepare(self) -> None:
        """Learn the rows' number and their scaling, unless that is done."""
        if not self.is_prepared:
            self.sizes, self.state.spread = self.protection.start.prepare(self.sizes)
            self.is_prepared = True

    def go_on_from(self, first: SavedModel) -> Tensors:
        """Take the model of --init for round 1, in place of `begin`."""
        self.state.spread = self.protection.start.go_on_from(first.model)
        self.state.first_vectors = first.model.vectors
        return first.model.sets

    def saved_model(self) -> SavedModel | None:
        """Give the last broadcast, as clients decoded it, for the model file."""
        federation, facts = self.federation, self.protection.aggregator.facts()
        details = {"privacy": facts["privacy"]} if "privacy" in facts else {}
        details |= {"site_effects": True} if self.offset_mark else {}
        given = self.settings.reading_options(), self.state.model_arrays, self.state.other_sizes
        return SavedModel(self.model, federation.scaling, federation.schema, [], details, *given)

    def able_to_step(self, candidate: ClusterModel) -> ClusterModel:
        """Give a saved model what it needs to be fitted to a resample."""
        return candidate

    def remark_on_sizes(self, sizes: Array) -> None:
        """Tell the user if the rows of the clusters that have any look wrong."""
        if len(sizes) < max(self.sizes):
            note(
                f"Only {len(sizes)} of the clusters have rows. The data may have few distinct "
                "rows, or the clients too few rows for min-cluster-size."
            )

    def doubts(self, spread: float) -> Iterator[str]:
        """Say why the last model, with that inertia a row, may be far from the best."""
        yield from ()

    # Optional: the rounds.

    @property
    def rounds(self) -> int:
        """How many the run takes."""
        return self.protection.aggregator.rounds(self.settings.rounds)

    @property
    def searching(self) -> bool:
        """Whether the model may yet jump, however still the inertia stands."""
        return False

    @property
    def move_unsent(self) -> bool:
        """Whether a much better model has been found since the last broadcast."""
        return False

    def layout(self, tensors: Tensors) -> tuple[Tensors, list[float], int]:
        """Give the matrices to send, their rounding steps, and how many hold protocentroids."""
        model = Model.of(tensors, self.settings.aggregator)
        matrices, steps = for_broadcast(self.state.spread, model, self.codec.uses_held)
        if self.broadcast and self.codec.uses_held:
            least = map(min, steps, self.broadcast.steps)
            matrices = list(map(steadied, matrices, self.broadcast.decoded, least))
        return matrices, steps, len(matrices)

    def losses(self, round: int) -> tuple[str, ...]:
        """Name what the sites report of the model's fit, for rounds.csv."""
        return ("inertia",)

    def objective_unit(self, objective: float, rows: int) -> float:
        """Give the size against which a change in the method's own objective is judged."""
        return abs(objective)

    def round_facts(self) -> dict[str, Any]:
        """Give what rounds.csv should say of the last round besides."""
        return {}

    def update_from(self, part: Part) -> Update:
        """Take what `combine` wants of a site's answer, or of the total of all sites'."""
        return cast(Update, part)

    # Optional: what only an open round calls.

    def sample(self, round: int) -> list[Site]:
        """Pick the sites that take part."""
        return self.federation.sample(round)

    def request_for(self, site: Site, request: Request) -> Request:
        """Give what one site of the sample gets, where that differs from the others'."""
        return request

    def read(self, body: Body, site: Site) -> Update:
        """Decode a site's own reply. A subclass that overrides this runs only in the open."""
        return self.update_from(cast(OpenRound, self.round).part(body, site))


def _sizes_of(first: Model, settings: Settings) -> Sizes:
    if first.multiplies != (settings.aggregator == "product" and len(first.sizes) > 1):
        raise FedkrError(f"The model of --init has --aggregator {first.aggregator}. Give that.")
    return first.sizes
