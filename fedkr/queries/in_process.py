"""The aggregator for rows on this machine. It measures the same queries, with no message."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property
from typing import cast

from fedkr.core.model import Array, Model
from fedkr.core.scaling import Scaling
from fedkr.core.search.devices import make_rows_with_gaps
from fedkr.data.table import Table
from fedkr.notes import note
from fedkr.privacy.keys import KEY_BYTES
from fedkr.privacy.masked_integers import FieldValues
from fedkr.protocol.handshake import Setup
from fedkr.protocol.named_arrays import Arrays
from fedkr.queries.base import QueryContext, SiteAggregator, Total, add_to_total
from fedkr.queries.site_rows import QueriedSite, SiteRows
from fedkr.randomness import random_stream
from fedkr.settings import ModelSettings
from fedkr.storage.schema import Schema


class PooledSite(SiteRows):
    """One site's share of a pooled table. `features` are its rows in the agreed columns."""

    round = 0
    min_cluster_size = 1  # nothing leaves this machine

    def __init__(
        self,
        table: Table,
        features: Array,
        schema: Schema,
        scaling: Scaling,
        settings: ModelSettings,
    ) -> None:
        self.site_table = table
        self.schema = schema
        self.settings = settings
        self.setup = Setup(scaling)
        self.observed_values = scaling.transform(features)
        x = features if settings.keeps_gaps else scaling.fill_gaps(features)
        self.rows_with_gaps = make_rows_with_gaps(x, scaling.shift, scaling.scale, settings.device)
        self.rows = self.rows_with_gaps

    def resample_secret(self) -> bytes:
        return random_stream(self.settings.seed, "resamples", self.site_table.name).bytes(KEY_BYTES)

    def tell_user(self, remark: str) -> None:
        note(f"{self.site_table.name}: {remark}")


class InProcessAggregator(SiteAggregator):
    """Its sites are made at the first question, since they copy the rows."""

    def __init__(self, make_sites: Callable[[], Sequence[PooledSite]]) -> None:
        self._make_sites = make_sites

    def ask(self, query: Total, arrays: Arrays, model: Model | None = None) -> FieldValues:
        """The total of a query that needs no message, with those arrays and that model."""
        total: FieldValues = {}
        for site in self._sites:
            site.received = arrays
            if model:
                site = copy(site)  # whose rows' cells are for this model alone
                site.model = model
            add_to_total(total, query.measure(cast(QueriedSite, site)))
        return query.correct_totals(total, {}, QueryContext(0, model))

    @cached_property
    def _sites(self) -> Sequence[PooledSite]:
        return self._make_sites()
