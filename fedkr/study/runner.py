"""A whole study of some fitted models, as far as the settings and the sites allow it."""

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
from fedkr.storage.study_results import SizeResult, Study
from fedkr.study.map_plane import add_map_covariances
from fedkr.study.profile import Profiler
from fedkr.study.published_profile import publish_profiles
from fedkr.study.rounding import (
    ROUNDED_SCORES_NOTE,
    coarsen_rare_moments,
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

# A study holds the rows in float64. Unasked, it does so for no more values than these.
_MOST_NAMED, _MOST_UNNAMED = 2**27, 2**22
_MOST_MOVES = 4096


@dataclass(frozen=True)
class StudyRunner:
    """What is to be studied, and how the sites are asked."""

    ask: AskForTotal
    settings: ModelSettings
    schema: Schema
    scaling: Scaling
    may_profile: bool = True  # every site has agreed to that
    centres_omit_outliers: bool = False  # the centres do, though the profile has them

    def run(self, study: Study, candidates: Sequence[ClusterModel]) -> None:
        """Fill in the `study`, whose sizes are these `candidates`."""
        study.site_effects = self.settings.site_effects
        all_rows = study.rows
        profiled = [self._profiles(own, study.rows) for own in candidates]
        if self.settings.fits_several_models or (any(profiled) and self._has_clustered):
            self._measure(study, candidates)
        if pairs := [
            pair for *pair, wanted in zip(study.sizes, candidates, profiled, strict=True) if wanted
        ]:
            self._describe(study, all_rows, *zip(*pairs, strict=True))
        for size, candidate in zip(study.sizes, candidates, strict=True):
            if None in size.rows and not candidate.without_site_effects.has_cluster_weights:
                size.bic = None  # which could be solved for the blank sizes
        if self.settings.wants_profile and self.may_profile and not all(profiled):
            study.left_out.append(
                f"The profile and the checks on the sites of a model with over "
                f"{self.settings.max_profiled_cells} clusters, or of very many rows. See --profile."
            )

    @property
    def _has_clustered(self) -> bool:
        """Whether the profile has the clustered columns."""
        wanted = self.settings.profiles_clustered_columns(bool(self.schema.columns))
        return wanted and (has_checkable_columns(self.schema) or self.settings.profile == "on")

    def _profiles(self, candidate: ClusterModel, rows: int) -> bool:
        settings, most = self.settings, _MOST_NAMED if self.schema.columns else _MOST_UNNAMED
        asked = settings.profile == "on" or settings.describe or settings.fits_several_models
        fits = bool(asked) or rows * self.schema.features <= most
        return self.may_profile and fits and candidate.model.cells <= settings.max_profiled_cells

    def _measure(self, study: Study, candidates: Sequence[ClusterModel]) -> None:
        settings, each = self.settings, collect_cell_moments(self.ask, candidates)
        for size, found, cells in zip(
            study.sizes, measure_separation(self.ask, each, settings.seed), each, strict=True
        ):
            vars(size).update({k: v for k, v in vars(found).items() if isinstance(v, float)})
            size.rows, size.unseen = (
                published_row_counts(cells.rows, study.min_published),
                _unseen(cells),
            )
        _hide_other_sizes(study)
        study.rows = int(each[0].rows.sum())
        if not settings.site_effects:
            study.total_inertia = float(
                each[0].feature_moments[1] @ each[0].value_counts.sum(axis=0)
            )
        if settings.stability:
            report_stage("stability")
            for size, own in zip(study.sizes, mean_jaccards(self.ask, each, settings), strict=True):
                size.cluster_stability = [None if np.isnan(v) else v for v in own.tolist()]
                size.stability = None if np.isnan(own).all() else float(np.nanmean(own))
            study.resamples = settings.stability

    def _describe(
        self,
        study: Study,
        all_rows: int,
        sizes: Sequence[SizeResult],
        candidates: Sequence[ClusterModel],
    ) -> None:
        """`all_rows` include those of sites that are too small to answer, or have left."""
        report_stage("profile")
        shares = SiteShares.ask_in_batches(self.ask, candidates)
        if not shares[0]["rows"].any():  # no site has the rows for its floor
            return
        for size, total in zip(sizes, shares, strict=True):
            size.rows = published_row_counts(total["rows"], study.min_published)
        _hide_other_sizes(study)
        for size, candidate, total in zip(sizes, candidates, shares, strict=True):
            add_site_association(size, candidate, total, study.min_published)
        study.rows = int(shares[0]["rows"].sum())
        add_map_covariances(
            self.ask, sizes, candidates, [own["rows"] for own in shares], study.min_published
        )
        if has_checkable_columns(self.schema):
            middle = np.average(candidates[0].model.centroids(), 0, shares[0]["rows"])
            self._compare_columns(study, middle)
        if self._has_clustered or self.settings.describe:
            schema = self.schema if self._has_clustered else None
            profiler = Profiler(self.ask, self.settings, schema, study.min_published)
            each = profiler.collect_statistics(candidates)
            lacks_rows = study.rows < all_rows or self.centres_omit_outliers
            publish_profiles(
                sizes, each, profiler.columns, study.chosen, study.min_published, lacks_rows
            )
            study.notes += profiler.notes

    def _compare_columns(self, study: Study, middle: Array) -> None:
        columns = SiteVarianceAnalysis.from_sites(self.ask, self.schema, middle)
        study.between_sites = columns.variance_shares_between_sites() if study.sites > 1 else None
        counts, means, squares = columns.moments
        moments = np.stack(
            [counts, self.scaling.inverse_transform(means), squares * self.scaling.scale**2]
        )
        study.columns = _shown_columns(moments, study.rows, study.min_published)
        if self.settings.fits_several_models:
            study.notes += _two_valued(self.schema, moments)
        if self.settings.missing == "mean":
            study.notes += columns.imputation_notes(
                study.rows, self.settings.resolve_min_logged(study.min_published)
            )


def empty_study(saved: SavedModel, rows: int, sites: int, floor: int) -> Study:
    sizes = [SizeResult(format_sets(own)) for own in saved.size_range]
    return Study(format_sets(saved.model.sizes), sizes, rows, sites, floor)


def add_distances_from_init(
    study: Study, first: SavedModel, last: Model, settings: ModelSettings
) -> None:
    """How far each cluster has moved from the model of --init."""
    if study.columns:
        means = np.array(study.columns)[:, 0]
        with_figures = (
            settings.resolve_min_logged(study.min_published) == 1
        )  # a mean can be a count
        study.notes += mean_drift_notes(first, means, with_figures)
    if last.cells > _MOST_MOVES:
        return study.left_out.append(f"How far each of over {_MOST_MOVES:,} clusters has moved.")
    old, new = first.model.centroids(), last.centroids()
    study.result_for().moved = np.linalg.norm(new - old, axis=1).tolist()
    apart = distances_to_means(new, old)
    if len(strayed := np.flatnonzero(apart.diagonal() > apart.min(axis=1))):
        study.notes.append(
            "These clusters now lie nearer to another cluster of the model of --init than to their "
            f"own, so their numbers may have changed meaning: {format_list(list(map(str, strayed)))}."
        )


def published_row_counts(rows: Array, floor: int) -> list[int | None]:
    pairs = zip(rows.tolist(), suppressed_in_list(rows, floor), strict=True)
    return [None if hidden else int(count) for count, hidden in pairs]


def _hide_other_sizes(study: Study) -> None:
    """Clusters of one size are often made of another's, whose rows would fill in the blanks."""
    chosen = study.result_for()
    for size in study.sizes:
        if size is not chosen and None in (*chosen.rows, *size.rows) and len(size.rows) > 1:
            size.rows = [0 if own == 0 else None for own in size.rows]


def _shown_columns(moments: Array, rows: int, floor: int) -> list[list[float]]:
    """Each feature's mean and deviation. Exact ones would tell of the rows that no centre holds."""
    counts, means, squares = coarsen_rare_moments(moments, rows, min_rows_for_dispersion(floor))
    deviations = np.sqrt(squares / np.maximum(counts, 1))
    shown = []
    for count, mean, deviation in np.column_stack([counts, means, deviations]).tolist():
        step = rounding_step_for_mean(deviation, count) if floor > 1 else 0.0
        shown.append([round_to_step(mean, step), round_to_step(deviation, step)])
    return shown


def add_label_scores(study: Study, scores: list[dict[str, float]], label: str | None) -> None:
    """For the chosen size. They are rounded, unless the label's table shows all that they tell."""
    size = study.result_for()
    lines = (line for own in study.sizes for line in own.profile)
    table = [line for line in lines if line.column == (label or "label")]
    has_blank = any(line.n is None for line in table)
    # The scores cover every row, so the difference would be the labels of those that it lacks.
    lacks_rows = study.min_published > 1 and any(line.partial for line in table)
    if has_blank or lacks_rows or (not table and has_rounded_scores(None, study.min_published)):
        scores = [round_label_scores(own, study.rows, study.min_published) for own in scores]
        study.left_out.append(ROUNDED_SCORES_NOTE)
    size.label_scores = scores


def label_scores_by_set(model: Model, table: Contingency) -> list[dict[str, float]]:
    """Of each of several sets."""
    codes = model.codes(table.cells).astype(np.int64) if len(model.sizes) > 1 else ()
    return [Contingency.from_labels(own, table.classes, table.counts).scores() for own in codes]


def _two_valued(schema: Schema, moments: Array) -> Iterator[str]:
    """Codes such as 0 and 1 show in a variance that follows from the mean."""
    share, variances = moments[1] % 1, moments[2] / np.maximum(moments[0], 1)
    coded = np.isclose(variances, share * (1 - share), 1e-6, 0) & (variances > 1e-9)
    if names := [
        repr(schema.feature_names[at]) for at in np.flatnonzero(coded & ~schema.is_indicator)
    ]:
        yield (
            f"{format_list(names)}: only two values, but clustered as numbers. Such a column can make "
            "clusters by itself, which the comparison with noise takes for real. See --categorical."
        )


def _unseen(cells: CellMoments) -> list[int]:
    return np.flatnonzero(2 * cells.total["counted"] < cells.rows).tolist()
