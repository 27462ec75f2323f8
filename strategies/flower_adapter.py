"""The adapter that makes an `Algorithm` a Flower strategy."""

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
    """It broadcasts the algorithm's model with its request, and hands it the replies.

    `settings` must match the clients' run config. Flower's own `start` can drive it:
    pass an empty ArrayRecord, or one array for each set.
    """

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.traffic = self.federation.traffic
        self.is_last_round = False  # the run has converged, and stops after this one
        self._other_task = _task_to_name(type(self), settings)

    def connect(self, grid: Grid) -> None:
        """Greet the sites, and agree on their columns."""
        self.protection.site_aggregator.connect(grid, self.sizes)

    def first_tensors(self, grid: Grid) -> Matrices:
        """Find the model for round 1, or take that of --init."""
        self.prepare()
        first = self.federation.init_model
        return self.warm_start(first) if first else self.begin(grid)

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Make a round's messages. There are none where the aggregator sends its own."""
        if not self.federation.sites:
            self.connect(grid)
        self.protection.site_aggregator.grid = grid
        self.prepare()
        online = set(grid.get_node_ids())
        self.federation.admit_late_nodes(grid, online, server_round)
        tensors = [np.atleast_2d(array).astype(np.float64) for array in arrays.to_numpy_ndarrays()]
        plan = self._plan(server_round, tensors or self.first_tensors(grid))
        self.current_round = self.protection.site_aggregator.new_round(plan)
        return self.current_round.messages(online)

    @take_over_blas_threads()
    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Fold the replies into the next model as they come."""
        round, state = self.active_round, self.state

        def updates() -> Iterator[Update]:
            yield from round.updates(replies)
            state.outliers_left_out |= round.scores.outliers_left_out
            if round.mean_inertia is not None:
                state.mean_inertia = round.mean_inertia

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
        """The scores are among the metrics of `aggregate_train`."""
        return None

    def summary(self) -> None:
        """Log the model's shape and the codec."""
        about = self.settings
        getLogger("flwr").info("\t%s, %s, codec %s", about.sets, about.aggregator, about.codec)

    def _plan(self, round: int, tensors: Matrices) -> RoundPlan:
        """Encode the model, and put the algorithm's request with it."""
        old, old_arrays = self.broadcast, dict(self.state.model_arrays)
        layout = self.broadcast_matrices(tensors)
        self.broadcast = (
            old.next_broadcast(round, *layout) if old else Broadcast(self.codec, round, *layout)
        )
        change = (
            self.last_broadcast.encode_change_from(old)
            if old and self.settings.clients_keep_model
            else None
        )
        sizes = None if self.sizes == self.settings.sizes else self.sizes
        request = replace(
            self.request(round),
            model=self.last_broadcast.encoded_in_full,
            sizes=sizes,
            strategy=self._other_task,
        )
        return RoundPlan(
            outgoing=OutgoingModel(
                request, self.model if self.last_broadcast.n_set_matrices else None, change
            ),
            loss_names=self.loss_names(round),
            is_last=round >= self.n_rounds or self.is_last_round,
            hooks=self,
            previous_outgoing=partial(self._as_before, request, old, old_arrays),
        )

    def _as_before(
        self, request: Request, old: Broadcast | None, arrays: Arrays
    ) -> OutgoingModel | None:
        """A round's request, about the model of the round before, which had those `arrays`."""
        if old is None:
            return None
        packed = write_arrays(self.codec, arrays)
        earlier = replace(request, round=old.round, model=old.encoded_in_full, arrays=packed)
        return OutgoingModel(earlier, self.model.replace(old.vectors))


def _task_to_name(kind: type, settings: Settings) -> str | None:
    """Clients take their task from the run config, which may not name the class at hand."""
    built_in = registry.inherited_built_in(kind)
    named = registry.BUILT_IN.get(settings.strategy)
    given = registry.SHIPPED_PLUG_INS.get(settings.strategy, settings.strategy)
    same_task = built_in and registry.BUILT_IN[built_in] == named
    # Under masks a site answers the totals of `exact` in any run, and takes no other name.
    if (
        same_task
        or (settings.secure and built_in == "exact" and not settings.is_deep)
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


# TODO37 joined: From the settings to a strategy.


def make_strategy(settings: Settings) -> ClusteringStrategy[Any]:
    """The strategy that `settings` names, built in or not, for Flower's own loop.

    >>> type(make_strategy(Settings(strategy="kfed"))).__name__
    'KFed'
    """
    kind = registry.strategy_class(settings.strategy)
    if inspect.isabstract(kind):
        lacking = format_list(sorted(getattr(kind, "__abstractmethods__", ())))
        raise FedkrError(f"{settings.strategy} has no method {lacking}. Write one.")
    if settings.strategy not in registry.BUILT_IN:
        registry.task_class(settings.strategy)
    strategy: ClusteringStrategy[Any] = kind(settings)
    return strategy
