"""A map of the clusters: their centres on the two directions in which they differ most."""

from collections.abc import Iterator

import numpy as np

from fedkr.core.model import Array
from simulations.reporting.report.clusters import Clusters
from simulations.reporting.report.markup import Html, aside, join, tag
from simulations.reporting.report.meaning import in_words

_WIDTH, _MOST_HEIGHT, _MARGIN = 480, 380, 34
_PICTURE, _LABEL = 24, 14  # the room that each takes


def cluster_map(clusters: Clusters) -> Iterator[Html]:
    counts = clusters.counts[: len(clusters.centres)]
    places, directions, shares = principal_plane(clusters.centres, counts)
    if not shares.any():
        return
    extent = np.ptp(places, axis=0)
    room = np.array([_WIDTH, _MOST_HEIGHT]) - 2 * _MARGIN
    zoom = 1 / (extent / room).max()
    height = round(extent[1] * zoom + 2 * _MARGIN)
    middle = (places.min(axis=0) + places.max(axis=0)) / 2
    places = (places - middle) * zoom * [1, -1] + [_WIDTH / 2, height / 2]
    radii = np.sqrt(counts / counts.sum()) * 70
    radii = np.maximum(radii * min(1.0, (_MARGIN - 6) / radii.max()), 1.0)
    discs = [
        tag("circle", _hint(clusters, at), cx=f"{x:.1f}", cy=f"{y:.1f}", r=f"{radii[at]:.1f}")
        for at, (x, y) in enumerate(places)
    ]
    yield tag("h3", "A map of the clusters")
    about = tag("title", "The clusters' centres in two dimensions")
    labels = _labels(clusters, places)
    yield tag("svg", about, *discs, *labels, viewBox=f"0 0 {_WIDTH} {height}", role="img")
    yield aside(_caption(clusters, directions, shares))


def principal_plane(centres: Array, counts: Array) -> tuple[Array, Array, Array]:
    """The centres' places, the two directions, and the share of the spread along each."""
    centred = centres - centres[0]
    centred -= np.average(centred, axis=0, weights=counts)
    centred /= np.abs(centred).max() or 1.0
    _, sizes, directions = np.linalg.svd(centred * np.sqrt(counts)[:, None], full_matrices=False)
    shares = np.append(sizes**2 / ((sizes**2).sum() or 1.0), 0)[:2]
    directions = np.vstack([directions[:2], np.zeros(centres.shape[1])])[:2]
    # A direction's sign is arbitrary, so its leading feature is made to rise.
    directions *= np.sign(directions[[0, 1], np.abs(directions).argmax(axis=1)])[:, None]
    return centred @ directions.T, directions, shares


def _hint(clusters: Clusters, at: int) -> Html:
    rows = f": {clusters.counts[at]:,.0f} rows" * clusters.counted
    return tag("title", f"Cluster {clusters.cells[at]}{rows}")


def _labels(clusters: Clusters, places: Array) -> Iterator[Html]:
    """For the largest clusters first, wherever there is still room."""
    taken = np.empty((0, 2))
    width = 7 * len(str(clusters.cells[: clusters.shown].max())) + 2
    room = [_PICTURE + 2] * 2 if clusters.pictures else [width, _LABEL]
    for at, (x, y) in enumerate(places[: clusters.shown]):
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


def _caption(clusters: Clusters, directions: Array, shares: Array) -> Html:
    saved, drawn, ways = clusters.saved, len(clusters.centres), []
    if not (saved.network or clusters.side):
        for way, direction, part in zip(
            ("To the right", "Upwards"), directions, shares, strict=True
        ):
            if part > 0.01 and (words := in_words(saved.schema, direction)):
                ways.append(f"{way}: {words}. ")
    space = " in the network's latent space" * bool(saved.network)
    sizes = ", and its area follows its rows" * clusters.counted
    sizes += "; where there is room, its picture lies on top" * bool(clusters.pictures)
    some = f" Only the largest {drawn:,} are drawn." * (drawn < len(clusters.cells))
    return join(
        [
            *ways,
            f"Each disc is a cluster{sizes}.{some} The map shows {shares.sum():.0%} of the spread "
            f"between their centres{space}. It is made from the model, and from no row.",
        ]
    )
