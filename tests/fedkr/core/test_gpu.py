"""The GPU's code on torch's CPU device, with each fault of a real card emulated."""

from collections import Counter

import numpy as np
import pytest

from fedkr import FedkrError, KhatriRaoKMeans
from fedkr.core.lloyd import lloyd
from fedkr.core.model import Model
from fedkr.core.search.devices import find_device, make_rows
from fedkr.settings import Settings
from simulations.engines import ray, ray_cluster
from tests.support import as_sites, blobs, brute_force, federate, random_model

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.usefixtures("as_large_data")


class Card(torch.overrides.TorchFunctionMode):
    """Has no float64, counts transfers, and rounds products to TF32 when `coarse()` says so."""

    def __init__(self, coarse=lambda: False):
        super().__init__()
        self.coarse, self.calls, self.uploaded = coarse, Counter(), []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name = function.__name__
        self.calls[name] += 1
        if name == "to":
            self.uploaded.append(args[0].numel())
        if name == "matmul" and self.coarse():
            args = [(a.contiguous().view(torch.int32) & -(2**13)).view(torch.float32) for a in args]
        result = function(*args, **kwargs or {})
        assert getattr(result, "dtype", None) != torch.float64
        return result

    @property
    def downloads(self):
        waiting = ("cpu", "item", "tolist", "nonzero", "__bool__", "__int__", "__float__")
        return sum(self.calls[name] for name in waiting)


@pytest.fixture(autouse=True)
def no_stray_tensors():
    """A tensor made without naming its device lands on meta, and then fails."""
    with torch.device("meta"):
        yield


@pytest.fixture
def cards(monkeypatch):
    def emulate(count, usable=True):
        monkeypatch.setattr(torch.cuda, "device_count", lambda: count)
        monkeypatch.setattr(torch.cuda, "is_available", lambda: usable and count > 0)
        monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)

    return emulate


@pytest.mark.parametrize("aggregator", ["sum", "product"])
@pytest.mark.parametrize("sizes", [(7,), (3, 4), (2, 3, 2)])
@pytest.mark.parametrize("offset", [0, 1e9])
def test_a_card_without_float64_gives_the_cpus_fit(sizes, aggregator, offset):
    rng = np.random.default_rng(0)
    given = rng.integers(256, size=(300, 5), dtype=np.uint8), rng.random(300), 100 - offset, 50.0
    rows, start = make_rows(*given, device="torch"), random_model(rng, sizes, 5, aggregator)
    rows.chunk_values = 500
    start.sets[0] += offset / 50
    with Card():
        ours = lloyd(rows, start, 4, 0)
    expected = lloyd(make_rows(*given), start, 4, 0)
    np.testing.assert_array_equal(ours.model.vectors, expected.model.vectors)
    assert ours.inertia == expected.inertia
    centroids = ours.model.centroids()
    assert ours.inertia == pytest.approx(
        given[1] @ ((rows.take(slice(None))[:, None] - centroids) ** 2).sum(axis=2).min(axis=1)
    )


@pytest.mark.parametrize("aggregator", ["sum", "product"])
def test_an_iteration_makes_one_transfer_each_way(aggregator):
    x = np.random.default_rng(0).random((500, 40))
    with Card() as card:
        start = random_model(np.random.default_rng(0), (3, 3), 40, aggregator)
        fit = lloyd(make_rows(x, device="torch"), start, 5, 0)
    assert fit.n_iter == 5
    assert card.downloads == 1 + 5
    assert len(card.uploaded) == 2 + 1 + 5  # the rows, their bands, and each model
    assert [size for size in card.uploaded if size > len(x)] == [x.size]


@pytest.mark.parametrize("way", ["allow_tf32", "precision", "newer", "forced by the driver"])
def test_the_search_is_exact_with_tf32(way):
    rng, flags = np.random.default_rng(0), torch.backends.cuda.matmul
    model = random_model(rng, (6, 5), 64)
    ends = model.centroids()[rng.integers(30, size=(2, 400))]
    x = ends.mean(axis=0) + 1e-4 * rng.normal(size=(400, 64))
    try:
        if way == "allow_tf32":
            flags.allow_tf32 = True
        elif way == "precision":
            torch.set_float32_matmul_precision("high")
        elif way == "newer":
            flags.fp32_precision = "tf32"
        before = flags.fp32_precision
        with Card(lambda: way == "forced by the driver" or flags.fp32_precision == "tf32"):
            codes = make_rows(x, device="torch").assign(model)
        assert flags.fp32_precision == before
    finally:
        torch.set_float32_matmul_precision("highest")
    np.testing.assert_array_equal(model.labels(codes), brute_force(x, model.centroids())[0])


def test_near_ties_on_the_device():
    x = np.array([[0.0], [10_000.49], [10_000.51]], np.float32)
    model = Model.from_sets([np.array([[0.0], [10_000], [10_001]])])
    assert make_rows(x, device="torch").assign(model).tolist() == [[0, 1, 2]]


def test_the_estimator_and_clients_take_a_device():
    x = blobs()[0]
    on, off = (KhatriRaoKMeans(n_init=2, random_state=0, device=d).fit(x) for d in ("torch", "cpu"))
    np.testing.assert_array_equal(on.predict(x), off.labels_)
    on, off = (
        federate(as_sites(x[:99], x[99:]), sets="3x3", rounds=3, device=d)[0]
        for d in ("torch", "cpu")
    )
    assert on[-1]["inertia"] == off[-1]["inertia"]


@pytest.mark.parametrize(("count", "usable"), [(0, True), (2, False)])
def test_a_missing_device_is_an_error_and_auto_is_not(cards, count, usable):
    cards(count, usable)
    for device in ("cuda", "mps"):
        with pytest.raises(FedkrError, match=f"{device} is not available"):
            KhatriRaoKMeans(device=device).fit(blobs()[0])
    assert find_device("auto") == "cpu"
    cards(1)
    assert (find_device("auto"), find_device("cuda")) == ("cuda:0", "cuda")


@pytest.mark.parametrize(("visible", "expected"), [("", "1"), ("4, 6,7", "6")])
def test_ray_is_shown_the_card_asked_for_and_puts_four_clients_on_it(
    cards, monkeypatch, visible, expected
):
    pytest.importorskip("ray")
    cards(2)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    monkeypatch.setattr("os.cpu_count", lambda: 64)

    class Link:
        def __init__(self, space, simulation):
            self.card = space.environment["CUDA_VISIBLE_DEVICES"]

        def run(self, settings, on_round, federation):
            return self.card, settings.device, federation.split()[-1]

    monkeypatch.setattr(ray, "SuperLinkProcess", Link)
    sites = as_sites(*np.split(blobs()[0], 100))
    asked = ray.run(Settings(engine="ray", device="cuda:1"), sites, None)
    assert asked == (expected, "cuda", "client-resources-num-gpus=0.25")


def test_a_clusters_workers_by_its_cards():
    cluster = {"CPU": 64.0, "GPU": 2.0}
    assert ray_cluster.plan_workers(cluster, "auto", 100) == (8, {"num_cpus": 1, "num_gpus": 0.25})
    assert ray_cluster.plan_workers(cluster, "cpu", 100) == (64, {"num_cpus": 1, "num_gpus": 0})
    with pytest.raises(FedkrError, match="no GPU"):
        ray_cluster.plan_workers({"CPU": 4.0}, "cuda", 100)
