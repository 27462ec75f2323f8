"""One message's worth of work: the client's rows, and the model that came."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from clients.floor import rows_left_out, rows_that_count
from clients.memory import Memory
from clients.shard import Shard
from clients.summaries import Summariser
from fedkr.core.model import Array, Codes, Model
from fedkr.core.search.rows import Rows, searched_exactly
from fedkr.limits import Sizes
from fedkr.protocol import codecs
from fedkr.protocol.body import BadMessage, Body
from fedkr.protocol.codecs.base import Codec
from fedkr.protocol.handshake import Setup
from fedkr.protocol.request import Request
from fedkr.protocol.score import LeftOut, write_held_out, write_table
from fedkr.protocol.tensors import Tensors
from fedkr.randomness import stream
from fedkr.settings import Settings

_MUCH = 0.2  # of a site's inertia


@dataclass
class Task:
    """A subclass for each strategy says what the client does."""

    settings: Settings
    options: Any  # the strategy's own
    shard: Shard
    memory: Memory
    request: Request
    takes_part: bool = True  # false when the message is only for scoring
    training_task: "Task | None" = None  # where this one scores the held-out rows

    def check(self) -> None:
        """Refuse a request that this task can't answer. No row is looked at."""

    def start(self) -> Body:
        """The reply from which the server makes its first model."""
        return self.summariser.kmeans(self.local_sizes, self.rng())

    def update(self) -> Body:
        """The reply to a round's model, besides its score."""
        return {}

    def losses(self) -> dict[str, float]:
        return {"inertia": self.inertia}

    def label_table(self) -> Body:
        if self.settings.score == "inertia" or not self.sent_sets:
            return {}
        classes = self.shard.classes
        return write_table(self.model.labels(self.codes), classes[1] if classes else None)

    def held_out_score(self) -> Body:
        task = self.held_out_task
        return write_held_out(task.losses()["inertia"]) if task else {}

    @property
    def held_out_task(self) -> "Task | None":
        if self.shard.held_out is None or not self.sent_sets:
            return None
        return replace(self, shard=self.shard.held_out, takes_part=False, training_task=self)

    def left_out_score(self) -> Body:
        """Only where it matters, since most sites have a few such rows."""
        if self.settings.deep or self.floor == 1 or not self.rows.count:
            return {}
        rows = rows_left_out(self.counted, self.distances, self.floor)
        inertia = float(self.distances[rows].sum())
        return LeftOut(int(rows.sum()), inertia).write() if inertia > _MUCH * self.inertia else {}

    def sync(self) -> None:
        """Come to the state that this broadcast left, after a resume."""
        self.memory.setup(self.request.setup)
        if self.request.model and self.tensors and self.sent_sets and not self._exact:
            self.memory.keep_codes(self.model.sizes, self.codes)

    @property
    def round(self) -> int:
        return self.request.round

    @property
    def codec(self) -> Codec:
        return codecs.BY_NAME[self.settings.codec]

    @property
    def floor(self) -> int:
        return self.shard.floor_for(self.settings)

    def rng(self) -> np.random.Generator:
        return stream(self.settings.seed, "client", self.shard.table.name, self.round)

    @property
    def features(self) -> int:
        """Of the space that the protocentroids live in."""
        return self.data_features

    @property
    def data_features(self) -> int:
        schema = self.setup.schema
        return schema.features if schema else int(self.shard.table.x.shape[1])

    @property
    def sent_sets(self) -> int:
        """How many of the matrices that came hold protocentroids."""
        return self.request.model.sets if self.request.model else 0

    @property
    def local_sizes(self) -> Sizes:
        if self.request.local_sizes is None:
            raise BadMessage("it does not say how many means to send")
        return self.request.local_sizes

    @property
    def summariser(self) -> Summariser:
        return Summariser(self.rows, self.floor, self.codec)

    @cached_property
    def setup(self) -> Setup:
        return self.memory.setup(self.request.setup)

    @cached_property
    def rows(self) -> Rows:
        portable = bool(self.sent_sets) and self.shard.quicker_without_kernels(self.model.cells)
        return self.shard.rows(self.setup, self.settings.device, portable)

    @cached_property
    def tensors(self) -> Tensors:
        if self.training_task:
            return self.training_task.tensors
        if self.request.model is None:
            raise BadMessage("it holds no model")
        tensors = self.request.model.decode(self.codec, *self.memory.model())
        if self.takes_part and self.settings.clients_keep_model:
            self.memory.keep_model(self.round, tensors)
        return tensors

    @cached_property
    def model(self) -> Model:
        sets, sizes = self.tensors[-self.sent_sets :], self.request.sizes or self.settings.sizes
        if {v.shape[1] for v in sets} != {self.features} or sum(map(len, sets)) != sum(sizes):
            raise BadMessage("the model does not fit this client's sets and features")
        return Model(np.concatenate(sets), sizes, self.settings.aggregator)

    @property
    def _exact(self) -> bool:
        return searched_exactly(self.model.sizes, self.model.aggregator)

    @cached_property
    def codes(self) -> Codes:
        """Each row's index in each set, as sets × rows."""
        if not self.rows.count:
            return np.zeros((len(self.model.sizes), 0), np.int32)
        if self._exact or self.training_task:
            return self.rows.assign(self.model)
        codes = self.rows.assign(self.model, self.memory.codes(self.model.sizes))
        if self.takes_part:
            self.memory.keep_codes(self.model.sizes, codes)
        return codes

    @cached_property
    def counted(self) -> Array:
        """1 for a row whose protocentroids all reach the floor, and 0 for one that sits out."""
        return rows_that_count(self.model, self.codes, self.floor)

    @cached_property
    def distances(self) -> Array:
        return self.rows.distances(self.model, self.codes)

    @cached_property
    def inertia(self) -> float:
        return float(self.distances.sum())
