"""Wild values, heavy tails and small sites: the result is right, or it says that it may not be."""

import numpy as np
import pytest
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

from fedkr import load
from fedkr.core.model import Model
from fedkr.protocol.codecs import CODECS_BY_NAME
from strategies.steps.pooled import _split_busiest
from tests.strategies.test_doubts import notes

WAYS = {"float32": {}, "float16": {"codec": "float16"}, "compact": {"codec": "compact"}}
WAYS["masks"] = {"secure": True}


def clear_blobs(rng, sites, rows, count, features=5):
    centres, labels = 8 * rng.normal(size=(count, features)), rng.integers(count, size=sites * rows)
    return centres[labels] + rng.normal(size=(len(labels), features)), labels


def as_sites(x, count):
    return {f"s{at}": own for at, own in enumerate(np.split(x, count))}


def over_pooled(x, sites, sets, **options):
    """The inertia as a multiple of scikit-learn's, and whether a note doubts it."""
    said = notes(as_sites(x, sites), sets=sets, out="run", overwrite=True, **options)
    pooled = KMeans(sets, n_init=10, random_state=0).fit(x).inertia_
    return -load("run").score(x) / pooled, "may be poor" in said or "left out" in said


@pytest.mark.sampled(4)
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(("seed", "wild"), [(0, -3e11), (1, 1e6), (2, 9999)])
def test_one_wild_value_leaves_the_other_rows_their_clusters(way, seed, wild):
    x, labels = clear_blobs(np.random.default_rng(seed), 3, 300, 5)
    x[7, 2] = wild
    assert "1 row was left out" in notes(as_sites(x, 3), sets=5, out="run", **WAYS[way])
    assert adjusted_rand_score(np.delete(labels, 7), np.delete(load("run").predict(x), 7)) > 0.99


@pytest.mark.sampled(1)
@pytest.mark.parametrize("way", ["compact", "masks"])
@pytest.mark.parametrize(
    ("sites", "wild"), [(3, 10.0 ** np.arange(6, 12)), (3, [1e9, 2e9]), (60, [-3e11])]
)
def test_so_do_several_and_one_at_a_small_site(way, sites, wild):
    x, labels = clear_blobs(np.random.default_rng(0), sites, 900 // sites, 5)
    x[: len(wild), 2] = wild
    notes(as_sites(x, sites), sets=5, rounds=8, out="run", **WAYS[way])
    assert adjusted_rand_score(labels[6:], load("run").predict(x[6:])) > 0.99


def test_float16_keeps_small_rows_beside_a_huge_one():
    codec, values = CODECS_BY_NAME["float16"], np.array([[1.25, -2.5], [3e11, 1], [0.5, 4]])
    decoded = codec.decode(codec.encode(values, 0.01, None), values.shape, None)
    np.testing.assert_allclose(decoded, values, rtol=1e-3, atol=0.01)


@pytest.mark.parametrize("secure", [False, True])
@pytest.mark.parametrize(("seeds", "good"), [(1, 1), pytest.param(10, 7, marks=pytest.mark.slow)])
def test_small_sites_mostly_get_the_pooled_result_and_always_a_doubt(secure, seeds, good):
    draws = (clear_blobs(np.random.default_rng(seed), 8, 25, 12)[0] for seed in range(seeds))
    ratios, doubted = zip(*(over_pooled(x, 8, 12, secure=secure) for x in draws), strict=True)
    assert sum(ratio < 1.05 for ratio in ratios) >= good and all(doubted)


@pytest.mark.sampled(2)
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("secure", [False, True])
def test_heavy_tails_cost_only_what_the_minimum_size_hides_and_then_get_a_note(secure, seed):
    x = np.random.default_rng(seed).pareto(3, (900, 3))
    ratio, doubted = over_pooled(x, 3, 6, secure=secure)
    assert ratio < (1.35 if doubted else 1.1)  # the pooled fit has clusters of 2 to 8 far rows
    ratio, doubted = over_pooled(x, 3, 6, secure=secure, min_cluster_size=1)
    assert ratio < 1.03 and not doubted


@pytest.mark.parametrize("secure", [False, True])
def test_ordinary_sites_get_no_doubt(secure):
    for x in (
        clear_blobs(np.random.default_rng(0), 4, 100, 6)[0],
        np.random.default_rng(0).random((400, 3)),
    ):
        ratio, doubted = over_pooled(x, 4, 6, secure=secure)
        assert ratio < 1.05 and not doubted


def test_very_many_unused_protocentroids_go_back_to_work():
    model, usage = Model.from_sets([np.zeros((1500, 2))]), np.r_[9.0, np.zeros(1499)]
    _split_busiest(model, 0, usage, 1.0, np.random.default_rng(0))
    assert len(np.unique(model.vectors, axis=0)) == 1500


@pytest.mark.parametrize("secure", [False, True])
def test_a_column_that_decides_is_named_at_any_ratio(secure):
    x = np.random.default_rng(0).normal(size=(300, 3)) * [1, 1, 1e7]
    assert "decides the clusters" in notes(as_sites(x, 3), sets=4, rounds=2, secure=secure)
