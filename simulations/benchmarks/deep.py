"""The deep methods beside plain k-means and their dense baselines.

Give the data folder, and any of the cases to run only those.
"""

import math
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fedkr import KhatriRaoKMeans
from fedkr.core.metrics import label_scores
from fedkr.core.model import Array
from fedkr.deep import KhatriRaoDKM, KhatriRaoIDEC, KhatriRaoNeighbours
from fedkr.estimators.base import BaseClusterer
from fedkr.limits import format_sets
from simulations import fit_federated
from simulations.experiments.paper.datasets import DatasetLoader
from simulations.experiments.paper.table3 import free_labels
from simulations.reporting.formatting import print_table

Found = Iterator[dict[str, Any]]
ESTIMATORS = KhatriRaoKMeans, KhatriRaoNeighbours, KhatriRaoDKM, KhatriRaoIDEC
CENTRAL = {"r15": (3, 5), "optdigits": (2, 5), "soybean": (3, 5)}
# Each run is "strategy sets", prepared unless it says "pixels".
_FEMNIST = ["exact 64 pixels", "exact 8x8 pixels", "exact 64", "exact 32", "exact 8x8"]
_FEMNIST += [f"{method} {sets}" for method in ("neighbours", "dkm", "idec") for sets in ("8x8", 64)]
_MNIST = ["exact 10 pixels", "exact 10", "exact 2x5", "neighbours 2x5", "neighbours 10"]
FEDERATED = {
    "femnist100": ("femnist100", 10, _FEMNIST),
    "writers": ("femnist100", 100, ["exact 64", "neighbours 8x8", "neighbours 64"]),
    "mnist": ("mnist", 10, _MNIST),
}
_SEEDS, _ROUNDS, _HELD_OUT_WRITERS = 3, 24, 100


def scores(labels: Array, y: Array) -> dict[str, float]:
    """The effective number of clusters is that of equal ones with the same entropy."""
    shares, found = np.unique(labels, return_counts=True)[1] / len(labels), label_scores(labels, y)
    effective = float(np.exp(-(shares * np.log(shares)).sum()))
    return {"ACC": found["acc"], "NMI": found["nmi"], "Clusters": effective}


def parameters(model: BaseClusterer) -> int:
    return getattr(model, "n_parameters_", sum(own.size for own in model.protocentroids_))


def central(folder: str, name: str, seed: int) -> Found:
    ((_, x, y),) = DatasetLoader(folder).load_each([name])
    for sets in (CENTRAL[name], (math.prod(CENTRAL[name]),)):
        for kind in ESTIMATORS:
            model, start = kind(sets, random_state=seed), time.perf_counter()
            model.fit(x)
            line = {"Run": f"{kind.__name__} {format_sets(sets)}", **scores(model.labels_, y)}
            line |= {"Parameters": parameters(model), "Seconds": time.perf_counter() - start}
            if not isinstance(model, KhatriRaoKMeans):
                line["Free ACC"] = label_scores(free_labels(model, x, seed), y)["acc"]
            yield line


def federated(folder: str, name: str, seed: int) -> Found:
    data, clients, runs = FEDERATED[name]
    held_out = other_writers(folder) if data == "femnist100" else None
    for run in runs:
        strategy, sets, *pixels = run.split()
        options: dict[str, Any] = {"strategy": strategy, "sets": sets, "seed": seed}
        options |= {"clients": clients, "rounds": _ROUNDS, "codec": "compact"}
        options |= {"scale": "max"} if pixels else {"prepare": "handwriting"}
        start = time.perf_counter()
        model = fit_federated(path := Path(folder, f"{data}.npz"), **options)
        seconds, end = time.perf_counter() - start, model.rounds_.iloc[-1]
        line = {"Run": run, **scores(model.labels_, np.load(path)["y"]), "Seconds": seconds}
        line |= {"Parameters": parameters(model), "MB": (end.bytes_down + end.bytes_up) / 1e6}
        if held_out:
            unseen = scores(model.predict(held_out[0]), held_out[1])
            line |= {f"Held-out {score}": unseen[score] for score in ("ACC", "NMI")}
        yield line


def other_writers(folder: str) -> tuple[Array, Array]:
    """Images and labels from writers of the whole FEMNIST who are not in femnist100."""
    whole, part = (np.load(Path(folder, f"{name}.npz")) for name in ("femnist", "femnist100"))
    others = np.setdiff1d(writers := whole["writer"], part["writer"])
    rows = np.isin(writers, np.random.default_rng(0).choice(others, _HELD_OUT_WRITERS, False))
    return whole["x"][rows], whole["y"][rows]


def main(folder: str, *cases: str) -> None:
    warnings.simplefilter("ignore")
    for name in cases or [*CENTRAL, *FEDERATED]:
        lines = []
        for seed in range(_SEEDS):
            for line in (central if name in CENTRAL else federated)(folder, name, seed):
                print(name, seed, line, file=sys.stderr, flush=True)
                lines.append(line)
        medians = pd.DataFrame(lines).groupby("Run", sort=False).median().round(3)
        cells = medians.map("{:.10g}".format, na_action="ignore").fillna("").reset_index()
        print_table([name, *medians.columns], cells.to_numpy().tolist())


if __name__ == "__main__":
    main(*sys.argv[1:])
