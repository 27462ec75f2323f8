"""Table 3: Khatri-Rao DKM and IDEC beside the plain methods."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd
from sklearn.cluster import KMeans

from fedkr.core.design import balanced_sizes
from fedkr.core.metrics import label_scores
from fedkr.core.model import Array
from fedkr.deep import KhatriRaoDKM, KhatriRaoIDEC
from fedkr.estimators.deep_base import DeepClusterer
from fedkr.progress import progress_bar
from simulations.experiments.paper.datasets import PAPER_DATASETS, DatasetLoader
from simulations.options import ReproduceOptions
from simulations.reporting.formatting import print_table

METHODS = ("IDEC", "Khatri-Rao IDEC", "DKM", "Khatri-Rao DKM")
# The paper's ACC for each method in that order, and its share of parameters.
PAPER = {
    "stickfigures": (1.0, 1.0, 1.0, 1.0, 0.47),
    "r15": (0.993, 0.995, 0.850, 0.997, 0.15),
    "optdigits": (0.809, 0.775, 0.733, 0.774, 0.22),
    "soybean": (0.562, 0.617, 0.546, 0.635, 0.19),
}


_COLUMNS = ["data", "method", "seed", "inertia", "latent_distance", "share"]
_COLUMNS += ["acc", "nmi", "free_acc", "free_nmi"]


def run(library: DatasetLoader, options: ReproduceOptions, folder: Path) -> pd.DataFrame:
    rows: list[tuple[Any, ...]] = []
    for name, x, y in library.load_each(PAPER):
        with progress_bar(name) as advance:
            for done, row in enumerate(_fits(name, x, y, options), 1):
                rows.append(row)
                advance(done, len(METHODS) * options.restarts)
    table, lines = pd.DataFrame(rows, columns=_COLUMNS), []
    for (name, method), runs in table.groupby(["data", "method"], sort=False):
        chosen, paper = runs.loc[runs.latent_distance.idxmin()], PAPER[name]
        free = f"{chosen.free_acc:.3f} ({paper[METHODS.index(method)]:.3f})"
        share = f"{chosen.share:.3f} ({paper[-1] if 'Khatri' in method else 1})"
        lines.append([name, method, f"{chosen.acc:.3f}", free, share])
    print(
        f"\nTable 3, with the paper's values in brackets. Of {options.restarts} restarts with "
        f"--align-steps {options.align_steps}, the one with the lowest latent distance.\n"
        "The paper scores a free k-means on the latent rows, and not the model's own cells.\n"
    )
    print_table(["Data", "Method", "ACC of the cells", "ACC, free", "Parameters"], lines, 2)
    return table


def free_labels(fitted: DeepClusterer, x: Array, seed: int) -> Array:
    """What the paper's code scores: a k-means on the latent rows, with a centre for each cell."""
    cells = len(fitted.cluster_centers_)
    return KMeans(cells, n_init=20, random_state=seed).fit_predict(fitted.transform(x))


def _fits(name: str, x: Array, y: Array, options: ReproduceOptions) -> Iterator[tuple[Any, ...]]:
    """As in the paper's code, both methods and all their restarts share one pretraining."""
    clusters, dense = PAPER_DATASETS[name].clusters, 0
    common: dict[str, Any] = {"n_init": options.pooled_n_init, "align_steps": options.align_steps}
    common |= {"device": options.device, "progress": False}
    if options.epochs:
        common |= {"pretrain_epochs": options.epochs, "epochs": options.epochs}
    seeds = range(options.seed, options.seed + options.restarts)
    for prefix, sets in (("", (clusters,)), ("Khatri-Rao ", balanced_sizes(clusters))):
        fitted = None
        for seed, kind in product(seeds, (KhatriRaoIDEC, KhatriRaoDKM)):
            fitted = kind(sets, random_state=seed, **common).fit(x, pretrained=fitted)
            dense = dense or fitted.n_parameters_
            both = (label_scores(own, y) for own in (fitted.labels_, free_labels(fitted, x, seed)))
            yield (
                *(name, prefix + kind.method.upper(), seed),
                *(fitted.inertia_, fitted.latent_distance_, fitted.n_parameters_ / dense),
                *(scores[score] for scores in both for score in ("acc", "nmi")),
            )
