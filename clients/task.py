"""One message's worth of work: a site's rows, and the model that came."""

import operator
import sys
from dataclasses import dataclass, replace
from functools import cached_property
from logging import getLogger
from typing import Any, ClassVar

import numpy as np

from clients.site.memory import NodeMemory
from clients.site.shard import Shard
from fedkr.cache import cache_last_call
from fedkr.core.em.cluster_model import Assignment, ClusterModel
from fedkr.core.em.k_means import KMeansModel
from fedkr.core.em.site_effects import HAS_OFFSETS_KEY, fit_offset, without_offset
from fedkr.core.model import Array, Codes, Model
from fedkr.core.search.gaps import RowsWithGaps
from fedkr.core.search.rows import Rows, is_searched_exactly
from fedkr.data.table import Table
from fedkr.protocol import codecs
from fedkr.protocol.body import BadMessage
from fedkr.protocol.broadcast import EncodedModel, codec_of_round
from fedkr.protocol.handshake import Setup
from fedkr.protocol.matrices import Matrices
from fedkr.protocol.named_arrays import Arrays, read_arrays
from fedkr.queries.base import NOT_ANSWERED
from fedkr.queries.disclosure import Disclosure
from fedkr.queries.multi_model import MultiModelQuery
from fedkr.queries.permissions import Permissions
from fedkr.queries.request import Request
from fedkr.queries.site_rows import QueriedSite
from fedkr.queries.sums import Sums
from fedkr.randomness import random_stream
from fedkr.settings import Settings
from fedkr.storage.schema import Schema

_kept_setup = cache_last_call(Setup.from_body, operator.eq)
_decoded, _model = cache_last_call(EncodedModel.decode), cache_last_call(Model)


@dataclass
class Task(QueriedSite):
    """A site with one message: it finds the model, and its own rows in the form that suits that.

    A model other than Khatri-Rao's, such as a network or a plug-in's, has a subclass.
    """

    settings: Settings
    options: Any  # the strategy's own
    shard: Shard
    memory: NodeMemory
    request: Request
    takes_part: bool = True  # false when the message is only for scoring
    training_task: "Task | None" = None  # the one that holds the model, where this only scores it
    fits_trial_rows: ClassVar[bool] = False  # whether its rounds leave out the outliers of `sample`

    def __post_init__(self) -> None:
        settings = self.settings
        self.round, self.codec = self.request.round, codecs.CODECS_BY_NAME[settings.codec]
        self.min_cluster_size = self.shard.min_cluster_size_for(settings)
        self.seed_key = settings.seed, self.shard.table.name, self.round
        self.site_table = self.shard.table
        self._made = {}
        # How many of the matrices that came hold protocentroids.
        self.n_set_matrices = self.request.model.n_set_matrices if self.request.model else 0

    def check_request(self) -> None:
        """Refuse a request that this task can't answer. No row is looked at."""

    def restore_after_resume(self) -> None:
        """Come to the state that this broadcast left, after a resume."""
        has_model = (
            self.setup and self.request.model and self.broadcast_matrices
        )  # each is kept on its way
        if has_model and self.n_set_matrices and not self._exact and self.rows.count:
            self.memory.keep_matrices("codes", self.model.sizes, [self.nearest_codes])

    def rng(self) -> np.random.Generator:
        seed, site, round = self.seed_key
        return random_stream(seed, "client", site, round)

    @cached_property
    def loss_names(self) -> tuple[str, ...]:
        return ("inertia",) if self.n_set_matrices else ()

    def total_loss(self, name: str) -> float:
        return self.inertia

    @cached_property
    def permissions(self) -> Permissions:
        return self.shard.permissions(self.settings)

    @cached_property
    def table_for_moments(self) -> Table:
        if self.settings.prepare == "unit":
            return self.shard.unit_length_table
        return (
            self.shard.image_feature_table
            if self.settings.uses_handwriting_features
            else self.site_table
        )

    @cached_property
    def label_classes(self) -> tuple[list[str], Array] | None:
        return self.shard.classes if self.permissions.uses_labels else None

    @cached_property
    def held_out_task(self) -> Any:
        shard = self.shard.held_out
        return shard and replace(self, shard=shard, takes_part=False, training_task=self)

    @property
    def n_model_features(self) -> int:
        """Of the space that the protocentroids live in."""
        return len(self.setup.projection.steps) if self.setup.projection else self.n_data_features

    @property
    def n_data_features(self) -> int:
        schema = self.setup.schema
        return schema.features if schema else int(self.site_table.x.shape[1])

    @cached_property
    def setup(self) -> Setup:
        """The one that came, or else an earlier one."""
        if sent := self.request.setup:
            if sent.centred and Disclosure.OFFSETS not in self.permissions:
                raise BadMessage(NOT_ANSWERED)
            self.memory.keep("setup", sent.to_body())
            return sent
        if not (kept := self.memory.recall("setup")):
            raise BadMessage("this client has restarted, and waits for the setup")
        return _kept_setup(kept)

    @cached_property
    def broadcast_matrices(self) -> Matrices:
        """The matrices of the broadcast."""
        if self.training_task:
            return self.training_task.broadcast_matrices
        if (sent := self.request.model) is None:
            raise BadMessage("it holds no model")
        held = (
            []
            if sent.base_round is None
            else self.memory.recall_matrices("model", [sent.base_round], np.float64)
        )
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
        sets, sizes = (
            self.broadcast_matrices[-self.n_set_matrices :],
            self.request.sizes or self.settings.sizes,
        )
        if {v.shape[1] for v in sets} != {self.n_model_features} or sum(map(len, sets)) != sum(
            sizes
        ):
            raise BadMessage("the model does not fit this client's sets and features")
        vectors = sets[0] if len(sets) == 1 and type(self) is Task else np.concatenate(sets)
        return _model(vectors, sizes, self.settings.aggregator)

    @cached_property
    def rows(self) -> Rows:
        """A start gets them with the mean in each gap, unless it counts by column."""
        query = self.request.query
        by_column = isinstance(query, Sums) and query.by_column
        if not (self.n_set_matrices and (self.round or by_column)):
            return self._filled_rows
        has_gaps = isinstance(self.rows_with_gaps, RowsWithGaps)
        if not (has_gaps or self.settings.site_effects or self.fits_trial_rows):
            return self.rows_with_gaps
        return without_offset(self.trial_rows(), (self.training_task or self).offset)

    @cached_property
    def rows_with_gaps(self) -> Rows:
        if not self.settings.keeps_gaps:
            return self._filled_rows
        return self.shard.rows_with_gaps(self.setup, self._least_values) or self._filled_rows

    @cached_property
    def _filled_rows(self) -> Rows:
        portable = bool(self.n_set_matrices) and self.shard.is_quicker_without_kernels(
            self.model.cells
        )
        portable |= self.shard.short_lived and isinstance(self.request.query, MultiModelQuery)
        return self.shard.rows(self.setup, self.settings.device, portable, self._least_values)

    @property
    def _least_values(self) -> int:
        """That a column with kept gaps needs at this site. Fewer would show in the losses."""
        return self.min_cluster_size if self.settings.keeps_gaps and not self.training_task else 1

    @cached_property
    def schema(self) -> Schema:
        return self.setup.schema or self.shard.columns

    @cached_property
    def observed_values(self) -> Array:
        return self.setup.scaling.transform(self.shard.features(self.setup, self._least_values))

    def resample_secret(self) -> bytes:
        return self.shard.resample_secret(self.settings.seed)

    def tell_user(self, remark: str) -> None:
        """In the site's own log, which the server never sees."""
        if self.shard.state:
            getLogger("flwr").warning("%s: %s", self.site_table.name, remark)
        elif self.settings.secure:  # in an open simulation, the server says the same
            print(f"note: {self.site_table.name}: {remark}", file=sys.stderr)

    @cached_property
    def cluster_model(self) -> ClusterModel:
        """The model that came, without its site effects."""
        return KMeansModel(self.model, self.level_columns)

    @cached_property
    def offset(self) -> Array:
        """The site's own under that model."""
        if (
            self.settings.site_effects
            and HAS_OFFSETS_KEY in self.received
            and self.trial_rows().count
        ):
            return fit_offset(self.cluster_model, self.trial_rows())
        return np.zeros(self.n_model_features)

    @cached_property
    def assignment(self) -> Assignment:
        return self.cluster_model.e_step(self.rows)

    @property
    def _exact(self) -> bool:
        return is_searched_exactly(self.model.sizes, self.model.aggregator)

    @cached_property
    def nearest_codes(self) -> Codes:
        """Each row's nearest cell. An approximate search starts from that of the round before."""
        sizes = self.model.sizes
        if not self.rows.count:
            return np.zeros((len(sizes), 0), np.int32)
        if self._exact or self.training_task:
            return self.rows.assign(self.model)
        codes = self.rows.assign(self.model, *self.memory.recall_matrices("codes", sizes, np.int32))
        if self.takes_part:
            self.memory.keep_matrices("codes", sizes, [codes])
        return codes

    @cached_property
    def codes(self) -> Codes:
        """Each row's index in each set, as sets × rows."""
        return self.nearest_codes
