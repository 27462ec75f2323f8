"""Inertia over the pooled fit's, on federations whose sites hold different clusters.

Give the variants to run, such as `default compact`; by default, all.
"""

import sys
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from sklearn.cluster import KMeans

from fedkr import KhatriRaoKMeans
from fedkr.core.model import Array
from simulations import fit_federated
from simulations.reporting.formatting import print_table

VARIANTS: dict[str, dict[str, Any]] = {
    "default": {},
    "compact": {"codec": "compact"},
    "fraction": {"fraction": 0.2, "rounds": 60},
    "dropout": {"dropout": 0.2, "rounds": 60},
    "secure": {"secure": True, "rounds": 60},
    "product": {"aggregator": "product"},
    "fkm": {"strategy": "fkm"},
    "kfed": {"strategy": "kfed"},
}
_SEEDS = 5


class Case(NamedTuple):
    name: str
    x: Array
    owners: Array  # each row's site
    sets: str

    def sites(self) -> dict[str, Array]:
        return {str(site): self.x[self.owners == site] for site in np.unique(self.owners)}


def federations(seed: int) -> Iterator[Case]:
    rng = np.random.default_rng(seed)

    def blobs(centres: Array, sizes: Any) -> tuple[Array, Array]:
        labels = np.repeat(np.arange(len(centres)), sizes)
        return centres[labels] + rng.normal(size=(len(labels), centres.shape[1])), labels

    x, y = blobs(rng.uniform(-30, 30, (60, 10)), 200)
    yield Case("one-cluster-a-site", x, y, "60")

    x, y = blobs(rng.uniform(-100, 100, (30, 2)), 400)
    yield Case("four-sites-a-cluster", x, 4 * y + rng.integers(0, 4, len(y)), "30")

    x, y = blobs(np.vstack([rng.uniform(-10, 10, (7, 5)), np.full(5, 80)]), [1500] * 7 + [12])
    yield Case(
        "rare-cluster-at-one-site", x, np.where(y == 7, 0, rng.integers(0, 200, len(y))), "8"
    )

    x, y = blobs(rng.uniform(-20, 20, (12, 6)), 200)
    yield Case("tiny-sites", x, np.arange(len(y)) // 5, "12")

    x, y = blobs(rng.uniform(-25, 25, (20, 4)), np.geomspace(20, 3000, 20).astype(int))
    shares = rng.dirichlet(np.full(80, 0.05), 20)
    yield Case("unequal-clusters", x, np.array([rng.choice(80, p=shares[c]) for c in y]), "20")

    first, second = rng.uniform(-20, 20, (8, 12)), rng.uniform(-20, 20, (8, 12))
    x, y = blobs((first[:, None] + second).reshape(64, 12), 100)
    yield Case("one-cell-a-site", x, y, "8x8")

    x, y = blobs(rng.uniform(-30, 30, (36, 2)), 150)
    yield Case("no-grid", x, y % 6, "6x6")


def pooled_inertia(case: Case, seed: int, aggregator: str = "sum") -> float:
    if "x" not in case.sets:
        return float(KMeans(int(case.sets), n_init=10, random_state=seed).fit(case.x).inertia_)
    return KhatriRaoKMeans(case.sets, aggregator, random_state=seed).fit(case.x).inertia_


def ratio(case: Case, seed: int, **options: Any) -> float:
    """The saved model is scored on all the rows, whoever took part in the last round."""
    options = {"sets": case.sets, "score": "inertia"} | options  # nothing is sent only to score
    model = fit_federated(case.sites(), seed=seed, **options)
    return -model.score(case.x) / pooled_inertia(case, seed, options.get("aggregator", "sum"))


def main(*variants: str) -> None:
    warnings.simplefilter("ignore")
    variants, lines = variants or tuple(VARIANTS), []
    for by_seed in zip(*map(federations, range(_SEEDS)), strict=True):
        line = [f"{by_seed[0].name}, {by_seed[0].sets}"]
        for variant in variants:
            if variant == "product" and "x" not in by_seed[0].sets:
                line.append("")
                continue
            found = [ratio(case, seed, **VARIANTS[variant]) for seed, case in enumerate(by_seed)]
            line.append(f"{min(found):.3f} to {max(found):.3f}")
        lines.append(line)
        print(*line, sep=" | ", file=sys.stderr, flush=True)
    print_table(["Federation, sets", *variants], lines)


if __name__ == "__main__":
    main(*sys.argv[1:])
