"""Table 3: Khatri-Rao DKM and IDEC beside the plain methods."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from fedkr.core.design import balanced_sizes
from fedkr.core.metrics import label_scores
from fedkr.core.model import Array
from fedkr.deep import KhatriRaoDKM, KhatriRaoIDEC
from fedkr.progress import progress_bar
from simulations.formatting import print_table
from simulations.options import ReproduceOptions
from simulations.paper.datasets import SOURCES, Library

METHODS = ("IDEC", "Khatri-Rao IDEC", "DKM", "Khatri-Rao DKM")
# The paper's ACC for each method in that order, and its share of parameters.
PAPER = {
    "stickfigures": (1.0, 1.0, 1.0, 1.0, 0.47),
    "r15": (0.993, 0.995, 0.850, 0.997, 0.15),
    "optdigits": (0.809, 0.775, 0.733, 0.774, 0.22),
    "soybean": (0.562, 0.617, 0.546, 0.635, 0.19),
}


def run(library: Library, options: ReproduceOptions, folder: Path) -> pd.DataFrame:
    rows: list[tuple[Any, ...]] = []
    for name, x, y in library.each(PAPER):
        with progress_bar(name) as advance:
            for restart in range(options.restarts):
                rows += _restart(name, x, y, options.seed + restart, options)
                advance(restart + 1, options.restarts)
    table, lines = (
        pd.DataFrame(rows, columns=["data", "method", "seed", "inertia", "acc", "nmi", "share"]),
        [],
    )
    for (name, method), runs in table.groupby(["data", "method"], sort=False):
        chosen, paper = runs.loc[runs.inertia.idxmin()], PAPER[name]
        share = f"{chosen.share:.3f} ({paper[-1] if 'Khatri' in method else 1})"
        accuracy = f"{chosen.acc:.3f} ({paper[METHODS.index(method)]:.3f})"
        lines.append([name, method, accuracy, f"{runs.acc.median():.3f}", share])
    print(
        f"\nTable 3, with the paper's values in brackets. "
        f"Of {options.restarts} restarts, with --align-steps {options.align_steps}:\n"
    )
    print_table(
        ["Data", "Method", "ACC at the lowest inertia", "Median ACC", "Parameters"], lines, 2
    )
    return table


def _restart(
    name: str, x: Array, y: Array, seed: int, options: ReproduceOptions
) -> Iterator[tuple[Any, ...]]:
    """DKM and IDEC share one pretraining. The rank is the paper's first, where its search ended."""
    clusters, dense = SOURCES[name].clusters, 0
    common: dict[str, Any] = {"random_state": seed, "n_init": options.n_init, "rank_multiplier": 1}
    common |= {"device": options.device, "progress": False, "align_steps": options.align_steps}
    if options.epochs:
        common |= {"pretrain_epochs": options.epochs, "epochs": options.epochs}
    for prefix, sets in (("", (clusters,)), ("Khatri-Rao ", balanced_sizes(clusters))):
        idec = KhatriRaoIDEC(sets, **common).fit(x)
        dkm = KhatriRaoDKM(sets, **common).fit(x, pretrained=idec)
        dense = dense or idec.n_parameters_
        for method, fitted in (("IDEC", idec), ("DKM", dkm)):
            scores, share = label_scores(fitted.labels_, y), fitted.n_parameters_ / dense
            yield name, prefix + method, seed, fitted.inertia_, scores["acc"], scores["nmi"], share
