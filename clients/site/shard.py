"""A client's own rows."""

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
from fedkr.core.scaling import has_no_gaps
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

# TODO37 joined: What a site has agreed to by joining with an invite.


@dataclass(frozen=True)
class Invitation:
    """Whatever is None is left to the server, as it is on a SuperNode of the site's own."""

    sites: tuple[str, ...] | None = None
    bounds: ColumnBounds | None = None
    # Gets every site's identity key, and raises until the site's user has accepted them.
    accept_keys: Callable[[Mapping[str, bytes]], None] | None = None


# Up to about this much work, NumPy is done before the compiled kernels would have loaded.
_BRIEF_WORK = 2e7
_MULTIPLICATIONS_A_UNIT, _COMPARISONS_A_UNIT = 500, 4  # a unit of work is reading one value
_written = cache_last_call(Setup.to_body)
_permissions = cache_last_call(Permissions)


@dataclass(eq=False)
class Shard:
    """A site's table and its own terms.

    What it caches only saves time: under Flower's SuperNode each message starts a process.
    """

    table: Table
    min_cluster_size: int = 1
    device: str | None = None
    n_simulated_nodes: int = 0
    short_lived: bool = False
    # The plug-ins that a real site may load. A simulated one loads what the run names.
    allowed_strategies: str | None = None
    state: SiteState | None = None  # a real site's demands, key and budget
    invitation: Invitation = Invitation()
    allows_profile: bool = True  # a real site must have agreed to that
    person_column: str | None = None  # the column of persons, as a real site has named it
    _prepared: tuple[Body, str, Rows] | None = field(default=None, init=False)
    _with_gaps: tuple[Body, RowsWithGaps | None] | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        self.allows_profile &= not is_sparse(self.table.x)  # which goes column by column

    def strategy_to_load(self, settings: Settings) -> str:
        """The name to load. At a real site, the server's only picks among the site's own."""
        if (strategy := settings.strategy) in registry.BUILT_IN or self.allowed_strategies is None:
            return strategy
        return find_allowed_strategy(
            strategy, self.allowed_strategies, self.min_cluster_size_for(settings)
        )

    @cached_property
    def held_out(self) -> "Shard | None":
        """The rows that are only scored."""
        x = self.table.held_out
        if x is None or not len(x):
            return None
        return replace(
            self, table=replace(self.table, x=x, y=None, held_out=None, described={}, persons=None)
        )

    @cached_property
    def person_rows(self) -> list[Array]:
        """The numbers of each person's rows."""
        return [] if self.table.persons is None else rows_by_person(self.table.persons)

    @cached_property
    def digest(self) -> str:
        return self.table.digest()

    def min_cluster_size_for(self, settings: Settings) -> int:
        """The server can raise a node's floor, never lower it."""
        return max(self.min_cluster_size, settings.min_cluster_size)

    def permissions(self, settings: Settings) -> Permissions:
        """What may leave this site in a run with those settings."""
        has_names = bool(self.table.columns) or not self.table.x.shape[1]  # an empty file takes any
        is_real = self.state is not None
        family = registry.mixture_family(self.strategy_to_load(settings))
        floor = self.min_cluster_size_for(settings)
        return _permissions(settings, floor, self.allows_profile, has_names, is_real, family)

    @cached_property
    def columns(self) -> Schema:
        """The columns, and which are categorical, without anything that the rows hold."""
        table = self.table
        columns = table.x.shape[1], table.columns, table.positions, table.blank
        return Schema(*columns, dict.fromkeys(table.levels, ()), exact_levels=table.exact_levels)

    def categorical_positions(self, agreed: Schema) -> set[int]:
        """Where this site's categorical columns stand among the agreed ones."""
        places = (
            site_column_indices(self.columns, agreed, self.table.name)
            if self.table.levels or agreed.keeps_gaps
            else []
        )
        return {
            at
            for at, index in enumerate(places)
            if index in self.table.levels or (index < 0 and at in agreed.levels)
        }

    @cached_property
    def image_feature_table(self) -> Table:
        """The table of its features under --prepare."""
        if not len(self.table.x):
            return Table(self.table.name, np.zeros((0, handwriting.N_GRADIENT_FEATURES)))
        return Table(self.table.name, handwriting_features(self.table.x))

    @cached_property
    def unit_length_table(self) -> Table:
        return replace(self.table, x=to_unit_length(self.table.x), mapped=None)

    @cached_property
    def classes(self) -> tuple[list[str], Array] | None:
        """The labels that occur, and each row's index among them."""
        if self.table.y is None:
            return None
        names, index = np.unique(self.table.y, return_inverse=True)
        return [str(name) for name in names.tolist()], index

    def resample_secret(self, seed: int) -> bytes:
        """A real site's is its own, so the server can't tell which rows a resample holds."""
        if self.state:
            return self.state.resample_secret()
        return random_stream(seed, "resamples", self.table.name).bytes(KEY_BYTES)

    def is_quicker_without_kernels(self, cells: int) -> bool:
        """Whether one search of so many cells takes less time than loading the kernels."""
        rows, features = self.table.x.shape
        work = rows * features * (1 + cells / _MULTIPLICATIONS_A_UNIT)
        return self.short_lived and work + rows * cells / _COMPARISONS_A_UNIT < _BRIEF_WORK

    def features(self, setup: Setup, least: int = 1) -> Array:
        """In the federation's column order. A column with under `least` values is all gaps."""
        x = self._in_order(setup)
        if least == 1 or len(x) < least or has_no_gaps(x):
            return x
        return np.where(np.isfinite(x).sum(axis=0) < least, np.nan, x)

    def features_on_demand(self, setup: Setup) -> Array | ExpandedRows:
        """A server can add levels and columns, and must not learn at how many the rows fill up."""
        if setup.schema and (setup.schema.levels or setup.schema.keeps_gaps) and len(self.table.x):
            return encode_features_lazily(self.table, setup.schema)
        return self._in_order(setup)

    def _in_order(self, setup: Setup) -> Array:
        if setup.schema is None:
            return self.table.x
        if setup.schema.handwriting:  # the sites have agreed on the pixels' order
            return self.image_feature_table.x
        if not len(self.table.x):  # an empty file has no columns either
            return np.zeros((0, setup.schema.features))
        if setup.schema.has_unit_rows:
            return align_columns(self.unit_length_table, setup.schema)
        return encode_features(self.table, setup.schema)

    def rows(self, setup: Setup, device: str, portable: bool = False, least: int = 1) -> Rows:
        """In the federation's units too. `portable` does without the kernels."""
        device, written = self.device or device, _written(setup)
        if self._prepared is None or self._prepared[:2] != (written, device):
            x, scaling = self.features(setup, least), setup.scaling
            if not scaling.is_valid_for(x.shape[1]):
                raise BadMessage("the scaling does not fit this client's features")
            given = scaling.fill_gaps(x), None, scaling.shift, scaling.scale
            portable &= device == "cpu" and not is_sparse(x)
            if setup.projection:
                whole = make_rows(*given) if is_sparse(x) else NumpyRows(*given)
                spans = [slice(0), *whole.spans()]
                short = np.vstack([setup.projection.project(whole.take(span)) for span in spans])
                given = short, None, np.zeros(1), np.ones(1)
            if setup.centred:
                origins = (setup.schema or Schema(x.shape[1])).level_columns
                moved = centre_site_rows(RowsWithGaps(scaling.transform(x)), origins < 0)
                given = moved, None, np.zeros(1), np.ones(1)
            rows = NumpyRows(*given) if portable else make_rows(*given, device)
            self._prepared = written, device, rows
        return self._prepared[2]

    def rows_with_gaps(self, setup: Setup, least: int) -> RowsWithGaps | None:
        """Likewise, with nothing in the gaps. None if there are none."""
        written = _written(setup)
        if self._with_gaps is None or self._with_gaps[0] != written:
            x, scaling = self.features(setup, least), setup.scaling
            if not scaling.is_valid_for(x.shape[1]):
                raise BadMessage("the scaling does not fit this client's features")
            rows = None if has_no_gaps(x) else RowsWithGaps(x, None, scaling.shift, scaling.scale)
            self._with_gaps = written, rows
        return self._with_gaps[1]


def find_allowed_strategy(strategy: str, allowed: str, floor: int) -> str:
    """The site's own copy of a plug-in, among those `allowed`, which is a list with commas."""
    wanted = registry.short_name(strategy)
    if strategy in registry.SHIPPED_PLUG_INS:
        if floor <= DEFAULT_MIN_CLUSTER_SIZE or strategy in map(str.strip, allowed.split(",")):
            return strategy
        raise SiteRefusal(
            f"has a min-cluster-size of {floor}, which {strategy} can't keep for each cluster. To "
            f"agree, pass --allow-strategies {strategy} to join, or add that to its node config."
        )
    for own in map(str.strip, allowed.split(",")):
        if registry.short_name(own) == wanted:
            return own
    raise SiteRefusal(
        f"does not allow the strategy {wanted}. If the site trusts it, it can install a copy "
        f"and pass --allow-strategies FILE.py:{wanted} to join, or add that key to its node config."
    )
