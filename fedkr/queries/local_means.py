"""Queries for a site's own means, none from fewer rows than its floor. They are no totals."""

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
from fedkr.queries.site_rows import QueriedSite, steering_inertia
from fedkr.queries.sums import Sums
from fedkr.settings import AGGREGATORS

_ITERATIONS = 10


@dataclass(frozen=True, eq=False)
class Means(Query):
    """The site clusters its rows into sets of these `sizes`, and sends a `LocalSummary`."""

    discloses = disclosure_set(Disclosure.MEANS, Disclosure.CLUSTER_SIZES)
    sizes: Sizes
    aggregator: str = "sum"
    one_step: bool = False  # from a seeding, as federated k-Means starts
    n_features: int = not_serialised(0)

    def check(self, site: QueriedSite) -> None:
        if self.aggregator not in AGGREGATORS:
            raise BadMessage("it names an unknown aggregator")

    def reply(self, site: QueriedSite) -> Body:
        # Later rounds do without the kernels that these load.
        from fedkr.core.starts.refinement import recover_missed_grid
        from fedkr.core.starts.restarts import fit_model, start_model

        rows, rng = site.rows, site.rng()
        if rows.count < site.min_cluster_size:
            return {"used": 0}
        sizes = tuple(min(size, rows.count // site.min_cluster_size) for size in self.sizes)
        if self.one_step:
            model = recover_missed_grid(
                rows, start_model(rows, sizes, self.aggregator, rng), 0.0, rng
            )
            return _stepped(site, model, rows.assign(model))
        fit = fit_model(rows, sizes, self.aggregator, rng, max_iter=_ITERATIONS)
        return _stepped(site, fit.model, fit.codes)

    def read_reply(self, body: Body, shape: QueryContext, sender: ReplySender) -> dict[str, Any]:
        found = read_summary(sender.codec, body, sender.n_rows, self.n_features, self.aggregator)
        return {"summary": found}


@dataclass(frozen=True, eq=False)
class LocalCentres(Means):
    """The upload of k-FED as published: a `LocalSummary` of the site's own k-means, in one set."""

    open_only_for_strategy = "kfed"

    def reply(self, site: QueriedSite) -> Body:
        from fedkr.core.kfed import local_k_means  # it loads the kernels

        if site.rows.count < site.min_cluster_size:
            return {"used": 0}
        count = min(self.sizes[0], site.rows.count // site.min_cluster_size)
        fit = local_k_means(site.rows, count, site.rng())
        return _stepped(site, fit.model, fit.codes)


@dataclass(frozen=True, eq=False)
class LocalStep(Query):
    """The site takes one Lloyd step from the broadcast, and sends a `LocalSummary`."""

    discloses = disclosure_set(Disclosure.MEANS, Disclosure.CLUSTER_SIZES)
    open_only_for_strategy = "fkm"

    def reply(self, site: QueriedSite) -> Body:
        return _stepped(site, site.model, site.codes, held=site.model)

    def read_reply(self, body: Body, shape: QueryContext, sender: ReplySender) -> dict[str, Any]:
        model, codec = shape.model, sender.codec
        found = read_summary(codec, body, sender.n_rows, model.features, model.aggregator, model)
        return {"summary": found}


@dataclass(frozen=True, eq=False)
class SumsAndPieces(Query):
    """For a survey: `Sums`, and where the site's rows lie within their cells."""

    discloses = disclosure_set(Disclosure.MEANS, Disclosure.CLUSTER_SIZES)
    open_only_for_strategy = "exact"
    max_pieces: int  # pieces whose means it sends

    def reply(self, site: QueriedSite) -> Body:
        if site.rows.value_weights.ndim > 1:  # no piece of rows with gaps has a mean to send
            return Sums().reply(site)
        model, codes, floor = site.model, site.codes, site.min_cluster_size
        given = site.rows, model, codes, floor, self.max_pieces, site.rng()
        pieces, described = cut_into_pieces(*given, site.inlier_mask)
        # The server can subtract the described rows, so the others keep the floor alone.
        rest = ~described if site.inlier_mask is None else ~described & site.inlier_mask
        others = min_size_mask(model, codes, floor, only_updated_set(model, site.round), rest)
        part = ClusterSums.from_rows(
            site.rows, model, codes, described + others, set_in_turn(model, site.round)
        )
        # A row that sits out is only counted, as if it lay at its centroid.
        inertia = steering_inertia(site.inertia, float(site.distances @ (described + others)))
        body = Sums.write_sums(site, part) | write_pieces(site.codec, pieces, inertia)
        return body if inertia == site.inertia else body | {"surveyed": inertia}

    def read_reply(self, body: Body, shape: QueryContext, sender: ReplySender) -> dict[str, Any]:
        sums = Sums().read_reply(body, shape, sender)
        if "gaps" in body:
            return sums
        pieces = read_pieces(sender.codec, shape.model, body, sender.n_rows, self.max_pieces)
        inertia = get_value(body, "surveyed" if "surveyed" in body else "inertia", float)
        return sums | {"pieces": (pieces, inertia)}


def _stepped(site: QueriedSite, model: Model, codes: Codes, held: Model | None = None) -> Body:
    """Update the model once. Protocentroids with too few rows, or none, are left out."""
    rows, weights = (
        site.rows,
        site.counted_rows if held else min_size_mask(model, codes, site.min_cluster_size),
    )
    if not weights.any() and held is None and model.cells > 1:
        model = Model.from_sets(
            [rows.origin[None]]
        )  # one mean of all the rows is better than silence
        return _stepped(site, model, rows.assign(model))
    if weights.any():
        model = ModelUpdater(rows, model, weights).update(model, codes)
    inertia = float((rows.distances(model, codes) * weights).sum())
    return write_summary(site.codec, model, codes[:, weights > 0], inertia, held)
