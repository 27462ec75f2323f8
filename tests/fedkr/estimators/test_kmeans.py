import io

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits

from fedkr import FedkrError, KhatriRaoKMeans, progress
from fedkr.core.starts import moves, restarts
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


@pytest.mark.parametrize("seed", range(4))
def test_large_data_keeps_its_small_far_clusters(seed):
    rng = np.random.default_rng(seed)
    centres = np.r_[20 * rng.normal(size=(9, 8)), 2000 * rng.normal(size=(3, 8))]
    labels = np.r_[rng.integers(9, size=150_000), np.repeat([9, 10, 11], 4)]
    noise = rng.normal(size=(len(labels), 8))
    est = KhatriRaoKMeans(12, random_state=seed).fit(centres[labels] + noise)
    assert est.inertia_ <= (noise**2).sum()


def test_n_iter_counts_every_iteration_that_led_to_the_result(monkeypatch):
    leads_to, lloyd = {}, restarts.lloyd

    def traced(rows, model, *more):
        fit = lloyd(rows, model, *more)
        leads_to[fit.model] = leads_to.get(model, 0) + fit.n_iter
        return fit

    def shake(rows, fit, rng):
        leads_to[model := moves.relocate(rows, fit, rng)] = leads_to[fit.model]
        return model

    monkeypatch.setattr(restarts, "lloyd", traced)
    monkeypatch.setattr(restarts, "moves_for", lambda *_: (shake,))
    x = np.random.default_rng(0).random((500, 5))
    est = KhatriRaoKMeans(12, n_init=3, max_iter=12, random_state=0).fit(x)
    own = [
        n for model, n in leads_to.items() if np.array_equal(model.vectors, est.cluster_centers_)
    ]
    assert own == [est.n_iter_] and est.n_iter_ > 12


@pytest.mark.parametrize(
    ("terminal", "long", "asked", "shown"),
    [
        (True, 0, None, True),
        (True, 1e9, None, False),
        (False, 0, None, False),
        (True, 0, False, False),
    ],
)
def test_a_long_fit_shows_progress_on_a_terminal(monkeypatch, terminal, long, asked, shown):
    monkeypatch.setattr(progress, "_LONG_WORK_SECONDS", long)
    monkeypatch.setattr("sys.stderr", screen := io.StringIO())
    monkeypatch.setattr(screen, "isatty", lambda: terminal)
    KhatriRaoKMeans(n_init=2, progress=asked).fit(np.random.default_rng(0).random((50, 2)))
    assert ("iterations" in screen.getvalue()) == shown
