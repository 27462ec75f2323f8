"""Score the deep methods beside plain k-means and their dense baselines.

Give the data folder, and any keys of `POOLED_CASES` or `FEDERATED_CASES` to run only those.
"""

import math
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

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


class FederatedCase(NamedTuple):
    """A federated case is a data set, split among clients, and the runs to make on it."""

    data: str
    n_clients: int
    # Each is "strategy sets". Its images are prepared as handwriting, unless "pixels" follows.
    runs: list[str]


ESTIMATOR_CLASSES = (KhatriRaoKMeans, KhatriRaoNeighbours, KhatriRaoDKM, KhatriRaoIDEC)
# The sets' sizes for each data set that is fitted on one machine.
POOLED_CASES = {"r15": (3, 5), "optdigits": (2, 5), "soybean": (3, 5)}

_FEMNIST_RUNS = [
    "exact 64 pixels",
    "exact 8x8 pixels",
    "exact 64",
    "exact 32",
    "exact 8x8",
    "neighbours 8x8",
    "neighbours 64",
    "dkm 8x8",
    "dkm 64",
    "idec 8x8",
    "idec 64",
]
_WRITERS_RUNS = ["exact 64", "neighbours 8x8", "neighbours 64"]
_MNIST_RUNS = ["exact 10 pixels", "exact 10", "exact 2x5", "neighbours 2x5", "neighbours 10"]
FEDERATED_CASES = {
    "femnist100": FederatedCase("femnist100", 10, _FEMNIST_RUNS),
    "writers": FederatedCase("femnist100", 100, _WRITERS_RUNS),
    "mnist": FederatedCase("mnist", 10, _MNIST_RUNS),
}

_N_SEEDS = 3
_N_ROUNDS = 24
_N_HELD_OUT_WRITERS = 100


def main(folder: str, *cases: str) -> None:
    """Print a table for each case, with each run's medians over the seeds."""
    warnings.simplefilter("ignore")
    for name in cases or [*POOLED_CASES, *FEDERATED_CASES]:
        run_case = _pooled_records if name in POOLED_CASES else _federated_records
        records = []
        for seed in range(_N_SEEDS):
            for record in run_case(folder, name, seed):
                print(name, seed, record, file=sys.stderr, flush=True)
                records.append(record)

        medians = pd.DataFrame(records).groupby("Run", sort=False).median().round(3)
        texts = medians.map("{:.10g}".format, na_action="ignore").fillna("")
        print_table([name, *medians.columns], texts.reset_index().to_numpy().tolist())


def _pooled_records(folder: str, name: str, seed: int) -> Iterator[dict[str, Any]]:
    """Yield each estimator's figures, with the case's sets and then with one set of as many."""
    ((_, x, y),) = DatasetLoader(folder).load_each([name])
    sizes = POOLED_CASES[name]
    one_set = (math.prod(sizes),)
    for sets in (sizes, one_set):
        for estimator_class in ESTIMATOR_CLASSES:
            model = estimator_class(sets, random_state=seed)
            started = time.perf_counter()
            model.fit(x)

            record = {
                "Run": f"{estimator_class.__name__} {format_sets(sets)}",
                **_scores(model.labels_, y),
                "Parameters": _count_parameters(model),
                "Seconds": time.perf_counter() - started,
            }
            if not isinstance(model, KhatriRaoKMeans):
                record["Free ACC"] = label_scores(free_labels(model, x, seed), y)["acc"]
            yield record


def _federated_records(folder: str, name: str, seed: int) -> Iterator[dict[str, Any]]:
    """Yield each run's figures, and on FEMNIST its scores on new writers too."""
    case = FEDERATED_CASES[name]
    path = Path(folder, f"{case.data}.npz")
    held_out = _load_other_writers(folder) if case.data == "femnist100" else None

    for run in case.runs:
        strategy, sets, *pixels = run.split()
        preparation = {"scale": "max"} if pixels else {"prepare": "handwriting"}
        started = time.perf_counter()
        model = fit_federated(
            path,
            strategy=strategy,
            sets=sets,
            seed=seed,
            clients=case.n_clients,
            rounds=_N_ROUNDS,
            codec="compact",
            **preparation,
        )
        seconds = time.perf_counter() - started

        last_round = model.rounds_.iloc[-1]
        record = {
            "Run": run,
            **_scores(model.labels_, np.load(path)["y"]),
            "Seconds": seconds,
            "Parameters": _count_parameters(model),
            "MB": (last_round.bytes_down + last_round.bytes_up) / 1e6,
        }
        if held_out:
            x_held_out, y_held_out = held_out
            held_out_scores = _scores(model.predict(x_held_out), y_held_out)
            record["Held-out ACC"] = held_out_scores["ACC"]
            record["Held-out NMI"] = held_out_scores["NMI"]
        yield record


def _scores(labels: Array, y: Array) -> dict[str, float]:
    """Return the ACC and NMI against the classes `y`, and the effective number of clusters.

    That is the number of equal clusters which would have the same entropy.
    """
    _, counts = np.unique(labels, return_counts=True)
    shares = counts / len(labels)
    entropy = -(shares * np.log(shares)).sum()
    scores = label_scores(labels, y)
    return {"ACC": scores["acc"], "NMI": scores["nmi"], "Clusters": float(np.exp(entropy))}


def _count_parameters(model: BaseClusterer) -> int:
    """Return a deep model's own count, or else the number of values in the protocentroids."""
    n_values = sum(vectors.size for vectors in model.protocentroids_)
    return getattr(model, "n_parameters_", n_values)


def _load_other_writers(folder: str) -> tuple[Array, Array]:
    """Load images and labels by writers of the whole FEMNIST who are not in femnist100."""
    femnist = np.load(Path(folder, "femnist.npz"))
    femnist100 = np.load(Path(folder, "femnist100.npz"))
    writers = femnist["writer"]
    others = np.setdiff1d(writers, femnist100["writer"])
    chosen = np.random.default_rng(0).choice(others, _N_HELD_OUT_WRITERS, replace=False)
    is_chosen = np.isin(writers, chosen)
    return femnist["x"][is_chosen], femnist["y"][is_chosen]


if __name__ == "__main__":
    main(*sys.argv[1:])
