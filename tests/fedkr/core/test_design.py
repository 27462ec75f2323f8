import numpy as np
import pytest

from fedkr import KhatriRaoKMeans, NaiveKhatriRaoKMeans
from fedkr.core.design import balanced_sizes, bounds_on_sets, most_cells, sets_for_budget
from fedkr.core.search.cpu import CpuRows
from fedkr.core.starts.seedings import plus_plus_start, random_rows_start
from tests.support import all_centroids, blobs


def test_sizes_by_hand():
    assert [balanced_sizes(k) for k in (40, 100, 15, 13, 3)] == [
        (8, 5),
        (10, 10),
        (5, 3),
        (7, 2),
        (2, 2),
    ]
    assert (balanced_sizes(60, 3), balanced_sizes(7, 1)) == ((5, 4, 3), (7,))
    assert (most_cells(12), most_cells(10), most_cells(7)) == ((3,) * 4, (2,) * 5, (7,))
    assert (bounds_on_sets(125, 5), bounds_on_sets(10, 3)) == ((3, 32), (3, 5))
    assert (sets_for_budget(24), sets_for_budget(9), sets_for_budget(5)) == ((4,) * 6, (5, 4), (5,))
    assert sum(sets_for_budget(1000)) == 1000


def planted(aggregator, sizes=(3, 3)):
    rng = np.random.default_rng(1)
    centroids = all_centroids([rng.uniform(1, 9, (size, 5)) for size in sizes], aggregator)
    return centroids.repeat(30, axis=0) + 0.05 * rng.normal(size=(30 * len(centroids), 5))


@pytest.mark.parametrize("aggregator", ["sum", "product"])
def test_auto_finds_the_aggregator(aggregator):
    assert (
        KhatriRaoKMeans((3, 3), "auto", random_state=0).fit(planted(aggregator)).aggregator_
        == aggregator
    )


def test_bic_finds_the_sets():
    assert KhatriRaoKMeans("auto", n_init=3, random_state=0).fit(planted("sum", (4, 3))).sets_ == (
        4,
        3,
    )
    noise = np.random.default_rng(0).normal(size=(300, 5))
    assert KhatriRaoKMeans("auto", n_init=1, random_state=0).fit(noise).sets_ == (1,)


@pytest.mark.parametrize("aggregator", ["sum", "product"])
@pytest.mark.parametrize("farthest", [False, True])
def test_plus_plus_makes_far_apart_rows_centroids(aggregator, farthest):
    x = planted("sum", (6,))
    model = plus_plus_start(CpuRows(x), (4, 3), aggregator, np.random.default_rng(0), farthest)
    gaps = np.abs(x[:, None] - model.centroids()).max(axis=2).min(axis=1)
    assert sorted(np.flatnonzero(gaps < 1e-12) // 30) == list(range(6))


def test_random_protocentroids_are_rows():
    x = blobs(9)[0]
    model = random_rows_start(CpuRows(x), (4, 3), "sum", np.random.default_rng(0))
    assert all(vector in x.tolist() for vector in model.vectors.tolist())


def test_the_naive_sum_is_the_two_way_fit_of_the_k_means_centres():
    x = planted("sum")
    naive = NaiveKhatriRaoKMeans((3, 3), "sum", random_state=0).fit(x)
    centres = (
        KhatriRaoKMeans(9, init="k-means++", random_state=0)
        .fit(x)
        .cluster_centers_.reshape(3, 3, 5)
    )
    expected = centres.mean(0)[None] + centres.mean(1)[:, None] - centres.mean((0, 1))
    np.testing.assert_allclose(naive.cluster_centers_, expected.reshape(9, 5))
