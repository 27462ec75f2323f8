"""The server's half of a user's own strategy."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from fedkr.errors import FedkrError
from fedkr.protocol.arrays import Arrays, Shapes, packed_arrays, read_arrays, write_arrays
from fedkr.protocol.body import Body
from fedkr.protocol.request import Request
from fedkr.protocol.tensors import Tensors
from fedkr.settings import Settings
from strategies.base import ClusteringStrategy
from strategies.server.sites import Site


class ArrayStrategy(ClusteringStrategy[Arrays | None]):
    """A strategy whose clients reply with named arrays. A subclass sets `task` and writes `step`.

    It gets the start, the codecs, byte counts, scoring, faults and checkpoints from here.

    >>> class StandStill(ArrayStrategy):
    ...     task = clients.ArrayTask
    ...
    ...     def step(self, replies):
    ...         return self.model.sets
    """

    task: ClassVar[type]
    aggregators: ClassVar[tuple[str, ...]] = ("sum", "product")  # those that it can update
    compare_sets: ClassVar[int] = 1  # among how many sets `compare` shares out a budget

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        if settings.aggregator not in self.aggregators and (
            len(self.sizes) > 1 or settings.auto_sets
        ):
            raise FedkrError(
                f"{type(self).__name__} can't update a {settings.aggregator}. "
                f"Pass --aggregator {self.aggregators[0]}."
            )

    @abstractmethod
    def step(self, replies: list[Arrays]) -> Sequence[ArrayLike]:
        """The next protocentroids, one array for each set. The replies come in a fixed order."""

    def send(self) -> Mapping[str, ArrayLike]:
        """Arrays that go down beside the model, as the task's `received`."""
        return {}

    def reply_shapes(self) -> Shapes:
        """A reply that lacks one of these arrays, or has another shape, is left out and named."""
        return {}

    def request(self, round: int) -> Request:
        arrays = write_arrays(self.codec, self.send(), self.model, self.state.spread)
        return replace(super().request(round), arrays=arrays)

    def read(self, body: Body, site: Site) -> Arrays | None:
        if not site.can_send:
            return None
        return read_arrays(self.codec, packed_arrays(body), self.reply_shapes())

    def combine(self, round: int, updates: Iterator[Arrays | None]) -> Tensors:
        replies = [reply for reply in updates if reply is not None]
        if not replies:
            return self.model.sets
        given, wanted = self.step(replies), [vectors.shape for vectors in self.model.sets]
        try:
            sets = [np.asarray(vectors, np.float64) for vectors in given]
        except (TypeError, ValueError):
            sets = []
        if [v.shape for v in sets] != wanted or not all(np.isfinite(v).all() for v in sets):
            raise FedkrError(
                f"{type(self).__name__}.step gave no model in round {round}. It must return a "
                f"list of finite arrays, one for each set, of shapes {wanted}."
            )
        return sets
