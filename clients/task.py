"""Hold one message's worth of work at a site: the model that came, and the rows under it."""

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
from fedkr.randomness import random_stream
from fedkr.settings import Settings
from fedkr.storage.schema import Schema

# The simulated sites of one process get the same broadcast, and share what is made of it.
_read_setup_cached = cache_last_call(Setup.from_body, operator.eq)
_decode_cached = cache_last_call(EncodedModel.decode)
_make_model_cached = cache_last_call(Model)


@dataclass
class Task(QueriedSite):
    """A task gives a query the model that came, and the site's rows in the form that suits it.

    One is made for each message. Each part is worked out when it is first read, so making a task
    touches no row. A model other than Khatri-Rao's, such as a network or a plug-in's, has a
    subclass.
    """

    settings: Settings
    # The strategy's own options.
    options: Any
    shard: Shard
    memory: NodeMemory
    request: Request
    # False when the message is only for scoring. Its model and its codes are then not kept.
    takes_part: bool = True
    # The task that holds the model, where this one only scores it.
    training_task: "Task | None" = None
    # Whether its rounds leave out the outliers, as `trial_rows` does.
    fits_trial_rows: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self.round = self.request.round
        self.codec = codecs.CODECS_BY_NAME[self.settings.codec]
        self.min_cluster_size = self.shard.min_cluster_size_for(self.settings)
        self.seed_key = (self.settings.seed, self.shard.table.name, self.round)
        self.site_table = self.shard.table
        self._computed_once = {}
        # How many of the matrices that came hold protocentroids. With 0 there is no `model`.
        self.n_set_matrices = self.request.model.n_set_matrices if self.request.model else 0

    # What the gate and its guard call.

    def check_request(self) -> None:
        """Refuse a request that this task can't answer. No row may be looked at."""

    @cached_property
    def permissions(self) -> Permissions:
        """Return what may leave the site in this run."""
        return self.shard.permissions(self.settings)

    def restore_after_resume(self) -> None:
        """Bring the site's memory to the state that this broadcast had left it in."""
        # Reading the setup and the matrices keeps each in the memory.
        has_model = self.setup and self.request.model and self.broadcast_matrices
        if has_model and self.n_set_matrices and not self._is_searched_exactly and self.rows.count:
            self.memory.keep_matrices("codes", self.model.sizes, [self.nearest_codes])

    # What came with the request.

    @cached_property
    def setup(self) -> Setup:
        """Return the setup that came, which the site then keeps, or else the one that it kept."""
        if sent := self.request.setup:
            if sent.centred and Disclosure.OFFSETS not in self.permissions:
                raise BadMessage(NOT_ANSWERED)
            self.memory.keep("setup", sent.to_body())
            return sent

        kept_body = self.memory.recall("setup")
        if not kept_body:
            raise BadMessage("this client has restarted, and waits for the setup")
        return _read_setup_cached(kept_body)

    @cached_property
    def schema(self) -> Schema:
        """Return the federation's columns, which are the site's own if the setup has none."""
        return self.setup.schema or self.shard.columns

    @property
    def n_data_features(self) -> int:
        """Return the number of a row's features, in the federation's columns."""
        schema = self.setup.schema
        return schema.n_features if schema else int(self.site_table.x.shape[1])

    @property
    def n_model_features(self) -> int:
        """Return the number of features of the space that the protocentroids live in."""
        return len(self.setup.projection.steps) if self.setup.projection else self.n_data_features

    @cached_property
    def broadcast_matrices(self) -> Matrices:
        """Return the broadcast's matrices, which the site keeps if the next may be a change."""
        if self.training_task:
            return self.training_task.broadcast_matrices
        encoded = self.request.model
        if encoded is None:
            raise BadMessage("it holds no model")

        held: Matrices = []
        if encoded.base_round is not None:
            held = self.memory.recall_matrices("model", [encoded.base_round], np.float64)

        codec = codec_of_round(self.round, self.codec)
        if type(self) is Task and not held:
            matrices = _decode_cached(encoded, codec, ())
        else:  # a subclass may change its matrices, so it shares none
            matrices = encoded.decode(codec, held)

        if self.takes_part and self.settings.clients_keep_model:
            self.memory.keep_matrices("model", [self.round], matrices)
        return matrices

    @cached_property
    def model(self) -> Model:
        """Return the protocentroids that came, if they fit the run's sets and the features."""
        set_matrices = self.broadcast_matrices[-self.n_set_matrices :]
        sizes = self.request.sizes or self.settings.sizes
        widths = {matrix.shape[1] for matrix in set_matrices}
        if widths != {self.n_model_features} or sum(map(len, set_matrices)) != sum(sizes):
            raise BadMessage("the model does not fit this client's sets and features")

        is_shareable = len(set_matrices) == 1 and type(self) is Task
        vectors = set_matrices[0] if is_shareable else np.concatenate(set_matrices)
        return _make_model_cached(vectors, sizes, self.settings.aggregator)

    @cached_property
    def received(self) -> Arrays:
        """Return the model's further arrays. A plug-in gets what its strategy's `send` gave."""
        return read_arrays(self.codec, self.request.arrays or {}, {})

    @cached_property
    def cluster_model(self) -> ClusterModel:
        """Return the model that came as a `ClusterModel`, without its site effects."""
        return KMeansModel(self.model, self.level_columns)

    # The site's rows.

    @cached_property
    def rows(self) -> Rows:
        """Return the rows as the model sees them, in the federation's columns and scaled units.

        A round gets them with their gaps, if the run keeps those, and so does any query that
        `keeps_gaps`. Other queries, as in a start, get the mean in each gap. With gaps, site
        effects or `fits_trial_rows`, the outliers weigh nothing, and the site's offset is taken
        off.
        """
        keeps_gaps = self.round != 0 or self.request.query.keeps_gaps
        if not (self.n_set_matrices and keeps_gaps):
            return self._filled_rows

        has_gaps = isinstance(self.rows_with_gaps, RowsWithGaps)
        if not (has_gaps or self.settings.site_effects or self.fits_trial_rows):
            return self.rows_with_gaps
        return without_offset(self.trial_rows(), (self.training_task or self).offset)

    @cached_property
    def rows_with_gaps(self) -> Rows:
        """Return the rows with their gaps, if the run keeps them, and with no offset taken off."""
        if not self.settings.keeps_gaps:
            return self._filled_rows
        return self.shard.rows_with_gaps(self.setup, self._min_column_values) or self._filled_rows

    @cached_property
    def _filled_rows(self) -> Rows:
        """Return the rows with their gaps filled, on the back end that will be done soonest."""
        shard = self.shard
        portable = False
        if self.n_set_matrices:
            portable = shard.is_quicker_without_kernels(self.model.cells)
        if shard.short_lived and isinstance(self.request.query, MultiModelQuery):
            portable = True
        return shard.rows(self.setup, self.settings.device, portable, self._min_column_values)

    @property
    def _min_column_values(self) -> int:
        """Return how many values a column with kept gaps needs. Fewer would show in the losses."""
        return self.min_cluster_size if self.settings.keeps_gaps and not self.training_task else 1

    @cached_property
    def observed_values(self) -> Array:
        """Return the scaled rows, with shape (n_rows, n_features) and NaN for each gap."""
        scaling = self.setup.scaling
        return scaling.transform(self.shard.features(self.setup, self._min_column_values))

    @cached_property
    def table_for_moments(self) -> Table:
        """Return the site's table as --prepare makes it, for its moments and its peak."""
        if self.settings.prepare == "unit":
            return self.shard.unit_length_table
        if self.settings.uses_handwriting_features:
            return self.shard.image_feature_table
        return self.site_table

    @cached_property
    def label_classes(self) -> tuple[list[str], Array] | None:
        """Return the classes that occur and each row's index among them, if the run may use any."""
        return self.shard.classes if self.permissions.uses_labels else None

    @cached_property
    def held_out_task(self) -> Any:
        """Return a task that scores this one's model on the held-out rows, or None without any."""
        held_out = self.shard.held_out
        if held_out is None:
            return None
        return replace(self, shard=held_out, takes_part=False, training_task=self)

    # The rows under the model.

    @cached_property
    def codes(self) -> Codes:
        """Return each row's index in each set, with shape (n_sets, n_rows)."""
        return self.nearest_codes

    @cached_property
    def nearest_codes(self) -> Codes:
        """Return the codes of each row's nearest cell, with shape (n_sets, n_rows).

        An approximate search starts from the codes of the round before, which the site keeps.
        """
        sizes = self.model.sizes
        if not self.rows.count:
            return np.zeros((len(sizes), 0), np.int32)
        if self._is_searched_exactly or self.training_task:
            return self.rows.assign(self.model)

        previous_codes = self.memory.recall_matrices("codes", sizes, np.int32)  # one, or none
        codes = self.rows.assign(self.model, *previous_codes)
        if self.takes_part:
            self.memory.keep_matrices("codes", sizes, [codes])
        return codes

    @property
    def _is_searched_exactly(self) -> bool:
        return is_searched_exactly(self.model.sizes, self.model.aggregator)

    @cached_property
    def assignment(self) -> Assignment:
        """Return the result of the E-step: the `rows` under the `cluster_model`."""
        return self.cluster_model.e_step(self.rows)

    @cached_property
    def offset(self) -> Array:
        """Return the site's offset under the model, in scaled units, with shape (n_features,).

        It is zero unless the model has site effects.
        """
        has_site_effects = self.settings.site_effects and HAS_OFFSETS_KEY in self.received
        if has_site_effects and self.trial_rows().count:
            return fit_offset(self.cluster_model, self.trial_rows())
        return np.zeros(self.n_model_features)

    @cached_property
    def loss_names(self) -> tuple[str, ...]:
        """Name the losses that the site reports: the inertia, if there is a model."""
        return ("inertia",) if self.n_set_matrices else ()

    def total_loss(self, name: str) -> float:
        """Sum one of `loss_names` over the rows."""
        return self.inertia

    # What else a query may use.

    def rng(self) -> np.random.Generator:
        """Make a generator that is fixed by the seed, the site and the round."""
        seed, site_name, round = self.seed_key
        return random_stream(seed, "client", site_name, round)

    def resample_secret(self) -> bytes:
        """Return the key from which the site's resamples are drawn."""
        return self.shard.resample_secret(self.settings.seed)

    def tell_user(self, message: str) -> None:
        """Put a message in the site's own log, which the server never sees."""
        if self.shard.state:
            getLogger("flwr").warning("%s: %s", self.site_table.name, message)
        elif self.settings.secure:  # in an open simulation, the server says the same
            print(f"note: {self.site_table.name}: {message}", file=sys.stderr)
