"""A client's own rows."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from clients.site.invitation import Invitation
from fedkr import registry
from fedkr.cache import remembering_last
from fedkr.core import handwriting
from fedkr.core.em.site_effects import centred
from fedkr.core.indicators import ExpandedRows
from fedkr.core.model import Array
from fedkr.core.scaling import is_complete
from fedkr.core.search.devices import place
from fedkr.core.search.gaps import RowsWithGaps
from fedkr.core.search.portable import PortableRows
from fedkr.core.search.rows import Rows
from fedkr.core.sparse import is_sparse
from fedkr.data.agreement import order
from fedkr.data.encoding import aligned, encoded, expanded, to_unit_length
from fedkr.data.images import prepared
from fedkr.data.persons import rows_by_person
from fedkr.data.table import Table
from fedkr.errors import Refusal
from fedkr.privacy.keys import KEY_BYTES
from fedkr.privacy.site_state import SiteState
from fedkr.protocol.body import BadMessage, Body
from fedkr.protocol.handshake import Setup
from fedkr.queries.permissions import Permissions
from fedkr.randomness import stream
from fedkr.settings import Settings
from fedkr.settings.privacy import DEFAULT_FLOOR
from fedkr.storage.schema import Schema

# Up to about this much work, NumPy is done before the compiled kernels would have loaded.
_BRIEF_WORK = 2e7
_MULTIPLICATIONS_A_UNIT, _COMPARISONS_A_UNIT = 500, 4  # a unit of work is reading one value
_written = remembering_last(Setup.write)
_permissions = remembering_last(Permissions)


@dataclass(eq=False)
class Shard:
    """A site's table and its own terms.

    What it caches only saves time: under Flower's SuperNode each message starts a process.
    """

    table: Table
    floor: int = 1
    device: str | None = None
    peers: int = 0
    short_lived: bool = False
    # The plug-ins that a real site may load. A simulated one loads what the run names.
    allowed: str | None = None
    state: SiteState | None = None  # a real site's demands, key and budget
    invitation: Invitation = Invitation()
    allows_profile: bool = True  # a real site must have agreed to that
    person: str | None = None  # the column of persons, as a real site has named it
    _prepared: tuple[Body, str, Rows] | None = field(default=None, init=False)
    _with_gaps: tuple[Body, RowsWithGaps | None] | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        self.allows_profile &= not is_sparse(self.table.x)  # which goes column by column

    def own_copy_of(self, settings: Settings) -> str:
        """The name to load. At a real site, the server's only picks among the site's own."""
        if (strategy := settings.strategy) in registry.BUILT_IN or self.allowed is None:
            return strategy
        return allowed_copy_of(strategy, self.allowed, self.floor_for(settings))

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
    def persons(self) -> list[Array]:
        """The numbers of each person's rows."""
        return [] if self.table.persons is None else rows_by_person(self.table.persons)

    @cached_property
    def digest(self) -> str:
        return self.table.digest()

    def floor_for(self, settings: Settings) -> int:
        """The server can raise a node's floor, never lower it."""
        return max(self.floor, settings.min_cluster_size)

    def permissions(self, settings: Settings) -> Permissions:
        """What may leave this site in a run with those settings."""
        has_names = bool(self.table.columns) or not self.table.x.shape[1]  # an empty file takes any
        is_real = self.state is not None
        family = registry.family_of(self.own_copy_of(settings))
        floor = self.floor_for(settings)
        return _permissions(settings, floor, self.allows_profile, has_names, is_real, family)

    @cached_property
    def columns(self) -> Schema:
        """The columns, and which are categorical, without anything that the rows hold."""
        table = self.table
        columns = table.x.shape[1], table.columns, table.positions, table.blank
        return Schema(*columns, dict.fromkeys(table.levels, ()), exact_levels=table.exact_levels)

    def categorical_among(self, agreed: Schema) -> set[int]:
        """Where this site's categorical columns stand among the agreed ones."""
        places = (
            order(self.columns, agreed, self.table.name) if self.table.levels or agreed.gaps else []
        )
        return {
            at
            for at, index in enumerate(places)
            if index in self.table.levels or (index < 0 and at in agreed.levels)
        }

    @cached_property
    def images(self) -> Table:
        """The table of its features under --prepare."""
        if not len(self.table.x):
            return Table(self.table.name, np.zeros((0, handwriting.FEATURES)))
        return Table(self.table.name, prepared(self.table.x))

    @cached_property
    def of_unit_length(self) -> Table:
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
        return stream(seed, "resamples", self.table.name).bytes(KEY_BYTES)

    def quicker_without_kernels(self, cells: int) -> bool:
        """Whether one search of so many cells takes less time than loading the kernels."""
        rows, features = self.table.x.shape
        work = rows * features * (1 + cells / _MULTIPLICATIONS_A_UNIT)
        return self.short_lived and work + rows * cells / _COMPARISONS_A_UNIT < _BRIEF_WORK

    def features(self, setup: Setup, least: int = 1) -> Array:
        """In the federation's column order. A column with under `least` values is all gaps."""
        x = self._in_order(setup)
        if least == 1 or len(x) < least or is_complete(x):
            return x
        return np.where(np.isfinite(x).sum(axis=0) < least, np.nan, x)

    def features_on_demand(self, setup: Setup) -> Array | ExpandedRows:
        """A server can add levels and columns, and must not learn at how many the rows fill up."""
        if setup.schema and (setup.schema.levels or setup.schema.gaps) and len(self.table.x):
            return expanded(self.table, setup.schema)
        return self._in_order(setup)

    def _in_order(self, setup: Setup) -> Array:
        if setup.schema is None:
            return self.table.x
        if setup.schema.handwriting:  # the sites have agreed on the pixels' order
            return self.images.x
        if not len(self.table.x):  # an empty file has no columns either
            return np.zeros((0, setup.schema.features))
        if setup.schema.unit:
            return aligned(self.of_unit_length, setup.schema)
        return encoded(self.table, setup.schema)

    def rows(self, setup: Setup, device: str, portable: bool = False, least: int = 1) -> Rows:
        """In the federation's units too. `portable` does without the kernels."""
        device, written = self.device or device, _written(setup)
        if self._prepared is None or self._prepared[:2] != (written, device):
            x, scaling = self.features(setup, least), setup.scaling
            if not scaling.fits(x.shape[1]):
                raise BadMessage("the scaling does not fit this client's features")
            given = scaling.filled(x), None, scaling.shift, scaling.scale
            portable &= device == "cpu" and not is_sparse(x)
            if setup.projection:
                whole = place(*given) if is_sparse(x) else PortableRows(*given)
                spans = [slice(0), *whole.spans()]
                short = np.vstack([setup.projection.of(whole.take(span)) for span in spans])
                given = short, None, np.zeros(1), np.ones(1)
            if setup.centred:
                origins = (setup.schema or Schema(x.shape[1])).level_origins
                moved = centred(RowsWithGaps(scaling.applied(x)), origins < 0)
                given = moved, None, np.zeros(1), np.ones(1)
            rows = PortableRows(*given) if portable else place(*given, device)
            self._prepared = written, device, rows
        return self._prepared[2]

    def rows_with_gaps(self, setup: Setup, least: int) -> RowsWithGaps | None:
        """Likewise, with nothing in the gaps. None if there are none."""
        written = _written(setup)
        if self._with_gaps is None or self._with_gaps[0] != written:
            x, scaling = self.features(setup, least), setup.scaling
            if not scaling.fits(x.shape[1]):
                raise BadMessage("the scaling does not fit this client's features")
            rows = None if is_complete(x) else RowsWithGaps(x, None, scaling.shift, scaling.scale)
            self._with_gaps = written, rows
        return self._with_gaps[1]


def allowed_copy_of(strategy: str, allowed: str, floor: int) -> str:
    """The site's own copy of a plug-in, among those `allowed`, which is a list with commas."""
    wanted = registry.short_name(strategy)
    if strategy in registry.SHIPPED:
        if floor <= DEFAULT_FLOOR or strategy in map(str.strip, allowed.split(",")):
            return strategy
        raise Refusal(
            f"has a min-cluster-size of {floor}, which {strategy} can't keep for each cluster. To "
            f"agree, pass --allow-strategies {strategy} to join, or add that to its node config."
        )
    for own in map(str.strip, allowed.split(",")):
        if registry.short_name(own) == wanted:
            return own
    raise Refusal(
        f"does not allow the strategy {wanted}. If the site trusts it, it can install a copy "
        f"and pass --allow-strategies FILE.py:{wanted} to join, or add that key to its node config."
    )
