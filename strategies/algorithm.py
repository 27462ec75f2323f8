"""What a clustering method writes, and what it can read. `strategies.flower_adapter` lets Flower drive it."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, Generic, TypeVar, cast

import numpy as np
from flwr.serverapp import Grid

from fedkr.core.em.cluster_model import ClusterModel
from fedkr.core.em.k_means import KMeansModel
from fedkr.core.em.site_effects import HAS_OFFSETS_KEY
from fedkr.core.model import Array, Model
from fedkr.core.search.rows import is_searched_exactly
from fedkr.errors import FedkrError
from fedkr.limits import Sizes
from fedkr.notes import note
from fedkr.options import Options
from fedkr.privacy.masked_integers import FieldValues
from fedkr.protocol.body import Body
from fedkr.protocol.broadcast import Broadcast
from fedkr.protocol.matrices import Matrices
from fedkr.protocol.named_arrays import Arrays
from fedkr.protocol.precision import apply_dead_zone, broadcast_matrices
from fedkr.queries.base import Query
from fedkr.queries.local_means import Means
from fedkr.queries.request import Request
from fedkr.queries.sums import Sums
from fedkr.settings import Settings
from fedkr.storage.model_file import SavedModel, other_size_arrays
from strategies.aggregation.base import QueryResult, Round
from strategies.aggregation.open import OpenRound
from strategies.components import make_components
from strategies.server.fit_diagnostics import LOG_INERTIA, RoundLoss
from strategies.server.site import Site
from strategies.server.start_log import StartLog
from strategies.server.state import State
from strategies.starts.base import StartSpec
from strategies.starts.size_budget import first_sizes
from strategies.starts.summaries import SearchEffort, n_summary_means

Update = TypeVar("Update")


class Algorithm(ABC, Generic[Update]):
    """A method in three steps: `begin`, and then each round's `request` and `combine`.

    All else has a default. It is handed an aggregator and a start, and never asks which.
    """

    Options: ClassVar[type[Options]] = Options
    State: ClassVar[type[State]] = State
    query_type: ClassVar[type[Query]] = Query  # which decides what protection it can have
    needs_moments: ClassVar[bool] = False  # of the columns, even where the settings don't
    can_start_by_trials: ClassVar[bool] = (
        False  # whether it can start by trials, as gaps and ranges need
    )
    round_loss: ClassVar[RoundLoss | None] = LOG_INERTIA  # what each step should lower
    resume_flags = "--resume"  # that it takes to go on with more rounds

    def __init__(self, settings: Settings) -> None:
        if not self.can_start_by_trials:
            settings.refuse_options_needing_trials()
        self.settings = settings
        self.sizes = first_sizes(settings)
        reads_sites = type(self).read_site_reply is not Algorithm.read_site_reply
        self.protection = make_components(
            settings, Query if reads_sites else self.query_type, self.sizes
        )
        self.codec = self.protection.site_aggregator.codec
        self.federation = self.protection.site_aggregator.federation
        self.federation.needs_moments |= self.needs_moments
        if first := self.federation.init_model:
            self.sizes = _sizes_of(first.model, settings)
        self.options: Any = settings.parse_strategy_options(self.Options)
        self.state: Any = self.State()
        self.start_log = StartLog()
        self.is_prepared = False
        self.broadcast: Broadcast | None = None
        self.current_round: Round | None = None  # the one under way, or else the last
        self._model: Model | None = None  # so that what it works out serves every reply

    # The three steps.

    def begin(self, grid: Grid) -> Matrices:
        """Find the model for round 1."""
        return self.fit_to_summaries(
            self.start_spec(SearchEffort.MOVES, self.settings.start_clients)
        ).sets

    def request(self, round: int) -> Request:
        """Say what the sites get this round besides the model: a query, and any further arrays."""
        return Request(round)

    @abstractmethod
    def combine(self, round: int, updates: Iterator[Update]) -> Matrices:
        """Make the next model. The updates come in a fixed order, and all must be consumed."""

    # What those can use.

    @property
    def last_broadcast(self) -> Broadcast:
        """The last broadcast."""
        if self.broadcast is None:
            raise RuntimeError("No model has been broadcast yet.")
        return self.broadcast

    @property
    def model(self) -> Model:
        """The protocentroids of the last broadcast, as clients decoded them."""
        kept, vectors = self._model, self.last_broadcast.vectors
        if kept is None or kept.vectors is not vectors or kept.sizes != self.sizes:
            kept = self._model = Model(vectors, self.sizes, self.settings.aggregator)
        return kept

    @property
    def active_round(self) -> Round:
        """The round whose updates `combine` has."""
        if self.current_round is None:
            raise RuntimeError("configure_train comes first.")
        return self.current_round

    def round_total(self, parts: Iterable[QueryResult]) -> FieldValues:
        """Add up a round's parts over all the sites. Empty if the model should stay as it is."""
        return self.active_round.total(parts)

    def start_spec(self, effort: SearchEffort, most_clients: int | None = None) -> StartSpec:
        """Describe the usual start, for which each site sends more means than the model has."""
        means = Means((n_summary_means(self.sizes),), n_features=self.federation.features)
        return StartSpec(
            self.sizes, means, most_clients, effort, needs_full_fit=self.query_type is not Sums
        )

    def fit_to_summaries(self, wish: StartSpec) -> Model:
        """Fit k-means within the budget, to means that stand for the sites' rows."""
        start, state = self.protection.start, self.state
        fit = start.first_model(wish)
        for other in fit.other_models:
            state.other_size_arrays |= other_size_arrays(
                KMeansModel(other, self.federation.schema.level_columns)
            )
        self.sizes = fit.model.sizes
        state.mean_inertia = fit.mean_inertia
        state.tried_sets = fit.tried_sets
        if start.heard_every_site and 0 < fit.n_rows < self.federation.rows:
            state.start_mean_inertia = fit.mean_inertia
        return fit.model

    @property
    def site_offset_arrays(self) -> Arrays:
        """The array that goes with a model if each site takes an offset off its rows."""
        has_offsets = self.settings.site_effects and self.state.has_site_offsets
        return {HAS_OFFSETS_KEY: np.ones(1, int)} if has_offsets else {}

    @property
    def has_exact_search(self) -> bool:
        """Whether each row gets its nearest cell for certain."""
        return is_searched_exactly(self.sizes, self.settings.aggregator)

    # Optional: before and after the rounds.

    def prepare(self) -> None:
        """Learn the rows' number and their scaling, unless that is done."""
        if not self.is_prepared:
            self.sizes, self.state.mean_inertia = self.protection.start.prepare(self.sizes)
            self.is_prepared = True

    def warm_start(self, first: SavedModel) -> Matrices:
        """Take the model of --init for round 1, in place of `begin`."""
        self.state.mean_inertia = self.protection.start.warm_start(first.model)
        self.state.first_vectors = first.model.vectors
        return first.model.sets

    def saved_model(self) -> SavedModel | None:
        """Give the last broadcast, as clients decoded it, for the model file."""
        federation, facts = self.federation, self.protection.site_aggregator.config_entries()
        details = {"privacy": facts["privacy"]} if "privacy" in facts else {}
        details |= {"site_effects": True} if self.site_offset_arrays else {}
        given = (
            self.settings.reading_options(),
            self.state.model_arrays,
            self.state.other_size_arrays,
        )
        return SavedModel(self.model, federation.scaling, federation.schema, [], details, *given)

    def prepare_for_refit(self, candidate: ClusterModel) -> ClusterModel:
        """Give a saved model what it needs to be fitted to a resample."""
        return candidate

    def warn_about_cluster_sizes(self, sizes: Array) -> None:
        """Tell the user if the rows of the clusters that have any look wrong."""
        if len(sizes) < max(self.sizes):
            note(
                f"Only {len(sizes)} of the clusters have rows. The data may have few distinct "
                "rows, or the clients too few rows for min-cluster-size."
            )

    def diagnostics(self, spread: float) -> Iterator[str]:
        """Say why the last model, with that inertia a row, may be far from the best."""
        yield from ()

    # Optional: the rounds.

    @property
    def n_rounds(self) -> int:
        """How many the run takes."""
        return self.protection.site_aggregator.n_rounds(self.settings.rounds)

    @property
    def is_searching(self) -> bool:
        """Whether the model may yet jump, however still the inertia stands."""
        return False

    @property
    def has_unsent_move(self) -> bool:
        """Whether a much better model has been found since the last broadcast."""
        return False

    def broadcast_matrices(self, tensors: Matrices) -> tuple[Matrices, list[float], int]:
        """Give the matrices to send, their rounding steps, and how many hold protocentroids."""
        model = Model.from_sets(tensors, self.settings.aggregator)
        matrices, steps = broadcast_matrices(
            self.state.mean_inertia, model, self.codec.uses_previous
        )
        if self.broadcast and self.codec.uses_previous:
            least = map(min, steps, self.broadcast.steps)
            matrices = list(map(apply_dead_zone, matrices, self.broadcast.decoded, least))
        return matrices, steps, len(matrices)

    def loss_names(self, round: int) -> tuple[str, ...]:
        """Name what the sites report of the model's fit, for rounds.csv."""
        return ("inertia",)

    def objective_scale(self, objective: float, rows: int) -> float:
        """Give the size against which a change in the method's own objective is judged."""
        return abs(objective)

    def extra_round_columns(self) -> dict[str, Any]:
        """Give what rounds.csv should say of the last round besides."""
        return {}

    def update_from(self, part: QueryResult) -> Update:
        """Take what `combine` wants of a site's answer, or of the total of all sites'."""
        return cast(Update, part)

    # Optional: what only an open round calls.

    def sample_sites(self, round: int) -> list[Site]:
        """Pick the sites that take part."""
        return self.federation.sample(round)

    def request_for(self, site: Site, request: Request) -> Request:
        """Give what one site of the sample gets, where that differs from the others'."""
        return request

    def read_site_reply(self, body: Body, site: Site) -> Update:
        """Decode a site's own reply. A subclass that overrides this runs only in the open."""
        return self.update_from(cast(OpenRound, self.current_round).decode_reply(body, site))


def _sizes_of(first: Model, settings: Settings) -> Sizes:
    if first.is_product != (settings.aggregator == "product" and len(first.sizes) > 1):
        raise FedkrError(f"The model of --init has --aggregator {first.aggregator}. Give that.")
    return first.sizes
