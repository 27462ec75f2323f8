import math

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits
from sklearn.neighbors import NearestNeighbors

from fedkr import FedkrError, load
from fedkr.core.metrics import label_scores
from tests.support import all_centroids, brute_force, on_a_ring

torch = pytest.importorskip("torch")

from fedkr.deep import KhatriRaoNeighbours, losses, neighbours  # noqa: E402

QUICK = {"hidden": (64, 48), "latent": 4, "pretrain_steps": 150, "align_steps": 100, "steps": 20}
QUICK |= {"batch_size": 120, "restarts": 1, "n_init": 3, "random_state": 0}


def found(x, count):
    rows = torch.tensor(x, dtype=torch.float32)
    return neighbours.find_neighbours(rows, count, np.random.default_rng(0)).numpy()


def test_the_neighbour_loss_by_hand():
    # Row 0 has kernels 1/2 and 1/10, and row 1 has 1/2 and 1/2.
    z, partners = torch.tensor([[0.0], [2.0]]), torch.tensor([[1.0], [3.0]])
    expected = -(math.log(5 / 6) + math.log(1 / 2)) / 2
    for offset in (0, 1e5):
        assert losses.neighbour_loss(z + offset, partners + offset).item() == pytest.approx(
            expected
        )


def test_the_cell_loss_by_hand():
    loss = losses.cell_loss(torch.tensor([[1.0, 4.0], [0.0, 1.0]]), torch.tensor([0, 1]))
    assert loss.item() == pytest.approx(-(math.log(5 / 7) + math.log(1 / 3)) / 2)


@pytest.mark.parametrize("offset", [0, 300])
def test_neighbours_are_those_of_scikit_learn(offset):
    x = (np.random.default_rng(0).normal(size=(1500, 6)) + offset).astype("f4")
    expected = NearestNeighbors(n_neighbors=4).fit(x.astype(float)).kneighbors()[1]
    assert (found(x, 4) == expected).mean() > 0.999


def test_many_rows_are_compared_only_in_leaves_and_keep_most_neighbours(monkeypatch):
    x, compared, nearest = np.random.default_rng(0).normal(size=(9000, 8)), [], neighbours._nearest
    monkeypatch.setattr(
        neighbours, "_nearest", lambda rows, n: compared.append(len(rows)) or nearest(rows, n)
    )
    ours, expected = found(x, 5), NearestNeighbors(n_neighbors=5).fit(x).kneighbors()[1]
    assert (ours[:, :, None] == expected[:, None]).any(axis=1).mean() > 0.97
    assert all(len({*row, at}) == 6 for at, row in enumerate(ours))
    assert (max(compared) <= 2048, sum(compared)) == (True, 6 * len(x))


def test_a_lone_row_and_equal_rows_have_neighbours():
    assert found(np.zeros((1, 2)), neighbours.neighbour_count(1, 4, 10)).tolist() == [[0]]
    assert found(np.ones((2, 2)), neighbours.neighbour_count(2, 4)).tolist() == [[1], [0]]


def test_links_by_hand():
    labels, links = np.array([0, 0, 0, 1]), np.array([[1, 2], [0, 3], [0, 1], [1, 2]])
    assert neighbours.links_within_clusters(labels, links) == 2.5
    assert neighbours.share_of_links_cut(labels, links, 3) == pytest.approx((1 / 6 + 1 + 1) / 3)


@pytest.mark.parametrize(
    ("kept", "cell_sizes", "expected"),
    [
        ([0.8, 0.9], [1] * 10, True),
        ([0.9, 0.8], [1] * 10, False),
        ([0.9, 0.8], [1] * 5, True),  # fewer clusters keep as many more by chance
    ],
)
def test_the_grid_is_left_alone_only_where_it_is_clearly_better(kept, cell_sizes, expected):
    assert (
        neighbours.is_worth_aligning(np.array(kept), np.array(cell_sizes), np.ones(10)) is expected
    )


def test_a_restart_wins_neither_by_a_tiny_island_nor_by_halving_a_large_cluster():
    def chain(start, end):  # each row is linked to the one before and the one after
        return np.clip(np.arange(start, end)[:, None] + [-1, 1], start, end - 1)

    rows = np.arange(100)
    links, island = np.vstack([chain(0, 90), chain(90, 100)]), (rows >= 90) * 1
    assert neighbours.best_clustering_index([(rows >= 50) * 1, island], links, 2) == 1
    links[::10, 0] = links[5::10, 1] = 95  # now either cuts some links
    links[90:92, 0] = 0
    assert neighbours.best_clustering_index([island, (rows >= 50) * 1], links, 2) == 1


@pytest.mark.sampled(2)
@pytest.mark.parametrize(("sets", "aggregator"), [((3, 2), "sum"), ((3, 2), "product"), (6, "sum")])
def test_fit_predict_and_save_with_no_stray_tensor(sets, aggregator):
    x, y = on_a_ring()
    with torch.device("meta"):
        est = clone(KhatriRaoNeighbours(sets, aggregator, **QUICK)).fit(x)
        est.save("model.npz")
        loaded = load("model.npz")
        labels = brute_force(loaded.transform(x), all_centroids(est.protocentroids_, aggregator))[0]
        np.testing.assert_array_equal([est.labels_, loaded.predict(x)], [labels, labels])
        assert est.inertia_ < 0.1 * x.var(axis=0).sum() * len(x)  # the decoder shows the clusters
    assert (type(loaded), label_scores(labels, y)["acc"]) == (KhatriRaoNeighbours, 1)
    assert est.links_cut_ == 0


@pytest.mark.slow
def test_it_beats_k_means_on_digits():
    x, y = load_digits(return_X_y=True)
    est = KhatriRaoNeighbours((5, 2), pretrain_steps=400, align_steps=150, steps=50, restarts=1)
    labellings = (
        est.set_params(random_state=0).fit_predict(x),
        KMeans(10, random_state=0).fit_predict(x),
    )
    ours, plain = (label_scores(labels, y)["nmi"] for labels in labellings)
    assert ours > plain + 0.08


@pytest.mark.slow
def test_neither_labels_nor_units_change_the_clusters():
    (x, y), options = on_a_ring(), QUICK | {"pretrain_steps": 60, "restarts": 2}
    first, second = (KhatriRaoNeighbours((3, 2), **options) for _ in range(2))
    np.testing.assert_array_equal(
        first.fit(x, y).transform(x), second.fit(x * 64).transform(x * 64)
    )


@pytest.mark.parametrize("count", [0, 101, "five"])
def test_a_bad_number_of_neighbours(count):
    with pytest.raises(FedkrError, match="n_neighbours"):
        KhatriRaoNeighbours(n_neighbours=count).fit(on_a_ring()[0])
