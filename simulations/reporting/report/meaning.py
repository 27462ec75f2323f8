"""What each cluster stands for, in the data's own units and words."""

import math
from collections.abc import Iterator

import numpy as np

from fedkr.core.model import Array
from fedkr.storage.schema import Schema
from fedkr.study.suppression import hidden_with_totals
from simulations.reporting.formatting import to_the_spread
from simulations.reporting.report.clusters import Clusters
from simulations.reporting.report.markup import HIDDEN, Html, Shaded, aside, folded, table, tag
from simulations.reporting.report.profile import profile, traits_of
from simulations.reporting.report.side_by_side import Row, side_by_side

_MOST_COLUMNS, _MOST_LEVELS, _MOST_SIZES = 30, 6, 200


def meaning(clusters: Clusters) -> Iterator[Html]:
    """The profile. Where that lacks the clustered columns, the centres stand in."""
    further, clustered = traits_of(clusters)
    yield tag(
        "h3",
        "Profile: what each cluster stands for"
        if further or clustered
        else "What each cluster stands for",
    )
    if clusters.side:
        yield from _gallery(clusters)
    yield from profile(clusters)
    if not clusters.side and not clustered:
        yield from _centres(clusters)
    if clusters.counted and (
        clusters.shown < len(clusters.cells) or clusters.side or len(clusters.saved.model.sizes) > 1
    ):
        yield _sizes(clusters)


def centre_in_words(clusters: Clusters, at: int) -> str:
    if clusters.cells[at] in clusters.hidden:
        return HIDDEN
    gaps = np.where(clusters.blank[at], 0, clusters.gaps[at])
    least = math.sqrt(clusters.between.max()) / 4
    return in_words(clusters.saved.schema, gaps, least) or "near the average"


def in_words(schema: Schema, gaps: Array, least: float = 0.0) -> str:
    """The few features that a direction, in scaled units, follows most."""
    names, levels = schema.feature_names, schema.indicators
    sizes = np.where(levels, np.maximum(gaps, 0), np.abs(gaps))  # a level's absence says little
    leading = np.argsort(-sizes, kind="stable")[:3]
    return ", ".join(
        names[at] if levels[at] else f"{'high' if gaps[at] > 0 else 'low'} {names[at]}"
        for at in leading
        if sizes[at] > max(least, sizes.max() / 3)
    )


def _gallery(clusters: Clusters) -> Iterator[Html]:
    def figure(at: int) -> Html:
        cell = clusters.cells[at]
        part = f" {clusters.rows_in_words(at, share_only=True)}" if clusters.counted else ""
        image = tag("img", alt=f"The centre of cluster {cell}", src=clusters.pictures[at])
        return tag(
            "figure",
            image,
            tag("figcaption", tag("b", f"#{cell}"), part),
        )

    yield tag("div", *map(figure, range(clusters.shown)), class_="gallery")
    drawn = " They are drawn from the strokes' features." * clusters.saved.schema.handwriting
    about = " and its share of the rows" * clusters.counted
    yield aside(f"Each cluster's centre, with its number{about}.{drawn} {clusters.selection()}")


def _centres(clusters: Clusters) -> Iterator[Html]:
    schema = clusters.saved.schema
    importance = np.bincount(schema.origins, clusters.between)
    columns = np.argsort(-importance, kind="stable")[:_MOST_COLUMNS].tolist()
    places = np.argsort(clusters.cells[: clusters.shown])
    rows = []
    for column in columns:
        features = np.flatnonzero(schema.origins == column)
        parting = features[np.argsort(-clusters.between[features], kind="stable")[:_MOST_LEVELS]]
        hidden = _hidden_centres(clusters, features)
        rows += [
            _row(clusters, feature, places, hidden[:, feature - features[0]])
            for feature in np.sort(parting)
        ]
    yield from side_by_side(clusters, clusters.cells[places].tolist(), rows)
    some = f" They are {len(columns)} of {len(importance):,}; fedkr export gives all."
    filled = " A centre counts each gap as the column's mean, which draws it towards that."
    yield aside(
        "Each cluster's centre in the data's own units: orange is above the average, and blue "
        "below. The columns that part the clusters most come first.",
        some if len(columns) < len(importance) else "",
        " A blank is a value that no row supports." if clusters.blank.any() else "",
        filled if clusters.saved.reading.get("missing") == "mean" else "",
    )


def _hidden_centres(clusters: Clusters, features: Array) -> Array:
    """For one column, in the shown clusters and in all. A level's share stands for a count."""
    shown = clusters.shown
    unsized = np.isin(clusters.cells[:shown], list(clusters.hidden))
    is_categorical = clusters.saved.schema.indicators[features[0]]
    if is_categorical and clusters.other_size and clusters.floor > 1:
        return np.ones((shown + 1, len(features)), bool)  # they would fill in the chosen size's
    if not (clusters.counted and is_categorical):
        return np.tile(np.append(unsized, False)[:, None], len(features))
    shares = clusters.values[:, features].clip(0, 1)
    unnamed = (1 - shares.sum(axis=1)).clip(0)  # the levels that are too rare to have a feature
    counts = np.rint(np.column_stack([shares, unnamed]) * clusters.counts[:shown, None])
    return hidden_with_totals(counts, clusters.floor, unsized)[:, :-1]


def _row(clusters: Clusters, feature: int, places: Array, hidden: Array) -> Row:
    """A number, or a level's share."""
    schema, blank = clusters.saved.schema, clusters.blank[:, feature]

    def text(value: float) -> str:
        if schema.indicators[feature]:
            return f"{min(max(value, 0), 1):.0%}"
        return to_the_spread(value, clusters.spread[feature])

    strengths = np.clip(clusters.gaps[:, feature] / (2 * clusters.between.max() ** 0.5 or 1), -1, 1)
    shown = [
        Shaded(HIDDEN, 0.0) if hidden[at] else Shaded(text(value), strengths[at])
        for at, value in enumerate(clusters.values[:, feature])
    ]
    cells = ["" if blank[at] else shown[at] for at in places]
    # Without every cluster's size, or with gaps, their mean is not that of the rows.
    whole = HIDDEN if hidden[-1] or clusters.hidden or schema.gaps else text(clusters.mean[feature])
    whole = "" if blank.all() else whole
    return Row(schema.feature_names[feature], whole, cells)


def _sizes(clusters: Clusters) -> Html:
    largest = np.lexsort((clusters.cells, -clusters.counts))[:_MOST_SIZES]
    codes = clusters.saved.model.codes(clusters.cells[largest]).T
    rows = (
        [clusters.cells[at], ", ".join(map(str, code)), clusters.rows_in_words(at)]
        for at, code in zip(largest, codes, strict=True)
    )
    some = f", the largest {len(largest)}" if len(largest) < len(clusters.cells) else ""
    return folded(f"Cluster sizes{some}", table(["Cluster", "Index in each set", "Rows"], rows))
