"""One message's worth of work: a site's rows, and the model that came."""

import operator
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from logging import getLogger
from typing import Any, ClassVar, cast

import numpy as np

from clients.site.memory import Memory
from clients.site.shard import Shard
from fedkr.cache import remembering_last
from fedkr.core.em.candidate import Candidate, Placed
from fedkr.core.em.known_means import KnownMeans, known_distances
from fedkr.core.em.sample import Sample
from fedkr.core.model import Array, Codes, Model
from fedkr.core.scaling import is_complete
from fedkr.core.search.rows import Rows, searched_exactly
from fedkr.core.wild import tame_rows
from fedkr.data.table import Table
from fedkr.data.variables import Variable, clustered_variables, described_names, further_variables
from fedkr.privacy.resamples import resampler
from fedkr.protocol import codecs
from fedkr.protocol.arrays import Arrays, read_arrays
from fedkr.protocol.body import BadMessage, Body
from fedkr.protocol.broadcast import EncodedModel, codec_of_round
from fedkr.protocol.handshake import Setup
from fedkr.protocol.tensors import Tensors
from fedkr.queries.base import NOT_ANSWERED, T
from fedkr.queries.disclosure import Disclosure
from fedkr.queries.floor import rows_that_count, steering_inertia
from fedkr.queries.permissions import Permissions
from fedkr.queries.request import Request
from fedkr.randomness import stream
from fedkr.settings import Settings
from fedkr.storage.schema import Schema

_kept_setup = remembering_last(Setup.read, operator.eq)
_decoded, _model = remembering_last(EncodedModel.decode), remembering_last(Model)


@dataclass
class Task:
    """What queries read at a site. Each part is worked out when it is first needed.

    A model other than Khatri-Rao's, such as a network or a plug-in's, has a subclass.
    """

    settings: Settings
    options: Any  # the strategy's own
    shard: Shard
    memory: Memory
    request: Request
    takes_part: bool = True  # false when the message is only for scoring
    training_task: "Task | None" = None  # the one that holds the model, where this only scores it
    features_are_rows: ClassVar[bool] = True  # as opposed to a network's embedding of them
    sits_rows_out: ClassVar[bool] = True  # whether rows in too small a cluster count for nothing

    def __post_init__(self) -> None:
        settings = self.settings
        self.round, self.codec = self.request.round, codecs.BY_NAME[settings.codec]
        self.floor = self.shard.floor_for(settings)
        self.seed_key = settings.seed, self.shard.table.name, self.round
        self.own_table = self.shard.table
        self.which: Array | slice = slice(None)  # of its rows, where it is about one person's
        self._made: dict[object, Any] = {}
        # How many of the matrices that came hold protocentroids.
        self.sent_sets = self.request.model.sets if self.request.model else 0

    def check_request(self) -> None:
        """Refuse a request that this task can't answer. No row is looked at."""

    def update(self) -> Body:
        """The open reply to a model that comes with no query."""
        return {}

    def sync(self) -> None:
        """Come to the state that this broadcast left, after a resume."""
        has_model = self.setup and self.request.model and self.tensors  # each is kept on its way
        if has_model and self.sent_sets and not self._exact and self.rows.count:
            self.memory.keep_matrices("codes", self.model.sizes, [self.nearest_codes])

    def persons(self) -> Iterator["Task"]:
        """The same task for each person's rows alone. Only --epsilon has a use for that."""
        raise BadMessage(NOT_ANSWERED)

    def once(self, key: object, make: Callable[[Any], T]) -> T:
        """What `make` gives for all the rows, which the persons' tasks then share."""
        if key not in self._made:
            self._made[key] = make(self)
        return cast(T, self._made[key])

    @property
    def described_count(self) -> int:
        return len(described_names(self.settings))

    def rng(self) -> np.random.Generator:
        """A generator that is fixed by the seed, the site and the round."""
        seed, site, round = self.seed_key
        return stream(seed, "client", site, round)

    @cached_property
    def loss_names(self) -> tuple[str, ...]:
        """What `total_loss` knows for the model that came."""
        return ("inertia",) if self.sent_sets else ()

    def total_loss(self, name: str) -> float:
        """One of `loss_names`, summed over the rows."""
        return self.inertia

    @cached_property
    def permits(self) -> Permissions:
        """What may leave the site in this run."""
        return self.shard.permissions(self.settings)

    @cached_property
    def described_table(self) -> Table:
        """What the site's moments and its largest magnitude are those of."""
        if self.settings.prepare == "unit":
            return self.shard.of_unit_length
        return self.shard.images if self.settings.prepares else self.own_table

    @cached_property
    def label_classes(self) -> tuple[list[str], Array] | None:
        """The labels that occur and each row's index among them, if the run scores them."""
        return self.shard.classes if self.permits.uses_labels else None

    @cached_property
    def held_out_task(self) -> Any:
        """The same for the rows that are only scored, if there are any."""
        shard = self.shard.held_out
        return shard and replace(self, shard=shard, takes_part=False, training_task=self)

    @property
    def features(self) -> int:
        """Of the space that the protocentroids live in."""
        return len(self.setup.projection.steps) if self.setup.projection else self.data_features

    @property
    def data_features(self) -> int:
        schema = self.setup.schema
        return schema.features if schema else int(self.own_table.x.shape[1])

    @cached_property
    def setup(self) -> Setup:
        """The one that came, or else an earlier one."""
        if sent := self.request.setup:
            if sent.centred and Disclosure.OFFSETS not in self.permits:
                raise BadMessage(NOT_ANSWERED)
            self.memory.keep("setup", sent.write())
            return sent
        if not (kept := self.memory.recall("setup")):
            raise BadMessage("this client has restarted, and waits for the setup")
        return _kept_setup(kept)

    @cached_property
    def tensors(self) -> Tensors:
        """The matrices of the broadcast."""
        if self.training_task:
            return self.training_task.tensors
        if (sent := self.request.model) is None:
            raise BadMessage("it holds no model")
        held = [] if sent.base is None else self.memory.matrices("model", [sent.base], np.float64)
        # A subclass may change its own.
        decode = _decoded if type(self) is Task and not held else EncodedModel.decode
        tensors = decode(sent, codec_of_round(self.round, self.codec), held or ())
        if self.takes_part and self.settings.clients_keep_model:
            self.memory.keep_matrices("model", [self.round], tensors)
        return tensors

    @cached_property
    def received(self) -> Arrays:
        """The model's further arrays. For a plug-in, what its strategy's `send` gave."""
        return read_arrays(self.codec, self.request.arrays or {}, {})

    @cached_property
    def model(self) -> Model:
        sets, sizes = self.tensors[-self.sent_sets :], self.request.sizes or self.settings.sizes
        if {v.shape[1] for v in sets} != {self.features} or sum(map(len, sets)) != sum(sizes):
            raise BadMessage("the model does not fit this client's sets and features")
        vectors = sets[0] if len(sets) == 1 and type(self) is Task else np.concatenate(sets)
        return _model(vectors, sizes, self.settings.aggregator)

    @cached_property
    def rows(self) -> Rows:
        """In the federation's columns and units."""
        portable = bool(self.sent_sets) and self.shard.quicker_without_kernels(self.model.cells)
        return self.shard.rows(self.setup, self.settings.device, portable, self._least_values)

    @property
    def _least_values(self) -> int:
        """That a column with kept gaps needs at this site. Fewer would show in the losses."""
        return self.floor if self.settings.keeps_gaps and not self.training_task else 1

    @cached_property
    def origins(self) -> Array:
        """For each feature, the column whose level it is, or -1 for a number."""
        return self.schema.level_origins

    @cached_property
    def schema(self) -> Schema:
        """The federation's columns."""
        return self.setup.schema or self.shard.columns

    @cached_property
    def observed(self) -> Array:
        """The scaled rows, with NaN for each gap."""
        return self.setup.scaling.applied(self.shard.features(self.setup, self._least_values))

    @cached_property
    def sample(self) -> Sample:
        """Like `rows`, but with the gaps where the run keeps them."""
        x, scaling = self.observed, self.setup.scaling
        if scaling.fill is not None and not self.settings.keeps_gaps and not is_complete(x):
            x = np.where(np.isnan(x), scaling.applied(scaling.fill), x)
        return Sample(x, self.settings.site_effects, self.floor)

    def resample(self, number: int) -> Sample:
        """Number 0 is the `sample` itself."""
        return self._resampler(number) if number else self.sample

    @cached_property
    def _resampler(self) -> Callable[[int], Sample]:
        return resampler(self.sample, self.shard.resample_secret(self.settings.seed))

    @cached_property
    def clustered_variables(self) -> list[Variable]:
        return clustered_variables(self.own_table, self.schema)

    @cached_property
    def further_variables(self) -> list[Variable]:
        names = described_names(self.settings)
        return further_variables(self.own_table, names, self.permits.uses_labels)

    def tell_user(self, remark: str) -> None:
        """In the site's own log, which the server never sees."""
        if self.shard.state:
            getLogger("flwr").warning("%s: %s", self.own_table.name, remark)
        elif self.settings.secure:  # in an open simulation, the server says the same
            print(f"note: {self.own_table.name}: {remark}", file=sys.stderr)

    @cached_property
    def candidate(self) -> Candidate:
        """The model that came, for rows with gaps or an offset."""
        return KnownMeans(self.model, self.origins, offsets="offsets" in self.received)

    @cached_property
    def placement(self) -> tuple[Array, Placed] | None:
        """The site's offset and its rows under `candidate`; None where the nearest cell will do."""
        if not self.round or not self.sent_sets:
            return None
        plain = not (self.settings.site_effects or self.settings.is_mixture)
        if plain and (not self.settings.keeps_gaps or is_complete(self.shard.features(self.setup))):
            return None
        offset = (self.training_task or self).sample.offset(self.candidate)
        return offset, self.candidate.place(self.sample.x - offset)

    @property
    def _exact(self) -> bool:
        return searched_exactly(self.model.sizes, self.model.aggregator)

    @cached_property
    def nearest_codes(self) -> Codes:
        """Each row's nearest cell. An approximate search starts from that of the round before."""
        sizes = self.model.sizes
        if not self.rows.count:
            return np.zeros((len(sizes), 0), np.int32)
        if self._exact or self.training_task:
            return self.rows.assign(self.model)
        codes = self.rows.assign(self.model, *self.memory.matrices("codes", sizes, np.int32))
        if self.takes_part:
            self.memory.keep_matrices("codes", sizes, [codes])
        return codes

    @cached_property
    def codes(self) -> Codes:
        """Each row's index in each set, as sets × rows."""
        return self.placement[1].codes if self.placement else self.nearest_codes

    @cached_property
    def tame(self) -> Array | None:
        """Which rows are no lone, wild outliers; None if all."""
        return tame_rows(self.rows.take, self.distances, self.floor)

    @cached_property
    def counted(self) -> Array:
        """1 for a tame row whose protocentroids all reach the floor; 0 for one that sits out."""
        return rows_that_count(self.model, self.codes, self.floor, among=self.tame)

    @cached_property
    def steering_inertia(self) -> float:
        """The inertia, or that of the rows that count where the others would swamp it."""
        return steering_inertia(self.inertia, float(self.distances @ self.counted))

    @cached_property
    def distances(self) -> Array:
        """Each row's squared distance to the centroid of its cell."""
        if self.placement:
            x = self.sample.x - self.placement[0]
            return known_distances(x, self.model.compose(self.codes))
        return self.rows.distances(self.model, self.codes)

    def residual_sums(self) -> Array:
        """Each protocentroid's, over the rows that count. The same pass gives the `distances`."""
        usual = rows_that_count(self.model, self.codes, self.floor)
        sums, self.distances = self.rows.residuals(self.model, self.codes, usual)
        if self.tame is None:
            self.counted = usual
            return sums
        return self.rows.residuals(self.model, self.codes, self.counted)[0]

    @cached_property
    def inertia(self) -> float:
        return float(self.distances.sum())
