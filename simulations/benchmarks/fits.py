"""Whole fits beside scikit-learn, Intel's version of it, and faiss. Give femnist100.npz."""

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
from simulations.benchmarks.iteration import faiss_kmeans, print_kernels, seconds, start
from simulations.reporting.formatting import print_table

_REPEATS, _SEEDS = 3, 3


def best_times(fits: list[Callable[[], object]]) -> list[float]:
    return np.min([[seconds(fit) for fit in fits] for _ in range(_REPEATS)], axis=0).tolist()


def to_convergence(name: str, x: Array, centres: Array, model: Model | None = None) -> list[str]:
    """The other peers get as many iterations as scikit-learn took."""
    model = model or Model.from_sets([centres])
    ours = KhatriRaoKMeans(model.sizes, model.aggregator, init=model.sets).fit(x)
    theirs = KMeans(len(centres), init=centres, n_init=1).fit(x)
    faiss = partial(faiss_kmeans, x, centres, theirs.n_iter_)
    intels = IntelKMeans(len(centres), init=centres, n_init=1, max_iter=theirs.n_iter_, tol=0)
    times = best_times([*(partial(own.fit, x) for own in (ours, theirs, intels)), faiss])
    gain = min(times[1:]) / times[0] * (ours.n_iter_ / theirs.n_iter_ if model.is_product else 1)
    figures = *(f"{t:.2f}" for t in times), f"{gain:.1f}", f"{ours.inertia_ / theirs.inertia_:.4f}"
    return [name, f"{ours.n_iter_}, {theirs.n_iter_}", *figures]


def with_defaults(x: Array) -> None:
    kinds: dict[str, Callable[..., Any]] = {
        "KhatriRaoKMeans((10, 10))": partial(KhatriRaoKMeans, (10, 10)),
        "KhatriRaoKMeans((10, 10), n_init=1)": partial(KhatriRaoKMeans, (10, 10), n_init=1),
        "KMeans(100, n_init=1)": partial(KMeans, 100, n_init=1),
    }
    found = np.zeros((len(kinds), _SEEDS, 2))
    for seed in range(_SEEDS):
        for at, kind in enumerate(kinds.values()):
            took = seconds(partial((model := kind(random_state=seed)).fit, x))
            found[at, seed] = took, model.inertia_ / len(x)
    means = zip(kinds, found.mean(axis=1), strict=True)
    print_table(
        ["Fit", "Seconds", "Inertia"], [[name, f"{t:.2f}", f"{i:.4f}"] for name, (t, i) in means]
    )


def main(path: str) -> None:
    x = np.load(path)["x"].reshape(-1, 784).astype(np.float32) / 255
    blobs = make_blobs(500_000, 16, centers=64, random_state=0)[0].astype(np.float32)
    centres = kmeans_plusplus(x, 100, random_state=0)[0]
    lines = [
        to_convergence("FEMNIST, 100", x, centres),
        to_convergence("FEMNIST, 10x10 product", x, centres, start(x, (10, 10), "product")),
        to_convergence("blobs, 64 random rows", blobs, blobs[:64].copy()),
        to_convergence("blobs, k-means++", blobs, kmeans_plusplus(blobs, 64, random_state=0)[0]),
    ]
    titles = (
        "fedkr",
        "scikit-learn",
        "intelex",
        "faiss",
        "Times faster",
        "Inertia over scikit-learn's",
    )
    print_kernels()
    print_table(["Case", "Iterations", *titles], lines)
    print()
    with_defaults(x)


if __name__ == "__main__":
    main(*sys.argv[1:])
