"""Ask a site for means of its own rows, none of fewer rows than its minimum size.

These queries are no totals. The server reads each site's reply, so they need an open run.
"""

from dataclasses import dataclass
from typing import Any

from fedkr.core.lloyd import ModelUpdater
from fedkr.core.min_cluster_size import min_size_mask
from fedkr.core.model import Codes, Model
from fedkr.core.pieces import cut_into_pieces
from fedkr.core.statistics import ClusterSums
from fedkr.limits import Sizes
from fedkr.protocol.body import BadMessage, Body, get_value
from fedkr.protocol.local_summary import read_summary, write_summary
from fedkr.protocol.messages import not_serialised
from fedkr.protocol.pieces import read_pieces, write_pieces
from fedkr.protocol.residuals import only_updated_set, set_in_turn
from fedkr.queries.base import Query, QueryContext, ReplySender
from fedkr.queries.disclosure import Disclosure, disclosure_set
from fedkr.queries.site_rows import QueriedSite, choose_steering_inertia
from fedkr.queries.sums import Sums
from fedkr.settings import AGGREGATORS

# The most Lloyd iterations of a site's own fit. More fit its rows better, and are slower.
_MAX_LOCAL_ITERATIONS = 10


@dataclass(frozen=True, eq=False)
class Means(Query):
    """Ask a site to cluster its rows into sets of these `sizes`, and to send a `LocalSummary`."""

    discloses = disclosure_set(Disclosure.MEANS, Disclosure.CLUSTER_SIZES)

    sizes: Sizes
    aggregator: str = "sum"
    one_step: bool = False  # take only one step from a seeding, as federated k-Means starts
    n_features: int = not_serialised(0)  # the server needs it to read the replies

    def check(self, site: QueriedSite) -> None:
        """Refuse an aggregator that fedkr does not have."""
        if self.aggregator not in AGGREGATORS:
            raise BadMessage("it names an unknown aggregator")

    def reply(self, site: QueriedSite) -> Body:
        """Fit a model to the site's rows, with smaller sets if they are few, and summarise it."""
        # Later rounds do without the kernels that these load.
        from fedkr.core.starts.refinement import recover_missed_grid
        from fedkr.core.starts.restarts import fit_model, start_model

        rows = site.rows
        rng = site.rng()
        if rows.count < site.min_cluster_size:
            return {"used": 0}

        sizes = tuple(min(size, rows.count // site.min_cluster_size) for size in self.sizes)
        if self.one_step:
            seeding = start_model(rows, sizes, self.aggregator, rng)
            model = recover_missed_grid(rows, seeding, 0.0, rng)
            return _update_and_summarise(site, model, rows.assign(model))

        fit = fit_model(rows, sizes, self.aggregator, rng, max_iter=_MAX_LOCAL_ITERATIONS)
        return _update_and_summarise(site, fit.model, fit.codes)

    def read_reply(self, body: Body, context: QueryContext, sender: ReplySender) -> dict[str, Any]:
        """Read the site's `LocalSummary`."""
        summary = read_summary(sender.codec, body, sender.n_rows, self.n_features, self.aggregator)
        return {"summary": summary}


@dataclass(frozen=True, eq=False)
class LocalCentres(Means):
    """Ask for the upload of k-FED as published: a `LocalSummary` of the site's plain k-means."""

    open_only_for_strategy = "kfed"

    def reply(self, site: QueriedSite) -> Body:
        """Run k-FED's local k-means, which has one set, and summarise it."""
        from fedkr.core.kfed import local_k_means  # it loads the kernels

        if site.rows.count < site.min_cluster_size:
            return {"used": 0}

        k = min(self.sizes[0], site.rows.count // site.min_cluster_size)
        fit = local_k_means(site.rows, k, site.rng())
        return _update_and_summarise(site, fit.model, fit.codes)


@dataclass(frozen=True, eq=False)
class LocalStep(Query):
    """Ask a site to take one Lloyd step from the broadcast, and to send a `LocalSummary`."""

    discloses = disclosure_set(Disclosure.MEANS, Disclosure.CLUSTER_SIZES)
    open_only_for_strategy = "fkm"

    def reply(self, site: QueriedSite) -> Body:
        """Step from the broadcast on the site's rows, and summarise the result."""
        return _update_and_summarise(site, site.model, site.codes, broadcast=site.model)

    def read_reply(self, body: Body, context: QueryContext, sender: ReplySender) -> dict[str, Any]:
        """Read the site's `LocalSummary`, whose vectors may be written against the broadcast."""
        model = context.model
        summary = read_summary(
            sender.codec, body, sender.n_rows, model.features, model.aggregator, model
        )
        return {"summary": summary}


@dataclass(frozen=True, eq=False)
class SumsAndPieces(Query):
    """Ask for a survey: `Sums`, and `Pieces` that show where the rows lie within their cells."""

    discloses = disclosure_set(Disclosure.MEANS, Disclosure.CLUSTER_SIZES)
    open_only_for_strategy = "exact"

    max_pieces: int  # the most pieces whose means a site sends

    def reply(self, site: QueriedSite) -> Body:
        """Write the sums and the pieces, or only the sums if the rows have gaps."""
        has_gaps = site.rows.value_weights.ndim > 1
        if has_gaps:  # no piece of such rows has a mean to send
            return Sums().reply(site)

        model = site.model
        codes = site.codes
        min_size = site.min_cluster_size
        pieces, in_pieces = cut_into_pieces(
            site.rows, model, codes, min_size, self.max_pieces, site.rng(), site.inlier_mask
        )

        # The server can subtract the pieces' rows, so the rest must reach the minimum size alone.
        is_rest = ~in_pieces
        if site.inlier_mask is not None:
            is_rest = is_rest & site.inlier_mask
        only_set = only_updated_set(model, site.round)
        rest_weights = min_size_mask(model, codes, min_size, only_set, is_rest)
        weights = in_pieces + rest_weights
        updated_set = set_in_turn(model, site.round)
        part = ClusterSums.from_rows(site.rows, model, codes, weights, updated_set)

        # A row that sits out is only counted, as if it lay at its centroid.
        inertia = choose_steering_inertia(site.inertia, float(site.distances @ weights))
        body = Sums.write_sums(site, part) | write_pieces(site.codec, pieces, inertia)
        if inertia != site.inertia:
            body["surveyed"] = inertia
        return body

    def read_reply(self, body: Body, context: QueryContext, sender: ReplySender) -> dict[str, Any]:
        """Read the sums and, unless the site has gaps, its pieces with their rows' inertia."""
        sums = Sums().read_reply(body, context, sender)
        if "gaps" in body:
            return sums

        pieces = read_pieces(sender.codec, context.model, body, sender.n_rows, self.max_pieces)
        inertia_key = "surveyed" if "surveyed" in body else "inertia"
        inertia = get_value(body, inertia_key, float)
        return sums | {"pieces": (pieces, inertia)}


def _update_and_summarise(
    site: QueriedSite, model: Model, codes: Codes, broadcast: Model | None = None
) -> Body:
    """Update the model once, and write it without the protocentroids that have too few rows.

    `codes` has shape (n_sets, n_rows). `broadcast` is given where `model` is the server's.
    """
    rows = site.rows
    if broadcast:
        weights = site.counted_rows
    else:
        weights = min_size_mask(model, codes, site.min_cluster_size)

    if not weights.any() and broadcast is None and model.cells > 1:
        # One mean of all the rows is better than silence.
        single_cell = Model.from_sets([rows.origin[None]])
        return _update_and_summarise(site, single_cell, rows.assign(single_cell))

    if weights.any():
        model = ModelUpdater(rows, model, weights).update(model, codes)
    inertia = float((rows.distances(model, codes) * weights).sum())
    return write_summary(site.codec, model, codes[:, weights > 0], inertia, broadcast)
