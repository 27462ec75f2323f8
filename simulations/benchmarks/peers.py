"""Time large models and sparse rows, each beside its fastest peer.

Give the data folder, and any of `many_clusters`, `large_sums` and `sparse_rows` to run only those.
"""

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
from simulations.benchmarks.iteration import print_kernels, time_call, time_call_with_result
from simulations.reporting.formatting import print_table

# The size and the length of the fits in `many_clusters`.
_N_CLUSTERS = 1024
_N_ITERATIONS = 15

# Each is the data, the number of sets, and the bits of an index in one set.
_LARGE_SUM_CASES = [
    ("clinc", 8, 4),
    ("FEMNIST", 8, 4),
    ("FEMNIST", 4, 8),
    ("FEMNIST", 16, 4),
    ("FEMNIST", 8, 8),
]

# Each is the number of texts, the words in the vocabulary, and the words in a text.
_SPARSE_CASES = [(15_000, 5026, 8), (100_000, 20_000, 50)]
# A made-up text has one topic, from whose own words this share of its words come.
_N_TOPICS = 150
_WORDS_PER_TOPIC = 40
_TOPIC_WORD_SHARE = 0.4
# So many of the commonest words belong to no topic.
_N_COMMON_WORDS = 50


def main(folder: str, *parts: str) -> None:
    """Run the parts that are named, or else all."""
    print_kernels()
    for part in (many_clusters, large_sums, sparse_rows):
        if part.__name__ in parts or not parts:
            part(Path(folder))
            print(flush=True)


def many_clusters(folder: Path) -> None:
    """Time plain k-means with a large k on FEMNIST, beside Intel's scikit-learn and SuperKMeans."""
    from sklearnex.cluster import KMeans as IntelKMeans
    from superkmeans import SuperKMeans

    x = _sample_femnist(folder, 100_000)
    centres = x[np.random.default_rng(0).choice(len(x), _N_CLUSTERS, replace=False)]
    KhatriRaoKMeans(256, n_init=1, max_iter=2).fit(x[:5000])  # loads the kernels

    same_work: dict[str, Any] = {"init": centres, "n_init": 1, "max_iter": _N_ITERATIONS, "tol": 0}
    estimators = {
        "fedkr": KhatriRaoKMeans(_N_CLUSTERS, **same_work),
        "scikit-learn-intelex": IntelKMeans(_N_CLUSTERS, **same_work),
        "fedkr, n_init=1, to convergence": KhatriRaoKMeans(_N_CLUSTERS, n_init=1, random_state=0),
    }
    rows = []
    for name, estimator in estimators.items():
        seconds = time_call(partial(estimator.fit, x))
        rows.append([name, f"{seconds:.1f}", f"{estimator.inertia_ / len(x):.3f}"])

    # It picks its own start, but is told to take all its iterations, on all the rows.
    peer = SuperKMeans(
        _N_CLUSTERS,
        x.shape[1],
        iters=_N_ITERATIONS,
        hierarchical=False,
        sampling_fraction=1.0,
        early_termination=False,
    )
    seconds, centroids = time_call_with_result(partial(peer.train, x))
    squared_distances, _ = faiss.knn(x, centroids, 1)
    rows.append(["SuperKMeans", f"{seconds:.1f}", f"{squared_distances.mean():.3f}"])
    print_table(["Fit", "Seconds", "Inertia"], rows)


def large_sums(folder: Path) -> None:
    """Time sums of many sets beside faiss's `LocalSearchQuantizer`, and score them on new rows."""
    with np.load(folder / "femnist100.npz") as file:
        femnist = np.random.default_rng(0).permutation(file["x"])[:10_000] / np.float32(255)
        femnist_new = _sample_femnist(folder, 4000, excluded_writers=file["writer"])
    clinc = np.load(folder / "clinc.npz")["x"].astype(np.float32)
    clinc_new = np.load(folder / "clinc_test.npz")["x"].astype(np.float32)
    splits = {"FEMNIST": (femnist, femnist_new), "clinc": (clinc, clinc_new)}

    # This loads the kernels.
    KhatriRaoKMeans((16,) * 8, max_iter=2).fit(clinc[:3000]).score(clinc_new[:9])

    rows = []
    for name, n_sets, n_bits in _LARGE_SUM_CASES:
        x, x_new = splits[name]
        set_size = 2**n_bits
        ours = KhatriRaoKMeans((set_size,) * n_sets, random_state=0)
        peer = faiss.LocalSearchQuantizer(x.shape[1], n_sets, n_bits)
        our_seconds = time_call(partial(ours.fit, x))
        peer_seconds = time_call(partial(peer.train, x))
        our_error = _mean_squared_distance(ours.decode(ours.encode(x_new)), x_new)
        peer_error = _mean_squared_distance(peer.decode(peer.compute_codes(x_new)), x_new)

        times = [f"{our_seconds:.1f}", f"{peer_seconds:.1f}"]
        errors = [f"{our_error:.4g}", f"{peer_error:.4g}"]
        rows.append([f"{name}, {n_sets} sets of {set_size}", *times, *errors])
    print_table(["Case", "Seconds", "faiss's", "Error on new rows", "faiss's"], rows)


def sparse_rows(folder: Path) -> None:
    """Measure time and memory on made-up texts, beside scikit-learn. The `folder` is not read."""
    rows = []
    for n_rows, n_words, text_length in _SPARSE_CASES:
        x = _draw_texts(n_rows, n_words, text_length)
        title = f"{n_rows:,} × {n_words:,}, {x.nnz:,}"
        estimators = {
            "scikit-learn, 150": KMeans(150, random_state=0),
            "fedkr, 150": KhatriRaoKMeans(150, random_state=0),
            "fedkr, 150, n_init=1": KhatriRaoKMeans(150, n_init=1, random_state=0),
            "fedkr, 12x12": KhatriRaoKMeans((12, 12), random_state=0),
        }
        for name, estimator in estimators.items():
            fit = partial(estimator.fit, x)
            peak_megabytes = _peak_megabytes(fit)  # which loads the kernels too
            seconds = time_call(fit)
            inertia = estimator.inertia_ / n_rows
            rows.append([title, name, f"{seconds:.2f}", f"{inertia:.4f}", f"{peak_megabytes:.0f}"])
    print_table(
        ["Rows, and values stored", "Fit", "Seconds", "Inertia", "Peak MB"], rows, n_text_columns=2
    )


def _sample_femnist(folder: Path, n_rows: int, excluded_writers: Array | None = None) -> Array:
    """Load random images of the whole FEMNIST, with pixels from 0 to 1."""
    excluded: Array | list[str] = [] if excluded_writers is None else excluded_writers
    with np.load(folder / "femnist.npz") as file:
        allowed = np.flatnonzero(~np.isin(file["writer"], excluded))
        chosen = np.sort(np.random.default_rng(0).choice(allowed, n_rows, replace=False))
        return np.asarray(file["x"][chosen] / np.float32(255))


def _mean_squared_distance(decoded: Array, x: Array) -> float:
    return ((decoded - x) ** 2).sum() / len(x)


def _draw_texts(n_rows: int, n_words: int, text_length: int) -> Any:
    """Draw a sparse TF-IDF matrix of shape (n_rows, n_words), whose words follow Zipf's law."""
    rng = np.random.default_rng(0)
    shape = (n_rows, text_length)

    def draw_ranks(n_choices: int) -> Array:
        weights = 1 / np.arange(1, n_choices + 1)
        return rng.choice(n_choices, shape, p=weights / weights.sum())

    words_by_topic = rng.integers(_N_COMMON_WORDS, n_words, size=(_N_TOPICS, _WORDS_PER_TOPIC))
    topics = rng.integers(_N_TOPICS, size=(n_rows, 1))
    topic_words = words_by_topic[topics, draw_ranks(_WORDS_PER_TOPIC)]
    is_topic_word = rng.random(shape) < _TOPIC_WORD_SHARE
    words = np.where(is_topic_word, topic_words, draw_ranks(n_words))

    row_indices = np.arange(n_rows, dtype=np.int32).repeat(text_length)
    column_indices = words.ravel().astype(np.int32)
    counts = csr_matrix((np.ones(words.size), (row_indices, column_indices)), (n_rows, n_words))
    return TfidfTransformer().fit_transform(counts)


def _peak_megabytes(work: Callable[[], object]) -> float:
    """Return the most memory that a call adds, as far as Python traces it."""
    tracemalloc.start()
    work()
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak_bytes / 1e6


if __name__ == "__main__":
    main(*sys.argv[1:])
