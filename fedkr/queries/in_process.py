"""The aggregator for rows on this machine. It measures the same queries, with no message."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property
from typing import cast

from fedkr.core.model import Array, Model
from fedkr.core.scaling import Scaling
from fedkr.core.search.devices import place_with_gaps
from fedkr.data.table import Table
from fedkr.errors import note
from fedkr.privacy.keys import KEY_BYTES
from fedkr.privacy.ring import Values
from fedkr.protocol.arrays import Arrays
from fedkr.protocol.handshake import Setup
from fedkr.queries.base import Shape, SiteAggregator, Total, add_to
from fedkr.queries.site import AskedSite, SiteRows
from fedkr.randomness import stream
from fedkr.settings import ModelSettings
from fedkr.storage.schema import Schema


class PooledSite(SiteRows):
    """One site's share of a pooled table. `features` are its rows in the agreed columns."""

    round = 0
    floor = 1  # nothing leaves this machine

    def __init__(
        self,
        table: Table,
        features: Array,
        schema: Schema,
        scaling: Scaling,
        settings: ModelSettings,
    ) -> None:
        self.own_table = table
        self.schema = schema
        self.settings = settings
        self.setup = Setup(scaling)
        self.observed = scaling.applied(features)
        x = features if settings.keeps_gaps else scaling.filled(features)
        self.unfilled_rows = place_with_gaps(x, scaling.shift, scaling.scale, settings.device)
        self.rows = self.unfilled_rows

    def resample_secret(self) -> bytes:
        return stream(self.settings.seed, "resamples", self.own_table.name).bytes(KEY_BYTES)

    def tell_user(self, remark: str) -> None:
        note(f"{self.own_table.name}: {remark}")


class InProcessAggregator(SiteAggregator):
    """Its sites are made at the first question, since they copy the rows."""

    def __init__(self, make_sites: Callable[[], Sequence[PooledSite]]) -> None:
        self._make_sites = make_sites

    def ask(self, query: Total, arrays: Arrays, model: Model | None = None) -> Values:
        """The total of a query that needs no message, with those arrays and that model."""
        total: Values = {}
        for site in self._sites:
            site.received = arrays
            if model:
                site = copy(site)  # whose rows' cells are for this model alone
                site.model = model
            add_to(total, query.measure(cast(AskedSite, site)))
        return query.corrected(total, {}, Shape(0, model))

    @cached_property
    def _sites(self) -> Sequence[PooledSite]:
        return self._make_sites()
