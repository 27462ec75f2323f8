"""Draw a map of the clusters: their centres on the two directions in which they differ most.

The map is an SVG, and its lengths are in pixels. A cluster's covariance on the map's plane is kept
as three numbers: xx, xy and yy.
"""

from collections.abc import Iterator

import numpy as np

from fedkr.core.model import Array
from fedkr.study.map_plane import principal_plane, unit_directions
from simulations.reporting.plots.style import COLOURS
from simulations.reporting.report.cluster_descriptions import describe_direction
from simulations.reporting.report.markup import Html, aside, tag
from simulations.reporting.report.reported_clusters import ReportedClusters
from simulations.reporting.report.reported_fit import ReportedFit

# The map's size, and the room that is left free at each edge.
_WIDTH = 480
_MAX_HEIGHT = 380
_MARGIN = 20
# The room that a cluster's picture or its number takes, and the gap that is kept between two.
_PICTURE_SIDE = 24
_LABEL_HEIGHT = 14
_DIGIT_WIDTH = 7
_LABEL_GAP = 2
# A disc with all the rows would have this radius, were it not for the limits below.
_FULL_RADIUS = 70
_MIN_RADIUS = 1.0
_MAX_RADIUS = _MARGIN - 4
_MAX_RADIUS_WITH_OUTLINES = 8
# An outline reaches so many SDs, within which a normal cluster has 86% of its rows on a plane.
_OUTLINE_SDS = 2
# Even a flat cluster's outline has this radius, so that it is drawn.
_MIN_OUTLINE_RADIUS = 0.5
# Where the spreads were not measured, more clusters than this get no rings.
_MAX_RINGS = 100
# The outlines take their colours in turn from so many, after the first of `COLOURS`.
_N_OUTLINE_COLOURS = 6
# A direction with no more than this share of the centres' spread is not worth describing.
_FLAT_SHARE = 0.01


def cluster_map_section(fit: ReportedFit, clusters: ReportedClusters) -> Iterator[Html]:
    """Yield the map and its caption, or nothing if all the centres are the same."""
    counts = clusters.counts[: len(clusters.centres)]
    positions, directions, shares = principal_plane(clusters.centres, counts)
    if not shares.any():
        return
    size = clusters.size_findings
    if size and size.plane:
        # The study's plane is the same but for rounding, and it is the one that its spreads lie on.
        directions = unit_directions(np.array(size.plane))
        positions = (clusters.centres - clusters.centres[0]) @ directions.T

    covariances, outline_legend = _covariances_and_legend(fit, clusters)
    variances = covariances[:, [0, 2]]
    extents = _OUTLINE_SDS * np.sqrt(np.maximum(variances, 0))
    positions, zoom, height = _fit_to_page(positions, extents)
    radii = _disc_radii(counts, _MAX_RADIUS_WITH_OUTLINES if outline_legend else _MAX_RADIUS)

    outlines = [
        _outline(index, positions[index], covariances[index] * zoom**2)
        for index in np.flatnonzero(extents.any(axis=1))
    ]
    discs = [
        _disc(clusters, index, position, radii[index]) for index, position in enumerate(positions)
    ]
    shapes = [*outlines, *discs, *_labels(clusters, positions)]

    yield tag("h3", "A map of the clusters")
    title = tag("title", "The clusters in two dimensions")
    yield tag("svg", title, *shapes, viewBox=f"0 0 {_WIDTH} {height}", role="img")
    no_outlines = "The discs do not show how far the rows spread: the clusters may overlap much."
    yield aside(
        *_describe_axes(clusters, directions, shares),
        _describe_discs(clusters, shares),
        " ",
        outline_legend or no_outlines,
    )


def _covariances_and_legend(fit: ReportedFit, clusters: ReportedClusters) -> tuple[Array, str]:
    """Return the drawn clusters' covariances on the plane, and a legend on what is known of them.

    The covariances have shape (n_drawn, 3). If nothing is known, they are 0 and the legend is
    empty.
    """
    n_drawn = len(clusters.centres)
    size = clusters.size_findings
    if size and size.spreads:
        covariances = np.array(size.spreads)[clusters.cells[:n_drawn]]
        legend = (
            f"An ellipse is the spread of a cluster's rows on this plane, to {_OUTLINE_SDS} "
            "standard deviations: about 86% of them lie within it."
        )
        if not covariances.any(axis=1).all():
            legend += " A cluster of too few rows has none."
        return covariances, legend

    if fit.inertia is None or not fit.n_rows or fit.saved.network_weights or n_drawn > _MAX_RINGS:
        return np.zeros((n_drawn, 3)), ""

    variance = max(fit.inertia, 0) / fit.n_rows / clusters.centres.shape[1]
    legend = (
        f"Each cluster's own spread was not measured. A ring shows {_OUTLINE_SDS} standard "
        "deviations if the inertia were shared evenly by all clusters and directions; on this "
        "plane the rows often spread further."
    )
    return np.tile([variance, 0, variance], (n_drawn, 1)), legend


def _fit_to_page(positions: Array, extents: Array) -> tuple[Array, float, int]:
    """Return the positions in pixels, the pixels to a unit of the plane, and the map's height.

    `positions` and `extents` have shape (n_drawn, 2). An extent is how far an outline reaches.
    """
    low = (positions - extents).min(axis=0)
    high = (positions + extents).max(axis=0)
    room = np.array([_WIDTH, _MAX_HEIGHT]) - 2 * _MARGIN
    zoom = 1 / ((high - low) / room).max()
    height = round((high - low)[1] * zoom + 2 * _MARGIN)

    centred = positions - (low + high) / 2
    flipped = centred * zoom * [1, -1]  # a page's y runs down
    return flipped + [_WIDTH / 2, height / 2], zoom, height


def _disc_radii(counts: Array, max_radius: float) -> Array:
    """Return radii with which the discs' areas follow their rows."""
    radii = np.sqrt(counts / counts.sum()) * _FULL_RADIUS
    shrinkage = min(1.0, max_radius / radii.max())
    return np.maximum(radii * shrinkage, _MIN_RADIUS)


def _disc(clusters: ReportedClusters, index: int, position: Array, radius: float) -> Html:
    x, y = position
    return tag("circle", _tooltip(clusters, index), cx=f"{x:.1f}", cy=f"{y:.1f}", r=f"{radius:.1f}")


def _outline(index: np.intp | int, position: Array, covariance: Array) -> Html:
    """Return the ellipse of a cluster's covariance, which is in square pixels."""
    x, y = position
    xx, xy, yy = covariance
    variances, axes = np.linalg.eigh([[xx, -xy], [-xy, yy]])  # a page's y runs down
    radii = _OUTLINE_SDS * np.sqrt(np.maximum(variances, 0))
    short_radius, long_radius = np.maximum(radii, _MIN_OUTLINE_RADIUS)
    angle = np.degrees(np.arctan2(axes[1, 1], axes[0, 1]))

    colour = COLOURS[1:][index % _N_OUTLINE_COLOURS]
    return tag(
        "ellipse",
        transform=f"translate({x:.1f} {y:.1f}) rotate({angle:.1f})",
        fill=colour,
        stroke=colour,
        rx=f"{long_radius:.1f}",
        ry=f"{short_radius:.1f}",
    )


def _tooltip(clusters: ReportedClusters, index: int) -> Html:
    rows = f": {clusters.describe_row_count(index)} rows" if clusters.has_counts else ""
    return tag("title", f"Cluster {clusters.cells[index]}{rows}")


def _labels(clusters: ReportedClusters, positions: Array) -> Iterator[Html]:
    """Yield the shown clusters' pictures or numbers, the largest first, wherever there is room."""
    if clusters.pictures:
        room = [_PICTURE_SIDE + _LABEL_GAP, _PICTURE_SIDE + _LABEL_GAP]
    else:
        n_digits = len(str(clusters.cells[: clusters.n_shown].max()))
        room = [_DIGIT_WIDTH * n_digits + _LABEL_GAP, _LABEL_HEIGHT]

    taken = np.empty((0, 2))
    for index, position in enumerate(positions[: clusters.n_shown]):
        overlaps = (np.abs(taken - position) < room).all(axis=1)
        if not overlaps.any():
            taken = np.vstack([taken, position])
            yield _label(clusters, index, position)


def _label(clusters: ReportedClusters, index: int, position: Array) -> Html:
    x, y = position
    if not clusters.pictures:
        return tag("text", clusters.cells[index], x=f"{x:.1f}", y=f"{y:.1f}")
    return tag(
        "image",
        _tooltip(clusters, index),
        href=clusters.pictures[index],
        x=f"{x - _PICTURE_SIDE / 2:.1f}",
        y=f"{y - _PICTURE_SIDE / 2:.1f}",
        width=_PICTURE_SIDE,
        height=_PICTURE_SIDE,
    )


def _describe_axes(clusters: ReportedClusters, directions: Array, shares: Array) -> Iterator[str]:
    """Yield a sentence on the features that each axis follows, but not for a network or images."""
    if clusters.saved.network_weights or clusters.image_side:
        return
    # Measured ellipses reach along an axis even if the centres don't.
    has_ellipses = bool(clusters.size_findings and clusters.size_findings.spreads)
    for axis, direction, share in zip(("To the right", "Upwards"), directions, shares, strict=True):
        if share > _FLAT_SHARE or has_ellipses:
            features = describe_direction(clusters.saved.schema, direction)
            if features:
                yield f"{axis}: {features}. "


def _describe_discs(clusters: ReportedClusters, shares: Array) -> str:
    """Say what a disc is, and how much of the centres' spread the map shows."""
    text = "Each disc is a cluster's centre"
    if clusters.has_counts:
        text += ", and its area follows its rows"
    if clusters.pictures:
        text += "; where there is room, its picture lies on top"
    text += "."

    n_drawn = len(clusters.centres)
    if n_drawn < len(clusters.cells):
        text += f" Only the largest {n_drawn:,} are drawn."
    space = " in the network's latent space" if clusters.saved.network_weights else ""
    return f"{text} The map shows {shares.sum():.0%} of the spread between the centres{space}."
