"""Make an `Algorithm` a Flower strategy, and make the strategy that the settings name."""

import inspect
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from logging import getLogger
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Strategy

from fedkr import registry
from fedkr.core.search.threads import take_over_blas_threads
from fedkr.errors import FedkrError, format_list
from fedkr.protocol.broadcast import Broadcast
from fedkr.protocol.matrices import Matrices
from fedkr.protocol.named_arrays import Arrays, write_arrays
from fedkr.queries.request import Request
from fedkr.settings import Settings
from strategies.aggregation.base import OutgoingModel, RoundPlan
from strategies.algorithm import Algorithm, Update


class ClusteringStrategy(Algorithm[Update], Strategy):
    """This adapter broadcasts an algorithm's model with its request, and hands it the replies.

    `settings` must match the clients' run config. Flower's own `start` can drive it:
    pass an empty ArrayRecord, or one array for each set.
    """

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.traffic = self.federation.traffic
        self.is_last_round = False  # the run has converged, and stops after this round
        self._task_override = _find_task_override(type(self), settings)

    def connect(self, grid: Grid) -> None:
        """Greet the sites, and agree on their columns."""
        self.protection.site_aggregator.connect(grid, self.sizes)

    def first_tensors(self, grid: Grid) -> Matrices:
        """Find the model for round 1, or take that of --init."""
        self.prepare()
        init_model = self.federation.init_model
        return self.warm_start(init_model) if init_model else self.begin(grid)

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Make a round's messages, which broadcast the model in `arrays`.

        If `arrays` is empty, the first model is found first. There are no messages where the site
        aggregator sends its own, as it does under masks.
        """
        if not self.federation.sites:
            self.connect(grid)
        self.protection.site_aggregator.grid = grid
        self.prepare()

        online_nodes = set(grid.get_node_ids())
        self.federation.admit_late_nodes(grid, online_nodes, server_round)

        tensors = [np.atleast_2d(array).astype(np.float64) for array in arrays.to_numpy_ndarrays()]
        if not tensors:
            tensors = self.first_tensors(grid)
        plan = self._plan_round(server_round, tensors)
        self.current_round = self.protection.site_aggregator.new_round(plan)
        return self.current_round.messages(online_nodes)

    @take_over_blas_threads()
    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Fold the replies into the next model as they come, and return it with the scores."""
        active_round = self.active_round
        state = self.state

        def updates() -> Iterator[Update]:
            yield from active_round.updates(replies)
            # The scores are whole only now, and `combine` reads the state for its step.
            state.outliers_left_out |= active_round.scores.outliers_left_out
            if active_round.mean_inertia is not None:
                state.mean_inertia = active_round.mean_inertia

        tensors = self.combine(server_round, updates())
        return ArrayRecord(tensors), MetricRecord(active_round.metrics())

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Send nothing, since the clients score a model in the pass that computes their reply."""
        return []

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        """Return None, since the scores are among the metrics of `aggregate_train`."""
        return None

    def summary(self) -> None:
        """Log the model's sets and aggregator, and the codec."""
        settings = self.settings
        log = getLogger("flwr")
        log.info("\t%s, %s, codec %s", settings.sets, settings.aggregator, settings.codec)

    def _plan_round(self, round: int, tensors: Matrices) -> RoundPlan:
        """Encode the model as the next broadcast, and put the algorithm's request with it."""
        previous = self.broadcast
        previous_arrays = dict(self.state.model_arrays)

        matrices, steps, n_set_matrices = self.matrices_to_broadcast(tensors)
        if previous:
            self.broadcast = previous.next_broadcast(round, matrices, steps, n_set_matrices)
        else:
            self.broadcast = Broadcast(self.codec, round, matrices, steps, n_set_matrices)

        delta = None
        if previous and self.settings.clients_keep_model:
            delta = self.last_broadcast.encode_change_from(previous)

        # The sites have the run config, so a request names only what differs from that.
        changed_sizes = None if self.sizes == self.settings.sizes else self.sizes
        request = replace(
            self.request(round),
            model=self.last_broadcast.encoded_in_full,
            sizes=changed_sizes,
            strategy=self._task_override,
        )
        # A network that is still being pretrained has no protocentroids.
        model = self.model if self.last_broadcast.n_set_matrices else None
        return RoundPlan(
            outgoing=OutgoingModel(request, model, delta),
            loss_names=self.loss_names(round),
            is_last=round >= self.n_rounds or self.is_last_round,
            hooks=self,
            previous_outgoing=partial(self._previous_outgoing, request, previous, previous_arrays),
        )

    def _previous_outgoing(
        self, request: Request, previous: Broadcast | None, previous_arrays: Arrays
    ) -> OutgoingModel | None:
        """Restate a round's request about the model and the arrays of the round before, if any."""
        if previous is None:
            return None
        packed_arrays = write_arrays(self.codec, previous_arrays)
        previous_request = replace(
            request, round=previous.round, model=previous.encoded_in_full, arrays=packed_arrays
        )
        return OutgoingModel(previous_request, self.model.replace(previous.vectors))


def make_strategy(settings: Settings) -> ClusteringStrategy[Any]:
    """Make the strategy that `settings` names, built in or not, for Flower's own loop.

    >>> type(make_strategy(Settings(strategy="kfed"))).__name__
    'KFed'
    """
    strategy_class = registry.strategy_class(settings.strategy)
    if inspect.isabstract(strategy_class):
        missing_methods = sorted(getattr(strategy_class, "__abstractmethods__", ()))
        raise FedkrError(
            f"{settings.strategy} has no method {format_list(missing_methods)}. Write one."
        )
    if settings.strategy not in registry.BUILT_IN:
        registry.task_class(settings.strategy)  # refuses a plug-in that has no task
    strategy: ClusteringStrategy[Any] = strategy_class(settings)
    return strategy


def _find_task_override(strategy_class: type, settings: Settings) -> str | None:
    """Name the built-in whose task the clients must run, or return None if they know their task.

    Clients take their task from the run config, which may not name the class at hand. A plug-in's
    task or a deep one can't be named in a request, so such a mismatch is refused.
    """
    built_in = registry.inherited_built_in(strategy_class)
    configured_built_in = registry.BUILT_IN.get(settings.strategy)
    configured_name = registry.SHIPPED_PLUG_INS.get(settings.strategy, settings.strategy)

    if built_in and registry.BUILT_IN[built_in] == configured_built_in:
        return None
    # Under masks a site answers the totals of `exact` in any run, and takes no other name.
    if settings.secure and built_in == "exact" and not settings.is_deep:
        return None
    class_name = strategy_class.__name__
    if registry.short_name(configured_name) == class_name:
        return None

    if built_in is None or built_in == "dkm":
        right_name = "dkm" if built_in else f"FILE.py:{class_name}"
        raise FedkrError(
            f"The clients would run the task of {settings.strategy}, not that of {class_name}. "
            f"Give strategy={right_name!r} in the Settings and in the run config."
        )
    return built_in
