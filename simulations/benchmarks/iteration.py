"""Milliseconds an iteration: fedkr, scikit-learn, faiss, and the bare matrix product."""

import math
import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import faiss
import numpy as np
from sklearn.cluster import KMeans
from threadpoolctl import threadpool_info

from fedkr import KhatriRaoKMeans
from fedkr.core.model import Array, Model
from fedkr.core.search.kernels.matmul import instruction_set
from fedkr.core.search.threads import run_spans_in_threads
from fedkr.limits import Sizes, format_sets
from simulations.reporting.formatting import print_table

CASES = [
    (20_000, 100, (100, 100), "sum"),
    (20_000, 100, (50, 50), "sum"),
    (40_000, 784, (10, 10), "sum"),
    (36_000, 700, (11, 10), "sum"),
    (40_000, 784, (10, 10), "product"),
    (40_000, 784, (100,), "sum"),
]
_SHORT, _REPEATS = 1, 3


def seconds(work: Callable[[], object]) -> float:
    time.sleep(0.2)  # lets the last library's spinning threads rest
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def print_kernels() -> None:
    libraries = (own for own in threadpool_info() if own["user_api"] == "blas")
    used = sorted({f"{own['internal_api']} for {own.get('architecture')}" for own in libraries})
    print(f"Our kernels are for {instruction_set()}. BLAS is {', '.join(used)}.\n")


def per_iteration(fits: list[Callable[[int], int]], long: int) -> list[float]:
    """A long fit less a short one, so that set-up is left out. Best of several, taken in turns."""
    times, done = np.full((len(fits), 2), np.inf), np.zeros((len(fits), 2))
    for _ in range(_REPEATS):
        for at, fit in enumerate(fits):
            for side, steps in enumerate((_SHORT, long)):
                took = seconds(lambda: done.__setitem__((at, side), fit(steps)))  # noqa: B023
                times[at, side] = min(times[at, side], took)
    return (1e3 * np.diff(times) / np.diff(done))[:, 0].tolist()


def start(x: Array, sizes: Sizes, aggregator: str) -> Model:
    return Model.from_sets(
        KhatriRaoKMeans(sizes, aggregator, init="k-means++", n_init=1, max_iter=1, random_state=0)
        .fit(x[:4000])
        .protocentroids_,
        aggregator,
    )


def ours(x: Array, model: Model, steps: int) -> int:
    return (
        KhatriRaoKMeans(model.sizes, model.aggregator, init=model.sets, max_iter=steps, tol=0)
        .fit(x)
        .n_iter_
    )


def scikit_learn(x: Array, centres: Array, steps: int) -> int:
    done = KMeans(len(centres), init=centres, n_init=1, max_iter=steps, tol=0).fit(x).n_iter_
    return done - (done < steps)  # a fit that converges skips the closing assignment


def faiss_kmeans(x: Array, centres: Array, steps: int) -> int:
    everything = {"min_points_per_centroid": 1, "max_points_per_centroid": len(x)}
    kmeans = faiss.Kmeans(x.shape[1], len(centres), niter=steps, **everything)
    kmeans.train(x, init_centroids=centres)
    return steps


def bare_product(x: Array, factors: Array) -> float:
    def task(first: int, last: int) -> None:
        factors @ x[first:last].T

    return 1e3 * min(
        seconds(lambda: run_spans_in_threads(task, len(x), 512, 1e12)) for _ in range(10)
    )


def rows_of(count: int, features: int) -> Array:
    """Uniform noise, where rows keep changing cell and no library converges early."""
    return np.random.default_rng(0).random((count, features), np.float32)


def main() -> None:
    lines = []
    for count, features, sizes, aggregator in CASES:
        x = rows_of(count, features)
        model, cells = start(x, sizes, aggregator), math.prod(sizes)
        centres = x[:cells].copy()
        times = per_iteration(
            [
                partial(ours, x, model),
                partial(scikit_learn, x, centres),
                partial(faiss_kmeans, x, centres),
            ],
            7 if cells > 1000 else 41,
        )
        limit = bare_product(x, x[: cells if model.is_product else sum(sizes)].copy())
        name = f"{count:,} × {features}, {format_sets(sizes)} {aggregator}"
        lines.append([name, *(f"{t:.1f}" for t in (*times, limit, min(times[1:]) / times[0]))])
    print_kernels()
    print_table(["Case", "fedkr", "scikit-learn", "faiss", "Bare product", "Times faster"], lines)
    lines = []
    for count in (100_000, 1_000_000):
        x = rows_of(count, 100)
        fit = partial(ours, x, start(x, (50, 50), "sum"))
        took = per_iteration([fit], 11)[0]
        tracemalloc.start()
        fit(3)
        lines.append(
            [f"{count:,}", f"{took:.1f}", f"{tracemalloc.get_traced_memory()[1] / count:.0f}"]
        )
        tracemalloc.stop()
    print()
    print_table(
        ["Rows × 100, 50x50 sum", "Milliseconds", "Peak bytes a row beyond the data"], lines
    )


if __name__ == "__main__":
    main()
