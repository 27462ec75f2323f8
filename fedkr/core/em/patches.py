"""Small groups of rows with gaps, on which a server can search with no trip to the sites.

A model's inertia on the groups' means, each weighted by its count, differs from that on the rows
by a constant, as long as the model keeps each group whole.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from fedkr.core.em.cluster_model import Sums
from fedkr.core.em.k_means import KMeans
from fedkr.core.em.search import Search, Trial
from fedkr.core.model import Array, Model
from fedkr.core.search.gaps import RowsWithGaps

_STEPS = 2  # that the groups take on the rows, before they are measured


def search_on_patches(search: Search, points: Array, origins: Array) -> Search | None:
    """A search like that one, on the rows around the `points`. None if the floor hides most."""
    [patches] = search.scored([Trial(KMeans(Model.of([points]), origins))])
    for _ in range(_STEPS):
        [patches] = search.scored([search.stepped(patches)])
    total = patches.total
    known = total["known"].astype(np.float64)
    if known.sum() < search.values / 2:
        return None
    means = patches.candidate.m_step(total).model.vectors
    explained = float((known * (means - patches.candidate.model.vectors) ** 2).sum())
    within = max(float(total["loss"]) - explained, 0.0)
    used = known.any(axis=1)
    rows = RowsWithGaps.of_groups(means[used], known[used])
    ask = partial(_totals, rows, within)
    return Search(ask, search.width, search.rows, search.values, search.rng)


def _totals(rows: RowsWithGaps, within: float, trials: Sequence[Trial]) -> list[Sums]:
    totals = [trial.candidate.measure(rows) for trial in trials]
    return [total | {"loss": total["loss"] + within} for total in totals]
