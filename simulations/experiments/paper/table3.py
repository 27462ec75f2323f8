"""Reproduce Table 3: Khatri-Rao DKM and IDEC beside the plain methods."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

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

_METHODS = ("IDEC", "Khatri-Rao IDEC", "DKM", "Khatri-Rao DKM")
# The paper's ACC for each method in that order, and its share of parameters.
_PAPER_SCORES = {
    "stickfigures": (1.0, 1.0, 1.0, 1.0, 0.47),
    "r15": (0.993, 0.995, 0.850, 0.997, 0.15),
    "optdigits": (0.809, 0.775, 0.733, 0.774, 0.22),
    "soybean": (0.562, 0.617, 0.546, 0.635, 0.19),
}


class _FitRecord(NamedTuple):
    """A record has the scores of one fit. Its fields are the columns of deep.csv."""

    data: str
    method: str
    seed: int
    inertia: float
    latent_distance: float
    share: float  # its parameters over those of the dense baseline
    acc: float  # of the model's own cells
    nmi: float
    free_acc: float  # of `free_labels`
    free_nmi: float


def run(loader: DatasetLoader, options: ReproduceOptions, folder: Path) -> pd.DataFrame:
    """Fit the four methods to each data set, print Table 3, and return a row for each restart."""
    records = []
    for name, x, y in loader.load_each(_PAPER_SCORES):
        with progress_bar(name) as advance:
            for n_done, record in enumerate(_fit_and_score(name, x, y, options), start=1):
                records.append(record)
                advance(n_done, len(_METHODS) * options.restarts)
    table = pd.DataFrame(records, columns=list(_FitRecord._fields))

    rows = []
    for (name, method), restarts in table.groupby(["data", "method"], sort=False):
        best = restarts.loc[restarts.latent_distance.idxmin()]
        paper_acc = _PAPER_SCORES[name][_METHODS.index(method)]
        paper_share = _PAPER_SCORES[name][-1] if "Khatri" in method else 1
        free_acc = f"{best.free_acc:.3f} ({paper_acc:.3f})"
        share = f"{best.share:.3f} ({paper_share})"
        rows.append([name, method, f"{best.acc:.3f}", free_acc, share])
    print(
        f"\nTable 3, with the paper's values in brackets. Of {options.restarts} restarts with "
        f"--align-steps {options.align_steps}, the one with the lowest latent distance.\n"
        "The paper scores a free k-means on the latent rows, and not the model's own cells.\n"
    )
    print_table(
        ["Data", "Method", "ACC of the cells", "ACC, free", "Parameters"], rows, n_text_columns=2
    )
    return table


def free_labels(fitted: DeepClusterer, x: Array, seed: int) -> Array:
    """Label the rows as the paper's code does, by a k-means on the latent rows.

    It has a centre for each of the model's cells. The labels have shape (n_rows,).
    """
    n_cells = len(fitted.cluster_centers_)
    return KMeans(n_cells, n_init=20, random_state=seed).fit_predict(fitted.transform(x))


def _fit_and_score(
    name: str, x: Array, y: Array, options: ReproduceOptions
) -> Iterator[_FitRecord]:
    """Yield the scores of each method and restart on one data set.

    As in the paper's code, IDEC, DKM and all their restarts share one pretraining.
    """
    n_clusters = PAPER_DATASETS[name].clusters
    common: dict[str, Any] = {
        "n_init": options.pooled_n_init,
        "align_steps": options.align_steps,
        "device": options.device,
        "progress": False,
    }
    if options.epochs:
        common |= {"pretrain_epochs": options.epochs, "epochs": options.epochs}
    seeds = range(options.seed, options.seed + options.restarts)

    # The first fit is of a dense baseline, and sets this.
    n_dense_parameters = 0
    for prefix, sizes in (("", (n_clusters,)), ("Khatri-Rao ", balanced_sizes(n_clusters))):
        fitted = None
        for seed, estimator_class in product(seeds, (KhatriRaoIDEC, KhatriRaoDKM)):
            fitted = estimator_class(sizes, random_state=seed, **common).fit(x, pretrained=fitted)
            if not n_dense_parameters:
                n_dense_parameters = fitted.n_parameters_
            cell_scores = label_scores(fitted.labels_, y)
            free_scores = label_scores(free_labels(fitted, x, seed), y)
            yield _FitRecord(
                data=name,
                method=prefix + estimator_class.method.upper(),
                seed=seed,
                inertia=fitted.inertia_,
                latent_distance=fitted.latent_distance_,
                share=fitted.n_parameters_ / n_dense_parameters,
                acc=cell_scores["acc"],
                nmi=cell_scores["nmi"],
                free_acc=free_scores["acc"],
                free_nmi=free_scores["nmi"],
            )
