"""Hold a site's table with the site's own terms, and bring its rows into the federation's form."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fedkr import registry
from fedkr.cache import cache_last_call
from fedkr.core import handwriting
from fedkr.core.em.site_effects import centre_site_rows
from fedkr.core.expanded_rows import ExpandedRows
from fedkr.core.model import Array
from fedkr.core.projection import Projection
from fedkr.core.scaling import Scaling, has_no_gaps
from fedkr.core.search.devices import make_rows
from fedkr.core.search.gaps import RowsWithGaps
from fedkr.core.search.numpy_rows import NumpyRows
from fedkr.core.search.rows import Rows
from fedkr.core.sparse_matrix import is_sparse
from fedkr.data.features.encoding import (
    align_columns,
    encode_features,
    encode_features_lazily,
    to_unit_length,
)
from fedkr.data.features.handwriting import handwriting_features
from fedkr.data.persons import rows_by_person
from fedkr.data.sites.agreement import site_column_indices
from fedkr.data.sites.bounds import ColumnBounds
from fedkr.data.table import Table
from fedkr.errors import SiteRefusal
from fedkr.privacy.keys import KEY_BYTES
from fedkr.privacy.site_state import SiteState
from fedkr.protocol.body import BadMessage, Body
from fedkr.protocol.handshake import Setup
from fedkr.queries.permissions import Permissions
from fedkr.randomness import random_stream
from fedkr.settings import Settings
from fedkr.settings.privacy import DEFAULT_MIN_CLUSTER_SIZE
from fedkr.storage.schema import Schema

# Up to about this much work, NumPy is done before the compiled kernels would have loaded.
# A unit of work is reading one value, and takes about as long as so many of the other steps.
_MAX_WORK_WITHOUT_KERNELS = 2e7
_MULTIPLICATIONS_PER_UNIT = 500
_COMPARISONS_PER_UNIT = 4

# The simulated sites of one process get the same setup and settings, and share what follows.
_write_setup_cached = cache_last_call(Setup.to_body)
_make_permissions_cached = cache_last_call(Permissions)


@dataclass(frozen=True)
class Invitation:
    """An invitation is what a site has agreed to by joining with an invite.

    Whatever is None is left to the server, as it is on a SuperNode of the site's own.
    """

    # The names of all the sites in the run.
    sites: tuple[str, ...] | None = None
    # Under --epsilon, the declared bounds and levels.
    bounds: ColumnBounds | None = None
    # Gets every site's identity key, and raises until the site's user has accepted them.
    # Only `join` gives one, so it also tells that the site runs under `join`.
    accept_keys: Callable[[Mapping[str, bytes]], None] | None = None


@dataclass(eq=False)
class Shard:
    """A shard is a site's table together with the site's own terms.

    What it caches only saves time: under Flower's SuperNode each message starts a process.
    """

    table: Table
    # The site's own minimum size. `min_cluster_size_for` gives the one that holds in a run.
    min_cluster_size: int = 1
    # The site's own choice of device, which overrides the run's.
    device: str | None = None
    # How many nodes the simulation has, where the site knows.
    n_simulated_nodes: int = 0
    # Whether the process ends after one message.
    short_lived: bool = False
    # The plug-ins that a real site may load, with commas. A simulated one loads what the run names.
    allowed_strategies: str | None = None
    # A real site's demands, key and budget. A simulated site has none, and is known by that.
    state: SiteState | None = None
    invitation: Invitation = Invitation()
    # Whether the site gives a profile. A real site must have agreed to that.
    allows_profile: bool = True
    # The column of persons, as a real site has named it.
    person_column: str | None = None

    # The last results of `rows` and `rows_with_gaps`, after the setup and device that they are for.
    _cached_rows: tuple[Body, str, Rows] | None = field(default=None, init=False)
    _cached_rows_with_gaps: tuple[Body, RowsWithGaps | None] | None = field(
        default=None, init=False
    )

    def __post_init__(self) -> None:
        if is_sparse(self.table.x):  # a profile goes column by column
            self.allows_profile = False

    # The site's terms.

    def min_cluster_size_for(self, settings: Settings) -> int:
        """Return the minimum size in a run. The server can raise the site's, but never lower it."""
        return max(self.min_cluster_size, settings.min_cluster_size)

    def strategy_to_load(self, settings: Settings) -> str:
        """Return the strategy to load. At a real site, the server only picks among the site's."""
        strategy = settings.strategy
        if strategy in registry.BUILT_IN or self.allowed_strategies is None:
            return strategy
        min_cluster_size = self.min_cluster_size_for(settings)
        return find_allowed_strategy(strategy, self.allowed_strategies, min_cluster_size)

    def permissions(self, settings: Settings) -> Permissions:
        """Return what may leave this site in a run with those settings."""
        # An empty file has no columns, and takes any names.
        has_column_names = bool(self.table.columns) or not self.table.x.shape[1]
        is_real = self.state is not None
        family = registry.mixture_family(self.strategy_to_load(settings))
        min_cluster_size = self.min_cluster_size_for(settings)
        return _make_permissions_cached(
            settings, min_cluster_size, self.allows_profile, has_column_names, is_real, family
        )

    def resample_secret(self, seed: int) -> bytes:
        """Return the key from which the site's resamples are drawn.

        A real site's is its own, so the server can't tell which rows a resample holds.
        """
        if self.state:
            return self.state.resample_secret()
        return random_stream(seed, "resamples", self.table.name).bytes(KEY_BYTES)

    # The table as it was read.

    @cached_property
    def columns(self) -> Schema:
        """Return the columns, and which are categorical, without anything that the rows hold."""
        table = self.table
        return Schema(
            table.x.shape[1],
            table.columns,
            table.positions,
            table.blank,
            levels=dict.fromkeys(table.levels, ()),
            exact_levels=table.exact_levels,
        )

    def categorical_positions(self, agreed: Schema) -> set[int]:
        """Return where this site's categorical columns stand among the agreed ones.

        A column that the site lacks counts as categorical if it is agreed to be.
        """
        if not (self.table.levels or agreed.keeps_gaps):
            return set()

        positions = set()
        site_indices = site_column_indices(self.columns, agreed, self.table.name)
        for position, site_index in enumerate(site_indices):
            is_lacking = site_index < 0
            if site_index in self.table.levels or (is_lacking and position in agreed.levels):
                positions.add(position)
        return positions

    @cached_property
    def digest(self) -> str:
        """Return a hash of the table, by which a change in the data is noticed."""
        return self.table.digest()

    @cached_property
    def classes(self) -> tuple[list[str], Array] | None:
        """Return the classes that occur and each row's index among them, if there is a label."""
        if self.table.y is None:
            return None
        names, indices = np.unique(self.table.y, return_inverse=True)
        return [str(name) for name in names.tolist()], indices

    @cached_property
    def person_rows(self) -> list[Array]:
        """Return the indices of each person's rows, if the table has a column of persons."""
        return [] if self.table.persons is None else rows_by_person(self.table.persons)

    @cached_property
    def held_out(self) -> "Shard | None":
        """Return a shard of the rows that are only scored, if there are any."""
        x = self.table.held_out
        if x is None or not len(x):
            return None
        table = replace(self.table, x=x, y=None, held_out=None, described={}, persons=None)
        return replace(self, table=table)

    # The table under --prepare.

    @cached_property
    def image_feature_table(self) -> Table:
        """Return a table of the handwriting features of the site's images."""
        if not len(self.table.x):
            return Table(self.table.name, np.zeros((0, handwriting.N_GRADIENT_FEATURES)))
        return Table(self.table.name, handwriting_features(self.table.x))

    @cached_property
    def unit_length_table(self) -> Table:
        """Return the table with each row brought to a length of 1."""
        return replace(self.table, x=to_unit_length(self.table.x), mapped=None)

    # The rows in the federation's form.

    def features(self, setup: Setup, min_values: int = 1) -> Array:
        """Return the unscaled rows in the federation's columns, with shape (n_rows, n_features).

        A column with under `min_values` values is all gaps, unless the site has under so many rows.
        """
        x = self._encode_features(setup)
        if min_values == 1 or len(x) < min_values or has_no_gaps(x):
            return x
        has_too_few = np.isfinite(x).sum(axis=0) < min_values
        return np.where(has_too_few, np.nan, x)

    def features_on_demand(self, setup: Setup) -> Array | ExpandedRows:
        """Return the unscaled rows, with their levels and lacking columns made only as needed.

        A server can add levels and columns, and must not learn at how many the rows fill the
        site's memory.
        """
        schema = setup.schema
        if schema and (schema.levels or schema.keeps_gaps) and len(self.table.x):
            return encode_features_lazily(self.table, schema)
        return self._encode_features(setup)

    def rows(self, setup: Setup, device: str, portable: bool = False, min_values: int = 1) -> Rows:
        """Return the rows in the federation's columns and scaled units, with their gaps filled.

        `portable` does without the compiled kernels where it can. `min_values` is as in `features`.
        The result is kept while the setup and the device stay the same.
        """
        device = self.device or device
        setup_body = _write_setup_cached(setup)
        if self._cached_rows is None or self._cached_rows[:2] != (setup_body, device):
            rows = self._prepare_rows(setup, device, portable, min_values)
            self._cached_rows = (setup_body, device, rows)
        return self._cached_rows[2]

    def rows_with_gaps(self, setup: Setup, min_values: int) -> RowsWithGaps | None:
        """Return the scaled rows with nothing in their gaps, or None if they have no gaps."""
        setup_body = _write_setup_cached(setup)
        if self._cached_rows_with_gaps is None or self._cached_rows_with_gaps[0] != setup_body:
            x = self._features_for_scaling(setup, min_values)
            scaling = setup.scaling
            rows = None if has_no_gaps(x) else RowsWithGaps(x, None, scaling.shift, scaling.scale)
            self._cached_rows_with_gaps = (setup_body, rows)
        return self._cached_rows_with_gaps[1]

    def is_quicker_without_kernels(self, n_cells: int) -> bool:
        """Tell whether one search of so many cells takes less time than loading the kernels."""
        n_rows, n_features = self.table.x.shape
        work_on_values = n_rows * n_features * (1 + n_cells / _MULTIPLICATIONS_PER_UNIT)
        work_on_cells = n_rows * n_cells / _COMPARISONS_PER_UNIT
        return self.short_lived and work_on_values + work_on_cells < _MAX_WORK_WITHOUT_KERNELS

    def _encode_features(self, setup: Setup) -> Array:
        """Put the columns in the agreed order, with a feature for each level, or as prepared."""
        schema = setup.schema
        if schema is None:
            return self.table.x
        if schema.handwriting:  # the sites have agreed on the pixels' order
            return self.image_feature_table.x
        if not len(self.table.x):  # an empty file has no columns either
            return np.zeros((0, schema.n_features))
        if schema.has_unit_rows:
            return align_columns(self.unit_length_table, schema)
        return encode_features(self.table, schema)

    def _features_for_scaling(self, setup: Setup, min_values: int) -> Array:
        """Return `features`, or refuse a setup whose scaling does not fit them."""
        x = self.features(setup, min_values)
        if not setup.scaling.is_valid_for(x.shape[1]):
            raise BadMessage("the scaling does not fit this client's features")
        return x

    def _prepare_rows(self, setup: Setup, device: str, portable: bool, min_values: int) -> Rows:
        x = self._features_for_scaling(setup, min_values)
        # A back end scales `values` on the fly. Projected and centred ones are scaled already.
        values = setup.scaling.fill_gaps(x)
        scaling = setup.scaling

        if setup.projection:
            make_full_rows = make_rows if is_sparse(x) else NumpyRows
            full_rows = make_full_rows(values, None, scaling.shift, scaling.scale)
            values = _project_in_blocks(full_rows, setup.projection)
            scaling = Scaling()
        if setup.centred:
            is_number = (setup.schema or Schema(x.shape[1])).level_columns < 0
            values = centre_site_rows(RowsWithGaps(setup.scaling.transform(x)), is_number)
            scaling = Scaling()

        if portable and device == "cpu" and not is_sparse(x):
            return NumpyRows(values, None, scaling.shift, scaling.scale)
        return make_rows(values, None, scaling.shift, scaling.scale, device)


def find_allowed_strategy(strategy: str, allowed: str, min_cluster_size: int) -> str:
    """Return the site's own copy of the plug-in that the server names, or refuse the run.

    `allowed` lists the site's copies, with commas. A plug-in that comes with fedkr must be listed
    only if the minimum size is above the default, since it can't keep that for each cluster.
    """
    short_name = registry.short_name(strategy)
    allowed_copies = [entry.strip() for entry in allowed.split(",")]

    if strategy in registry.SHIPPED_PLUG_INS:
        if min_cluster_size <= DEFAULT_MIN_CLUSTER_SIZE or strategy in allowed_copies:
            return strategy
        raise SiteRefusal(
            f"has a min-cluster-size of {min_cluster_size}, which {strategy} can't keep for each "
            f"cluster. To agree, pass --allow-strategies {strategy} to join, or add that to its "
            "node config."
        )

    for site_copy in allowed_copies:
        if registry.short_name(site_copy) == short_name:
            return site_copy
    raise SiteRefusal(
        f"does not allow the strategy {short_name}. If the site trusts it, it can install a copy "
        f"and pass --allow-strategies FILE.py:{short_name} to join, or add that key to its node "
        "config."
    )


def _project_in_blocks(rows: Rows, projection: Projection) -> Array:
    """Return the scaled rows along the directions, with shape (n_rows, n_directions)."""
    spans = [slice(0), *rows.spans()]  # the empty span gives a site without rows that shape too
    return np.vstack([projection.project(rows.take(span)) for span in spans])
