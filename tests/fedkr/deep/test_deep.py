import math
import subprocess
import sys

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning

from fedkr import FedkrError, load
from fedkr.core.metrics import label_scores
from fedkr.core.search.cpu import CpuRows
from tests.support import all_centroids, blobs, brute_force, on_a_ring, random_model

torch = pytest.importorskip("torch")

from fedkr.deep import KhatriRaoDKM, KhatriRaoIDEC, losses, pretraining  # noqa: E402
from fedkr.deep.alignment import fit_plain_centres  # noqa: E402
from fedkr.deep.architecture import Architecture  # noqa: E402
from fedkr.deep.network import Autoencoder  # noqa: E402
from fedkr.deep.training import Trainer  # noqa: E402

TINY = {"hidden": (64, 48), "latent": 3, "pretrain_epochs": 20, "epochs": 3, "batch_size": 64}
TINY |= {"n_init": 3, "rank_multiplier": 1, "random_state": 0}


def leaves(*values):
    return [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in values]


def test_dkm_loss_and_gradient_by_hand():
    # The centroids are 1 and 2, so the distances are 1 and 4, and the weights 8/9 and 1/9.
    z, first, second = leaves([[0.0]], [[1.0]], [[0.0], [1.0]])
    distances = losses.squared_distances(z, losses.centroids([first, second], "sum"))
    (loss := losses.dkm_loss(distances, alpha=math.log(2))).backward()
    # dL/dd = w (1 - alpha (d - L)), and dd/dc = 2c.
    slopes = [2 * 8 / 9 * (1 + math.log(2) / 3), 4 / 9 * (1 - math.log(2) * 8 / 3)]
    assert loss.item() == pytest.approx(4 / 3)
    assert second.grad.flatten().tolist() == pytest.approx(slopes)
    assert (first.grad.item(), z.grad.item()) == pytest.approx((sum(slopes), -sum(slopes)))
    assert losses.dkm_loss(distances + 1e6).item() == pytest.approx(1e6 + 1)


def test_idec_loss_and_gradient_by_hand():
    # The centroids are 1 and 2, so q is (5/7, 2/7). With frequencies 5 and 4, p is (5/6, 1/6).
    z, first, second = leaves([[0.0]], [[2.0]], [[0.5], [1.0]])
    distances = losses.squared_distances(z, losses.centroids([first, second], "product"))
    (loss := losses.idec_loss(distances, torch.tensor([5.0, 4.0]))).backward()
    # With p held fixed, dL/dc = 2 (p - q) c / (1 + d).
    slopes = np.array([2 * 5 / 42 * 1 / 2, -2 * 5 / 42 * 2 / 5])
    assert loss.item() == pytest.approx(5 / 6 * math.log(7 / 6) + 1 / 6 * math.log(7 / 12))
    assert second.grad.flatten().tolist() == pytest.approx(2 * slopes)
    assert first.grad.item() == pytest.approx(slopes @ [0.5, 1])
    assert losses.idec_loss(distances).item() == pytest.approx(0)  # one row is its own target


def test_reconstruction_loss_and_gradient_by_hand():
    x, decoded = leaves([[0.0, 0], [1, 1]], [[1.0, 2], [1, 0]])
    (loss := losses.reconstruction_loss(x, decoded)).backward()
    assert (loss.item(), decoded.grad.tolist()) == (3, [[1, 2], [0, -1]])


@pytest.mark.parametrize("factors", [1, 2, 3])
def test_a_factored_network_is_its_dense_product_and_stays_so_when_widened(factors):
    rng, shape = np.random.default_rng(0), Architecture(90, (100,), 3, factors, factor_outer=True)
    weights = shape.initial_weights(np.zeros(90), 90, rng)
    x, (_, bias, *matrices) = rng.normal(size=(5, 90)), weights[: 2 + 2 * factors]
    products = [a @ b for a, b in zip(matrices[::2], matrices[1::2], strict=True)]
    hidden = x @ (shape.layers[0].gain * np.prod(products, axis=0)).T + bias
    last_bias, last = weights[2 + 2 * factors : 4 + 2 * factors]
    expected = np.where(hidden > 0, hidden, 0.01 * hidden) @ last.T + last_bias
    for pair in ((shape, weights), shape.with_higher_rank(weights, rng)):
        network = Autoencoder(*pair, "cpu")
        np.testing.assert_allclose(network.embed(torch.tensor(x).float()), expected, atol=1e-5)


def test_parameter_counts_by_hand():
    biases = 1024 + 512 + 256 + 10 + 256 + 512 + 1024 + 784
    outer, ends, inner = 784 * 1024, 256 * 10, 2 * 22 * (1024 + 512) + 2 * 16 * (512 + 256)
    assert (
        Architecture(784, factors=0).n_parameters
        == 2 * (outer + 1024 * 512 + 512 * 256 + ends) + biases
    )
    assert Architecture(784).n_parameters == 2 * (outer + inner + ends) + biases
    thin = Architecture(784, multiplier=2, factor_outer=True)
    assert thin.n_parameters == 2 * (2 * 2 * 28 * (784 + 1024) + 2 * inner + ends) + biases


@pytest.mark.parametrize(
    ("kind", "sets", "aggregator"),
    [(KhatriRaoDKM, (3, 2), "sum"), (KhatriRaoIDEC, (3, 2), "product"), (KhatriRaoIDEC, 6, "sum")],
)
def test_fit_predict_and_save_with_no_stray_tensor(kind, sets, aggregator):
    x, y = blobs()
    with torch.device("meta"):
        est = clone(kind(sets, aggregator, align_steps=60, **TINY)).fit(x)
        est.save("model.npz")
        loaded = load("model.npz")
        labels, latent = brute_force(
            loaded.transform(x), all_centroids(est.protocentroids_, aggregator)
        )
        np.testing.assert_array_equal([est.labels_, loaded.predict(x)], [labels, labels])
        inertia = ((x - loaded.decoded_centers_[labels]) ** 2).sum()
        assert (est.inertia_, -loaded.score(x)) == pytest.approx((inertia, inertia), rel=1e-5)
    assert est.latent_inertia_ == pytest.approx(latent)
    assert label_scores(labels, y)["acc"] > 0.75
    middle = 64 * 48 if sets == 6 else 2 * 10 * (64 + 48)
    vectors = 6 if sets == 6 else 5
    assert type(loaded) is kind
    assert loaded.n_parameters_ == 2 * (4 * 64 + middle + 48 * 3 + 64 + 48) + 3 + 4 + 3 * vectors


@pytest.mark.slow
def test_the_seed_fixes_the_model():
    options = TINY | {"pretrain_epochs": 2}
    fits = [KhatriRaoDKM(**options | {"random_state": seed}).fit(blobs()[0]) for seed in (0, 0, 1)]
    assert fits[0].inertia_ == fits[1].inertia_ != fits[2].inertia_


def test_the_rank_grows_until_the_dense_loss_is_matched(monkeypatch):
    reached = {"dense network": 1.0, "pretraining": 3.0, "rank × 2": 2.0, "rank × 3": 0.9}
    monkeypatch.setattr(
        pretraining.TrainingSchedule, "train_epochs", lambda _, title, *rest: reached.get(title)
    )
    options = TINY | {"hidden": (256, 256), "rank_multiplier": "auto"}
    assert KhatriRaoDKM(**options).fit(blobs()[0]).rank_multiplier_ == 3


def test_protocentroids_learn_ten_times_as_fast_as_the_weights():
    rng, shape = np.random.default_rng(0), Architecture(4, (8,), 3)
    weights, model = shape.initial_weights(np.zeros(4), 4, rng), random_model(rng, (2, 2), 3)
    trainer = Trainer(network := Autoencoder(shape, weights, "cpu"), 1e-3, model, "idec")
    next(trainer.steps(network.prepare_inputs(CpuRows(blobs()[0])), 300, rng))
    # Adam's first step is as long as its rate.
    assert np.abs(network.weights()[2] - weights[2]).max() == pytest.approx(1e-3, rel=0.01)
    assert np.abs(trainer.current_model().vectors - model.vectors).max() == pytest.approx(
        1e-2, rel=0.01
    )


def test_restarts_share_one_pretraining_and_the_lowest_latent_distance_wins(monkeypatch):
    titles, distances, (x, _) = [], [], blobs()
    run, restart = pretraining.TrainingSchedule.train_epochs, KhatriRaoDKM._restart
    monkeypatch.setattr(
        pretraining.TrainingSchedule, "train_epochs", lambda *a: titles.append(a[1]) or run(*a)
    )
    monkeypatch.setattr(
        KhatriRaoDKM, "_restart", lambda *a: distances.append((own := restart(*a))[0]) or own
    )
    est = KhatriRaoDKM((3, 2), restarts=3, align_steps=30, **TINY).fit(x)
    assert titles == ["pretraining"] + ["clustering"] * 3
    gaps = np.linalg.norm(est.transform(x) - est.cluster_centers_[est.labels_], axis=1)
    assert gaps.sum() == pytest.approx(min(distances)) != max(distances)


def test_alignment_fills_the_cells_that_the_papers_method_leaves_empty():
    x, y = on_a_ring()
    assert label_scores(KhatriRaoDKM((3, 2), **TINY).fit_predict(x), y)["acc"] == 1
    with pytest.warns(ConvergenceWarning, match="No rows fall in . of the 6 clusters"):
        KhatriRaoDKM((3, 2), align_steps=0, **TINY).fit(x)


def test_a_few_strays_get_no_cell():
    x, y = on_a_ring()
    rows = np.vstack([x, [[9, 0], [10, 1], [10, -1]]])
    centres = fit_plain_centres(CpuRows(rows), 6, np.random.default_rng(0), 3)
    assert label_scores(brute_force(x, centres)[0], y)["acc"] == 1
    assert label_scores(KMeans(6, n_init=3, random_state=0).fit(rows).predict(x), y)["acc"] < 0.9


def test_collapse_gives_a_warning():
    wild = {"pretrain_epochs": 0, "learning_rate": 0.03, "reconstruction_weight": 0, "epochs": 20}
    with pytest.warns(ConvergenceWarning, match="collapsed"):
        KhatriRaoDKM((4, 4), **TINY | wild).fit(blobs()[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sets": (99, 99)}, "4,096 clusters"),
        ({"factors": -1}, "factors"),
        ({"device": "cuda:99"}, "not available"),
    ],
)
def test_bad_parameters(options, message):
    with pytest.raises(FedkrError, match=message):
        KhatriRaoIDEC(**options).fit(blobs()[0])


def test_without_torch_there_is_one_clear_line():
    code = "import sys; sys.modules['torch'] = None; from simulations.cli import main;"
    code += "main('simulate --strategy dkm'.split()); main('simulate --device cuda'.split())"
    lines = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert ["pip install '.[deep]'" in line for line in lines.splitlines()] == [True, True]
