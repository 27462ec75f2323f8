import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.cluster import KMeans

from fedkr import KhatriRaoKMeans
from fedkr.core.lloyd import ModelUpdater, lloyd
from fedkr.core.model import Model
from fedkr.core.search import small_data
from fedkr.core.search.cpu import CpuRows
from fedkr.core.search.numpy_rows import NumpyRows
from fedkr.core.update import centroid_shift, update_product
from tests.support import blobs, pooled_sum_step, random_model


@pytest.fixture(autouse=True, scope="module", params=["small", "large"])
def either_loop(request):
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "large":
            patch.setattr(small_data, "_MAX_ROWS", 0)
        yield


@given(
    sizes=st.sampled_from([(1,), (9,), (4, 3), (1, 5), (2, 3, 2), (6, 6, 6)]),
    aggregator=st.sampled_from(["sum", "product"]),
    count=st.sampled_from([60, 200]),
    tol=st.sampled_from([0, 1e-3, 0.1]),
    seed=st.integers(0, 999),
)
def test_the_compiled_loops_take_numpys_steps(sizes, aggregator, count, tol, seed):
    """Few rows leave protocentroids unused and systems singular, where the loops hand over."""
    rng = np.random.default_rng(seed)
    given = 2 + rng.normal(size=(count, 4)), rng.integers(3, size=count)
    start = random_model(rng, sizes, 4, aggregator)
    ours, expected = (lloyd(rows(*given), start, 6, tol) for rows in (CpuRows, NumpyRows))
    assert ours.n_iter == expected.n_iter
    np.testing.assert_array_equal(ours.codes, expected.codes)
    np.testing.assert_allclose(ours.model.centroids(), expected.model.centroids(), 1e-6, 1e-6)


@pytest.mark.parametrize("max_iter", [1, 3, 300])
@pytest.mark.parametrize("weighted", [False, True])
def test_one_set_is_scikit_learns_lloyd(max_iter, weighted):
    x = blobs(500)[0]
    weights = np.random.default_rng(0).random(500) + 0.1 if weighted else None
    common = {"n_init": 1, "max_iter": max_iter, "tol": 0}
    theirs = KMeans(9, init=x[:9], **common).fit(x, sample_weight=weights)
    ours = KhatriRaoKMeans(9, init=[x[:9]], **common).fit(x, sample_weight=weights)
    np.testing.assert_array_equal(ours.labels_, theirs.labels_)
    np.testing.assert_allclose(ours.cluster_centers_, theirs.cluster_centers_, atol=1e-10)
    assert ours.inertia_ == pytest.approx(theirs.inertia_)


@given(sizes=st.lists(st.integers(1, 5), min_size=1, max_size=4), seed=st.integers(0, 999))
def test_sum_update_is_the_least_squares_fit(sizes, seed):
    rng = np.random.default_rng(seed)
    x, model = rng.normal(size=(40, 3)), random_model(rng, sizes, 3)
    codes, expected = pooled_sum_step(x, model.sets)
    codes = np.array(codes, np.int32)
    updated = ModelUpdater(CpuRows(x), model).update(model, codes)
    np.testing.assert_allclose(updated.compose(codes), expected, atol=1e-8)


def test_product_update_by_hand():
    model = Model.from_sets([np.array([[1.0, 7.0]]), np.array([[1.0, 0.0], [2.0, 0.0]])], "product")
    rows, codes = CpuRows(np.array([[3.0, 5.0], [4.0, 5.0]])), np.array([[0, 0], [0, 1]], np.int32)
    updated = update_product(model, 0, *rows.product_terms(model, codes, 0, rows.weights))
    # (3·1 + 4·2) / (1 + 4); the second feature's denominator is zero, so it stays.
    assert updated.sets[0].tolist() == [[pytest.approx(2.2), 7.0]]


@pytest.mark.parametrize("aggregator", ["sum", "product"])
def test_movement_is_the_mean_shift_of_the_centroids(aggregator):
    rng = np.random.default_rng(0)
    old, new = (random_model(rng, (2, 3, 4), 5, aggregator) for _ in range(2))
    listed = ((old.centroids() - new.centroids()) ** 2).sum(axis=1).mean()
    assert centroid_shift(old, new) == pytest.approx(9 * listed)


@pytest.mark.parametrize("aggregator", ["sum", "product"])
@pytest.mark.parametrize("sizes", [(6,), (3, 3), (20, 20)])
def test_inertia_never_rises_on_degenerate_data(aggregator, sizes):
    x = blobs(200, 5)[0]
    x[:50], x[:, 1], x[:, 2] = x[0], 7.0, 0.0
    start = Model.from_sets([x[:size] for size in sizes], aggregator)
    fits = [lloyd(CpuRows(x), start, steps, 0) for steps in range(1, 9)]
    assert np.isfinite(fits[-1].model.vectors).all()
    assert (np.diff([fit.inertia for fit in fits]) <= 1e-8).all()
    assert len(np.unique(fits[-1].codes[0])) == sizes[0]


@pytest.mark.parametrize("aggregator", ["sum", "product"])
def test_the_standard_form_keeps_the_centroids(aggregator):
    model = random_model(np.random.default_rng(0), (2, 3, 2), 4, aggregator)
    np.testing.assert_allclose(model.in_standard_form().centroids(), model.centroids())


def test_a_products_movement_keeps_its_digits_far_from_zero():
    rng = np.random.default_rng(0)
    old = Model.from_sets(
        [1e8 + rng.normal(size=(4, 3)), 1 + 1e-8 * rng.normal(size=(3, 3))], "product"
    )
    new = old.replace(old.vectors * (1 + 1e-10 * rng.normal(size=(7, 3))))
    listed = ((old.centroids() - new.centroids()) ** 2).sum(axis=1).mean()
    assert centroid_shift(old, new) == pytest.approx(7 * listed, rel=1e-4)


@pytest.mark.parametrize("max_iter", [sys.maxsize, 10**20, np.int32(300)])
def test_any_max_iter_gives_scikit_learns_fit(max_iter):
    x = np.random.default_rng(0).normal(size=(200, 3))
    ours = KhatriRaoKMeans(3, init=[x[:3]], max_iter=max_iter, tol=0).fit(x)
    np.testing.assert_array_equal(ours.labels_, KMeans(3, init=x[:3], tol=0).fit(x).labels_)


def test_an_endless_tolerance_still_makes_one_update():
    x = np.random.default_rng(0).normal(size=(200, 3))
    fit = lloyd(CpuRows(x), Model(x[:3], (3,)), 10, np.inf)
    assert fit.inertia == pytest.approx(KMeans(3, init=x[:3], max_iter=1).fit(x).inertia_)
