"""Time one iteration of fedkr, scikit-learn and faiss, and the bare matrix product.

It takes no arguments. `fits.py` and `peers.py` use its public functions too.
"""

import math
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import TypeVar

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

# Each is the number of rows, the number of features, the sets' sizes and the aggregator.
CASES = [
    (20_000, 100, (100, 100), "sum"),
    (20_000, 100, (50, 50), "sum"),
    (40_000, 784, (10, 10), "sum"),
    (36_000, 700, (11, 10), "sum"),
    (40_000, 784, (10, 10), "product"),
    (40_000, 784, (100,), "sum"),
]

# An iteration's time is a long fit's less a short one's. A longer fit is steadier, and slower, so
# a model of many cells gets fewer iterations.
_SHORT_FIT_ITERATIONS = 1
_LONG_FIT_ITERATIONS = 41
_LONG_FIT_ITERATIONS_WITH_MANY_CELLS = 7
_MANY_CELLS = 1000
# A time is the best of so many.
_N_FIT_REPEATS = 3
_N_PRODUCT_REPEATS = 10
# A pause before each timing lets the last library's spinning threads rest.
_PAUSE_SECONDS = 0.2
# A start is made from so many rows.
_N_START_ROWS = 4000
# The bare product goes by spans of so many rows, and claims so much work that it gets all threads.
_ROWS_PER_SPAN = 512
_AMPLE_WORK = 1e12

_Result = TypeVar("_Result")
# A fit takes the most iterations that it may run, and returns how many it ran.
_Fit = Callable[[int], int]


def main() -> None:
    """Print the milliseconds of each case, and then how time and memory grow with the rows."""
    rows = [_compare_libraries(*case) for case in CASES]
    print_kernels()
    print_table(["Case", "fedkr", "scikit-learn", "faiss", "Bare product", "Times faster"], rows)

    rows = [_time_and_memory(n_rows) for n_rows in (100_000, 1_000_000)]
    print()
    header = ["Rows × 100, 50x50 sum", "Milliseconds", "Peak bytes a row beyond the data"]
    print_table(header, rows)


def time_call(work: Callable[[], object]) -> float:
    """Return the seconds that a call takes, after a pause."""
    seconds, _ = time_call_with_result(work)
    return seconds


def time_call_with_result(work: Callable[[], _Result]) -> tuple[float, _Result]:
    """Return the seconds that a call takes, after a pause, and what it returns."""
    time.sleep(_PAUSE_SECONDS)
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def print_kernels() -> None:
    """Print which instructions our kernels use, and which each BLAS that is loaded does."""
    descriptions = {
        f"{library['internal_api']} for {library.get('architecture')}"
        for library in threadpool_info()
        if library["user_api"] == "blas"
    }
    print(f"Our kernels are for {instruction_set()}. BLAS is {', '.join(sorted(descriptions))}.\n")


def initial_model(x: Array, sizes: Sizes, aggregator: str) -> Model:
    """Return a model to start from: k-means++ and one iteration, on the first rows."""
    estimator = KhatriRaoKMeans(
        sizes, aggregator, init="k-means++", n_init=1, max_iter=1, random_state=0
    )
    estimator.fit(x[:_N_START_ROWS])
    return Model.from_sets(estimator.protocentroids_, aggregator)


def fit_faiss(x: Array, centres: Array, n_iter: int) -> int:
    """Run `n_iter` iterations of faiss's k-means from the `centres`, and return that number.

    It is told to use all the rows, where by default it would take a sample.
    """
    kmeans = faiss.Kmeans(
        x.shape[1],
        len(centres),
        niter=n_iter,
        min_points_per_centroid=1,
        max_points_per_centroid=len(x),
    )
    kmeans.train(x, init_centroids=centres)
    return n_iter


def _fit_fedkr(x: Array, model: Model, max_iter: int) -> int:
    estimator = KhatriRaoKMeans(
        model.sizes, model.aggregator, init=model.sets, max_iter=max_iter, tol=0
    )
    return estimator.fit(x).n_iter_


def _fit_scikit_learn(x: Array, centres: Array, max_iter: int) -> int:
    n_iter = KMeans(len(centres), init=centres, n_init=1, max_iter=max_iter, tol=0).fit(x).n_iter_
    # A fit that converges skips the closing assignment.
    has_converged = n_iter < max_iter
    return n_iter - 1 if has_converged else n_iter


def _compare_libraries(n_rows: int, n_features: int, sizes: Sizes, aggregator: str) -> list[str]:
    """Return the table's row for one case. The peers get as many centroids as fedkr has cells."""
    x = _uniform_rows(n_rows, n_features)
    model = initial_model(x, sizes, aggregator)
    n_cells = math.prod(sizes)
    centres = x[:n_cells].copy()

    fits: list[_Fit] = [
        partial(_fit_fedkr, x, model),
        partial(_fit_scikit_learn, x, centres),
        partial(fit_faiss, x, centres),
    ]
    if n_cells > _MANY_CELLS:
        max_iter = _LONG_FIT_ITERATIONS_WITH_MANY_CELLS
    else:
        max_iter = _LONG_FIT_ITERATIONS
    our_ms, *peer_ms = _milliseconds_per_iteration(fits, max_iter)

    # A product needs the rows times every centroid, and a sum only times the protocentroids.
    n_vectors = n_cells if model.is_product else sum(sizes)
    product_ms = _bare_product_milliseconds(x, x[:n_vectors].copy())

    title = f"{n_rows:,} × {n_features}, {format_sets(sizes)} {aggregator}"
    figures = [our_ms, *peer_ms, product_ms, min(peer_ms) / our_ms]
    return [title, *(f"{figure:.1f}" for figure in figures)]


def _time_and_memory(n_rows: int) -> list[str]:
    """Return the table's row for a sum of 50x50 on so many rows of 100 features."""
    x = _uniform_rows(n_rows, 100)
    fit = partial(_fit_fedkr, x, initial_model(x, (50, 50), "sum"))
    (milliseconds,) = _milliseconds_per_iteration([fit], max_iter=11)

    tracemalloc.start()
    fit(max_iter=3)
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return [f"{n_rows:,}", f"{milliseconds:.1f}", f"{peak_bytes / n_rows:.0f}"]


def _milliseconds_per_iteration(fits: list[_Fit], max_iter: int) -> list[float]:
    """Time a fit of `max_iter` iterations less a short one, so that set-up is left out.

    Each time is the best of several, which the fits take in turns.
    """
    # Each has a column for the short fit, and one for the long.
    best_seconds = np.full((len(fits), 2), np.inf)
    n_iterations = np.zeros((len(fits), 2))
    for _ in range(_N_FIT_REPEATS):
        for i, fit in enumerate(fits):
            for j, limit in enumerate((_SHORT_FIT_ITERATIONS, max_iter)):
                seconds, n_iter = time_call_with_result(partial(fit, limit))
                best_seconds[i, j] = min(best_seconds[i, j], seconds)
                n_iterations[i, j] = n_iter

    extra_seconds = best_seconds[:, 1] - best_seconds[:, 0]
    extra_iterations = n_iterations[:, 1] - n_iterations[:, 0]
    return (1e3 * extra_seconds / extra_iterations).tolist()


def _bare_product_milliseconds(x: Array, vectors: Array) -> float:
    """Time NumPy's matrix product of the rows with the `vectors`, on our threads."""

    def multiply_span(start: int, stop: int) -> None:
        vectors @ x[start:stop].T

    multiply = partial(run_spans_in_threads, multiply_span, len(x), _ROWS_PER_SPAN, _AMPLE_WORK)
    return 1e3 * min(time_call(multiply) for _ in range(_N_PRODUCT_REPEATS))


def _uniform_rows(n_rows: int, n_features: int) -> Array:
    """Draw uniform noise, where rows keep changing cell and no library converges early."""
    return np.random.default_rng(0).random((n_rows, n_features), np.float32)


if __name__ == "__main__":
    main()
