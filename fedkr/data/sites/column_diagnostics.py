"""Look in the columns' means and deviations for signs that a clustering is not the one wanted.

Moments have shape (3, n_features): each feature's count, mean and sum of squared deviations.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fedkr.core.model import Array
from fedkr.core.scaling import Scaling, merge_moments, varying_columns
from fedkr.errors import format_list
from fedkr.storage.schema import Schema

# From so many on, unnamed columns are taken to share one unit, as pixels do.
_MIN_PIXEL_FEATURES = 64
# Data with names for its columns is checked up to so many features.
_MAX_CHECKED_FEATURES = 1000
# The fewest values at a site from which a column is judged.
_MIN_VALUES = 5
# Levels that no other site has get a note from this share of a site's rows on.
_NOTABLE_LEVEL_SHARE = 0.2
# A column is called constant at one site only if chance would make it so less often than this.
_MAX_CONSTANT_CHANCE = 1e-6
# A site's user is told of at most so many columns whose units seem to differ.
_MAX_UNIT_NOTES = 5

# A column dominates if its standard deviation is over so many times the others' median, and over so
# many times that of all the others together.
_DOMINANT_OVER_MEDIAN = 10
_DOMINANT_OVER_REST = 3

# These judge a site's column beside the typical site's. Looser ones find more wrong units, and
# suspect more sites that only hold other clusters.
# Distances between means, in units of the typical spread within and between the sites:
_AGREEING_DISTANCE = 1.5
_RESCALED_DISTANCE = 4
_SUSPECT_DISTANCE = 10
# Ratios of standard deviations, as powers of ten:
_RESCALED_LOG_RATIO = 0.15
_CERTAINLY_RESCALED_LOG_RATIO = 0.9
_SUSPECT_LOG_RATIO = 1.5
_CERTAIN_LOG_RATIO = 2.3
# Under another unit the mean and the deviation grow alike, to within this power of ten.
_SAME_FACTOR_TOLERANCE = 0.2
# The share of a site's other columns that must agree, for one column to stand out alone.
_MIN_AGREEING_SHARE = 0.9
# The weight, in that typical spread, of the median distance between the sites' means.
_BETWEEN_SITES_WEIGHT = 1.5

_GAP_CODE_HINT = "If that stands for a gap, name it with --na COLUMN=CODE."


@dataclass(frozen=True)
class ColumnDiagnostic:
    """A diagnostic is a note on a column, kept in parts since its figures may not be published."""

    subject: str
    figures: str
    hint: str

    def __str__(self) -> str:
        """Return the whole note, with its figures."""
        return f"{self.subject}: {self.figures}. {self.hint}"

    @property
    def without_figures(self) -> str:
        """Return the note for a place where its figures may not be shown."""
        return f"{self.subject}. {self.hint}"


def has_checkable_columns(schema: Schema) -> bool:
    """Return whether the columns are worth checking one by one, as an image's pixels are not."""
    if schema.handwriting:
        return False
    if schema.columns:
        return schema.n_features <= _MAX_CHECKED_FEATURES
    return schema.n_features < _MIN_PIXEL_FEATURES


def diagnose_dominant_column(
    moments: Array, columns: Sequence[str], rounded: bool = False
) -> Iterator[ColumnDiagnostic]:
    """Yield a diagnostic if one column varies so much that it decides the clusters almost alone.

    `moments` are those of all the rows, as they are clustered. If they are `rounded` to one step, a
    column without spread may only be too small to show.
    """
    counts, _, squares = moments
    sds = _standard_deviations(counts, squares) * varying_columns(moments)
    widest_first = np.argsort(-sds)[: np.count_nonzero(sds)]
    n_compared = len(sds) if rounded else len(widest_first)
    if not len(widest_first) or n_compared < 2:
        return

    top_sd = sds[widest_first[0]]
    other_sds = sds[widest_first[1:]]
    if len(other_sds):
        is_dominant = top_sd > max(
            _DOMINANT_OVER_MEDIAN * np.median(other_sds),
            _DOMINANT_OVER_REST * np.linalg.norm(other_sds),
        )
        if not is_dominant:
            return
        comparison = f"no other's is above {other_sds[0]:.3g}"
    else:
        comparison = "the others' is lost beside it"

    yield ColumnDiagnostic(
        f"Column {columns[widest_first[0]]!r} decides the clusters almost alone",
        f"its spread is {top_sd:.3g}, and {comparison}",
        "If the columns have different units, pass --scale standard.",
    )


def diagnose_unit_mismatch(
    moments_by_site: Mapping[str, Array], columns: Sequence[str]
) -> Iterator[ColumnDiagnostic]:
    """Yield a diagnostic for each column that some sites seem to have in other units.

    Other units move a column's mean and its spread together, or move one column alone. Sites that
    only hold other clusters do neither.
    """
    names = [name for name, moments in moments_by_site.items() if moments[0].max() >= _MIN_VALUES]
    if len(names) < 2:
        return
    counts, means, squares = np.stack([moments_by_site[name] for name in names], axis=1)
    sds = _standard_deviations(counts, squares)
    is_judged = counts >= _MIN_VALUES
    is_out_of_line = _is_out_of_line(means, sds, is_judged)

    for column in np.flatnonzero(is_out_of_line.any(axis=0)).tolist():
        odd_sites = np.flatnonzero(is_out_of_line[:, column])
        other_sites = np.setdiff1d(np.flatnonzero(is_judged[:, column]), odd_sites)
        if not len(other_sites):
            continue

        odd_figures = _format_medians(means[odd_sites[:1], column], sds[odd_sites[:1], column])
        usual_figures = _format_medians(means[other_sites, column], sds[other_sites, column])
        odd_names = format_list([names[site] for site in odd_sites])
        other_names = format_list([names[site] for site in other_sites], 3)
        yield ColumnDiagnostic(
            f"Column {columns[column]!r} is far out of line at site {odd_names}",
            f"about {odd_figures}, against {usual_figures} at {other_names}",
            "Check that the sites use the same units.",
        )


def diagnose_constant_columns(
    moments_by_site: Mapping[str, Array], columns: Sequence[str]
) -> Iterator[ColumnDiagnostic]:
    """Yield a diagnostic for each column that is constant at one site, but varies elsewhere.

    Such a column was likely not measured there, and holds a code for a gap.
    """
    pooled = merge_moments(moments_by_site.values(), len(columns))
    for name, here in moments_by_site.items():
        elsewhere = _moments_without_site(here, pooled)
        for column in np.flatnonzero(_is_constant_only_here(here, elsewhere)).tolist():
            count, value, _ = here[:, column]
            yield ColumnDiagnostic(
                f"Column {columns[column]!r} is constant at site {name}",
                f"it is {value:.4g} in all {count:,.0f} rows, against about "
                f"{_format_mean_and_sd(elsewhere, column)} elsewhere",
                _GAP_CODE_HINT,
            )


def compare_site_with_others(
    site_moments: Array, pooled: Array, schema: Schema, scaling: Scaling
) -> Iterator[str]:
    """Yield notes, for a site's own user, on columns that differ from those of the other sites.

    Both moments are in scaled units, and the `pooled` ones include the site's.
    """
    here = _unscaled(site_moments, scaling)
    elsewhere = _unscaled(_moments_without_site(site_moments, pooled), scaling)
    names = schema.feature_names
    is_numeric = ~schema.is_indicator

    counts, means, squares = np.stack([here, elsewhere], axis=1)
    is_judged = (counts >= _MIN_VALUES) & is_numeric
    is_constant = _is_constant_only_here(here, elsewhere) & is_numeric
    is_out_of_line = _is_out_of_line(means, _standard_deviations(counts, squares), is_judged)
    differs = is_out_of_line.any(axis=0) & is_judged.all(axis=0)

    for feature in np.flatnonzero(is_constant).tolist():
        count, value, _ = here[:, feature]
        yield (
            f"Column {names[feature]!r} is {value:.4g} in all {count:,.0f} rows here, against "
            f"about {_format_mean_and_sd(elsewhere, feature)} at the other sites. {_GAP_CODE_HINT}"
        )
    for feature in np.flatnonzero(differs & ~is_constant)[:_MAX_UNIT_NOTES]:
        yield (
            f"Column {names[feature]!r} is about {_format_mean_and_sd(here, feature)} here, "
            f"against {_format_mean_and_sd(elsewhere, feature)} "
            "at the other sites. Check that the sites use the same units."
        )
    yield from _unshared_level_notes(schema, counts, means)


def _unshared_level_notes(schema: Schema, counts: Array, means: Array) -> Iterator[str]:
    """Yield a note for each column in which many of a site's rows have levels that no other has.

    `counts` and `means` have shape (2, n_features): the site's, and the other sites'.
    """
    for column, levels in schema.levels.items():
        is_of_column = schema.feature_columns == column
        shares_here, shares_elsewhere = means[:, is_of_column]
        is_only_here = (shares_here > 1e-9) & (shares_elsewhere < 1e-9)
        share = shares_here[is_only_here].sum()
        if counts[:, is_of_column].min() >= _MIN_VALUES and share >= _NOTABLE_LEVEL_SHARE:
            listed = format_list([repr(levels[index]) for index in np.flatnonzero(is_only_here)])
            yield (
                f"In {schema.column_titles[column]!r}, {share:.0%} of the rows here have "
                f"{listed}, which no other site has. Check that the sites code it alike."
            )


def _is_out_of_line(means: Array, sds: Array, is_judged: Array) -> Array:
    """Mark the columns of each site that seem to be in other units than the typical site's.

    The arguments and the result have shape (n_sites, n_features).
    """
    median_ranks = np.maximum(is_judged.sum(axis=0) - 1, 0)[None] // 2

    def lower_median(values: Array) -> Array:
        """Return each feature's lower median over the sites, which is some site's own value."""
        ordered = np.sort(np.where(is_judged, values, np.inf), axis=0)
        return np.take_along_axis(ordered, median_ranks, 0)

    with np.errstate(all="ignore"):
        typical_mean = lower_median(means)
        typical_sd = lower_median(sds)
        offsets = np.abs(means - typical_mean)
        distances = offsets / np.hypot(typical_sd, _BETWEEN_SITES_WEIGHT * lower_median(offsets))

        log_sd_ratios = np.log10(sds / typical_sd)
        log_mean_ratios = np.log10(means / typical_mean)
        sd_mismatch = np.abs(log_sd_ratios)
        has_same_factor = np.abs(log_sd_ratios - log_mean_ratios) < _SAME_FACTOR_TOLERANCE
        is_rescaled = (
            (distances > _RESCALED_DISTANCE) & (sd_mismatch > _RESCALED_LOG_RATIO) & has_same_factor
        )

    is_usable = is_judged & np.isfinite(log_sd_ratios)
    is_far = (distances > _SUSPECT_DISTANCE) | (sd_mismatch > _SUSPECT_LOG_RATIO)
    is_suspect = is_usable & (is_rescaled | is_far)

    # Other clusters can look like that in one column, but then the site's other columns differ too.
    is_other = is_usable & ~is_suspect
    is_agreeing = is_other & (distances < _AGREEING_DISTANCE)
    n_others = np.count_nonzero(is_other, axis=1, keepdims=True)
    n_agreeing = np.count_nonzero(is_agreeing, axis=1, keepdims=True)
    others_agree = (n_others > 0) & (n_agreeing >= _MIN_AGREEING_SHARE * n_others)

    is_certainly_rescaled = is_rescaled & (sd_mismatch > _CERTAINLY_RESCALED_LOG_RATIO)
    is_certain = (sd_mismatch > _CERTAIN_LOG_RATIO) | is_certainly_rescaled
    return is_suspect & (others_agree | is_certain | is_rescaled.all(axis=1, keepdims=True))


def _is_constant_only_here(here: Array, elsewhere: Array) -> Array:
    """Mark the features that are constant at a site, beyond what chance would give.

    The chance is bounded by Cantelli's inequality, so a rare flag that one site happens to lack is
    no finding.
    """
    counts, means, _ = here
    other_counts, other_means, other_squares = elsewhere
    other_variances = other_squares / np.maximum(other_counts, 1)
    squared_distances = (means - other_means) ** 2
    chance_per_row = other_variances / np.maximum(other_variances + squared_distances, 1e-300)
    chance = chance_per_row**counts

    has_enough_values = np.minimum(counts, other_counts) >= _MIN_VALUES
    varies_elsewhere = other_variances > 1e-9 * squared_distances
    is_unlikely = (squared_distances > 0) & (chance < _MAX_CONSTANT_CHANCE)
    return has_enough_values & ~varying_columns(here) & varies_elsewhere & is_unlikely


def _moments_without_site(site_moments: Array, pooled: Array) -> Array:
    """Return the moments of the pooled values less those of one site."""
    site_counts, site_means, site_squares = site_moments
    pooled_counts, pooled_means, pooled_squares = pooled
    counts = np.maximum(pooled_counts - site_counts, 0)
    means = pooled_means + (pooled_means - site_means) * site_counts / np.maximum(counts, 1)
    between = (site_means - means) ** 2 * site_counts * counts / np.maximum(pooled_counts, 1)
    return np.stack([counts, means, np.maximum(pooled_squares - site_squares - between, 0)])


def _unscaled(moments: Array, scaling: Scaling) -> Array:
    counts, means, squares = moments
    return np.stack([counts, scaling.inverse_transform(means), squares * scaling.scale**2])


def _standard_deviations(counts: Array, squared_deviations: Array) -> Array:
    return np.sqrt(squared_deviations / np.maximum(counts, 1))


def _format_medians(means: Array, sds: Array) -> str:
    """Write the median of some sites' means, and that of their standard deviations.

    A mean that is large beside its spread, as that of a time is, gets more digits.
    """
    mean = np.median(means)
    sd = np.median(sds)
    digits = np.log10(abs(mean) / sd) + 1 if abs(mean) > sd > 0 else 0
    return f"{mean:.{int(np.clip(digits, 4, 15))}g} ± {sd:.3g}"


def _format_mean_and_sd(moments: Array, feature: int) -> str:
    count, mean, squares = moments[:, feature]
    return f"{mean:.4g} ± {np.sqrt(squares / count):.3g}"
