"""Check a GPU's results against the CPU's, and time both, for `fedkr check-gpu`."""

import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score

from fedkr import KhatriRaoKMeans
from fedkr.core.model import Array
from fedkr.deep import KhatriRaoDKM, KhatriRaoIDEC, KhatriRaoNeighbours

# The deep estimators to check, each with a short schedule.
DEEP_METHODS: dict[type, dict[str, int]] = {
    KhatriRaoNeighbours: {"pretrain_steps": 100, "steps": 20},
    KhatriRaoDKM: {"pretrain_epochs": 20, "epochs": 3},
    KhatriRaoIDEC: {"pretrain_epochs": 20, "epochs": 3},
}
# What they all share, to keep the check brief.
_BRIEF_DEEP_PARAMS = {
    "hidden": (64, 32),
    "restarts": 1,
    "n_init": 2,
    "align_steps": 100,
    "progress": False,
}

# These four size the check. Larger is more thorough, and slower.
_KMEANS_ITERATIONS = 10
_MAX_START_ROWS = 2000  # for the start that both devices share, and for loading the kernels
_MAX_HARD_CASE_ROWS = 5000  # for the cases that strain float32
_MAX_DEEP_ROWS = 2000

# The lowest ARI between the two devices' labels at which a deep method passes. It is under 1
# since their rounding differs between devices.
_MIN_DEEP_ARI = 0.98


@dataclass(frozen=True)
class DeviceCheckResult:
    """A check result says whether the device agreed with the CPU in one case, and how fast."""

    case: str
    agrees: bool
    result: str  # in words, for the table
    cpu_seconds: float
    device_seconds: float


def check_device(device: str, n_rows: int, n_features: int) -> Iterator[DeviceCheckResult]:
    """Fit made-up rows on the CPU and on `device`, and yield each case's result as it ends."""
    for case, x, sizes, aggregator in _kmeans_cases(n_rows, n_features):
        yield _check_kmeans(device, case, x, sizes, aggregator)

    blobs = make_blobs(min(n_rows, _MAX_DEEP_ROWS), 20, centers=6, random_state=0)[0]
    for estimator_class, schedule in DEEP_METHODS.items():
        yield _check_deep(device, estimator_class, schedule, blobs)


def _kmeans_cases(n_rows: int, n_features: int) -> list[tuple[str, Array, tuple[int, ...], str]]:
    """Return each case's name, rows, set sizes and aggregator."""
    rng = np.random.default_rng(0)
    x = rng.random((n_rows, n_features), np.float32)
    few = x[:_MAX_HARD_CASE_ROWS].astype(np.float64)
    return [
        ("one set of 100", x, (100,), "sum"),
        ("10x10 sum", x, (10, 10), "sum"),
        ("10x10 product", x, (10, 10), "product"),
        ("6 sets of 4, bytes", (255 * x).astype(np.uint8), (4,) * 6, "sum"),
        ("far from zero", few + 1e9, (5, 5), "sum"),
        ("rows of equal values", few[:, :1].repeat(n_features, axis=1), (200,), "sum"),
        ("near ties", few + 1e4 * rng.integers(2, size=(len(few), 1)), (20,), "sum"),
    ]


def _check_kmeans(
    device: str, case: str, x: Array, sizes: tuple[int, ...], aggregator: str
) -> DeviceCheckResult:
    """Check that, from one start, both devices reach the very same labels and inertia."""
    start_rows = x[:_MAX_START_ROWS]
    start = KhatriRaoKMeans(
        sizes, aggregator, init="k-means++", n_init=1, max_iter=1, random_state=0
    ).fit(start_rows)
    make_estimator = partial(
        KhatriRaoKMeans, sizes, aggregator, init=start.protocentroids_, max_iter=_KMEANS_ITERATIONS
    )
    make_estimator(device=device).fit(start_rows)  # loads the kernels

    on_cpu, cpu_seconds = _timed_fit(make_estimator, x, "cpu")
    on_device, device_seconds = _timed_fit(make_estimator, x, device)

    # A fit to a few rows stays on the CPU, but `predict` searches them on the device.
    fit_differs = on_cpu.labels_ != on_device.labels_
    prediction_differs = on_cpu.predict(x) != on_device.predict(x)
    n_differing = int((fit_differs | prediction_differs).sum())
    agrees = not n_differing and on_cpu.inertia_ == on_device.inertia_
    result = "identical" if agrees else f"{n_differing:,} labels differ"
    return DeviceCheckResult(case, agrees, result, cpu_seconds, device_seconds)


def _check_deep(
    device: str, estimator_class: type, schedule: dict[str, int], x: Array
) -> DeviceCheckResult:
    """Check that a deep method finds nearly the same clusters on both devices."""
    make_estimator = partial(
        estimator_class, (2, 3), random_state=0, **_BRIEF_DEEP_PARAMS, **schedule
    )
    on_cpu, cpu_seconds = _timed_fit(make_estimator, x, "cpu")
    on_device, device_seconds = _timed_fit(make_estimator, x, device)

    ari = adjusted_rand_score(on_cpu.labels_, on_device.labels_)
    agrees = ari >= _MIN_DEEP_ARI
    case = estimator_class.__name__
    return DeviceCheckResult(case, agrees, f"ARI {ari:.3f}", cpu_seconds, device_seconds)


def _timed_fit(make_estimator: Callable[..., Any], x: Array, device: str) -> tuple[Any, float]:
    """Return an estimator that was fitted on `device`, and the seconds that it took."""
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        estimator = make_estimator(device=device).fit(x)
    return estimator, time.perf_counter() - started
