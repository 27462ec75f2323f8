"""Reproduce Table 2: Khatri-Rao k-Means against k-means of as many vectors, or centroids."""

import math
from pathlib import Path
from typing import Any

import pandas as pd
from sklearn.cluster import KMeans

from fedkr import KhatriRaoKMeans
from fedkr.core.design import balanced_sizes
from fedkr.core.metrics import label_scores
from fedkr.core.model import Array
from fedkr.limits import format_sets
from fedkr.progress import progress_bar
from simulations.experiments.paper.datasets import PAPER_DATASETS, DatasetLoader
from simulations.options import ReproduceOptions
from simulations.reporting.formatting import print_table

_METHODS = ("sum", "product", "k-means(h1+h2)", "k-means(h1*h2)")
# For each method in that order, the paper's ARI, ACC, NMI and inertia ratio.
_PAPER_SCORES = {
    "mnist": ".298 .436 .428 1.05|.309 .435 .441 1.07|.357 .515 .467 1.05|.366 .515 .498 1",
    "double-mnist": ".109 .211 .467 1.16|.068 .119 .396 1.07|.049 .081 .329 1.20|.075 .143 .428 1",
    "har": ".320 .515 .486 1.06|.285 .456 .451 1.04|.291 .442 .461 1.03|.420 .539 .559 1",
    "olivetti": ".248 .398 .664 1.34|.239 .393 .643 1.41|.181 .287 .565 1.46|.456 .600 .790 1",
    "cmu": ".414 .503 .760 1.52|.463 .561 .788 1.52|.408 .452 .767 1.46|.754 .772 .902 1",
    "symbols": ".459 .605 .682 1.52|.693 .768 .815 1.35|.682 .758 .810 1.22|.666 .689 .794 1",
    "stickfigures": "1 1 1 1|.885 .889 .964 4.79|.708 .667 .882 11.57|1 1 1 1",
    "optdigits": ".477 .625 .622 1.12|.457 .596 .589 1.07|.465 .612 .622 1.11|.491 .640 .648 1",
    "classification": ".041 .134 .362 1.12|.044 .137 .368 1.10|.035 .083 .245 1.44|.052 .159 .387 1",  # noqa: E501
    "chameleon": ".318 .435 .551 1.07|.307 .419 .545 1.06|.373 .452 .583 1.52|.296 .439 .538 1",
    "soybean": ".331 .484 .647 1.49|.368 .534 .654 1.29|.329 .482 .637 1.43|.406 .589 .674 1",
    "blobs": ".236 .326 .655 1.45|.242 .341 .656 1.34|.207 .190 .655 4.61|.238 .350 .658 1",
    "r15": ".787 .815 .910 3.44|.919 .928 .970 1.68|.264 .533 .743 11.77|.993 .997 .994 1",
}


def run(loader: DatasetLoader, options: ReproduceOptions, folder: Path) -> pd.DataFrame:
    """Fit the four methods to each data set, print Table 2, and return a row for each fit."""
    records = []
    for name, x, y in loader.load_each():
        records += _fit_and_score(name, x, y, options)

    rows = []
    for record in records:
        row = [record["data"], record["sets"], record["method"]]
        row.append(f"{record['ratio']:.3f} ({record['paper_ratio']:.2f})")
        for score in ("ari", "acc", "nmi"):
            row.append(f"{record[score]:.3f} ({record[f'paper_{score}']:.3f})")
        rows.append(row)
    print("\nTable 2, with the paper's values in brackets. Inertia is over k-means(h1*h2)'s.\n")
    print_table(["Data", "Sets", "Method", "Inertia", "ARI", "ACC", "NMI"], rows, n_text_columns=3)
    return pd.DataFrame(records)


def _fit_and_score(
    name: str, x: Array, y: Array, options: ReproduceOptions
) -> list[dict[str, Any]]:
    """Return each method's scores on one data set, with the paper's beside them."""
    sizes = balanced_sizes(PAPER_DATASETS[name].clusters)[::-1]
    common: dict[str, Any] = {"n_init": options.pooled_n_init, "random_state": options.seed}
    estimators = [
        KhatriRaoKMeans(sizes, "sum", **common),
        KhatriRaoKMeans(sizes, "product", **common),
        KMeans(sum(sizes), **common),
        KMeans(math.prod(sizes), **common),
    ]
    with progress_bar(name) as advance:
        for n_done, estimator in enumerate(estimators, start=1):
            estimator.fit(x)
            advance(n_done, len(estimators))

    records = []
    paper_texts = _PAPER_SCORES[name].split("|")
    for method, estimator, paper_text in zip(_METHODS, estimators, paper_texts, strict=True):
        record: dict[str, Any] = {
            "data": name,
            "sets": format_sets(sizes),
            "method": method,
            "inertia": estimator.inertia_,
            "ratio": estimator.inertia_ / estimators[-1].inertia_,
        }
        record |= label_scores(estimator.labels_, y)
        for score, value in zip(("ari", "acc", "nmi", "ratio"), paper_text.split(), strict=True):
            record[f"paper_{score}"] = float(value)
        records.append(record)
    return records
