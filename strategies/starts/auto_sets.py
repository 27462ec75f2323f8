"""--sets auto: choosing the sets from every site's summary."""

import math
from dataclasses import dataclass

import numpy as np

from fedkr.core.bic import MAX_AUTO_VECTORS, choose_sets
from fedkr.core.lloyd import Fit
from fedkr.core.model import Array
from fedkr.core.search.rows import Rows
from fedkr.core.starts.refinement import improve_by_swaps, summarise_rows
from fedkr.core.starts.restarts import fit_model
from fedkr.limits import Sizes, format_sets
from fedkr.randomness import random_stream
from fedkr.settings import Settings

_MOST_MEANS, _LEAST_MEANS, _ALL_VALUES = 2 * MAX_AUTO_VECTORS, 4, 2**22
_MOST_POINTS = 8 * MAX_AUTO_VECTORS


@dataclass
class TriedSets:
    """The best first. The inertia is that of the summarised rows, and an upper bound."""

    sets: Array
    inertia: Array
    bic: Array
    rows: int
    # Of a range of sizes under --epsilon, which are in their own order and have only these.
    silhouettes: Array | None = None
    silhouette_error: float = 0.0

    def table(self) -> list[dict[str, object]]:
        shapes = [tuple(map(int, name.split("x"))) for name in self.sets.tolist()]
        inertia = [None if math.isnan(own) else own for own in self.inertia.tolist()]
        lines = [
            {"sets": format_sets(sizes), "vectors": sum(sizes), "cells": math.prod(sizes)}
            | {"inertia": inertia[at], "rows": self.rows, "bic": float(self.bic[at])}
            | {"chosen": int(at == 0)}
            for at, sizes in enumerate(shapes)
        ]
        order = sorted(range(len(shapes)), key=lambda at: (len(shapes[at]), sum(shapes[at])))
        return [lines[at] for at in order]


def means_per_site(sites: int, features: int) -> int:
    """Every site is heard, since any may hold clusters of its own. Many send fewer each."""
    return int(np.clip(_ALL_VALUES // (sites * features), _LEAST_MEANS, _MOST_MEANS))


def try_sets(
    means: Rows, within: float, settings: Settings, indicators: int
) -> tuple[Fit, TriedSets]:
    """`within` is the inertia inside the sites' means."""
    rng = random_stream(settings.seed, "sets")
    points, lost = summarise_rows(means, _MOST_POINTS, rng)

    def fit_sizes(sizes: Sizes) -> Fit:
        fit = fit_model(
            points,
            sizes,
            settings.aggregator,
            rng,
            n_init=settings.n_init,
            max_iter=30,
            tol=1e-3,
            moves=False,
        )
        return improve_by_swaps(points, fit, within + lost, 6, rng)

    rows = int(means.weights.sum())
    tried = choose_sets(
        points, fit_sizes, min(MAX_AUTO_VECTORS, rows // 2, points.count), within + lost, indicators
    )
    names = np.array([format_sets(candidate.fit.model.sizes) for candidate in tried])
    inertia, bic = np.array([(candidate.inertia, candidate.bic) for candidate in tried]).T
    return tried[0].fit, TriedSets(names, inertia, bic, rows)
