"""The start under --secure grows a summary of the pooled rows from totals alone.

The summary grows as the codebooks of Linde, Buzo and Gray (1980) do. The server sends some points,
and the rows that are nearest to one point form its *patch*. Each trip tells every patch's count,
mean and inertia, and the worst patches are then split. So a small cluster at a single site gets a
point too, and the server can move protocentroids to it.

A site's rows sit out of a patch in which they are fewer than min-cluster-size. The site
aggregator's state has the inertia of all the rows as `inertia`, and that of the rows that did not
sit out as `active_inertia`. It chooses each trip's fixed point from those, and then updates them.
"""

import math
from dataclasses import replace

import numpy as np

from fedkr.core.bic import MAX_AUTO_VECTORS
from fedkr.core.model import Array, Model
from fedkr.core.projection import Projection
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
from strategies.starts.patches import Patches, merge_patches, split_patches
from strategies.starts.summaries import SearchEffort, SummaryFit, cluster_summaries

# The size of the summary. More points give a better start, and cost more bytes.
# Points are cheap while all of them together have at most this many values.
_CHEAP_VALUES = 2**13
# Where points are cheap, each cell gets this many, up to a limit.
_CHEAP_POINTS_PER_CELL = 6
_MAX_CHEAP_POINTS = 1024
# Where they are not, each cell gets this many, up to a limit, as in an open start.
_COSTLY_POINTS_PER_CELL = 4
_MAX_COSTLY_POINTS = 160
# There are at least this many rows for each point, unless the model has more vectors.
_MIN_ROWS_PER_POINT = 4

# The growth of the summary. Larger leaps take fewer trips, and place the points less well.
# The first split makes at most this many points, and each later trip this many times more.
_FIRST_SPLIT_POINTS = 8
_GROWTH_FACTOR = 3
# The further trips at the full number of points, where those are cheap.
_SETTLING_TRIPS = 2
# A trip is repeated if the inertia within the patches is under this share of that about the points.
_FAR_POINTS_INERTIA_SHARE = 1e-3
# The most trips that are so repeated, in one summary.
_MAX_REPEATS = 8
# The next trip expects at least this share of the last one's inertia, and so never none.
_MIN_EXPECTED_INERTIA_SHARE = 1e-8

# Under a coarse codec, wide rows are summarised in this many directions.
_N_DIRECTIONS = 23
# That pays once both the points and the features are over this many times the directions.
_MIN_PROJECTION_RATIO = 4
# The rounding steps to a direction's usual entry. More are more exact, and cost more bytes.
_DIRECTION_FINENESS = 1.5

# The model is refitted if rows that sat out of the finest patches have this share of its inertia.
_MAX_UNSEEN_INERTIA_SHARE = 0.15
# A refit splits the model's cells, with one more point for this many of them.
_CELLS_PER_EXTRA_POINT = 3
# A refit has failed unless it takes the inertia under this share of the lowest so far.
_REFIT_SUCCESS_SHARE = 0.99
# Each refit takes four trips, so they end after this many, or this many failures in a row.
_MAX_REFITS = 8
_MAX_FAILED_REFITS = 2


class MaskedStart(Start):
    """The masked start fits the first model to one summary of all the sites' rows.

    Under masks, protocentroids move to badly fitted rows here, and not in the rounds.
    """

    site_aggregator: MaskedAggregator

    def prepare(self, sizes: Sizes) -> tuple[Sizes, float]:
        """Agree on levels, scaling and classes, and count the rows, all from totals."""
        sites = self.site_aggregator
        federation = sites.federation
        sites.masked_sum.check_data_unchanged(sites.grid)
        masked_agreement.agree_on_levels(sites)
        masked_agreement.agree_on_scaling(sites)
        masked_agreement.agree_on_classes(sites)

        federation.total_rows = self._measure_about_origin(self._feature_space)
        if not federation.n_rows:
            raise FedkrError(f"All {len(federation.sites)} clients have 0 rows. Give them data.")
        return super().prepare(sizes)

    def first_model(self, spec: StartSpec) -> SummaryFit:
        """Fit a model to the summary, and refit a small one if the summary lacks much."""
        fit = super().first_model(spec)
        n_cells = fit.model.cells
        can_refit = n_cells > 1 and _are_points_cheap(2 * n_cells, self.federation.n_features)
        if self._may_lack_clusters(fit) and can_refit:
            fit = self._refit_by_splitting_cells(fit, spec.effort)

        # Tell the site aggregator what inertia to expect in round 1.
        state = self.site_aggregator.state
        state.active_inertia = fit.mean_inertia * self.federation.n_rows
        state.inertia = max(state.inertia, state.active_inertia)
        return fit

    def summaries(self, spec: StartSpec) -> Summaries:
        """Grow one summary of all the sites' rows, under the name "all".

        There is none if no site has rows enough for its min-cluster-size.
        """
        federation = self.federation
        if self.settings.auto_sets:
            n_cells = 2 * MAX_AUTO_VECTORS
            n_vectors = 1
        else:
            n_cells = math.prod(spec.sizes)
            n_vectors = sum(spec.sizes)
        if federation.centred:  # which has changed the rows' inertia
            self._measure_about_origin(self._feature_space)

        n_points = _choose_n_points(n_cells, n_vectors, federation.n_rows, federation.n_features)
        is_wide = min(n_points, federation.n_features) > _MIN_PROJECTION_RATIO * _N_DIRECTIONS
        if is_wide and self.site_aggregator.codec.is_coarse and not federation.centred:
            summary = self._grow_summary_in_subspace(n_points)
        else:
            summary = self._grow_summary(self._feature_space, n_points)
        return {"all": summary} if summary else {}

    def warm_start(self, model: Model) -> float:
        """Measure the inertia about the model's first centroid, for round 1's fixed point.

        Returns 0, since that is not the inertia under the model.
        """
        first_centroid = model.compose(model.codes(np.zeros(1, np.int64)))
        self._measure_about_point(self._feature_space, first_centroid)
        return 0.0

    def summaries_from_results(
        self, results: list[QueryResult], space: SummarySpace, sizes: Sizes
    ) -> list[LocalSummary]:
        """Grow one summary in that space, since the results hold no site's own means."""
        self._measure_about_origin(space)
        n_rows = self.federation.n_rows
        n_points = _choose_n_points(math.prod(sizes), sum(sizes), n_rows, space.features)
        summary = self._grow_summary(space, n_points)
        return [summary] if summary else []

    @property
    def _feature_space(self) -> SummarySpace:
        """Return the space of the scaled rows themselves, as opposed to a network's latent one."""
        return SummarySpace(
            self.federation.n_features, "inertia", self.site_aggregator.encode_model
        )

    # Growing the summary.

    def _grow_summary(
        self, space: SummarySpace, n_points: int, settles: bool = True
    ) -> LocalSummary | None:
        """Grow a summary of up to `n_points` means, by splitting the worst patches in each trip.

        The rows' inertia in the `space` must have been measured. If `settles`, cheap points get
        further trips at their full number. Returns None if no site has rows enough for its
        min-cluster-size.
        """
        n_rows = self.federation.n_rows
        state = self.site_aggregator.state
        rng = random_stream(self.settings.seed, "summary")
        is_cheap = settles and _are_points_cheap(n_points, space.features)
        n_points_by_trip = _plan_trips(n_points, _SETTLING_TRIPS if is_cheap else 0)
        max_fine_points = 1 if self.site_aggregator.codec.is_coarse else _FIRST_SPLIT_POINTS

        # At first all the rows are one patch.
        expected_inertia = state.inertia
        origin = np.zeros((1, space.features))
        patches = Patches(origin, np.array([n_rows]), np.array([expected_inertia]))
        summary = None
        is_repeat = False
        n_repeats = 0

        while n_points_by_trip:
            n_trip_points = n_points_by_trip[0]
            merged = merge_patches(patches, n_trip_points // 2, rng)
            points = Model.from_sets([split_patches(merged, n_trip_points, rng)])

            state.active_inertia = expected_inertia
            outgoing = space.encode_model(points, expected_inertia / n_rows)
            wants_fine_sums = is_cheap or is_repeat or n_trip_points <= max_fine_points
            finer = self._measure_patches(space, outgoing, coarse=not wants_fine_sums)

            # With few rows a site, finer patches leave more and more rows under min-cluster-size.
            min_counted_rows = summary.counts.sum() / 2 if summary else 1
            if finer.counts.sum() < min_counted_rows:
                break
            patches = finer
            within_inertia = float(patches.inertia.sum())
            summary = LocalSummary(patches.means, patches.counts, within_inertia)

            inertia_about_points = state.active_inertia  # as this trip has measured it
            min_inertia = _MIN_EXPECTED_INERTIA_SHARE * inertia_about_points
            expected_inertia = max(within_inertia, min_inertia)

            # Points far from their rows, as an offset or an outlier puts them, resolve nothing.
            were_far = within_inertia < _FAR_POINTS_INERTIA_SHARE * inertia_about_points
            is_repeat = were_far and n_repeats < _MAX_REPEATS
            if is_repeat:
                n_repeats += 1
            else:
                n_points_by_trip.pop(0)
        return summary

    def _grow_summary_in_subspace(self, n_points: int) -> LocalSummary | None:
        """Grow a summary of wide rows in a few directions, where many points are cheap.

        A small summary in all the features shows the directions. The result's means are in all the
        features again.
        """
        state = self.site_aggregator.state
        small = self._grow_summary(self._feature_space, _N_DIRECTIONS + 1)
        if small is None or len(small.counts) <= _N_DIRECTIONS // 2:
            return small

        mean = np.average(small.means, axis=0, weights=small.counts)
        deviations = (small.means - mean) * np.sqrt(small.counts)[:, None]
        _, _, directions = np.linalg.svd(deviations, full_matrices=False)
        n_spanned = len(deviations) - 1  # by so many means about their own mean
        projection = Projection.from_directions(directions[:n_spanned], _DIRECTION_FINENESS)
        inertia_about_mean = small.inertia + (deviations**2).sum()

        with self.site_aggregator.federation.projected(projection):
            n_rows = self._measure_about_point(self._feature_space, projection.project(mean[None]))
            projected_mean_inertia = state.inertia / n_rows
            large = self._grow_summary(self._feature_space, n_points, settles=False)
        if large is None:
            return small

        # What a row has outside the directions stays within its patch.
        outside_mean_inertia = max(
            inertia_about_mean / small.counts.sum() - projected_mean_inertia, 0
        )
        within_inertia = large.inertia + outside_mean_inertia * large.counts.sum()
        means = projection.lift_model(Model.from_sets([large.means]), mean).vectors
        return LocalSummary(means, large.counts, within_inertia)

    # Refitting where the summary lacks rows.

    def _may_lack_clusters(self, fit: SummaryFit) -> bool:
        """Say whether the rows that sat out of the finest patches may hold further clusters."""
        federation = self.federation
        if fit.n_rows >= federation.n_rows:
            return False
        state = self.site_aggregator.state
        unseen_inertia = state.inertia - state.active_inertia
        if unseen_inertia > _MAX_UNSEEN_INERTIA_SHARE * fit.mean_inertia * federation.n_rows:
            return True
        return federation.has_few_rows_per_cluster(fit.model.sizes)

    def _refit_by_splitting_cells(self, first_fit: SummaryFit, effort: SearchEffort) -> SummaryFit:
        """Split the model's worst cells and fit again, as long as all the rows' inertia falls.

        Fine patches can lose a whole cluster to min-cluster-size, where a model's cells do not.
        """
        best_model = first_fit.model
        sizes = best_model.sizes
        best_cells, best_inertia = self._measure_cells(best_model)
        rng = random_stream(self.settings.seed, "mend")

        n_failures = 0
        for _ in range(_MAX_REFITS):
            n_used_cells = len(best_cells.counts)
            if n_failures == _MAX_FAILED_REFITS or not n_used_cells:
                break
            n_extra_points = max(2, best_model.cells // _CELLS_PER_EXTRA_POINT)
            points = split_patches(best_cells, n_used_cells + n_extra_points, rng)
            summary = self._settle_points(points)

            refit = cluster_summaries([summary], sizes, self.settings, round=0, effort=effort)
            model = refit.model if refit else first_fit.model
            cells, inertia = self._measure_cells(model)

            if inertia < _REFIT_SUCCESS_SHARE * best_inertia:
                n_failures = 0
            else:
                n_failures += 1
            if inertia < best_inertia:
                best_model = model
                best_cells = cells
                best_inertia = inertia
        return replace(first_fit, model=best_model)

    def _settle_points(self, points: Array) -> LocalSummary:
        """Move the points to their patches' means for a few trips, and summarise the result."""
        patches = self._patches_about(points)
        for _ in range(_SETTLING_TRIPS):
            if len(patches.counts):
                points = patches.means
            patches = self._patches_about(points)
        return LocalSummary(patches.means, patches.counts, float(patches.inertia.sum()))

    def _measure_cells(self, model: Model) -> tuple[Patches, float]:
        """Measure a model's cells as patches, and its inertia.

        That inertia is of all the rows, with those that sit out.
        """
        cells = self._patches_about(model.centroids())
        return cells, self.site_aggregator.state.inertia

    def _patches_about(self, points: Array) -> Patches:
        """Measure the patches of some points among the scaled rows, with fine sums."""
        mean_inertia = self.site_aggregator.state.active_inertia / self.federation.n_rows
        outgoing = self.site_aggregator.encode_model(Model.from_sets([points]), mean_inertia)
        return self._measure_patches(self._feature_space, outgoing, coarse=False)

    # Single trips.

    def _measure_patches(
        self, space: SummarySpace, outgoing: OutgoingModel, coarse: bool
    ) -> Patches:
        """Ask for the patches of the outgoing points, and return those that have rows.

        `coarse` sums take fewer bytes.
        """
        query = Sums(with_protocentroid_inertia=True, coarse=coarse)
        scores = Scores((space.loss_name,))
        total = self.site_aggregator.scored_total(query, outgoing, scores).values
        is_used = total["counts"] > 0
        counts = total["counts"][is_used].astype(np.float64)

        # The total is about the points, and a patch is known by its mean.
        shifts = total["sums"][is_used] / counts[:, None]
        inertia_about_points = total["line_inertia"][is_used]
        within_inertia = inertia_about_points - counts * (shifts**2).sum(axis=1)
        assert outgoing.model is not None
        means = outgoing.model.vectors[is_used] + shifts
        return Patches(means, counts, np.maximum(within_inertia, 0))

    def _measure_about_origin(self, space: SummarySpace) -> int:
        """Measure the rows' inertia about the origin, and return their number."""
        return self._measure_about_point(space, np.zeros((1, space.features)))

    def _measure_about_point(self, space: SummarySpace, point: Array) -> int:
        """Measure the rows' inertia about one point, and return their number.

        `point` has shape (1, n_features). That inertia is what the site aggregator then expects.
        """
        outgoing = space.encode_model(Model.from_sets([point]), 0.0)
        scores = Scores((space.loss_name,))
        score = self.site_aggregator.scored_total(OnlyScores(), outgoing, scores).score
        assert score is not None

        state = self.site_aggregator.state
        state.inertia = score.losses[space.loss_name]
        state.active_inertia = state.inertia
        return score.n_rows


def _choose_n_points(n_cells: int, n_vectors: int, n_rows: int, n_features: int) -> int:
    """Choose the summary's size: several points a cell if cheap, or what an open start costs."""
    n_points = min(_CHEAP_POINTS_PER_CELL * n_cells + _FIRST_SPLIT_POINTS, _MAX_CHEAP_POINTS)
    if not _are_points_cheap(n_points, n_features):
        n_costly = min(_MAX_COSTLY_POINTS, _COSTLY_POINTS_PER_CELL * n_cells)
        n_cheap = _CHEAP_VALUES // n_features
        n_points = max(n_costly, n_cheap // 2)
    n_points = min(n_points, n_rows // _MIN_ROWS_PER_POINT)
    return max(n_points, n_vectors)


def _are_points_cheap(n_points: int, n_features: int) -> bool:
    return n_points * n_features <= _CHEAP_VALUES


def _plan_trips(n_points: int, n_settling_trips: int) -> list[int]:
    """List the number of points in each trip, such as 1, 5, 15, 44, 44, 44."""
    n_points_by_trip = [n_points] * (1 + n_settling_trips)
    while n_points > _FIRST_SPLIT_POINTS:
        n_points = math.ceil(n_points / _GROWTH_FACTOR)
        n_points_by_trip.insert(0, n_points)
    if n_points > 1:
        n_points_by_trip.insert(0, 1)
    return n_points_by_trip
