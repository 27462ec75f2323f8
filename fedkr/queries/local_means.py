"""Queries for a site's own means, none from fewer rows than its floor. They are no totals."""

from dataclasses import dataclass
from typing import Any

from fedkr.core.floor import rows_that_count
from fedkr.core.lloyd import Updater
from fedkr.core.model import Codes, Model
from fedkr.core.pieces import cut_into_pieces
from fedkr.core.statistics import ClusterSums
from fedkr.limits import Sizes
from fedkr.protocol.body import BadMessage, Body, get
from fedkr.protocol.messages import kept_home
from fedkr.protocol.pieces import read_pieces, write_pieces
from fedkr.protocol.residuals import only_set, set_of_round
from fedkr.protocol.summary import read_summary, write_summary
from fedkr.queries.base import Query, Sender, Shape
from fedkr.queries.disclosure import Disclosure, only
from fedkr.queries.floor import steering_inertia
from fedkr.queries.site import AskedSite
from fedkr.queries.sums import Sums
from fedkr.settings import AGGREGATORS

_ITERATIONS = 10


@dataclass(frozen=True, eq=False)
class Means(Query):
    """The site clusters its rows into sets of these `sizes`, and sends a `Summary`."""

    discloses = only(Disclosure.MEANS, Disclosure.CLUSTER_SIZES)
    sizes: Sizes
    aggregator: str = "sum"
    one_step: bool = False  # from a seeding, as federated k-Means starts
    features: int = kept_home(0)

    def check(self, site: AskedSite) -> None:
        if self.aggregator not in AGGREGATORS:
            raise BadMessage("it names an unknown aggregator")

    def reply(self, site: AskedSite) -> Body:
        # Later rounds do without the kernels that these load.
        from fedkr.core.starts.deepening import rescue
        from fedkr.core.starts.restarts import fit_model, start_model

        rows, rng = site.rows, site.rng()
        if rows.count < site.floor:
            return {"used": 0}
        sizes = tuple(min(size, rows.count // site.floor) for size in self.sizes)
        if self.one_step:
            model = rescue(rows, start_model(rows, sizes, self.aggregator, rng), 0.0, rng)
            return _stepped(site, model, rows.assign(model))
        fit = fit_model(rows, sizes, self.aggregator, rng, max_iter=_ITERATIONS)
        return _stepped(site, fit.model, fit.codes)

    def read_reply(self, body: Body, shape: Shape, sender: Sender) -> dict[str, Any]:
        found = read_summary(sender.codec, body, sender.rows, self.features, self.aggregator)
        return {"summary": found}


@dataclass(frozen=True, eq=False)
class LocalCentres(Means):
    """The upload of k-FED as published: a `Summary` of the site's own k-means, in one set."""

    open_for = "kfed"

    def reply(self, site: AskedSite) -> Body:
        from fedkr.core.kfed import local_k_means  # it loads the kernels

        if site.rows.count < site.floor:
            return {"used": 0}
        count = min(self.sizes[0], site.rows.count // site.floor)
        fit = local_k_means(site.rows, count, site.rng())
        return _stepped(site, fit.model, fit.codes)


@dataclass(frozen=True, eq=False)
class LocalStep(Query):
    """The site takes one Lloyd step from the broadcast, and sends a `Summary`."""

    discloses = only(Disclosure.MEANS, Disclosure.CLUSTER_SIZES)
    open_for = "fkm"

    def reply(self, site: AskedSite) -> Body:
        return _stepped(site, site.model, site.codes, held=site.model)

    def read_reply(self, body: Body, shape: Shape, sender: Sender) -> dict[str, Any]:
        model, codec = shape.model, sender.codec
        found = read_summary(codec, body, sender.rows, model.features, model.aggregator, model)
        return {"summary": found}


@dataclass(frozen=True, eq=False)
class SumsAndPieces(Query):
    """For a survey: `Sums`, and where the site's rows lie within their cells."""

    discloses = only(Disclosure.MEANS, Disclosure.CLUSTER_SIZES)
    open_for = "exact"
    most: int  # pieces whose means it sends

    def reply(self, site: AskedSite) -> Body:
        if site.rows.value_weights.ndim > 1:  # no piece of rows with gaps has a mean to send
            return Sums().reply(site)
        model, codes, floor = site.model, site.codes, site.floor
        given = site.rows, model, codes, floor, self.most, site.rng()
        pieces, described = cut_into_pieces(*given, site.tame)
        # The server can subtract the described rows, so the others keep the floor alone.
        rest = ~described if site.tame is None else ~described & site.tame
        others = rows_that_count(model, codes, floor, only_set(model, site.round), rest)
        part = ClusterSums.of(
            site.rows, model, codes, described + others, set_of_round(model, site.round)
        )
        # A row that sits out is only counted, as if it lay at its centroid.
        inertia = steering_inertia(site.inertia, float(site.distances @ (described + others)))
        body = Sums.written(site, part) | write_pieces(site.codec, pieces, inertia)
        return body if inertia == site.inertia else body | {"surveyed": inertia}

    def read_reply(self, body: Body, shape: Shape, sender: Sender) -> dict[str, Any]:
        sums = Sums().read_reply(body, shape, sender)
        if "gaps" in body:
            return sums
        pieces = read_pieces(sender.codec, shape.model, body, sender.rows, self.most)
        inertia = get(body, "surveyed" if "surveyed" in body else "inertia", float)
        return sums | {"pieces": (pieces, inertia)}


def _stepped(site: AskedSite, model: Model, codes: Codes, held: Model | None = None) -> Body:
    """Update the model once. Protocentroids with too few rows, or none, are left out."""
    rows, weights = site.rows, site.counted if held else rows_that_count(model, codes, site.floor)
    if not weights.any() and held is None and model.cells > 1:
        model = Model.of([rows.origin[None]])  # one mean of all the rows is better than silence
        return _stepped(site, model, rows.assign(model))
    if weights.any():
        model = Updater(rows, model, weights).update(model, codes)
    inertia = float((rows.distances(model, codes) * weights).sum())
    return write_summary(site.codec, model, codes[:, weights > 0], inertia, held)
