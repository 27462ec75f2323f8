"""Choose the sets for --sets auto, by the BIC of fits to every site's summary."""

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

# The values in all the sites' means together. More show the clusters better, and cost more bytes.
_TOTAL_MEAN_VALUES = 2**22
# The limits on one site's means. The upper is twice the vectors of the largest model to be tried.
_MIN_MEANS_PER_SITE = 4
_MAX_MEANS_PER_SITE = 2 * MAX_AUTO_VECTORS
# The server merges the means into at most this many points. More are more exact, and slower.
_MAX_POINTS = 8 * MAX_AUTO_VECTORS

# The effort for each of the many sizes that are tried. More fits each better, and is slower.
_MAX_ITER = 30
_TOL = 1e-3
_SWAP_PATIENCE = 6


@dataclass
class TriedSets:
    """This record lists the sets that a start tried, the best first.

    Each array has shape (n_tried,). The inertia is that of the summarised rows, and an upper bound.
    A range of sizes under --epsilon stays in its own order, and has only silhouettes: its
    inertias and BICs are NaN.
    """

    sets: Array  # as text, such as "3x4"
    inertia: Array
    bic: Array
    rows: int  # the number that the figures are of
    silhouettes: Array | None = None
    silhouette_error: float = 0.0  # the standard deviation of the noise in each

    def table(self) -> list[dict[str, object]]:
        """Give the records of sets.csv, in the order of the number of sets and then of vectors."""
        all_sizes = [tuple(map(int, name.split("x"))) for name in self.sets.tolist()]
        inertias = self.inertia.tolist()

        def sort_key(index: int) -> tuple[int, int]:
            return len(all_sizes[index]), sum(all_sizes[index])

        records: list[dict[str, object]] = []
        for index in sorted(range(len(all_sizes)), key=sort_key):
            sizes = all_sizes[index]
            records.append(
                {
                    "sets": format_sets(sizes),
                    "vectors": sum(sizes),
                    "cells": math.prod(sizes),
                    "inertia": None if math.isnan(inertias[index]) else inertias[index],
                    "rows": self.rows,
                    "bic": float(self.bic[index]),
                    "chosen": 1 if index == 0 else 0,
                }
            )
        return records


def means_per_site(n_sites: int, n_features: int) -> int:
    """Choose how many means each site sends.

    Every site is heard, since any may hold clusters of its own. So many sites send fewer each.
    """
    n_means = _TOTAL_MEAN_VALUES // (n_sites * n_features)
    return int(np.clip(n_means, _MIN_MEANS_PER_SITE, _MAX_MEANS_PER_SITE))


def try_sets(
    means: Rows, within_inertia: float, settings: Settings, n_indicators: int
) -> tuple[Fit, TriedSets]:
    """Fit many sizes to the sites' weighted means, and return the best fit with all that was tried.

    `within_inertia` is that of the rows about those means. `n_indicators` is the number of features
    that stand for levels.
    """
    rng = random_stream(settings.seed, "sets")
    points, merged_inertia = summarise_rows(means, _MAX_POINTS, rng)
    inertia_within_points = within_inertia + merged_inertia

    def fit_sizes(sizes: Sizes) -> Fit:
        fit = fit_model(
            points,
            sizes,
            settings.aggregator,
            rng,
            n_init=settings.n_init,
            max_iter=_MAX_ITER,
            tol=_TOL,
            moves=False,
        )
        return improve_by_swaps(points, fit, inertia_within_points, _SWAP_PATIENCE, rng)

    n_rows = int(means.weights.sum())
    max_vectors = min(MAX_AUTO_VECTORS, n_rows // 2, points.count)
    tried = choose_sets(points, fit_sizes, max_vectors, inertia_within_points, n_indicators)

    names = np.array([format_sets(sets_fit.fit.model.sizes) for sets_fit in tried])
    inertias = np.array([sets_fit.inertia for sets_fit in tried], float)
    bics = np.array([sets_fit.bic for sets_fit in tried], float)
    return tried[0].fit, TriedSets(names, inertias, bics, n_rows)
