"""A summary of the pooled rows from totals alone, for the start under --secure.

It grows as the codebooks of Linde, Buzo and Gray (1980) do. Each trip tells the count, mean and
inertia of the rows nearest to each of some points, and the worst of those are then split. So a
small cluster at a single site gets a point too, and the server can move protocentroids to it.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from fedkr.core.bic import MAX_AUTO_VECTORS
from fedkr.core.model import Array, Model
from fedkr.core.projection import Projection
from fedkr.core.search.devices import make_rows
from fedkr.core.starts.refinement import summarise_rows
from fedkr.errors import FedkrError
from fedkr.limits import Sizes
from fedkr.protocol.local_summary import LocalSummary
from fedkr.queries.base import OnlyScores
from fedkr.queries.scores import Scores
from fedkr.queries.sums import Sums
from fedkr.randomness import random_stream
from strategies.aggregation.base import OutgoingModel, QueryResult
from strategies.aggregation.masked import MaskedAggregator
from strategies.starts import masked_agreement
from strategies.starts.base import Start, StartSpec, Summaries, SummarySpace
from strategies.starts.summaries import SearchEffort, SummaryFit, cluster_summaries

_GROWTH, _FIRST = 3, 8
_OFFSET = 0.3  # of a split's points from the mean, over the rows' distance from it
_CHEAP_VALUES, _MOST_POINTS = 2**13, 1024
_POINTS_A_CELL, _LEAST_POINTS, _ROWS_A_POINT = 6, 160, 4
_SETTLING_TRIPS, _MOST_REPEATS = 2, 8
_MOST_MENDS, _MOST_FAILURES, _GAIN = 8, 2, 0.99
_DIRECTIONS, _WORTH_PROJECTING = 23, 4  # it pays with so many times the points and the features
_FINENESS = 1.5  # steps to a direction's usual entry
_UNSEEN = 0.15  # of the inertia, that of rows which sat out of the finest patches
_FAR = 1e-3  # of the inertia about the points, that within the patches


@dataclass(frozen=True)
class Patches:
    """Groups of rows, each known by its mean, its count, and the inertia within it."""

    means: Array
    counts: Array
    inertia: Array


def points_wanted(cells: int, vectors: int, rows: int, features: int) -> int:
    """Several for each cell where they are cheap, and else what an open start costs."""
    wanted = min(_POINTS_A_CELL * cells + _FIRST, _MOST_POINTS)
    if not is_cheap(wanted, features):
        wanted = max(min(_LEAST_POINTS, 4 * cells), _CHEAP_VALUES // features // 2)
    return max(min(wanted, rows // _ROWS_A_POINT), vectors)


def is_cheap(points: int, features: int) -> bool:
    return points * features <= _CHEAP_VALUES


class MaskedStart(Start):
    """The masked start. Protocentroids move to badly fitted rows here, and not in the rounds."""

    site_aggregator: MaskedAggregator

    @property
    def _plain(self) -> SummarySpace:
        return SummarySpace(self.federation.features, "inertia", self.site_aggregator.encode_model)

    def prepare(self, sizes: Sizes) -> tuple[Sizes, float]:
        aggregator, federation = self.site_aggregator, self.site_aggregator.federation
        aggregator.masked_sum.check_data_unchanged(aggregator.grid)
        masked_agreement.agree_on_levels(aggregator)
        masked_agreement.agree_on_scaling(aggregator)
        masked_agreement.agree_on_classes(aggregator)
        federation.total_rows = self._look_from_the_origin(self._plain)
        if not federation.rows:
            raise FedkrError(f"All {len(federation.sites)} clients have 0 rows. Give them data.")
        return super().prepare(sizes)

    def summaries(self, wish: StartSpec) -> Summaries:
        cells, vectors = math.prod(wish.sizes), sum(wish.sizes)
        if self.settings.auto_sets:
            cells, vectors = 2 * MAX_AUTO_VECTORS, 1
        if self.federation.centred:
            self._look_from_the_origin(self._plain)
        federation = self.federation
        points = points_wanted(cells, vectors, federation.rows, federation.features)
        wide = min(points, federation.features) > _WORTH_PROJECTING * _DIRECTIONS
        if wide and self.site_aggregator.codec.is_coarse and not federation.centred:
            pooled = self._grown_in_few_directions(points)
        else:
            pooled = self._grow(self._plain, points)
        return {"all": pooled} if pooled else {}

    def _grown_in_few_directions(self, points: int) -> LocalSummary | None:
        """A few means in all the features show the directions, and many points are cheap there."""
        few, state = self._grow(self._plain, _DIRECTIONS + 1), self.site_aggregator.state
        if few is None or len(few.counts) <= _DIRECTIONS // 2:
            return few
        mean = np.average(few.means, 0, few.counts)
        centred = (few.means - mean) * np.sqrt(few.counts)[:, None]
        directions = np.linalg.svd(centred, full_matrices=False)[2][: len(centred) - 1]
        projection, whole = (
            Projection.from_directions(directions, _FINENESS),
            few.inertia + (centred**2).sum(),
        )
        with self.site_aggregator.federation.projected(projection):
            rows = self._look_from(self._plain, projection.project(mean[None]))
            outside = max(whole / few.counts.sum() - state.inertia / rows, 0)
            many = self._grow(self._plain, points, settles=False)
        if many is None:
            return few
        means = projection.lift_model(Model.from_sets([many.means]), mean).vectors
        return LocalSummary(means, many.counts, many.inertia + outside * many.counts.sum())

    def warm_start(self, model: Model) -> float:
        self._look_from(self._plain, model.compose(model.codes(np.zeros(1, np.int64))))
        return 0.0

    def first_model(self, wish: StartSpec) -> SummaryFit:
        fit, state = super().first_model(wish), self.site_aggregator.state
        federation, cells = self.federation, fit.model.cells
        unseen = state.inertia - state.active_inertia > _UNSEEN * fit.mean_inertia * federation.rows
        lacking = fit.n_rows < federation.rows and (
            unseen or federation.has_few_rows_per_cluster(fit.model.sizes)
        )
        if lacking and cells > 1 and is_cheap(2 * cells, federation.features):
            fit = self._mended(fit, wish.effort)
        state.active_inertia = fit.mean_inertia * self.federation.rows
        state.inertia = max(state.inertia, state.active_inertia)
        return fit

    def summaries_from_results(
        self, parts: list[QueryResult], space: SummarySpace, sizes: Sizes
    ) -> list[LocalSummary]:
        self._look_from_the_origin(space)
        points = points_wanted(math.prod(sizes), sum(sizes), self.federation.rows, space.features)
        pooled = self._grow(space, points)
        return [pooled] if pooled else []

    def _mended(self, first: SummaryFit, effort: SearchEffort) -> SummaryFit:
        """Fine patches can lose a whole cluster to the floor, where a model's cells do not.

        So split the worst cells and fit again, as long as the inertia of all the rows falls.
        """
        sizes, (cells, least) = first.model.sizes, self._cells_of(first.model)
        rng, best, failures = random_stream(self.settings.seed, "mend"), first.model, 0
        for _ in range(_MOST_MENDS):
            if failures == _MOST_FAILURES or not len(cells.counts):
                break
            points, finer = _split(cells, len(cells.counts) + max(2, best.cells // 3), rng), cells
            for _ in range(1 + _SETTLING_TRIPS):
                finer = self._around(points)
                points = finer.means if len(finer.counts) else points
            summary = LocalSummary(finer.means, finer.counts, float(finer.inertia.sum()))
            model = (cluster_summaries([summary], sizes, self.settings, 0, effort) or first).model
            found, inertia = self._cells_of(model)
            failures = 0 if inertia < _GAIN * least else failures + 1
            if inertia < least:
                best, cells, least = model, found, inertia
        return replace(first, model=best)

    def _cells_of(self, model: Model) -> tuple[Patches, float]:
        """And the inertia of all the rows, with those that sit out."""
        cells = self._around(model.centroids())
        return cells, self.site_aggregator.state.inertia

    def _around(self, points: Array) -> Patches:
        state = self.site_aggregator.state
        sending = self.site_aggregator.encode_model(
            Model.from_sets([points]), state.active_inertia / self.federation.rows
        )
        return self._patches(
            Sums(with_protocentroid_inertia=True, coarse=False), self._plain, sending
        )

    def _look_from_the_origin(self, space: SummarySpace) -> int:
        return self._look_from(space, np.zeros((1, space.features)))

    def _look_from(self, space: SummarySpace, point: Array) -> int:
        """Tell the aggregator what inertia to expect, and return the number of rows."""
        sending, state = (
            space.encode_model(Model.from_sets([point]), 0.0),
            self.site_aggregator.state,
        )
        score = self.site_aggregator.scored_total(
            OnlyScores(), sending, Scores((space.loss_name,))
        ).score
        assert score is not None
        state.inertia = state.active_inertia = score.losses[space.loss_name]
        return score.n_rows

    def _grow(self, space: SummarySpace, points: int, settles: bool = True) -> LocalSummary | None:
        """None if no site has the rows for its floor."""
        rows, state, rng = (
            self.federation.rows,
            self.site_aggregator.state,
            random_stream(self.settings.seed, "summary"),
        )
        inertia, cheap = state.inertia, settles and is_cheap(points, space.features)
        sizes = [points] * (1 + _SETTLING_TRIPS if cheap else 1)
        while sizes[0] > 1:
            sizes.insert(0, -(-sizes[0] // _GROWTH) if sizes[0] > _FIRST else 1)
        patches = Patches(np.zeros((1, space.features)), np.array([rows]), np.array([inertia]))
        summary, repeats, again = None, 0, False
        exact = 1 if self.site_aggregator.codec.is_coarse else _FIRST
        while sizes:
            size, state.active_inertia = sizes[0], inertia
            points_sent = Model.from_sets([_split(_merged(patches, size // 2, rng), size, rng)])
            query = Sums(
                with_protocentroid_inertia=True, coarse=not (cheap or again or size <= exact)
            )
            finer = self._patches(query, space, space.encode_model(points_sent, inertia / rows))
            # With few rows a site, finer patches leave more and more rows under the floor.
            if finer.counts.sum() < (summary.counts.sum() if summary else 2) / 2:
                break
            patches, within = finer, float(finer.inertia.sum())
            summary = LocalSummary(patches.means, patches.counts, within)
            inertia = max(within, 1e-8 * state.active_inertia)
            # Points far from their rows, as an offset or an outlier puts them, resolve nothing.
            again = within < _FAR * state.active_inertia and repeats < _MOST_REPEATS
            repeats += again
            sizes = sizes if again else sizes[1:]
        return summary

    def _patches(self, query: Sums, space: SummarySpace, sending: OutgoingModel) -> Patches:
        found = self.site_aggregator.scored_total(query, sending, Scores((space.loss_name,))).values
        used = found["counts"] > 0
        counts = found["counts"][used].astype(np.float64)
        shifts = found["sums"][used] / counts[:, None]
        within = found["line_inertia"][used] - counts * (shifts**2).sum(axis=1)
        assert sending.model is not None
        return Patches(sending.model.vectors[used] + shifts, counts, np.maximum(within, 0))


def _merged(patches: Patches, most: int, rng: np.random.Generator) -> Patches:
    """Join the patches that differ least, to free their points for the worst."""
    if len(patches.counts) <= max(1, most):
        return patches
    rows = make_rows(patches.means, patches.counts)
    model = Model.from_sets([summarise_rows(rows, max(1, most), rng)[0].take(slice(None))])
    codes = rows.assign(model)
    inertia = patches.inertia + patches.counts * rows.distances(model, codes)
    counts, inertia = (np.bincount(codes[0], own, model.cells) for own in (patches.counts, inertia))
    return Patches(model.vectors[counts > 0], counts[counts > 0], inertia[counts > 0])


def _split(patches: Patches, points: int, rng: np.random.Generator) -> Array:
    """Each further point goes to the patch that has the most inertia for each of its points."""
    shares = np.ones(len(patches.counts), int)
    for _ in range(points - len(shares)):
        shares[np.argmax(patches.inertia / shares**1.5 * (shares < patches.counts))] += 1
    parts = []
    for at, share in enumerate(shares):
        directions = _directions(patches.means, share, rng)
        radius = np.sqrt(patches.inertia[at] / patches.counts[at])
        parts.append(patches.means[at] + _OFFSET * radius * directions * (share > 1))
    return np.concatenate(parts)


def _directions(means: Array, count: int, rng: np.random.Generator) -> Array:
    """Wide rows vary most along the ways in which the known means differ, so those count too."""
    known = rng.normal(size=(count, len(means))) @ (means - means.mean(axis=0))
    directions = _unit(known) + _unit(rng.normal(size=known.shape))
    return _unit(directions - directions.mean(axis=0))


def _unit(vectors: Array) -> Array:
    vectors = vectors / (np.abs(vectors).max() or 1)
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-12)
