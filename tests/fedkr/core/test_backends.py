import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import fedkr
from fedkr import FedkrError, KhatriRaoKMeans
from fedkr.core.lloyd import lloyd
from fedkr.core.model import Model
from fedkr.core.search.cpu import CpuRows
from fedkr.core.search.devices import find_device, place
from fedkr.core.search.kernels import product
from fedkr.core.search.portable import PortableRows
from tests.support import as_sites, blobs, federate, random_model


@pytest.fixture
def torch():
    """A tensor made without naming its device lands on meta, and then fails."""
    torch = pytest.importorskip("torch")
    with torch.device("meta"):
        yield torch


@pytest.mark.parametrize("aggregator", ["sum", "product"])
@pytest.mark.parametrize("sizes", [(7,), (3, 4), (2, 3, 2)])
@pytest.mark.parametrize("kind", ["numpy", "torch", "torch without float64"])
def test_every_back_end_takes_the_same_steps(torch, kind, sizes, aggregator):
    rng = np.random.default_rng(0)
    given = rng.integers(256, size=(300, 5), dtype=np.uint8), rng.random(300), 100.0, 50.0
    rows = PortableRows(*given) if kind == "numpy" else place(*given, device="torch")
    rows.chunk_values, rows.has_float64 = 500, "without" not in kind
    start = random_model(rng, sizes, 5, aggregator)
    ours, expected = lloyd(rows, start, 4, 0), lloyd(CpuRows(*given), start, 4, 0)
    np.testing.assert_array_equal(ours.codes, expected.codes)
    tolerance = 1e-10 if rows.has_float64 else 1e-4
    np.testing.assert_allclose(ours.model.vectors, expected.model.vectors, atol=tolerance)
    assert ours.inertia == pytest.approx(expected.inertia, rel=tolerance)
    if start.multiplies:
        terms = [r.product_terms(start, ours.codes, 0, r.weights) for r in (CpuRows(*given), rows)]
        np.testing.assert_allclose(*terms, atol=100 * tolerance)


def test_the_rows_cross_to_the_device_once(torch, monkeypatch):
    x = blobs(500, 40)[0]
    rows, crossed = place(x, device="torch"), []
    put, get = rows.put, rows.get
    monkeypatch.setattr(rows, "put", lambda values: crossed.append(values.size) or put(values))
    monkeypatch.setattr(rows, "get", lambda values: crossed.append(values.numel()) or get(values))
    lloyd(rows, random_model(np.random.default_rng(0), (3, 3), 40), 5, 0)
    assert [size for size in crossed if size > 2 * len(x)] == [x.size]


def test_near_ties_on_the_device(torch):
    x = np.array([[0.0], [10_000.49], [10_000.51]], np.float32)
    model = Model.of([np.array([[0.0], [10_000], [10_001]])])
    assert place(x, device="torch").assign(model).tolist() == [[0, 1, 2]]


def test_the_estimator_and_clients_take_a_device(torch):
    x = blobs()[0]
    on, off = (KhatriRaoKMeans(n_init=2, random_state=0, device=d).fit(x) for d in ("torch", "cpu"))
    np.testing.assert_array_equal(on.predict(x), off.labels_)
    on, off = (
        federate(as_sites(x[:99], x[99:]), sets="3x3", rounds=3, device=d)[0]
        for d in ("torch", "cpu")
    )
    assert on[-1]["inertia"] == pytest.approx(off[-1]["inertia"])


def test_a_missing_device_is_an_error_and_auto_is_not(torch, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    for device in ("cuda", "mps"):
        with pytest.raises(FedkrError, match=f"{device} is not available"):
            KhatriRaoKMeans(device=device).fit(blobs()[0])
    assert find_device("auto") == "cpu"
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    assert (find_device("auto"), find_device("cuda")) == ("cuda:0", "cuda")


@pytest.mark.parametrize("vectors", [1, 16, 17, 24, 25, 33, 100])
def test_our_matrix_product(vectors):
    rng = np.random.default_rng(0)
    factors, rows = rng.random((vectors, 37), np.float32), rng.random((11, 37), np.float32)
    out = np.full((vectors, 13), -1, np.float32)
    product.multiply(*product.pack(factors), rows, out)
    np.testing.assert_allclose(out[:, :11], factors @ rows.T, rtol=1e-5)
    assert (out[:, 11:] == -1).all()


def test_kernels_are_cached_when_the_install_is_read_only(tmp_path):
    package = shutil.copytree(
        Path(fedkr.__file__).parent, "fedkr", ignore=lambda *_: ["__pycache__"]
    )
    # Root may write anywhere, but nobody can make a folder where a file has its name.
    Path(package, "core/search/kernels/__pycache__").touch()
    code = (
        "import numpy; from fedkr.core.search.kernels.passes import square; square(numpy.ones(2));"
        "print(len(square.stats.cache_hits), square.stats.cache_path)"
    )
    env = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    runs = [subprocess.check_output([sys.executable, "-c", code], text=True, env=env) for _ in "12"]
    assert [run.split()[0] for run in runs] == ["0", "1"]
    assert str(tmp_path / ".cache") in runs[1]
