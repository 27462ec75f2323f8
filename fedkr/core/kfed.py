"""k-FED (Dennis, Li and Smith 2021) has two halves: a client's k-means, and the server's."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from fedkr.core.lloyd import Fit, lloyd
from fedkr.core.model import Array, Model
from fedkr.core.search.devices import make_rows
from fedkr.core.search.principal_directions import leading_directions, project_rows
from fedkr.core.search.rows import Rows
from fedkr.core.starts.restarts import fit_model

# These are scikit-learn's defaults, with which the authors' code runs Lloyd's algorithm.
_MAX_ITER = 300
_TOL = 1e-4
# A row is clearly nearest to a centre if it lies so many times nearer than to any other.
_CLEARLY_NEARER_FACTOR = 3


def local_k_means(rows: Rows, n_clusters: int, rng: np.random.Generator) -> Fit:
    """Cluster a client's rows into `n_clusters`, as Awasthi and Sheffet (2012) do.

    The rows are first clustered along their leading directions. Lloyd's algorithm then starts
    from the means of the rows that lie clearly nearest to one of those centres.
    """
    basis, _ = leading_directions(rows, min(n_clusters, rows.features))
    projected = project_rows(rows, basis)
    centres = fit_model(make_rows(projected), (n_clusters,), "sum", rng).model.vectors

    distances = cdist(projected, centres)
    is_rival = _CLEARLY_NEARER_FACTOR * distances.min(axis=1, keepdims=True) > distances
    is_clear = is_rival.sum(axis=1) <= 1  # the nearest centre is its own rival
    nearest = distances.argmin(axis=1)
    for cluster in np.unique(nearest[is_clear]):
        centres[cluster] = projected[is_clear & (nearest == cluster)].mean(axis=0)

    # The projection took off the mean and divided by the largest radius. Undo both.
    start = rows.mean + rows.max_radius * centres @ basis.T
    return lloyd(rows, Model.from_sets([start]), _MAX_ITER, _TOL)


def merge_centres(centres_by_client: Sequence[Array], n_clusters: int) -> Model:
    """Cluster the clients' centres into `n_clusters`. Every centre weighs the same.

    Each client's array has shape (n_centres, n_features).

    The start is the first client's centres, and then each time the one farthest from those taken.
    Where fewer than `n_clusters` are distinct, some centroids repeat.
    """
    centres = np.concatenate(centres_by_client)
    taken = list(centres_by_client[0][:n_clusters])
    distances = cdist(centres, taken).min(axis=1)
    while len(taken) < n_clusters:
        farthest = centres[distances.argmax()]
        taken.append(farthest)
        distances = np.minimum(distances, np.linalg.norm(centres - farthest, axis=1))

    start = Model.from_sets([np.array(taken)])
    return lloyd(make_rows(centres), start, _MAX_ITER, _TOL).model
