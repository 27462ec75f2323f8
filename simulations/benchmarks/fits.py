"""Time whole fits beside scikit-learn, Intel's version of it, and faiss. Give femnist100.npz."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn.cluster import KMeans, kmeans_plusplus
from sklearn.datasets import make_blobs
from sklearnex.cluster import KMeans as IntelKMeans

from fedkr import KhatriRaoKMeans
from fedkr.core.model import Array, Model
from simulations.benchmarks.iteration import fit_faiss, initial_model, print_kernels, time_call
from simulations.reporting.formatting import print_table

_N_REPEATS = 3
_N_SEEDS = 3
_HEADER = [
    "Case",
    "Iterations",
    "fedkr",
    "scikit-learn",
    "intelex",
    "faiss",
    "Times faster",
    "Inertia over scikit-learn's",
]


def main(path: str) -> None:
    """Print the times of fits from given starts, and then of fits with each library's defaults."""
    x = np.load(path)["x"].reshape(-1, 784).astype(np.float32) / 255
    blobs = make_blobs(500_000, 16, centers=64, random_state=0)[0].astype(np.float32)
    centres = _plusplus_centres(x, 100)
    rows = [
        _compare_fits("FEMNIST, 100", x, centres),
        _compare_fits("FEMNIST, 10x10 product", x, centres, initial_model(x, (10, 10), "product")),
        _compare_fits("blobs, 64 random rows", blobs, blobs[:64].copy()),
        _compare_fits("blobs, k-means++", blobs, _plusplus_centres(blobs, 64)),
    ]
    print_kernels()
    print_table(_HEADER, rows)
    print()
    _compare_defaults(x)


def _plusplus_centres(x: Array, k: int) -> Array:
    centres, _ = kmeans_plusplus(x, k, random_state=0)
    return centres


def _compare_fits(name: str, x: Array, centres: Array, model: Model | None = None) -> list[str]:
    """Return the table's row for fits to convergence, which start from the `centres`.

    fedkr starts from the `model` instead, if there is one. The other peers get as many iterations
    as scikit-learn took.
    """
    model = model or Model.from_sets([centres])
    k = len(centres)
    ours = KhatriRaoKMeans(model.sizes, model.aggregator, init=model.sets).fit(x)
    theirs = KMeans(k, init=centres, n_init=1).fit(x)
    intel = IntelKMeans(k, init=centres, n_init=1, max_iter=theirs.n_iter_, tol=0)
    times = _best_times(
        [
            partial(ours.fit, x),
            partial(theirs.fit, x),
            partial(intel.fit, x),
            partial(fit_faiss, x, centres, theirs.n_iter_),
        ]
    )

    our_time, *peer_times = times
    speedup = min(peer_times) / our_time
    if model.is_product:
        # It takes many more iterations, from its own start, so its gain is for one iteration.
        speedup *= ours.n_iter_ / theirs.n_iter_
    return [
        name,
        f"{ours.n_iter_}, {theirs.n_iter_}",
        *(f"{seconds:.2f}" for seconds in times),
        f"{speedup:.1f}",
        f"{ours.inertia_ / theirs.inertia_:.4f}",
    ]


def _best_times(fits: list[Callable[[], object]]) -> list[float]:
    """Return each fit's best seconds, of several tries that are taken in turns."""
    times = [[time_call(fit) for fit in fits] for _ in range(_N_REPEATS)]
    return np.min(times, axis=0).tolist()


def _compare_defaults(x: Array) -> None:
    """Print the mean seconds and inertia a row of fits that find their own starts."""
    factories: dict[str, Callable[..., Any]] = {
        "KhatriRaoKMeans((10, 10))": partial(KhatriRaoKMeans, (10, 10)),
        "KhatriRaoKMeans((10, 10), n_init=1)": partial(KhatriRaoKMeans, (10, 10), n_init=1),
        "KMeans(100, n_init=1)": partial(KMeans, 100, n_init=1),
    }
    times: dict[str, list[float]] = {name: [] for name in factories}
    inertias: dict[str, list[float]] = {name: [] for name in factories}
    for seed in range(_N_SEEDS):
        for name, make_estimator in factories.items():
            estimator = make_estimator(random_state=seed)
            times[name].append(time_call(partial(estimator.fit, x)))
            inertias[name].append(estimator.inertia_ / len(x))

    rows = [
        [name, f"{np.mean(times[name]):.2f}", f"{np.mean(inertias[name]):.4f}"]
        for name in factories
    ]
    print_table(["Fit", "Seconds", "Inertia"], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
