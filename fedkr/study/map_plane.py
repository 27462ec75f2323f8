"""Choose the plane of the report's map, and measure how far each cluster spreads on it."""

from collections.abc import Sequence

import numpy as np

from fedkr.core.em.cluster_model import ClusterModel, NamedSums, divide_or_zero
from fedkr.core.model import Array
from fedkr.queries.multi_model import AskForTotal
from fedkr.queries.site_checks import MapSpread
from fedkr.storage.study_results import SizeResult
from fedkr.study.rounding import has_enough_rows_to_publish, min_rows_for_dispersion, round_to_step
from fedkr.study.suppression import average_hidden_counts

# A direction is sent as whole numbers, which take few bytes. This is the size of its largest entry.
_LARGEST_DIRECTION_ENTRY = 100
# With less than this share of their variance along the second direction, the centres lie on a line.
_MIN_SECOND_SHARE = 1e-9
# A published covariance is rounded to a step of at most its size over this. Larger is more exact.
_COVARIANCE_STEPS = 20


def principal_plane(centres: Array, counts: Array) -> tuple[Array, Array, Array]:
    """Find the plane along which the centres vary most, with each weighted by its count of rows.

    `centres` has shape (n_clusters, n_features). Return their coordinates (n_clusters, 2), the two
    directions (2, n_features), and the share of the centres' variance along each direction (2,).
    """
    n_features = centres.shape[1]
    centred = centres - centres[0]
    centred -= np.average(centred, axis=0, weights=counts)
    unit = np.abs(centred).max() or 1.0
    weighted = centred / unit * np.sqrt(counts)[:, None]
    _, singular_values, directions = np.linalg.svd(weighted, full_matrices=False)

    # With one centre or one feature there is only one direction, so a zero is put behind it.
    variances = singular_values**2
    shares = np.append(variances / (variances.sum() or 1.0), 0)[:2]
    directions = np.vstack([directions[:2], np.zeros(n_features)])[:2]

    if shares[1] < _MIN_SECOND_SHARE and n_features > 1:
        # The centres lie on a line, beside which any direction will do.
        second_feature = np.argsort(-np.abs(directions[0]))[1]
        directions[1] = np.eye(1, n_features, second_feature)
        directions[1] -= directions[1] @ directions[0] * directions[0]
        directions[1] /= np.linalg.norm(directions[1])

    # A direction's sign is arbitrary, so its leading feature is made to rise.
    leading_features = np.abs(directions).argmax(axis=1)
    directions *= np.sign(directions[[0, 1], leading_features])[:, None]
    return centred @ directions.T, directions, shares


def unit_directions(plane: Array) -> Array:
    """Scale a stored plane's two directions, of whole numbers, to length 1. A zero stays zero."""
    return plane / np.maximum(np.linalg.norm(plane, axis=1, keepdims=True), 1)


def add_map_covariances(
    ask: AskForTotal,
    sizes: Sequence[SizeResult],
    cluster_models: Sequence[ClusterModel],
    row_counts: Sequence[Array],
    min_published: int,
) -> None:
    """Give each size the plane of its map, and each of its clusters' covariances on that plane.

    `row_counts` has an array of shape (n_cells,) for each model. A cluster that the sites' minimum
    sizes hide gets a covariance of zero, and so does one with too few rows to show it.
    """
    planes = []
    for cluster_model, counts, size in zip(cluster_models, row_counts, sizes, strict=True):
        # With the exact sizes as weights, the plane's tilt would tell the hidden ones.
        weights = average_hidden_counts(counts, _has_hidden_size(size))
        planes.append(_whole_number_plane(cluster_model, weights))

    totals = MapSpread.ask_in_batches(ask, cluster_models, [{"plane": plane} for plane in planes])
    for size, plane, total in zip(sizes, planes, totals, strict=True):
        size.plane = plane.tolist()
        size.spreads = _published_covariances(size, plane, total, min_published)


def _has_hidden_size(size: SizeResult) -> Array:
    """Mark the cells whose number of rows is not published, in shape (n_cells,)."""
    return np.array([n_rows is None for n_rows in size.rows])


def _whole_number_plane(cluster_model: ClusterModel, counts: Array) -> Array:
    """Return the principal plane of the clusters that have rows, as it is sent and stored."""
    has_rows = counts > 0
    _, directions, _ = principal_plane(cluster_model.model.centroids()[has_rows], counts[has_rows])
    largest = np.maximum(np.abs(directions).max(axis=1, keepdims=True), 1e-300)
    return np.rint(directions / largest * _LARGEST_DIRECTION_ENTRY).astype(np.int64)


def _published_covariances(
    size: SizeResult, plane: Array, total: NamedSums, min_published: int
) -> list[list[float]]:
    """Return each cell's xx, xy and yy along unit directions, from the total of `MapSpread`."""
    mean_x, mean_y, *mean_products = divide_or_zero(total["terms"], total["counted"][:, None]).T
    covariances = np.array(mean_products) - [mean_x**2, mean_x * mean_y, mean_y**2]

    min_rows = min_rows_for_dispersion(min_published)
    is_shown = has_enough_rows_to_publish(
        total["counted"], _has_hidden_size(size), min_rows, min_published
    )
    covariances *= is_shown

    length_x, length_y = np.maximum(np.linalg.norm(plane, axis=1), 1)
    scales = [length_x**2, length_x * length_y, length_y**2]
    by_cell: list[list[float]] = (covariances.T / scales).tolist()
    if min_published > 1:
        # Beside a column's exact scale, exact ones would give away the rows that they lack.
        return [
            [round_to_step(value, abs(value) / _COVARIANCE_STEPS) for value in covariance]
            for covariance in by_cell
        ]
    return by_cell
