"""The plane of the report's map, and how far each cluster spreads on it."""

from collections.abc import Sequence

import numpy as np

from fedkr.core.em.cluster_model import ClusterModel, divide_or_zero
from fedkr.core.model import Array
from fedkr.queries.multi_model import AskForTotal
from fedkr.queries.site_checks import MapSpread
from fedkr.storage.study_results import SizeResult
from fedkr.study.rounding import has_enough_rows_to_publish, min_rows_for_dispersion, round_to_step

_STEPS = 100  # to a direction's largest entry; whole numbers go down in few bytes
_FLAT = 1e-9  # of the spread between the centres


def principal_plane(centres: Array, counts: Array) -> tuple[Array, Array, Array]:
    """The centres' places, the two directions, and the share of the spread along each."""
    centred = centres - centres[0]
    centred -= np.average(centred, axis=0, weights=counts)
    unit = np.abs(centred).max() or 1.0
    weighted = centred / unit * np.sqrt(counts)[:, None]
    _, sizes, directions = np.linalg.svd(weighted, full_matrices=False)
    shares = np.append(sizes**2 / ((sizes**2).sum() or 1.0), 0)[:2]
    directions = np.vstack([directions[:2], np.zeros(centres.shape[1])])[:2]
    if shares[1] < _FLAT and centres.shape[1] > 1:  # on a line, beside which any direction will do
        directions[1] = np.eye(1, centres.shape[1], np.argsort(-np.abs(directions[0]))[1])
        directions[1] -= directions[1] @ directions[0] * directions[0]
        directions[1] /= np.linalg.norm(directions[1])
    # A direction's sign is arbitrary, so its leading feature is made to rise.
    directions *= np.sign(directions[[0, 1], np.abs(directions).argmax(axis=1)])[:, None]
    return centred @ directions.T, directions, shares


def unit_directions(plane: Array) -> Array:
    return plane / np.maximum(np.linalg.norm(plane, axis=1, keepdims=True), 1)


def add_map_covariances(
    ask: AskForTotal,
    sizes: Sequence[SizeResult],
    candidates: Sequence[ClusterModel],
    rows: Sequence[Array],
    floor: int,
) -> None:
    """A cluster that the floors hide gets none, and nor does one with too few rows to show it."""
    planes = []
    for candidate, counts in zip(candidates, rows, strict=True):
        directions = principal_plane(candidate.model.centroids()[counts > 0], counts[counts > 0])[1]
        largest = np.maximum(np.abs(directions).max(axis=1, keepdims=True), 1e-300)
        planes.append(np.rint(directions / largest * _STEPS).astype(np.int64))
    totals = MapSpread.ask_in_batches(ask, candidates, [{"plane": own} for own in planes])
    for size, plane, total in zip(sizes, planes, totals, strict=True):
        across, up, *products = divide_or_zero(total["terms"], total["counted"][:, None]).T
        first, second = np.maximum(np.linalg.norm(plane, axis=1), 1)
        spreads = np.array(products) - [across**2, across * up, up**2]
        unsized = np.array([own is None for own in size.rows])
        spreads *= has_enough_rows_to_publish(
            total["counted"], unsized, min_rows_for_dispersion(floor), floor
        )
        size.plane = plane.tolist()
        size.spreads = (spreads.T / [first**2, first * second, second**2]).tolist()
        if floor > 1:  # beside a column's exact scale, they would give the rows that they lack
            size.spreads = [
                [round_to_step(own, abs(own) / 20) for own in line] for line in size.spreads
            ]
