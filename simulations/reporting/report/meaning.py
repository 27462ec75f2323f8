"""What each cluster stands for, in the data's own units and words."""

import math
from collections.abc import Iterator

import numpy as np

from fedkr.core.model import Array
from fedkr.storage.schema import Schema
from simulations.reporting.formatting import readable_number
from simulations.reporting.report.clusters import Clusters
from simulations.reporting.report.markup import Html, Shaded, aside, folded, join, share, table, tag

_MOST_COLUMNS, _MOST_SIZES = 12, 200


def meaning(clusters: Clusters) -> Iterator[Html]:
    yield tag("h3", "What each cluster stands for")
    yield from _gallery(clusters) if clusters.side else _heat_map(clusters)
    if clusters.counted:
        yield _sizes(clusters)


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
        cell, part = clusters.cells[at], clusters.counts[at] / clusters.counts.sum()
        image = tag("img", alt=f"The centre of cluster {cell}", src=clusters.pictures[at])
        return tag(
            "figure",
            image,
            tag("figcaption", tag("b", f"#{cell}"), f" {part:.1%}" * clusters.counted),
        )

    yield tag("div", *map(figure, clusters.order), class_="gallery")
    drawn = " They are drawn from the strokes' features." * clusters.saved.schema.handwriting
    about = " and its share of the rows" * clusters.counted
    yield aside(f"Each cluster's centre, with its number{about}.{drawn} {clusters.selection()}")


def _heat_map(clusters: Clusters) -> Iterator[Html]:
    schema, counts = clusters.saved.schema, clusters.counts
    importance = np.bincount(schema.origins, clusters.between)
    columns = np.argsort(-importance, kind="stable")[:_MOST_COLUMNS].tolist()
    reach = float(np.abs(clusters.gaps).max()) or 1.0

    saved = clusters.saved
    blank = saved.unsupported(saved.model.codes(clusters.cells[: clusters.shown]))

    def line(values: Array, gone: Array) -> list[Shaded]:
        return [
            Shaded("", 0.0)
            if gone[schema.origins == column].any()
            else _value(clusters, values, column, reach)
            for column in columns
        ]

    rows = [
        [
            clusters.name(at),
            share(counts[at], counts.sum(), counts[0]) if clusters.counted else "-",
            *line(clusters.values[at], blank[at]),
            in_words(schema, clusters.gaps[at] * ~blank[at], reach / 10) or "near the average",
        ]
        for at in clusters.order
    ]
    titles = [schema.titles[column] for column in columns]
    average = [
        "Average" if clusters.counted else "Middle",
        "",
        *line(clusters.mean, np.logical_and.reduce(blank)),
        "",
    ]
    yield table(["Cluster", "Rows", *titles, "Stands out by"], [*rows, average], "heat worded")
    some = f" They are {len(columns)} of {len(importance):,}; fedkr export gives all."
    yield aside(
        "Each cluster's centre in the data's own units: orange is above the average, and blue "
        "below. Like clusters lie side by side, and the columns that part them most come first."
        f"{some * (len(columns) < len(importance))} {clusters.selection()}"
        + (" A blank is a value that no row supports." if blank.any() else "")
    )


def _value(clusters: Clusters, values: Array, column: int, reach: float) -> Shaded:
    """A number, or a category's leading level."""
    schema = clusters.saved.schema
    features = np.flatnonzero(schema.origins == column)
    if not len(features):  # every level was too rare to be named
        return Shaded("-", 0.0)
    at = int(features[leading := int(values[features].argmax())])
    gap = ((values - clusters.mean) / clusters.saved.scaling.scale)[at]
    strength = math.copysign(min(1.0, abs(gap) / reach) ** 0.8, gap)
    if column in schema.levels:
        part = f" {max(values[at], 0):.0%}" if values[at] < 0.995 else ""
        return Shaded(schema.levels[column][leading] + part, strength)
    return Shaded(_to_the_spread(values[at], clusters.spread[at]), strength)


def _to_the_spread(value: float, spread: float) -> str:
    """With the digits that tell the clusters apart, however far from zero they lie."""
    if not max(1e-6, 1e-12 * abs(value)) < spread < 1e12:
        return readable_number(value)
    return f"{value:z,.{max(0, 1 - math.floor(math.log10(spread)))}f}"


def _sizes(clusters: Clusters) -> Html:
    largest = np.lexsort((clusters.cells, -clusters.counts))
    cells, counts = clusters.cells[largest[:_MOST_SIZES]], clusters.counts[largest]
    rows = (
        [cell, ", ".join(map(str, code)), f"{count:,.0f}", share(count, counts.sum(), counts[0])]
        for cell, count, code in zip(
            cells, counts, clusters.saved.model.codes(cells).T, strict=False
        )
    )
    title = join(["Cluster sizes", f", the largest {len(cells)}" * (len(cells) < len(counts))])
    return folded(title, table(["Cluster", "Index in each set", "Rows", "Share"], rows))
