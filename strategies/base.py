"""The adapter that makes an `Algorithm` a Flower strategy."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from logging import getLogger

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Strategy

from fedkr import registry
from fedkr.core.search.threads import own_threads
from fedkr.errors import FedkrError
from fedkr.protocol.arrays import Arrays, write_arrays
from fedkr.protocol.broadcast import Broadcast
from fedkr.protocol.tensors import Tensors
from fedkr.queries.request import Request
from fedkr.settings import Settings
from strategies.aggregation.base import Plan, Sending
from strategies.algorithm import Algorithm, Update


class ClusteringStrategy(Algorithm[Update], Strategy):
    """It broadcasts the algorithm's model with its request, and hands it the replies.

    `settings` must match the clients' run config. Flower's own `start` can drive it:
    pass an empty ArrayRecord, or one array for each set.
    """

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.traffic = self.federation.traffic
        self.last_round = False  # the run has converged, and stops after this one
        self._other_task = _task_to_name(type(self), settings)

    def connect(self, grid: Grid) -> None:
        """Greet the sites, and agree on their columns."""
        self.protection.aggregator.connect(grid, self.sizes)

    def first_tensors(self, grid: Grid) -> Tensors:
        """Find the model for round 1, or take that of --init."""
        self.prepare()
        first = self.federation.first
        return self.go_on_from(first) if first else self.begin(grid)

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Make a round's messages. There are none where the aggregator sends its own."""
        if not self.federation.sites:
            self.connect(grid)
        self.protection.aggregator.grid = grid
        self.prepare()
        online = set(grid.get_node_ids())
        self.federation.admit(grid, online, server_round)
        tensors = [np.atleast_2d(array).astype(np.float64) for array in arrays.to_numpy_ndarrays()]
        plan = self._plan(server_round, tensors or self.first_tensors(grid))
        self.round = self.protection.aggregator.new_round(plan)
        return self.round.messages(online)

    @own_threads()
    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Fold the replies into the next model as they come."""
        round, state = self.this_round, self.state

        def updates() -> Iterator[Update]:
            yield from round.updates(replies)
            state.lacks_outliers |= round.scores.lacks_outliers
            if round.spread is not None:
                state.spread = round.spread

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

    def _plan(self, round: int, tensors: Tensors) -> Plan:
        """Encode the model, and put the algorithm's request with it."""
        old, old_arrays = self.broadcast, dict(self.state.model_arrays)
        layout = self.layout(tensors)
        self.broadcast = (
            old.follow(round, *layout) if old else Broadcast(self.codec, round, *layout)
        )
        change = self.sent.change_from(old) if old and self.settings.clients_keep_model else None
        sizes = None if self.sizes == self.settings.sizes else self.sizes
        request = replace(
            self.request(round), model=self.sent.full, sizes=sizes, strategy=self._other_task
        )
        return Plan(
            sending=Sending(request, self.model if self.sent.sets else None, change),
            losses=self.losses(round),
            last=round >= self.rounds or self.last_round,
            hooks=self,
            before=partial(self._as_before, request, old, old_arrays),
        )

    def _as_before(self, request: Request, old: Broadcast | None, arrays: Arrays) -> Sending | None:
        """A round's request, about the model of the round before, which had those `arrays`."""
        if old is None:
            return None
        packed = write_arrays(self.codec, arrays)
        earlier = replace(request, round=old.round, model=old.full, arrays=packed)
        return Sending(earlier, self.model.replace(old.vectors))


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
