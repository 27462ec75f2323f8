"""An `Algorithm` is what a clustering method writes, with all that such a method can read.

`strategies.flower_adapter` lets Flower drive it.
"""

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
from strategies.server.sampling import sample_at_random
from strategies.server.site import Site
from strategies.server.start_log import StartLog
from strategies.server.state import State
from strategies.starts.base import StartSpec
from strategies.starts.size_budget import first_sizes
from strategies.starts.summaries import SearchEffort, n_summary_means

Update = TypeVar("Update")  # what `combine` takes from each site's answer, or from their total


class Algorithm(ABC, Generic[Update]):
    """A method has three steps: `begin`, and then each round's `request` and `combine`.

    All else has a default. In `protection` the method is handed a site aggregator, a start and a
    Lloyd step, and it never asks whether they are the open, the masked or the noisy ones.

    `broadcast` and `current_round` are None until the first round. Code that runs within a round
    reads them through `last_broadcast` and `active_round`, which are never None.
    """

    Options: ClassVar[type[Options]] = Options
    State: ClassVar[type[State]] = State
    # The kind of query that the rounds ask, which decides what protections a run can have.
    query_type: ClassVar[type[Query]] = Query
    # Whether the method needs the columns' moments, even where the settings don't.
    needs_moments: ClassVar[bool] = False
    # Whether the method can start by trials, as gaps and ranges of sizes need.
    can_start_by_trials: ClassVar[bool] = False
    # The figure that each step should lower, if there is one.
    round_loss: ClassVar[RoundLoss | None] = LOG_INERTIA
    # The flags that a user passes to go on with more rounds.
    resume_flags = "--resume"

    def __init__(self, settings: Settings) -> None:
        if not self.can_start_by_trials:
            settings.refuse_options_needing_trials()
        self.settings = settings
        self.sizes = first_sizes(settings)

        # A method that reads each site's own reply can run only in the open, as a bare Query can.
        reads_site_replies = type(self).read_site_reply is not Algorithm.read_site_reply
        query_type = Query if reads_site_replies else self.query_type
        self.protection = make_components(settings, query_type, self.sizes)
        self.codec = self.protection.site_aggregator.codec
        self.federation = self.protection.site_aggregator.federation
        self.federation.needs_moments |= self.needs_moments

        if init_model := self.federation.init_model:
            _check_init_aggregator(init_model.model, settings)
            self.sizes = init_model.model.sizes

        self.options: Any = settings.parse_strategy_options(self.Options)
        self.state: Any = self.State()
        self.start_log = StartLog()
        self.is_prepared = False
        self.broadcast: Broadcast | None = None
        self.current_round: Round | None = None  # the one under way, or else the last
        self._cached_model: Model | None = None

    # The three steps.

    def begin(self, grid: Grid) -> Matrices:
        """Find the model for round 1, as one matrix of shape (size, n_features) for each set."""
        spec = self.start_spec(SearchEffort.MOVES, self.settings.start_clients)
        return self.fit_to_summaries(spec).sets

    def request(self, round: int) -> Request:
        """Say what the sites get this round besides the model: a query, and any further arrays."""
        return Request(round)

    @abstractmethod
    def combine(self, round: int, updates: Iterator[Update]) -> Matrices:
        """Make the next model from a round's updates, in the form that `begin` gives it.

        The updates come in a fixed order, and all must be consumed.
        """

    # What the three steps can use.

    @property
    def last_broadcast(self) -> Broadcast:
        """Return the last broadcast, which must exist."""
        if self.broadcast is None:
            raise RuntimeError("No model has been broadcast yet.")
        return self.broadcast

    @property
    def model(self) -> Model:
        """Return the protocentroids of the last broadcast, as the sites decoded them.

        The same object serves a whole round, so that what it works out serves every reply.
        """
        vectors = self.last_broadcast.vectors
        model = self._cached_model
        if model is None or model.vectors is not vectors or model.sizes != self.sizes:
            model = Model(vectors, self.sizes, self.settings.aggregator)
            self._cached_model = model
        return model

    @property
    def active_round(self) -> Round:
        """Return the round whose updates `combine` has."""
        if self.current_round is None:
            raise RuntimeError("configure_train comes first.")
        return self.current_round

    def round_total(self, results: Iterable[QueryResult]) -> FieldValues:
        """Add up a round's results over all the sites.

        The total is empty if the model should stay as it is.
        """
        return self.active_round.total(results)

    def start_spec(self, effort: SearchEffort, max_sites: int | None = None) -> StartSpec:
        """Describe the usual start, for which each site sends more means than the model has."""
        n_means = n_summary_means(self.sizes)
        means_query = Means((n_means,), n_features=self.federation.n_features)
        takes_lloyd_steps = self.query_type is Sums
        return StartSpec(
            self.sizes, means_query, max_sites, effort, needs_full_fit=not takes_lloyd_steps
        )

    def fit_to_summaries(self, spec: StartSpec) -> Model:
        """Fit k-means within the budget, to means that stand for the sites' rows.

        The model's sizes become the method's, and what else the start found goes into the state.
        """
        start = self.protection.start
        state = self.state
        fit = start.first_model(spec)

        for other_model in fit.other_models:
            cluster_model = KMeansModel(other_model, self.federation.schema.level_columns)
            state.other_size_arrays |= other_size_arrays(cluster_model)
        self.sizes = fit.model.sizes
        state.mean_inertia = fit.mean_inertia
        state.tried_sets = fit.tried_sets

        # If every site was heard, only min-cluster-size can have kept rows out of the summaries.
        if start.heard_every_site and 0 < fit.n_rows < self.federation.n_rows:
            state.start_mean_inertia = fit.mean_inertia
        return fit.model

    @property
    def site_offset_arrays(self) -> Arrays:
        """Return the array that marks a model for which each site takes an offset off its rows.

        The dict is empty for any other model.
        """
        has_offsets = self.settings.site_effects and self.state.has_site_offsets
        return {HAS_OFFSETS_KEY: np.ones(1, int)} if has_offsets else {}

    @property
    def has_exact_search(self) -> bool:
        """Say whether each row gets its nearest cell for certain."""
        return is_searched_exactly(self.sizes, self.settings.aggregator)

    # Optional: before and after the rounds.

    def prepare(self) -> None:
        """Learn the number of rows and their scaling, unless that is done."""
        if not self.is_prepared:
            self.sizes, self.state.mean_inertia = self.protection.start.prepare(self.sizes)
            self.is_prepared = True

    def warm_start(self, init_model: SavedModel) -> Matrices:
        """Take the model of --init for round 1, in place of `begin`."""
        self.state.mean_inertia = self.protection.start.warm_start(init_model.model)
        self.state.first_vectors = init_model.model.vectors
        return init_model.model.sets

    def saved_model(self) -> SavedModel | None:
        """Give the last broadcast, as the sites decoded it, for the model file."""
        config_entries = self.protection.site_aggregator.config_entries()
        details: dict[str, Any] = {}
        if "privacy" in config_entries:
            details["privacy"] = config_entries["privacy"]
        if self.site_offset_arrays:
            details["site_effects"] = True

        network_weights: Matrices = []
        return SavedModel(
            self.model,
            self.federation.scaling,
            self.federation.schema,
            network_weights,
            details,
            self.settings.reading_options(),
            self.state.model_arrays,
            self.state.other_size_arrays,
        )

    def prepare_for_refit(self, cluster_model: ClusterModel) -> ClusterModel:
        """Give a saved model what it needs to be fitted to a resample."""
        return cluster_model

    def warn_about_cluster_sizes(self, cluster_sizes: Array) -> None:
        """Tell the user if the clusters' sizes look wrong.

        `cluster_sizes` holds the number of rows of each cluster that has any.
        """
        n_used = len(cluster_sizes)
        if n_used < max(self.sizes):
            note(
                f"Only {n_used} of the clusters have rows. The data may have few distinct "
                "rows, or the clients too few rows for min-cluster-size."
            )

    def diagnostics(self, mean_inertia: float) -> Iterator[str]:
        """Say why the last model, which has that inertia a row, may be far from the best."""
        yield from ()

    # Optional: the rounds.

    @property
    def n_rounds(self) -> int:
        """Return the number of rounds that the run takes."""
        return self.protection.site_aggregator.n_rounds(self.settings.rounds)

    @property
    def is_searching(self) -> bool:
        """Say whether the model may yet jump, however still the inertia stands."""
        return False

    @property
    def has_unsent_move(self) -> bool:
        """Say whether a much better model has been found since the last broadcast."""
        return False

    def matrices_to_broadcast(self, tensors: Matrices) -> tuple[Matrices, list[float], int]:
        """Give the matrices to send, their rounding steps, and how many hold protocentroids."""
        model = Model.from_sets(tensors, self.settings.aggregator)
        uses_previous = self.codec.uses_previous
        matrices, steps = broadcast_matrices(self.state.mean_inertia, model, uses_previous)

        if self.broadcast and uses_previous:
            # A value that has barely moved keeps what the sites already hold.
            finer_steps = map(min, steps, self.broadcast.steps)
            matrices = list(map(apply_dead_zone, matrices, self.broadcast.decoded, finer_steps))
        return matrices, steps, len(matrices)

    def loss_names(self, round: int) -> tuple[str, ...]:
        """Name what the sites report of the model's fit, for rounds.csv."""
        return ("inertia",)

    def objective_scale(self, objective: float, n_rows: int) -> float:
        """Give the size against which a change in the method's own objective is judged."""
        return abs(objective)

    def extra_round_columns(self) -> dict[str, Any]:
        """Give any further columns of rounds.csv for the last round."""
        return {}

    def update_from(self, result: QueryResult) -> Update:
        """Take what `combine` wants of a site's answer, or of the total of all sites' answers."""
        return cast(Update, result)

    # Optional: what only an open round calls.

    def sample_sites(self, round: int) -> list[Site]:
        """Pick the sites that take part in a round."""
        return sample_at_random(self.federation.sites, self.settings, round)

    def request_for(self, site: Site, request: Request) -> Request:
        """Give the request for one site of the sample, where that differs from the others'."""
        return request

    def read_site_reply(self, body: Body, site: Site) -> Update:
        """Decode one site's own reply.

        A subclass that overrides this runs only in the open.
        """
        open_round = cast(OpenRound, self.current_round)
        return self.update_from(open_round.decode_reply(body, site))


def _check_init_aggregator(model: Model, settings: Settings) -> None:
    """Refuse a model of --init that is a sum where the run is a product, or the reverse."""
    run_is_product = settings.aggregator == "product" and len(model.sizes) > 1
    if model.is_product != run_is_product:
        raise FedkrError(f"The model of --init has --aggregator {model.aggregator}. Give that.")
