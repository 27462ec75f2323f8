"""Show what each cluster stands for, in the data's own units and words."""

import math
from collections.abc import Iterator

import numpy as np

from fedkr.core.model import Array
from fedkr.storage.schema import Schema
from fedkr.study.suppression import suppressed_with_totals
from simulations.reporting.formatting import format_to_resolution
from simulations.reporting.report.cluster_table import ClusterTableRow, cluster_table_blocks
from simulations.reporting.report.markup import (
    HIDDEN_MARK,
    Html,
    ShadedValue,
    aside,
    collapsible,
    html_table,
    tag,
)
from simulations.reporting.report.profile import profile_section
from simulations.reporting.report.reported_clusters import ReportedClusters
from simulations.reporting.report.reported_variable import profile_variables

# The most columns in the table of centres, and the most levels of each. More make a longer page.
_MAX_COLUMNS = 30
_MAX_LEVELS = 6
# The most clusters in the table of sizes.
_MAX_SIZES = 200
# The most features that are named to describe a direction.
_MAX_NAMED_FEATURES = 3


def cluster_descriptions_section(clusters: ReportedClusters) -> Iterator[Html]:
    """Yield the clusters' pictures, profile and sizes, as far as they have them.

    Where the profile lacks the clustered columns, a table of the centres stands in.
    """
    unclustered, clustered = profile_variables(clusters)
    if unclustered or clustered:
        yield tag("h3", "Profile: what each cluster stands for")
    else:
        yield tag("h3", "What each cluster stands for")

    if clusters.image_side:
        yield from _gallery(clusters)
    yield from profile_section(clusters)
    if not clusters.image_side and not clustered:
        yield from _centres_table(clusters)

    shows_only_some = clusters.n_shown < len(clusters.cells)
    has_several_sets = len(clusters.saved.model.sizes) > 1
    if clusters.has_counts and (shows_only_some or clusters.image_side or has_several_sets):
        yield _sizes_table(clusters)


def describe_centre(clusters: ReportedClusters, index: int) -> str:
    """Name the few features by which a shown centre stands out, unless its size is hidden."""
    if clusters.cells[index] in clusters.hidden_cells:
        return HIDDEN_MARK
    deviations = np.where(clusters.is_unsupported[index], 0, clusters.scaled_deviations[index])
    largest_std = math.sqrt(clusters.between_variance.max())
    description = describe_direction(clusters.saved.schema, deviations, largest_std / 4)
    return description or "near the average"


def describe_direction(schema: Schema, direction: Array, min_strength: float = 0.0) -> str:
    """Name the few features that a direction follows most.

    `direction` has shape (n_features,), in scaled units. A feature is named only if its entry is
    above `min_strength`, and above a third of the strongest.
    """
    names = schema.feature_names
    is_level = schema.is_indicator
    # A level's absence says little, so only a higher share counts.
    strengths = np.where(is_level, np.maximum(direction, 0), np.abs(direction))
    threshold = max(min_strength, strengths.max() / 3)
    strongest = np.argsort(-strengths, kind="stable")[:_MAX_NAMED_FEATURES]
    named = [feature for feature in strongest if strengths[feature] > threshold]

    phrases = []
    for feature in named:
        if is_level[feature]:
            phrases.append(names[feature])
        elif direction[feature] > 0:
            phrases.append(f"high {names[feature]}")
        else:
            phrases.append(f"low {names[feature]}")
    return ", ".join(phrases)


def _gallery(clusters: ReportedClusters) -> Iterator[Html]:
    """Yield the shown centres as pictures, and their caption."""
    figures = [_figure(clusters, index) for index in range(clusters.n_shown)]
    yield tag("div", *figures, class_="gallery")

    share = " and its share of the rows" if clusters.has_counts else ""
    caption = f"Each cluster's centre, with its number{share}."
    if clusters.saved.schema.handwriting:
        caption += " They are drawn from the strokes' features."
    yield aside(f"{caption} {clusters.describe_selection()}")


def _figure(clusters: ReportedClusters, index: int) -> Html:
    cell = clusters.cells[index]
    share = f" {clusters.describe_row_count(index, share_only=True)}" if clusters.has_counts else ""
    image = tag("img", alt=f"The centre of cluster {cell}", src=clusters.pictures[index])
    caption = tag("figcaption", tag("b", f"#{cell}"), share)
    return tag("figure", image, caption)


def _centres_table(clusters: ReportedClusters) -> Iterator[Html]:
    """Yield the shown centres in the columns that part the clusters most, and their caption."""
    column_variances = np.bincount(clusters.saved.schema.feature_columns, clusters.between_variance)
    columns = np.argsort(-column_variances, kind="stable")[:_MAX_COLUMNS].tolist()
    order = np.argsort(clusters.cells[: clusters.n_shown])

    rows: list[ClusterTableRow] = []
    for column in columns:
        rows.extend(_column_rows(clusters, column, order))
    yield from cluster_table_blocks(clusters, clusters.cells[order].tolist(), rows)

    caption = (
        "Each cluster's centre in the data's own units: orange is above the average, and blue "
        "below. The columns that part the clusters most come first."
    )
    if len(columns) < len(column_variances):
        caption += f" They are {len(columns)} of {len(column_variances):,}; fedkr export gives all."
    if clusters.is_unsupported.any():
        caption += " A blank is a value that no row supports."
    if clusters.saved.reading_options.get("missing") == "mean":
        caption += " A centre counts each gap as the column's mean, which draws it towards that."
    yield aside(caption)


def _column_rows(
    clusters: ReportedClusters, column: int, order: Array
) -> Iterator[ClusterTableRow]:
    """Yield the row of a column of numbers, or those of the levels that part the clusters most."""
    features = np.flatnonzero(clusters.saved.schema.feature_columns == column)
    ranking = np.argsort(-clusters.between_variance[features], kind="stable")
    shown_features = np.sort(features[ranking[:_MAX_LEVELS]])

    is_hidden = _find_hidden_values(clusters, features)
    for feature in shown_features:
        yield _feature_row(clusters, feature, order, is_hidden[:, feature - features[0]])


def _find_hidden_values(clusters: ReportedClusters, features: Array) -> Array:
    """Mark the values of one column's `features` that the table of centres may not show.

    The result has shape (n_shown + 1, len(features)), and its last row is for all the rows. A
    level's share stands for a count, so it is hidden as that count would be.
    """
    n_shown = clusters.n_shown
    has_hidden_size = np.isin(clusters.cells[:n_shown], list(clusters.hidden_cells))
    is_categorical = clusters.saved.schema.is_indicator[features[0]]

    if is_categorical and clusters.is_unchosen_size and clusters.min_published > 1:
        # These shares would fill in the blanks of the chosen size.
        return np.ones((n_shown + 1, len(features)), bool)

    if not (clusters.has_counts and is_categorical):
        is_hidden = np.append(has_hidden_size, False)
        return np.tile(is_hidden[:, None], len(features))

    shares = clusters.centres_in_data_units[:, features].clip(0, 1)
    # The levels that are too rare to have a feature make one more count, which is never shown.
    rare_shares = (1 - shares.sum(axis=1)).clip(0)
    counts = np.rint(np.column_stack([shares, rare_shares]) * clusters.counts[:n_shown, None])
    is_hidden = suppressed_with_totals(counts, clusters.min_published, has_hidden_size)[:, :-1]
    if n_shown < len(clusters.cells) and clusters.min_published > 1:
        is_hidden[-1] = True  # less the shown clusters, it would leave the count in the others
    return is_hidden


def _feature_row(
    clusters: ReportedClusters, feature: int, order: Array, is_hidden: Array
) -> ClusterTableRow:
    """Return the row of a number, or of a level's share, with the clusters in that `order`.

    `is_hidden` has an entry for each shown cluster, and a last one for all the rows.
    """
    schema = clusters.saved.schema
    is_unsupported = clusters.is_unsupported[:, feature]
    values = clusters.centres_in_data_units[:, feature]
    full_shade = 2 * clusters.between_variance.max() ** 0.5 or 1
    strengths = np.clip(clusters.scaled_deviations[:, feature] / full_shade, -1, 1)

    entries: list[object] = []
    for index in order:
        if is_unsupported[index]:
            entries.append("")
        elif is_hidden[index]:
            entries.append(ShadedValue(HIDDEN_MARK, 0.0))
        else:
            text = _format_value(clusters, feature, values[index])
            entries.append(ShadedValue(text, strengths[index]))

    # Without every cluster's size, or with gaps, the centres' mean is not that of the rows.
    is_mean_unknown = clusters.hidden_cells or schema.keeps_gaps
    if is_unsupported.all():
        overall = ""
    elif is_hidden[-1] or is_mean_unknown:
        overall = HIDDEN_MARK
    else:
        overall = _format_value(clusters, feature, clusters.mean[feature])
    return ClusterTableRow(schema.feature_names[feature], overall, entries)


def _format_value(clusters: ReportedClusters, feature: int, value: float) -> str:
    if clusters.saved.schema.is_indicator[feature]:
        share = min(max(value, 0), 1)
        return f"{share:.0%}"
    return format_to_resolution(value, clusters.between_std[feature])


def _sizes_table(clusters: ReportedClusters) -> Html:
    """Return a folded table of the largest clusters' codes and sizes."""
    largest = np.lexsort((clusters.cells, -clusters.counts))[:_MAX_SIZES]
    codes = clusters.saved.model.codes(clusters.cells[largest]).T
    header = ["Cluster", "Index in each set", "Rows"]
    rows = [
        [clusters.cells[index], ", ".join(map(str, code)), clusters.describe_row_count(index)]
        for index, code in zip(largest, codes, strict=True)
    ]
    if len(clusters.saved.model.sizes) == 1:  # the index would repeat the cluster's number
        header = ["Cluster", "Rows"]
        rows = [[cell, n_rows] for cell, _, n_rows in rows]

    title = "Cluster sizes"
    if len(largest) < len(clusters.cells):
        title += f", the largest {len(largest)}"
    return collapsible(title, html_table(header, rows))
