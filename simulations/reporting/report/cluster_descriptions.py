"""What each cluster stands for, in the data's own units and words."""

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
from simulations.reporting.report.profile import profile_section, profile_variables
from simulations.reporting.report.reported_clusters import ReportedClusters

_MOST_COLUMNS, _MOST_LEVELS, _MOST_SIZES = 30, 6, 200


def cluster_descriptions_section(clusters: ReportedClusters) -> Iterator[Html]:
    """The profile. Where that lacks the clustered columns, the centres stand in."""
    further, clustered = profile_variables(clusters)
    yield tag(
        "h3",
        "Profile: what each cluster stands for"
        if further or clustered
        else "What each cluster stands for",
    )
    if clusters.image_side:
        yield from _gallery(clusters)
    yield from profile_section(clusters)
    if not clusters.image_side and not clustered:
        yield from _centres(clusters)
    if clusters.has_counts and (
        clusters.n_shown < len(clusters.cells)
        or clusters.image_side
        or len(clusters.saved.model.sizes) > 1
    ):
        yield _sizes(clusters)


def describe_centre(clusters: ReportedClusters, at: int) -> str:
    if clusters.cells[at] in clusters.hidden_cells:
        return HIDDEN_MARK
    gaps = np.where(clusters.is_unsupported[at], 0, clusters.scaled_deviations[at])
    least = math.sqrt(clusters.between_variance.max()) / 4
    return describe_direction(clusters.saved.schema, gaps, least) or "near the average"


def describe_direction(schema: Schema, gaps: Array, least: float = 0.0) -> str:
    """The few features that a direction, in scaled units, follows most."""
    names, levels = schema.feature_names, schema.is_indicator
    sizes = np.where(levels, np.maximum(gaps, 0), np.abs(gaps))  # a level's absence says little
    leading = np.argsort(-sizes, kind="stable")[:3]
    return ", ".join(
        names[at] if levels[at] else f"{'high' if gaps[at] > 0 else 'low'} {names[at]}"
        for at in leading
        if sizes[at] > max(least, sizes.max() / 3)
    )


def _gallery(clusters: ReportedClusters) -> Iterator[Html]:
    def figure(at: int) -> Html:
        cell = clusters.cells[at]
        part = f" {clusters.describe_row_count(at, share_only=True)}" if clusters.has_counts else ""
        image = tag("img", alt=f"The centre of cluster {cell}", src=clusters.pictures[at])
        return tag(
            "figure",
            image,
            tag("figcaption", tag("b", f"#{cell}"), part),
        )

    yield tag("div", *map(figure, range(clusters.n_shown)), class_="gallery")
    drawn = " They are drawn from the strokes' features." * clusters.saved.schema.handwriting
    about = " and its share of the rows" * clusters.has_counts
    yield aside(
        f"Each cluster's centre, with its number{about}.{drawn} {clusters.describe_selection()}"
    )


def _centres(clusters: ReportedClusters) -> Iterator[Html]:
    schema = clusters.saved.schema
    importance = np.bincount(schema.feature_columns, clusters.between_variance)
    columns = np.argsort(-importance, kind="stable")[:_MOST_COLUMNS].tolist()
    places = np.argsort(clusters.cells[: clusters.n_shown])
    rows = []
    for column in columns:
        features = np.flatnonzero(schema.feature_columns == column)
        parting = features[
            np.argsort(-clusters.between_variance[features], kind="stable")[:_MOST_LEVELS]
        ]
        hidden = _hidden_centres(clusters, features)
        rows += [
            _row(clusters, feature, places, hidden[:, feature - features[0]])
            for feature in np.sort(parting)
        ]
    yield from cluster_table_blocks(clusters, clusters.cells[places].tolist(), rows)
    some = f" They are {len(columns)} of {len(importance):,}; fedkr export gives all."
    filled = " A centre counts each gap as the column's mean, which draws it towards that."
    yield aside(
        "Each cluster's centre in the data's own units: orange is above the average, and blue "
        "below. The columns that part the clusters most come first.",
        some if len(columns) < len(importance) else "",
        " A blank is a value that no row supports." if clusters.is_unsupported.any() else "",
        filled if clusters.saved.reading_options.get("missing") == "mean" else "",
    )


def _hidden_centres(clusters: ReportedClusters, features: Array) -> Array:
    """For one column, in the shown clusters and in all. A level's share stands for a count."""
    shown = clusters.n_shown
    unsized = np.isin(clusters.cells[:shown], list(clusters.hidden_cells))
    is_categorical = clusters.saved.schema.is_indicator[features[0]]
    if is_categorical and clusters.is_unchosen_size and clusters.min_published > 1:
        return np.ones((shown + 1, len(features)), bool)  # they would fill in the chosen size's
    if not (clusters.has_counts and is_categorical):
        return np.tile(np.append(unsized, False)[:, None], len(features))
    shares = clusters.centres_in_data_units[:, features].clip(0, 1)
    unnamed = (1 - shares.sum(axis=1)).clip(0)  # the levels that are too rare to have a feature
    counts = np.rint(np.column_stack([shares, unnamed]) * clusters.counts[:shown, None])
    return suppressed_with_totals(counts, clusters.min_published, unsized)[:, :-1]


def _row(clusters: ReportedClusters, feature: int, places: Array, hidden: Array) -> ClusterTableRow:
    """A number, or a level's share."""
    schema, blank = clusters.saved.schema, clusters.is_unsupported[:, feature]

    def text(value: float) -> str:
        if schema.is_indicator[feature]:
            return f"{min(max(value, 0), 1):.0%}"
        return format_to_resolution(value, clusters.between_std[feature])

    strengths = np.clip(
        clusters.scaled_deviations[:, feature] / (2 * clusters.between_variance.max() ** 0.5 or 1),
        -1,
        1,
    )
    shown = [
        ShadedValue(HIDDEN_MARK, 0.0) if hidden[at] else ShadedValue(text(value), strengths[at])
        for at, value in enumerate(clusters.centres_in_data_units[:, feature])
    ]
    cells = ["" if blank[at] else shown[at] for at in places]
    # Without every cluster's size, or with gaps, their mean is not that of the rows.
    whole = (
        HIDDEN_MARK
        if hidden[-1] or clusters.hidden_cells or schema.keeps_gaps
        else text(clusters.mean[feature])
    )
    whole = "" if blank.all() else whole
    return ClusterTableRow(schema.feature_names[feature], whole, cells)


def _sizes(clusters: ReportedClusters) -> Html:
    largest = np.lexsort((clusters.cells, -clusters.counts))[:_MOST_SIZES]
    codes = clusters.saved.model.codes(clusters.cells[largest]).T
    rows = (
        [clusters.cells[at], ", ".join(map(str, code)), clusters.describe_row_count(at)]
        for at, code in zip(largest, codes, strict=True)
    )
    some = f", the largest {len(largest)}" if len(largest) < len(clusters.cells) else ""
    return collapsible(
        f"Cluster sizes{some}", html_table(["Cluster", "Index in each set", "Rows"], rows)
    )
