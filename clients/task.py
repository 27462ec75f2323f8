"""One message's worth of work: the client's rows, and the model that came."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from clients.memory import Memory
from clients.shard import Shard
from fedkr.core.model import Array, Codes, Model
from fedkr.core.rows import Rows, members, searched_exactly
from fedkr.core.statistics import count_rows
from fedkr.limits import parse_sets
from fedkr.protocol import codecs
from fedkr.protocol.body import BadMessage, Body, get
from fedkr.protocol.broadcast import receive
from fedkr.protocol.codecs.base import Codec
from fedkr.protocol.score import write_table
from fedkr.protocol.tensors import Tensors
from fedkr.randomness import stream
from fedkr.settings import Settings


@dataclass
class Task:
    """A subclass for each strategy says what the client does."""

    settings: Settings
    shard: Shard
    memory: Memory
    body: Body
    takes_part: bool = True  # false when the message is only for scoring

    def start(self) -> Body:
        """The reply from which the server makes its first model."""
        from clients.summarise import local_kmeans

        return local_kmeans(self, self.rows)

    def update(self) -> Body:
        """The reply to a round's model, besides its score."""
        return {}

    def losses(self) -> dict[str, float]:
        return {"inertia": self.inertia}

    def label_table(self) -> Body:
        if self.settings.score == "inertia" or not self.body["sets"]:
            return {}
        classes = self.shard.classes
        return write_table(self.model.labels(self.codes), classes[1] if classes else None)

    def sync(self) -> None:
        """Come to the state that this broadcast left, after a resume."""
        self.memory.setup(self.body)
        if "model" in self.body and self.tensors and self.body["sets"] and not self._exact:
            self.memory.keep_codes(self.codes)

    @property
    def round(self) -> int:
        return get(self.body, "round", int)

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
        return int(self.shard.table.x.shape[1])

    @cached_property
    def rows(self) -> Rows:
        setup, cells = (
            self.memory.setup(self.body),
            self.model.cells if self.body.get("sets") else None,
        )
        return self.shard.rows(setup, self.settings.device, cells)

    @cached_property
    def tensors(self) -> Tensors:
        tensors = receive(self.codec, self.body, *self.memory.model())
        if self.takes_part and self.settings.clients_keep_model:
            self.memory.keep_model(self.round, tensors)
        return tensors

    @cached_property
    def model(self) -> Model:
        sets = self.tensors[-get(self.body, "sets", int) :]
        sizes = parse_sets(self.body.get("sizes", self.settings.sets))
        if {v.shape[1] for v in sets} != {self.features} or sum(map(len, sets)) != sum(sizes):
            raise BadMessage("the model does not fit this client's sets and features")
        return Model(np.concatenate(sets), sizes, self.settings.aggregator)

    @property
    def _exact(self) -> bool:
        return searched_exactly(self.model.sizes, self.model.aggregator)

    @cached_property
    def codes(self) -> Codes:
        if self._exact:
            return self.rows.assign(self.model)
        codes = self.rows.assign(self.model, self.memory.codes(len(self.model.sizes)))
        if self.takes_part:
            self.memory.keep_codes(codes)
        return codes

    @cached_property
    def inertia(self) -> float:
        return self.rows.inertia(self.model, self.codes)

    def rows_that_count(self, model: Model, codes: Codes, only: int | None = None) -> Array:
        """1 for a row that takes part, and 0 for one that sits out to keep the floor.

        Leaving out a row can take another of its protocentroids under the floor, so it repeats.
        """
        weights, lines = np.ones(codes.shape[1]), members(model, codes)
        lines = lines if only is None else lines[only, None]
        while True:
            counts = count_rows(model.sizes, codes, weights)
            thin = (counts > 0) & (counts < self.floor)
            leaving = thin[lines].any(axis=0) & (weights > 0)
            if not leaving.any():
                return weights
            weights[leaving] = 0
