"""Large models and sparse rows, each beside its fastest peer. Give the data folder, then parts."""

import sys
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import faiss
import numpy as np
from scipy.sparse import csr_matrix
from sklearn.cluster import KMeans
from sklearn.feature_extraction.text import TfidfTransformer

from fedkr import KhatriRaoKMeans
from fedkr.core.model import Array
from simulations.benchmarks.iteration import print_kernels, seconds
from simulations.reporting.formatting import print_table

_CLUSTERS, _ITERATIONS = 1024, 15
_SUMS = ("clinc", 8, 4), ("FEMNIST", 8, 4), ("FEMNIST", 4, 8), ("FEMNIST", 16, 4), ("FEMNIST", 8, 8)


def _images(folder: Path, count: int, but: Array | None = None) -> Array:
    """Random ones, `but` for those writers'."""
    with np.load(folder / "femnist.npz") as file:
        allowed = np.flatnonzero(~np.isin(file["writer"], [] if but is None else but))
        chosen = np.sort(np.random.default_rng(0).choice(allowed, count, replace=False))
        return np.asarray(file["x"][chosen] / np.float32(255))


def many_clusters(folder: Path) -> None:
    from sklearnex.cluster import KMeans as IntelKMeans
    from superkmeans import SuperKMeans

    x = _images(folder, 100_000)
    start = x[np.random.default_rng(0).choice(len(x), _CLUSTERS, replace=False)]
    KhatriRaoKMeans(256, n_init=1, max_iter=2).fit(x[:5000])  # loads the kernels
    fixed: dict[str, Any] = {"init": start, "n_init": 1, "max_iter": _ITERATIONS, "tol": 0}
    models = {
        "fedkr": KhatriRaoKMeans(_CLUSTERS, **fixed),
        "scikit-learn-intelex": IntelKMeans(_CLUSTERS, **fixed),
        "fedkr, n_init=1, to convergence": KhatriRaoKMeans(_CLUSTERS, n_init=1, random_state=0),
    }
    lines = [[n, seconds(partial(own.fit, x)), own.inertia_ / len(x)] for n, own in models.items()]
    whole = {"hierarchical": False, "sampling_fraction": 1.0, "early_termination": False}
    peer, found = SuperKMeans(_CLUSTERS, x.shape[1], iters=_ITERATIONS, **whole), list[Array]()
    took = seconds(lambda: found.append(peer.train(x)))
    lines.append(["SuperKMeans", took, faiss.knn(x, found[0], 1)[0].mean()])
    print_table(["Fit", "Seconds", "Inertia"], [[n, f"{t:.1f}", f"{i:.3f}"] for n, t, i in lines])


def large_sums(folder: Path) -> None:
    with np.load(folder / "femnist100.npz") as file:
        known = np.random.default_rng(0).permutation(file["x"])[:10_000] / np.float32(255)
        rows = {"FEMNIST": (known, _images(folder, 4000, but=file["writer"]))}
    a, b = (np.load(folder / f"{n}.npz")["x"].astype(np.float32) for n in ("clinc", "clinc_test"))
    rows["clinc"], lines = (a, b), []
    KhatriRaoKMeans((16,) * 8, max_iter=2).fit(a[:3000]).score(b[:9])  # loads the kernels
    for name, sets, bits in _SUMS:
        (x, new), ours = rows[name], KhatriRaoKMeans((2**bits,) * sets, random_state=0)
        peer = faiss.LocalSearchQuantizer(x.shape[1], sets, bits)
        times = [f"{seconds(partial(fit, x)):.1f}" for fit in (ours.fit, peer.train)]
        decoded = ours.decode(ours.encode(new)), peer.decode(peer.compute_codes(new))
        errors = [f"{((own - new) ** 2).sum() / len(new):.4g}" for own in decoded]
        lines.append([f"{name}, {sets} sets of {2**bits}", *times, *errors])
    print_table(["Case", "Seconds", "faiss's", "Error on new rows", "faiss's"], lines)


def _texts(rows: int, words: int, length: int, topics: int) -> Any:
    """Made-up TF-IDF: words are Zipf's, and two in five are among a topic's own forty."""
    rng = np.random.default_rng(0)

    def zipf(count: int) -> Array:
        return rng.choice(count, (rows, length), p=(p := 1 / np.arange(1, count + 1)) / p.sum())

    own = rng.integers(50, words, size=(topics, 40))[rng.integers(topics, size=(rows, 1)), zipf(40)]
    columns = np.where(rng.random(own.shape) < 0.4, own, zipf(words)).ravel().astype(np.int32)
    places = np.arange(rows, dtype=np.int32).repeat(length), columns
    return TfidfTransformer().fit_transform(csr_matrix((np.ones(own.size), places), (rows, words)))


def _peak_megabytes(work: Callable[[], object]) -> float:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def sparse_rows(folder: Path) -> None:
    lines = []
    for shape in (15_000, 5026, 8), (100_000, 20_000, 50):
        x = _texts(*shape, topics=150)
        models = {
            "scikit-learn, 150": KMeans(150, random_state=0),
            "fedkr, 150": KhatriRaoKMeans(150, random_state=0),
            "fedkr, 150, n_init=1": KhatriRaoKMeans(150, n_init=1, random_state=0),
            "fedkr, 12x12": KhatriRaoKMeans((12, 12), random_state=0),
        }
        for name, model in models.items():
            peak = _peak_megabytes(partial(model.fit, x))  # which loads the kernels too
            figures = f"{seconds(partial(model.fit, x)):.2f}", f"{model.inertia_ / shape[0]:.4f}"
            lines.append([f"{shape[0]:,} × {shape[1]:,}, {x.nnz:,}", name, *figures, f"{peak:.0f}"])
    print_table(["Rows, and values stored", "Fit", "Seconds", "Inertia", "Peak MB"], lines, 2)


def main(folder: str, *parts: str) -> None:
    print_kernels()
    for part in (many_clusters, large_sums, sparse_rows):
        if part.__name__ in parts or not parts:
            part(Path(folder))
            print(flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
