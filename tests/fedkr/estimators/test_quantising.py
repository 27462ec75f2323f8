"""A sum of sets as an additive quantiser."""

import io

import numpy as np
import pandas as pd
import pytest

import fedkr
from fedkr import FedkrError, KhatriRaoKMeans
from fedkr.core.starts import quantiser_annealing
from fedkr.estimators import kmeans

RNG = np.random.default_rng(0)
X = RNG.normal(size=(400, 12)) * np.arange(1, 13) + 50


@pytest.mark.parametrize("sets", ["5", "3x4x1", "x".join(["16"] * 16)])
def test_faiss_decodes_to_the_same_vectors(cli, sets):
    np.savez("x.npz", x=X, y=np.arange(400) % 3)
    cli(f"fit x.npz --sets {sets} --scale standard --n-init 2 --max-iter 3")
    model = fedkr.load("model.npz")
    codes, scale = model.encode(X), X.std(axis=0)
    decoded = model.decode(codes)
    assert (((decoded - X) / scale) ** 2).sum() == pytest.approx(-model.score(X))
    written = pd.read_csv(io.StringIO(cli("predict model.npz x.npz").out))
    np.testing.assert_array_equal(written.filter(like="set_"), codes)
    assert ("cluster" in written) == (model.predict(X).ndim == 1) == (len(sets) < 9)
    faiss, index = pytest.importorskip("faiss"), model.to_faiss()
    bits = faiss.vector_to_array(index.rq.nbits).astype(np.int32)
    np.testing.assert_allclose(index.sa_decode(faiss.pack_bitstrings(codes, bits)), decoded, 1e-5)
    index.add_sa_codes(faiss.pack_bitstrings(codes, bits))
    nearest = ((X[:9, None] - decoded) ** 2).sum(axis=2).min(axis=1)
    np.testing.assert_allclose(index.search(X[:9], 1)[0][:, 0], nearest, 1e-2, 1e-2)
    if len(sets) < 9:  # faiss's own beam then covers every cell
        index.add(X[:50])
        assert ((index.reconstruct_n(400, 50) - X[:50]) ** 2).sum() <= 1.001 * (
            (decoded - X)[:50] ** 2
        ).sum()


def test_bad_codes_and_what_needs_numbers_are_refused(cli):
    model = KhatriRaoKMeans((2,) * 64, n_init=1, max_iter=2).fit(X)
    assert model.labels_.shape == (400, 64)
    model.save("model.npz")
    assert "2^62" in cli("report model.npz", 1).err
    assert len(cli("export model.npz --protocentroids").out.splitlines()) == 129
    for codes in ([[2] * 64], [[-1] * 64], [0] * 64, [[0.5] * 64]):
        with pytest.raises(FedkrError, match="codes must"):
            model.decode(codes)
    with pytest.raises(FedkrError, match="sum"):
        KhatriRaoKMeans((2, 2), "product", n_init=1).fit(X).to_faiss()


@pytest.mark.sampled(1)
@pytest.mark.parametrize("most_directions", [512, 16])
def test_a_large_sum_fits_new_rows_better_than_a_restart(rng, monkeypatch, most_directions):
    monkeypatch.setattr(quantiser_annealing, "_MAX_DIRECTIONS", most_directions)
    x, new = 1e6 + 1e-3 * rng.normal(size=(2, 2100, 48)) / np.arange(1, 49)
    model = KhatriRaoKMeans((32,) * 4, n_init=1, random_state=0)
    annealed = -model.fit(x).score(new)
    monkeypatch.setattr(kmeans, "suits_annealing", lambda *_: False)
    assert annealed < -model.set_params(max_iter=16).fit(x).score(new)
