"""The one statistic of k-means, through all four aggregators, against brute force."""

import itertools

import numpy as np
import pytest

from fedkr.core.model import Model
from fedkr.core.scaling import Scaling
from fedkr.protocol.flower_internals import server_identity
from fedkr.queries.in_process import InProcessAggregator, PooledSite
from fedkr.queries.sums import Sums
from fedkr.settings import Settings
from fedkr.storage.schema import Schema
from strategies import make_strategy
from tests.support import SpyGrid, all_centroids, as_sites

PROTECTIONS = {
    "open": {},
    "masked": {"secure": True},
    "noisy": {"epsilon": 1e6, "bounds": "-9:9"},
}


def brute_force_sums(x, sets):
    """For each protocentroid: its rows, and each column's known values and residuals."""
    centroids = all_centroids(sets, "sum")
    cells = list(itertools.product(*(range(len(vectors)) for vectors in sets)))
    rows, known, sums = np.zeros(5), np.zeros((5, 3)), np.zeros((5, 3))
    for row in x:
        cell = np.nansum((row - centroids) ** 2, axis=1).argmin()
        for protocentroid in (cells[cell][0], 3 + cells[cell][1]):
            rows[protocentroid] += 1
            known[protocentroid] += ~np.isnan(row)
            sums[protocentroid] += np.nan_to_num(row - centroids[cell])
    return rows, known, sums


def federated_total(sites, query, model, options):
    settings = Settings(data="own", clients=3, sets="3x2", missing="keep", **options)
    with server_identity(1):
        strategy = make_strategy(settings)
        strategy.connect(SpyGrid(sites, settings))
        strategy.prepare()
        aggregator = strategy.protection.site_aggregator
        return aggregator.ask(query, {}, model)


@pytest.mark.notes("This simulation draws")
@pytest.mark.parametrize("gaps", [0, 0.2])
@pytest.mark.parametrize("name", ["in process", *PROTECTIONS])
def test_the_sums_are_those_of_brute_force(name, gaps, rng):
    x = rng.normal(size=(120, 3))
    x[40:, 1:][rng.random((80, 2)) < gaps] = np.nan  # the first site has none
    sites = as_sites(*np.split(x, 3))
    sets = [np.round(rng.normal(size=(size, 3)), 1) for size in (3, 2)]
    model, query = Model.from_sets(sets), Sums(by_column=bool(gaps))
    rows, known, sums = brute_force_sums(x, sets)
    if name == "in process":
        settings = Settings(missing="keep")
        pooled = [PooledSite(site, site.x, Schema(3), Scaling(), settings) for site in sites]
        total = InProcessAggregator(lambda: pooled).ask(query, {}, model)
    elif name == "noisy":
        total = federated_total(sites, Sums(clip=8.0), model, PROTECTIONS[name])
        # The second set goes less its mean, which the first set tells.
        for values in (rows, sums):
            values[3:] -= values[3:].mean(axis=0)
    else:
        total = federated_total(sites, query, model, PROTECTIONS[name] | {"min_cluster_size": 1})
    close = 0.5 if name == "noisy" else 1e-4  # the noise has a deviation of 0.1
    np.testing.assert_allclose(total["counts"], rows, atol=close)
    np.testing.assert_allclose(total["sums"], sums, atol=close)
    if gaps and name != "noisy":
        np.testing.assert_array_equal(total["known"], known)
