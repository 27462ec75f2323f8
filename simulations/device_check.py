"""Checking a GPU's results against the CPU's, and timing both."""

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

DEEP_METHODS: dict[type, dict[str, int]] = {
    KhatriRaoNeighbours: {"pretrain_steps": 100, "steps": 20},
    KhatriRaoDKM: {"pretrain_epochs": 20, "epochs": 3},
    KhatriRaoIDEC: {"pretrain_epochs": 20, "epochs": 3},
}
_BRIEF = {"hidden": (64, 32), "restarts": 1, "n_init": 2, "align_steps": 100, "progress": False}
_ITERATIONS, _DEEP_ROWS = 10, 2000
_LEAST_AGREEMENT = 0.98  # ARI, for the deep methods, whose rounding differs between devices


@dataclass(frozen=True)
class DeviceCheckResult:
    case: str
    agrees: bool
    result: str
    cpu_seconds: float
    device_seconds: float


def check_device(device: str, rows: int, features: int) -> Iterator[DeviceCheckResult]:
    rng = np.random.default_rng(0)
    x = rng.random((rows, features), np.float32)
    few = x[:5000].astype(np.float64)
    cases: list[tuple[str, Array, tuple[int, ...], str]] = [
        ("one set of 100", x, (100,), "sum"),
        ("10x10 sum", x, (10, 10), "sum"),
        ("10x10 product", x, (10, 10), "product"),
        ("6 sets of 4, bytes", (255 * x).astype(np.uint8), (4,) * 6, "sum"),
        ("far from zero", few + 1e9, (5, 5), "sum"),
        ("rows of equal values", few[:, :1].repeat(features, axis=1), (200,), "sum"),
        ("near ties", few + 1e4 * rng.integers(2, size=(len(few), 1)), (20,), "sum"),
    ]
    for case, data, sizes, aggregator in cases:
        options = {"init": "k-means++", "n_init": 1, "max_iter": 1, "random_state": 0}
        start = KhatriRaoKMeans(sizes, aggregator, **options).fit(data[:2000])  # type: ignore[arg-type]
        make = partial(
            KhatriRaoKMeans, sizes, aggregator, init=start.protocentroids_, max_iter=_ITERATIONS
        )
        make(device=device).fit(data[:2000])  # loads the kernels
        (ours, theirs), times = _on_both(make, data, device)
        # A fit to a few rows stays on the CPU, but their search is the device's.
        wrong = (ours.labels_ != theirs.labels_) | (ours.predict(data) != theirs.predict(data))
        differing = int(wrong.sum())
        agrees = not differing and ours.inertia_ == theirs.inertia_
        yield DeviceCheckResult(
            case, agrees, "identical" if agrees else f"{differing:,} labels differ", *times
        )
    blobs = make_blobs(min(rows, _DEEP_ROWS), 20, centers=6, random_state=0)[0]
    for kind, steps in DEEP_METHODS.items():
        make = partial(kind, (2, 3), random_state=0, **_BRIEF, **steps)
        (ours, theirs), times = _on_both(make, blobs, device)
        score = adjusted_rand_score(ours.labels_, theirs.labels_)
        yield DeviceCheckResult(
            kind.__name__, score >= _LEAST_AGREEMENT, f"ARI {score:.3f}", *times
        )


def _on_both(make: Callable[..., Any], x: Array, device: str) -> tuple[list[Any], list[float]]:
    models, times = [], []
    for where in ("cpu", device):
        started = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            models.append(make(device=where).fit(x))
        times.append(time.perf_counter() - started)
    return models, times
