"""Measure the inertia over the pooled fit's, on federations whose sites hold different clusters.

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

# The options of each variant's runs.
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
_N_SEEDS = 5


class Case(NamedTuple):
    """A case is a made-up federation, and the sets to fit to it."""

    name: str
    x: Array  # (n_rows, n_features)
    site_of_row: Array  # (n_rows,), each row's site
    sets: str

    @property
    def has_one_set(self) -> bool:
        """Say whether the model to fit is plain k-means."""
        return "x" not in self.sets

    def sites(self) -> dict[str, Array]:
        """Return each site's rows, by the site's name."""
        return {str(site): self.x[self.site_of_row == site] for site in np.unique(self.site_of_row)}


def main(*variants: str) -> None:
    """Print the range of `ratio` over the seeds, for each federation and variant."""
    warnings.simplefilter("ignore")
    variants = variants or tuple(VARIANTS)
    generators = [federations(seed) for seed in range(_N_SEEDS)]

    rows = []
    for case_by_seed in zip(*generators, strict=True):
        first = case_by_seed[0]
        row = [f"{first.name}, {first.sets}"]
        for variant in variants:
            if variant == "product" and first.has_one_set:
                row.append("")
                continue
            options = VARIANTS[variant]
            ratios = [
                inertia_over_pooled(case, seed, **options) for seed, case in enumerate(case_by_seed)
            ]
            row.append(f"{min(ratios):.3f} to {max(ratios):.3f}")
        rows.append(row)
        print(*row, sep=" | ", file=sys.stderr, flush=True)
    print_table(["Federation, sets", *variants], rows)


def federations(seed: int) -> Iterator[Case]:
    """Yield seven federations of normal blobs, whose sites differ in seven ways."""
    rng = np.random.default_rng(seed)

    def blobs(centres: Array, sizes: Any) -> tuple[Array, Array]:
        labels = np.repeat(np.arange(len(centres)), sizes)
        noise = rng.normal(size=(len(labels), centres.shape[1]))
        return centres[labels] + noise, labels

    x, y = blobs(rng.uniform(-30, 30, (60, 10)), 200)
    yield Case("one-cluster-a-site", x, y, "60")

    x, y = blobs(rng.uniform(-100, 100, (30, 2)), 400)
    owners = 4 * y + rng.integers(0, 4, len(y))
    yield Case("four-sites-a-cluster", x, owners, "30")

    common_centres = rng.uniform(-10, 10, (7, 5))
    rare_centre = np.full(5, 80)
    x, y = blobs(np.vstack([common_centres, rare_centre]), [1500] * 7 + [12])
    owners = np.where(y == 7, 0, rng.integers(0, 200, len(y)))
    yield Case("rare-cluster-at-one-site", x, owners, "8")

    x, y = blobs(rng.uniform(-20, 20, (12, 6)), 200)
    owners = np.arange(len(y)) // 5
    yield Case("tiny-sites", x, owners, "12")

    sizes = np.geomspace(20, 3000, 20).astype(int)
    x, y = blobs(rng.uniform(-25, 25, (20, 4)), sizes)
    site_shares = rng.dirichlet(np.full(80, 0.05), 20)
    owners = np.array([rng.choice(80, p=site_shares[cluster]) for cluster in y])
    yield Case("unequal-clusters", x, owners, "20")

    first_set = rng.uniform(-20, 20, (8, 12))
    second_set = rng.uniform(-20, 20, (8, 12))
    grid = (first_set[:, None] + second_set).reshape(64, 12)
    x, y = blobs(grid, 100)
    yield Case("one-cell-a-site", x, y, "8x8")

    x, y = blobs(rng.uniform(-30, 30, (36, 2)), 150)
    yield Case("no-grid", x, y % 6, "6x6")


def inertia_over_pooled(case: Case, seed: int, **options: Any) -> float:
    """Return the inertia of a federated run with these options, over that of the pooled fit.

    The saved model is scored on all the rows, whoever took part in the last round.
    """
    # With this `score`, nothing is sent only to score.
    options = {"sets": case.sets, "score": "inertia"} | options
    model = fit_federated(case.sites(), seed=seed, **options)
    inertia = -model.score(case.x)
    return inertia / _pooled_inertia(case, seed, options.get("aggregator", "sum"))


def _pooled_inertia(case: Case, seed: int, aggregator: str) -> float:
    """Fit all the rows: with scikit-learn for one set, and with our estimator for several."""
    if case.has_one_set:
        return float(KMeans(int(case.sets), n_init=10, random_state=seed).fit(case.x).inertia_)
    return KhatriRaoKMeans(case.sets, aggregator, random_state=seed).fit(case.x).inertia_


if __name__ == "__main__":
    main(*sys.argv[1:])
