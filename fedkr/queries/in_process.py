"""Measure queries on rows that are on this machine, as a pooled fit does. No message is sent."""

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
    """A pooled site holds one site's share of a pooled table, for queries to measure.

    `features` are its rows in the agreed columns and the data's own units, with shape
    (n_rows, n_features).
    """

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
        """Return a key for the resamples that follows from the seed and the site's name."""
        rng = random_stream(self.settings.seed, "resamples", self.site_table.name)
        return rng.bytes(KEY_BYTES)

    def tell_user(self, message: str) -> None:
        """Show the message as a note that names the site."""
        note(f"{self.site_table.name}: {message}")


class InProcessAggregator(SiteAggregator):
    """This aggregator adds up the parts of sites that all lie in this process.

    The sites are made at the first question, since they copy the rows.
    """

    def __init__(self, make_sites: Callable[[], Sequence[PooledSite]]) -> None:
        self._make_sites = make_sites

    def ask(self, query: Total, arrays: Arrays, model: Model | None = None) -> FieldValues:
        """Return the query's total. It may read only what `SiteRows` has, as no message comes."""
        total: FieldValues = {}
        for site in self._sites:
            site.received = arrays
            if model:
                # A site caches its rows' cells, which hold for this model alone.
                site = copy(site)
                site.model = model
            add_to_total(total, query.measure(cast(QueriedSite, site)))
        return query.correct_totals(total, {}, QueryContext(0, model))

    @cached_property
    def _sites(self) -> Sequence[PooledSite]:
        return self._make_sites()
