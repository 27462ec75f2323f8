"""Run a whole study of some fitted models, as far as the settings and the sites allow it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fedkr.core.em.cluster_model import ClusterModel
from fedkr.core.metrics import Contingency
from fedkr.core.model import Array, Model
from fedkr.core.scaling import Scaling
from fedkr.core.validity import distances_to_means
from fedkr.data.features.drift import mean_drift_notes
from fedkr.data.sites.column_diagnostics import has_checkable_columns
from fedkr.errors import format_list
from fedkr.limits import format_sets
from fedkr.queries.multi_model import AskForTotal
from fedkr.queries.site_checks import SiteShares
from fedkr.settings import ModelSettings
from fedkr.stages import report_stage
from fedkr.storage.model_file import SavedModel
from fedkr.storage.schema import Schema
from fedkr.storage.study_results import SizeResult, Study, label_title
from fedkr.study.map_plane import add_map_covariances
from fedkr.study.profile import Profiler
from fedkr.study.published_profile import publish_profiles
from fedkr.study.rounding import (
    ROUNDED_SCORES_NOTE,
    coarsen_rare_moments,
    count_labelled_rows,
    has_rounded_scores,
    min_rows_for_dispersion,
    round_label_scores,
    round_to_step,
    rounding_step_for_mean,
)
from fedkr.study.separation import CellMoments, collect_cell_moments, measure_separation
from fedkr.study.site_checks import SiteVarianceAnalysis, add_site_association
from fedkr.study.stability import mean_jaccards
from fedkr.study.suppression import suppressed_in_list

# A study holds the rows in float64. Unasked, it does so for no more values (rows times features)
# than these, where the columns have names and where they have none.
_MAX_UNASKED_NAMED_VALUES = 2**27
_MAX_UNASKED_UNNAMED_VALUES = 2**22
# The most clusters that are compared with those of --init, which takes a distance for every pair.
_MAX_COMPARED_CLUSTERS = 4096


@dataclass(frozen=True)
class StudyRunner:
    """A study runner asks the sites for totals, and fills in a `Study` with what may be shown."""

    ask: AskForTotal
    settings: ModelSettings
    schema: Schema
    scaling: Scaling
    may_profile: bool = True  # every site has agreed to a profile
    centres_omit_outliers: bool = False  # the profile has the outliers all the same

    def run(self, study: Study, cluster_models: Sequence[ClusterModel]) -> None:
        """Fill in the `study`, whose sizes have these `cluster_models`."""
        settings = self.settings
        study.site_effects = settings.site_effects
        n_all_rows = study.rows
        is_profiled = [self._is_profiled(model, study.rows) for model in cluster_models]

        if settings.fits_several_models or (any(is_profiled) and self._profiles_clustered_columns):
            self._measure_sizes(study, cluster_models)

        profiled_sizes = []
        profiled_models = []
        for size, model, is_wanted in zip(study.sizes, cluster_models, is_profiled, strict=True):
            if is_wanted:
                profiled_sizes.append(size)
                profiled_models.append(model)
        if profiled_sizes:
            self._describe_clusters(study, n_all_rows, profiled_sizes, profiled_models)

        for size, model in zip(study.sizes, cluster_models, strict=True):
            if None in size.rows and not model.without_site_effects.has_cluster_weights:
                size.bic = None  # which could be solved for the blank sizes

        if settings.wants_profile and self.may_profile and not all(is_profiled):
            study.left_out.append(
                f"The profile and the checks on the sites of a model with over "
                f"{settings.max_profiled_cells} clusters, or of very many rows. See --profile."
            )

    @property
    def _profiles_clustered_columns(self) -> bool:
        wanted = self.settings.profiles_clustered_columns(bool(self.schema.columns))
        return wanted and (has_checkable_columns(self.schema) or self.settings.profile == "on")

    def _is_profiled(self, cluster_model: ClusterModel, n_rows: int) -> bool:
        """Return whether the model gets a profile and the checks on the sites."""
        settings = self.settings
        is_asked = settings.profile == "on" or settings.describe or settings.fits_several_models
        has_names = bool(self.schema.columns)
        max_values = _MAX_UNASKED_NAMED_VALUES if has_names else _MAX_UNASKED_UNNAMED_VALUES
        may_hold_rows = bool(is_asked) or n_rows * self.schema.n_features <= max_values
        return (
            self.may_profile
            and may_hold_rows
            and cluster_model.model.cells <= settings.max_profiled_cells
        )

    def _measure_sizes(self, study: Study, cluster_models: Sequence[ClusterModel]) -> None:
        """Give each size its clusters' rows, its indices and, if that is asked, its stability."""
        settings = self.settings
        all_moments = collect_cell_moments(self.ask, cluster_models)
        separations = measure_separation(self.ask, all_moments, settings.seed)
        for size, separation, moments in zip(study.sizes, separations, all_moments, strict=True):
            for name, value in vars(separation).items():
                if isinstance(value, float):
                    setattr(size, name, value)
            size.rows = published_row_counts(moments.row_counts, study.min_published)
            size.unseen = _unseen_cells(moments)
        _hide_row_counts_of_other_sizes(study)

        first = all_moments[0]
        study.rows = int(first.row_counts.sum())
        if not settings.site_effects:
            _, variances = first.feature_moments
            study.total_inertia = float(variances @ first.value_counts.sum(axis=0))

        if settings.stability:
            self._measure_stability(study, all_moments)

    def _measure_stability(self, study: Study, all_moments: Sequence[CellMoments]) -> None:
        report_stage("stability")
        jaccards_by_size = mean_jaccards(self.ask, all_moments, self.settings)
        for size, jaccards in zip(study.sizes, jaccards_by_size, strict=True):
            size.cluster_stability = [
                None if np.isnan(jaccard) else jaccard for jaccard in jaccards.tolist()
            ]
            size.stability = None if np.isnan(jaccards).all() else float(np.nanmean(jaccards))
        study.resamples = self.settings.stability

    def _describe_clusters(
        self,
        study: Study,
        n_all_rows: int,
        sizes: Sequence[SizeResult],
        cluster_models: Sequence[ClusterModel],
    ) -> None:
        """Give these `sizes` the checks on the sites, their maps and their profiles.

        `n_all_rows` includes the rows of sites that are too small to answer, or have left.
        """
        report_stage("profile")
        min_published = study.min_published
        totals = SiteShares.ask_in_batches(self.ask, cluster_models)
        row_counts = [total["rows"] for total in totals]
        if not row_counts[0].any():  # no site has the rows for its minimum size
            return

        for size, counts in zip(sizes, row_counts, strict=True):
            size.rows = published_row_counts(counts, min_published)
        _hide_row_counts_of_other_sizes(study)
        for size, cluster_model, total in zip(sizes, cluster_models, totals, strict=True):
            add_site_association(size, cluster_model, total, min_published)
        study.rows = int(row_counts[0].sum())
        add_map_covariances(self.ask, sizes, cluster_models, row_counts, min_published)

        if has_checkable_columns(self.schema):
            centroids = cluster_models[0].model.centroids()
            self._compare_columns(study, np.average(centroids, axis=0, weights=row_counts[0]))

        if self._profiles_clustered_columns or self.settings.describe:
            clustered = self.schema if self._profiles_clustered_columns else None
            profiler = Profiler(self.ask, self.settings, clustered, min_published)
            profiles = profiler.collect_statistics(cluster_models)
            lacks_rows = study.rows < n_all_rows or self.centres_omit_outliers
            publish_profiles(
                sizes, profiles, profiler.columns, study.chosen, min_published, lacks_rows
            )
            study.notes += profiler.notes

    def _compare_columns(self, study: Study, reference_point: Array) -> None:
        """Add each column's moments, how much it differs between the sites, and notes on it.

        `reference_point` lies among the rows, and is in scaled units.
        """
        analysis = SiteVarianceAnalysis.from_sites(self.ask, self.schema, reference_point)
        study.between_sites = analysis.variance_shares_between_sites() if study.sites > 1 else None

        counts, scaled_means, scaled_squares = analysis.moments
        means = self.scaling.inverse_transform(scaled_means)
        moments = np.stack([counts, means, scaled_squares * self.scaling.scale**2])
        study.columns = _published_means_and_sds(moments, study.rows, study.min_published)

        if self.settings.fits_several_models:
            study.notes += _binary_column_notes(self.schema, moments)
        if self.settings.missing == "mean":
            min_logged = self.settings.resolve_min_logged(study.min_published)
            study.notes += analysis.imputation_notes(study.rows, min_logged)


def empty_study(saved: SavedModel, n_rows: int, n_sites: int, min_published: int) -> Study:
    """Make a study of the saved model's sizes, in which nothing is measured yet."""
    sizes = [SizeResult(format_sets(set_sizes)) for set_sizes in saved.size_range]
    return Study(format_sets(saved.model.sizes), sizes, n_rows, n_sites, min_published)


def add_distances_from_init(
    study: Study, initial: SavedModel, final: Model, settings: ModelSettings
) -> None:
    """Record how far each cluster has moved from the model of --init, and note any drift."""
    if study.columns:
        means = np.array(study.columns)[:, 0]
        # A mean can be a count, so it is quoted only where small counts are.
        with_figures = settings.resolve_min_logged(study.min_published) == 1
        study.notes += mean_drift_notes(initial, means, with_figures)

    if final.cells > _MAX_COMPARED_CLUSTERS:
        study.left_out.append(
            f"How far each of over {_MAX_COMPARED_CLUSTERS:,} clusters has moved."
        )
        return

    old_centroids = initial.model.centroids()
    new_centroids = final.centroids()
    study.result_for().moved = np.linalg.norm(new_centroids - old_centroids, axis=1).tolist()

    distances = distances_to_means(new_centroids, old_centroids)
    strayed = [str(cell) for cell in np.flatnonzero(distances.diagonal() > distances.min(axis=1))]
    if strayed:
        study.notes.append(
            "These clusters now lie nearer to another cluster of the model of --init than to their "
            f"own, so their numbers may have changed meaning: {format_list(strayed)}."
        )


def add_label_scores(study: Study, scores: list[dict[str, float]], label: str | None) -> None:
    """Give the chosen size its scores against the labels.

    They are rounded, unless the label's table in the profile shows all that they tell.
    """
    chosen = study.result_for()
    records = (record for size in study.sizes for record in size.profile)
    table = [record for record in records if record.column == label_title(label)]

    has_blank = any(record.n is None for record in table)
    # The scores cover every row, so the difference would be the labels of those that it lacks.
    lacks_rows = study.min_published > 1 and any(record.partial for record in table)
    rounds_without_table = not table and has_rounded_scores(None, study.min_published)
    if has_blank or lacks_rows or rounds_without_table:
        n_rows = count_labelled_rows(study, label, study.rows)
        scores = [round_label_scores(exact, n_rows, study.min_published) for exact in scores]
        study.left_out.append(ROUNDED_SCORES_NOTE)
    chosen.label_scores = scores


def label_scores_by_set(model: Model, table: Contingency) -> list[dict[str, float]]:
    """Score each set's codes against the labels. A model of one set gives an empty list."""
    if len(model.sizes) <= 1:
        return []
    codes_by_set = model.codes(table.cells).astype(np.int64)
    return [
        Contingency.from_labels(codes, table.classes, table.counts).scores()
        for codes in codes_by_set
    ]


def published_row_counts(row_counts: Array, min_published: int) -> list[int | None]:
    """Return each cluster's number of rows, or None where it must be hidden."""
    hidden = suppressed_in_list(row_counts, min_published)
    return [
        None if is_hidden else int(count)
        for count, is_hidden in zip(row_counts.tolist(), hidden, strict=True)
    ]


def _hide_row_counts_of_other_sizes(study: Study) -> None:
    """Hide all the clusters' rows in another size, if it or the chosen size has a blank.

    Clusters of one size are often made of another's, whose rows would fill in the blanks.
    """
    chosen = study.result_for()
    for size in study.sizes:
        has_blank = None in (*chosen.rows, *size.rows)
        if size is not chosen and has_blank and len(size.rows) > 1:
            size.rows = [0 if n_rows == 0 else None for n_rows in size.rows]


def _published_means_and_sds(moments: Array, n_rows: int, min_published: int) -> list[list[float]]:
    """Round each feature's mean and standard deviation, from `moments` of shape (3, n_features).

    Exact ones would tell of the rows that no centre holds.
    """
    min_values = min_rows_for_dispersion(min_published)
    counts, means, squares = coarsen_rare_moments(moments, n_rows, min_values)
    sds = np.sqrt(squares / np.maximum(counts, 1))

    published = []
    for count, mean, sd in np.column_stack([counts, means, sds]).tolist():
        step = rounding_step_for_mean(sd, count) if min_published > 1 else 0.0
        published.append([round_to_step(mean, step), round_to_step(sd, step)])
    return published


def _binary_column_notes(schema: Schema, moments: Array) -> Iterator[str]:
    """Yield a note on columns of two values, such as 0 and 1, that are clustered as numbers.

    They show in a variance that follows from the mean.
    """
    counts, means, squares = moments
    higher_shares = means % 1
    variances = squares / np.maximum(counts, 1)
    follows_mean = np.isclose(variances, higher_shares * (1 - higher_shares), rtol=1e-6, atol=0)
    is_binary = follows_mean & (variances > 1e-9)

    features = np.flatnonzero(is_binary & ~schema.is_indicator)
    if names := [repr(schema.feature_names[feature]) for feature in features]:
        yield (
            f"{format_list(names)}: only two values, but clustered as numbers. Such a column can "
            "make clusters by itself, which the comparison with noise takes for real. "
            "See --categorical."
        )


def _unseen_cells(moments: CellMoments) -> list[int]:
    """Return the cells of which the sites' minimum sizes hide over half the rows."""
    return np.flatnonzero(2 * moments.total["counted"] < moments.row_counts).tolist()
