"""The two halves of k-FED (Dennis, Li and Smith 2021): a client's k-means, and the server's."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from fedkr.core.lloyd import Fit, lloyd
from fedkr.core.model import Array, Model
from fedkr.core.search.devices import make_rows
from fedkr.core.search.principal_directions import leading_directions, project_rows
from fedkr.core.search.rows import Rows
from fedkr.core.starts.restarts import fit_model

# scikit-learn's defaults, with which the authors' code runs Lloyd's algorithm.
_MAX_ITER, _TOL = 300, 1e-4
_CLEARLY_NEARER = 3  # times, than to any other centre


def local_k_means(rows: Rows, count: int, rng: np.random.Generator) -> Fit:
    """Cluster a client's rows into `count` clusters, as Awasthi and Sheffet (2012) do.

    The rows are first clustered along their leading directions. Lloyd's algorithm then starts
    from the means of the rows that lie clearly nearest to one of those centres.
    """
    basis = leading_directions(rows, min(count, rows.features))[0]
    projected = project_rows(rows, basis)
    centres = fit_model(make_rows(projected), (count,), "sum", rng).model.vectors
    distances = cdist(projected, centres)
    rivals = _CLEARLY_NEARER * distances.min(axis=1, keepdims=True) > distances
    is_clear = rivals.sum(axis=1) <= 1  # the nearest centre is its own rival
    nearest = distances.argmin(axis=1)
    for cluster in np.unique(nearest[is_clear]):
        centres[cluster] = projected[is_clear & (nearest == cluster)].mean(axis=0)
    start = rows.mean + rows.max_radius * centres @ basis.T
    return lloyd(rows, Model.from_sets([start]), _MAX_ITER, _TOL)


def merge_centres(by_client: Sequence[Array], count: int) -> Model:
    """Cluster the clients' centres into `count` clusters. Every centre weighs the same.

    The start is the first client's centres, and then each time the one farthest from those taken.
    Where fewer than `count` are distinct, some centroids repeat.
    """
    centres = np.concatenate(by_client)
    start = list(by_client[0][:count])
    gaps = cdist(centres, start).min(axis=1)
    while len(start) < count:
        farthest = centres[gaps.argmax()]
        start.append(farthest)
        gaps = np.minimum(gaps, np.linalg.norm(centres - farthest, axis=1))
    return lloyd(make_rows(centres), Model.from_sets([np.array(start)]), _MAX_ITER, _TOL).model
