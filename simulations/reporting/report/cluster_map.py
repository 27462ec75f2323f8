"""A map of the clusters: their centres on the two directions in which they differ most."""

from collections.abc import Iterator

import numpy as np

from fedkr.core.model import Array
from fedkr.study.map_plane import principal_plane, unit_directions
from simulations.reporting.plots.style import COLOURS
from simulations.reporting.report.cluster_descriptions import describe_direction
from simulations.reporting.report.markup import Html, aside, join_html, tag
from simulations.reporting.report.reported_clusters import ReportedClusters
from simulations.reporting.report.reported_fit import ReportedFit

_WIDTH, _MOST_HEIGHT, _MARGIN = 480, 380, 20
_PICTURE, _LABEL = 24, 14  # the room that each takes
_REACH = 2  # deviations, within which a normal cluster has 86% of its rows on a plane
_MOST_OUTLINES = 100


def cluster_map_section(subject: ReportedFit, clusters: ReportedClusters) -> Iterator[Html]:
    counts, size = clusters.counts[: len(clusters.centres)], clusters.size_findings
    places, directions, shares = principal_plane(clusters.centres, counts)
    if not shares.any():
        return
    if size and size.plane:  # the same but for rounding, and the one on which the spreads lie
        directions = unit_directions(np.array(size.plane))
        places = (clusters.centres - clusters.centres[0]) @ directions.T
    spreads, outlines = _spreads(subject, clusters)
    reach = _REACH * np.sqrt(np.maximum(spreads[:, [0, 2]], 0))
    low, high = (places - reach).min(axis=0), (places + reach).max(axis=0)
    zoom = 1 / ((high - low) / (np.array([_WIDTH, _MOST_HEIGHT]) - 2 * _MARGIN)).max()
    height = round((high - low)[1] * zoom + 2 * _MARGIN)
    places = (places - (low + high) / 2) * zoom * [1, -1] + [_WIDTH / 2, height / 2]
    radii = np.sqrt(counts / counts.sum()) * 70
    radii = np.maximum(radii * min(1.0, (8 if outlines else _MARGIN - 4) / radii.max()), 1.0)
    shapes = [
        _outline(at, places[at], spreads[at] * zoom**2) for at in np.flatnonzero(reach.any(1))
    ]
    shapes += (
        tag("circle", _hint(clusters, at), cx=f"{x:.1f}", cy=f"{y:.1f}", r=f"{radii[at]:.1f}")
        for at, (x, y) in enumerate(places)
    )
    yield tag("h3", "A map of the clusters")
    about = tag("title", "The clusters in two dimensions")
    labels = _labels(clusters, places)
    yield tag("svg", about, *shapes, *labels, viewBox=f"0 0 {_WIDTH} {height}", role="img")
    no_outlines = "The discs do not show how far the rows spread: the clusters may overlap much."
    yield aside(_caption(clusters, directions, shares), " ", outlines or no_outlines)


def _spreads(subject: ReportedFit, clusters: ReportedClusters) -> tuple[Array, str]:
    """Each drawn cluster's variances and covariance on the plane, and what is known of them."""
    count, size = len(clusters.centres), clusters.size_findings
    if size and size.spreads:
        spreads = np.array(size.spreads)[clusters.cells[:count]]
        lacking = "" if spreads.any(axis=1).all() else " A cluster of too few rows has none."
        return spreads, (
            f"An ellipse is the spread of a cluster's rows on this plane, to {_REACH} standard "
            f"deviations: about 86% of them lie within it.{lacking}"
        )
    if (
        subject.inertia is None
        or not subject.n_rows
        or subject.saved.network_weights
        or count > _MOST_OUTLINES
    ):
        return np.zeros((count, 3)), ""
    variance = max(subject.inertia, 0) / subject.n_rows / clusters.centres.shape[1]
    return np.tile([variance, 0, variance], (count, 1)), (
        f"Each cluster's own spread was not measured. A ring shows {_REACH} standard deviations "
        "if the inertia were shared evenly by all clusters and directions; on this plane the rows "
        "often spread further."
    )


def _outline(at: np.intp | int, place: Array, spread: Array) -> Html:
    (x, y), (across, both, up) = place, spread
    variances, axes = np.linalg.eigh([[across, -both], [-both, up]])  # a page's y runs down
    short, long = np.maximum(_REACH * np.sqrt(np.maximum(variances, 0)), 0.5)
    angle, colour = np.degrees(np.arctan2(axes[1, 1], axes[0, 1])), COLOURS[1:][at % 6]
    turned = f"translate({x:.1f} {y:.1f}) rotate({angle:.1f})"
    lengths = {"rx": f"{long:.1f}", "ry": f"{short:.1f}"}
    return tag("ellipse", transform=turned, fill=colour, stroke=colour, **lengths)


def _hint(clusters: ReportedClusters, at: int) -> Html:
    rows = f": {clusters.describe_row_count(at)} rows" if clusters.has_counts else ""
    return tag("title", f"Cluster {clusters.cells[at]}{rows}")


def _labels(clusters: ReportedClusters, places: Array) -> Iterator[Html]:
    """For the largest clusters first, wherever there is still room."""
    taken = np.empty((0, 2))
    width = 7 * len(str(clusters.cells[: clusters.n_shown].max())) + 2
    room = [_PICTURE + 2] * 2 if clusters.pictures else [width, _LABEL]
    for at, (x, y) in enumerate(places[: clusters.n_shown]):
        if (np.abs(taken - places[at]) < room).all(axis=1).any():
            continue
        taken = np.vstack([taken, places[at]])
        if clusters.pictures:
            box = {
                "x": f"{x - _PICTURE / 2:.1f}",
                "y": f"{y - _PICTURE / 2:.1f}",
                "width": _PICTURE,
                "height": _PICTURE,
            }
            yield tag("image", _hint(clusters, at), href=clusters.pictures[at], **box)
        else:
            yield tag("text", clusters.cells[at], x=f"{x:.1f}", y=f"{y:.1f}")


def _caption(clusters: ReportedClusters, directions: Array, shares: Array) -> Html:
    has_height = bool(clusters.size_findings and clusters.size_findings.spreads)
    saved, drawn, ways = clusters.saved, len(clusters.centres), []
    if not (saved.network_weights or clusters.image_side):
        for way, direction, part in zip(
            ("To the right", "Upwards"), directions, shares, strict=True
        ):
            if (part > 0.01 or has_height) and (
                words := describe_direction(saved.schema, direction)
            ):
                ways.append(f"{way}: {words}. ")
    space = " in the network's latent space" * bool(saved.network_weights)
    sizes = ", and its area follows its rows" * clusters.has_counts
    sizes += "; where there is room, its picture lies on top" * bool(clusters.pictures)
    some = f" Only the largest {drawn:,} are drawn." * (drawn < len(clusters.cells))
    return join_html(
        [
            *ways,
            f"Each disc is a cluster's centre{sizes}.{some} The map shows {shares.sum():.0%} of "
            f"the spread between the centres{space}.",
        ]
    )
