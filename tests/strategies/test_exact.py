import numpy as np
import pytest
from flwr.app import ArrayRecord
from hypothesis import given
from hypothesis import strategies as st

from fedkr import load
from fedkr.core.model import Model
from fedkr.core.search.cpu import CpuRows
from fedkr.core.statistics import RowSums
from fedkr.protocol.flower_internals import server_identity
from fedkr.queries.base import QueryContext
from fedkr.queries.sums import Sums
from fedkr.settings import Settings
from strategies import make_strategy
from strategies.aggregation.stand_ins import StandIns
from strategies.steps.pooled import PooledStep
from tests.support import (
    SpyGrid,
    all_centroids,
    as_sites,
    blobs,
    brute_force,
    federate,
    pooled_sum_step,
    random_model,
)


def one_round(parts, sets, strategy="exact", **options):
    """Through Flower's own loop, from the given protocentroids."""
    sizes = [len(vectors) for vectors in sets]
    settings = Settings(data="own", strategy=strategy, clients=len(parts), sets=sizes, **options)
    with server_identity(1):
        grid = SpyGrid(as_sites(*parts), settings)
        result = make_strategy(settings).start(grid, ArrayRecord(sets), num_rounds=1)
    return result.arrays.to_numpy_ndarrays()


def start_and_parts(sizes, cuts):
    x = blobs(120)[0]
    x = x[np.argsort(x[:, 0])]  # so that the clients differ as much as they can
    sets = [x[at :: 120 // size][:size].astype("f4").astype("f8") for at, size in enumerate(sizes)]
    return x, sets, np.split(x, sorted(cuts))


CUTS = st.lists(st.integers(0, 120), max_size=5)


@pytest.mark.notes("These clients have fewer rows")
@given(sizes=st.sampled_from([(5,), (3, 4), (2, 3, 2)]), cuts=CUTS)
def test_a_sum_round_is_the_pooled_step_for_any_partition(sizes, cuts):
    x, sets, parts = start_and_parts(sizes, cuts)
    codes, expected = pooled_sum_step(x, sets)
    updated = Model.from_sets(one_round(parts, sets, min_cluster_size=1))
    np.testing.assert_allclose(updated.compose(np.array(codes)), expected, atol=1e-5)


@pytest.mark.notes("These clients have fewer rows")
@given(cuts=CUTS)
def test_a_product_round_is_proposition_1_for_any_partition(cuts):
    x, sets, parts = start_and_parts((3, 4), cuts)
    first, second = np.unravel_index(brute_force(x, all_centroids(sets, "product"))[0], (3, 4))
    updated = one_round(parts, sets, aggregator="product", min_cluster_size=1)
    for index in set(first):
        other = sets[1][second[first == index]]
        expected = (x[first == index] * other).sum(axis=0) / (other**2).sum(axis=0)
        np.testing.assert_allclose(updated[0][index], expected, atol=1e-5)
    np.testing.assert_array_equal(updated[1], sets[1])


def test_an_fkm_round_by_hand():
    # The centre at 100 gets no rows and is dropped; 50 is a cluster of one row and stays home.
    parts = [[[0], [2], [10], [12], [50]], [[3], [5], [20], [22], [24]]]
    [centres] = one_round(parts, [np.array([[1.0], [15], [45]])], "fkm")
    # The means 1, 11, 4 and 22 arrive, and the best three clusters join 1 and 4.
    assert sorted(centres[:, 0]) == [2.5, 11, 22]


def test_an_unused_protocentroid_moves_beside_a_busy_one():
    model = Model.from_sets([np.array([[0.0, 0], [99, 99], [-99, 5]])])
    total = {"sums": np.zeros((3, 2)), "counts": np.array([9, 0, 0]), "idle": np.array([0, 0, 1])}
    busy, unused, idle = PooledStep(0)(model, total, 1, 1.0).vectors
    assert 0 < np.linalg.norm(unused - busy) < 0.1
    assert (busy.tolist(), idle.tolist()) == ([0, 0], [-99, 5])


def test_traffic_grows_with_the_protocentroids_not_the_cells():
    sites = as_sites(*np.split(blobs(2000, 200)[0], 2))

    def a_round(sets, aggregator="sum"):
        rows = federate(sites, sets=sets, aggregator=aggregator, rounds=3, n_init=1)[0]
        return np.array([rows[2][key] - rows[1][key] for key in ("bytes_down", "bytes_up")])

    plain = 2 * 16 * 200 * 4  # two clients, and 16 vectors of float32
    assert (a_round("4x4x4x4") < 1.05 * plain).all()
    assert (a_round("8x8", "product") < np.array([0.53, 1.03]) * plain).all()


@pytest.mark.notes("decides the clusters")
@pytest.mark.parametrize("scale", ["none", "max", "standard"])
@pytest.mark.parametrize(
    ("strategy", "sets", "aggregator"),
    [
        ("exact", "3x2", "sum"),
        ("exact", "3x2", "product"),
        ("fkm", "5", "sum"),
        ("fkm", "3x2", "product"),
        ("kfed", "5", "sum"),
    ],
)
def test_the_logged_inertia_is_the_saved_models(strategy, sets, aggregator, scale):
    x = blobs()[0] * [1, 5, 20, 1] + 3
    options = {"strategy": strategy, "sets": sets, "aggregator": aggregator, "scale": scale}
    rows, _ = federate(as_sites(*np.split(x, [40, 200])), rounds=3, out="run", **options)
    scaled = {"none": x, "max": x / np.abs(x).max(), "standard": (x - x.mean(0)) / x.std(0)}[scale]
    model = load("run/model.npz")
    labels, inertia = brute_force(scaled, all_centroids(model.protocentroids_, aggregator))
    assert rows[-1]["inertia"] == pytest.approx(inertia, rel=1e-9)
    np.testing.assert_array_equal(model.predict(x), labels)
    assert inertia < 0.5 * scaled.var(axis=0).sum() * len(x)


@pytest.mark.parametrize("sizes", [(5,), (3, 2)])
def test_the_latest_statistics_give_the_step_on_each_sites_last_assignment(sizes):
    rng, parts = np.random.default_rng(0), np.split(blobs()[0], 3)
    models = [random_model(rng, sizes, 4) for _ in range(4)]
    latest, design = StandIns(), []
    latest.register_sites(["0", "1", "2"], Sums(), QueryContext(1, models[0]))
    for name, x, model in zip("012", parts, models[1:], strict=True):
        codes = CpuRows(x).assign(model)
        own = RowSums(CpuRows(x), sum(sizes)).cluster_sums(model, codes)
        latest.store_result(name, Sums(), QueryContext(1, model), own.values())
        design.append(np.hstack([np.eye(n)[c] for n, c in zip(sizes, codes, strict=True)]))
    total = latest.total(Sums(), QueryContext(1, model))
    design, stepped = np.vstack(design), PooledStep(0)(model, total, 1, 0.0)
    expected = design @ np.linalg.lstsq(design, np.vstack(parts), rcond=None)[0]
    np.testing.assert_allclose(design @ stepped.vectors, expected, atol=1e-9)
