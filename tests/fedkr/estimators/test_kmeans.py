import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits

from fedkr import FedkrError, KhatriRaoKMeans
from tests.support import all_centroids, blobs, brute_force


@pytest.mark.parametrize("aggregator", ["sum", "product"])
def test_finds_a_planted_structure(aggregator):
    rng = np.random.default_rng(0)
    centroids = all_centroids([rng.uniform(1, 9, (size, 6)) for size in (3, 4)], aggregator)
    x = centroids.repeat(20, axis=0) + 0.01 * rng.normal(size=(240, 6))
    est = KhatriRaoKMeans((3, 4), aggregator, random_state=0).fit(x)
    labels, inertia = brute_force(x, all_centroids(est.protocentroids_, aggregator))
    np.testing.assert_array_equal(est.labels_, labels)
    np.testing.assert_array_equal(est.set_labels_.T, np.unravel_index(labels, (3, 4)))
    assert est.inertia_ == pytest.approx(inertia)
    assert inertia < 240 * 6 * 0.01**2


@pytest.mark.parametrize(
    ("x", "sets"),
    [([[0], [0], [1], [1]], 3), (np.r_[0:9, 0:8].reshape(-1, 1) / 10, 10), ([[2, 2]] * 5, (2, 2))],
)
def test_fewer_distinct_rows_than_clusters(x, sets):
    with pytest.warns(ConvergenceWarning, match="distinct rows"):
        est = KhatriRaoKMeans(sets, random_state=0).fit(x)
    assert est.inertia_ == pytest.approx(0, abs=1e-20)
    assert est.n_iter_ < 10
    assert np.isfinite(est.cluster_centers_).all()


@pytest.mark.parametrize(("sets", "aggregator"), [(2, "sum"), ((2, 2), "sum"), ((2, 1), "product")])
def test_float32_far_from_zero_gives_float64s_labels(sets, aggregator):
    rng = np.random.default_rng(0)
    x = (10_000 + np.arange(200)[:, None] % 2 + 0.01 * rng.normal(size=(200, 3))).astype("f4")
    single, double = (
        KhatriRaoKMeans(sets, aggregator, n_init=2, random_state=0).fit(x.astype(kind))
        for kind in ("f4", "f8")
    )
    assert single.cluster_centers_.dtype == np.float32
    assert not set(single.labels_[::2]) & set(single.labels_[1::2])
    np.testing.assert_array_equal(single.labels_, double.labels_)
    np.testing.assert_array_equal(single.predict(x), double.labels_)


def test_one_huge_value_does_not_spoil_the_rest():
    x = np.array([[0.0], [1], [10], [11], [1e39]])
    est = KhatriRaoKMeans(3, random_state=0).fit(x)
    assert sorted(est.cluster_centers_[:, 0]) == pytest.approx([0.5, 10.5, 1e39])


@pytest.mark.parametrize("aggregator", ["sum", "product"])
def test_a_seed_fixes_the_model_on_any_number_of_threads(aggregator):
    x = np.random.default_rng(0).random((6000, 300), np.float32)

    def fit(threads, seed):
        with threadpool_limits(threads):
            est = KhatriRaoKMeans((4, 4), aggregator, n_init=1, max_iter=4, random_state=seed)
            return est.fit(x).cluster_centers_

    np.testing.assert_array_equal(fit(1, 0), fit(2, 0))
    assert not np.array_equal(fit(2, 0), fit(2, 1))


def test_weights_act_like_repeats():
    x, repeats = blobs(60)[0], np.random.default_rng(0).integers(0, 4, 60)
    weighted = KhatriRaoKMeans((3, 2), random_state=0).fit(x, sample_weight=repeats)
    repeated = KhatriRaoKMeans((3, 2), random_state=0).fit(x.repeat(repeats, axis=0))
    np.testing.assert_allclose(weighted.cluster_centers_, repeated.cluster_centers_)
    assert weighted.inertia_ == pytest.approx(repeated.inertia_)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sets": (1000, 1000, 1000)}, "limit is 2,048"),
        ({"sets": (0, 5)}, "at least 1"),
        ({"sets": "3 by 3"}, "whole numbers"),
        ({"sets": (2.5, 2)}, "whole numbers"),
        ({"sets": (8, 8)}, "10 rows .* 16 protocentroids"),
        ({"aggregator": "mean"}, "Choose from sum"),
        ({"init": "best"}, "Choose from auto"),
        ({"init": [np.zeros((2, 4))]}, "shapes"),
        ({"n_init": 0}, "at least 1"),
    ],
)
def test_bad_parameters(options, message):
    with pytest.raises(FedkrError, match=message):
        KhatriRaoKMeans(**options).fit(blobs(10)[0])


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e200])
def test_an_unusable_value_is_located(value):
    x = blobs(10)[0]
    x[3, 1] = value
    with pytest.raises(FedkrError, match="row 4, column 2"):
        KhatriRaoKMeans(2).fit(x)
