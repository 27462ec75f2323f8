"""Sparse rows: against dense ones, through every way in, and in bad files."""

import gzip
import io
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

import fedkr
from fedkr import FedkrError, KhatriRaoKMeans
from fedkr.core.search.devices import make_rows
from fedkr.core.sparse_matrix import as_sparse
from fedkr.data.loading.sources import load_sites
from fedkr.data.reader.driver import read_file
from fedkr.data.site_file import write_site_file
from fedkr.settings import ReadSettings, Settings
from simulations import compare, fit_federated, simulate
from tests.support import brute_force, random_model


def topics(rows, width, sizes=(3, 2), words=12):
    """Each row has words from one topic of each set."""
    rng = np.random.default_rng(0)
    codes, lines = rng.integers(sizes, size=(rows, len(sizes))), np.cumsum([0, *sizes[:-1]])
    columns = ((codes + lines) * 20)[:, :, None] + rng.integers(20, size=(rows, len(sizes), words))
    columns = np.hstack([columns.reshape(rows, -1), rng.integers(width, size=(rows, 2))])
    places = np.arange(rows).repeat(columns.shape[1]), columns.ravel()
    x = sp.csr_array((np.ones(columns.size), places), (rows, width))
    return x, np.ravel_multi_index(codes.T, sizes)


X, Y = topics(300, 150)


@given(
    sizes=st.sampled_from([(1,), (7,), (3, 2), (2, 3, 2)]),
    aggregator=st.sampled_from(["sum", "product"]),
    scaled=st.booleans(),
    seed=st.integers(0, 999),
)
def test_the_back_end_equals_brute_force_and_the_dense_one(sizes, aggregator, scaled, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(40, 9)) * (rng.random((40, 9)) < 0.3)
    scaling = (rng.normal(size=9), rng.random(9) + 0.5) if scaled else (0.0, 1.0)
    model, weights = random_model(rng, sizes, 9, aggregator), rng.random(40)
    rows, dense = (make_rows(own, weights, *scaling) for own in (as_sparse(sp.coo_array(x)), x))
    labels = brute_force(scaled_x := (x - scaling[0]) / scaling[1], model.centroids())[0]
    distances = ((scaled_x - model.centroids()[labels]) ** 2).sum(axis=1)
    np.testing.assert_array_equal(model.labels(codes := rows.assign(model)), labels)
    sums, found = rows.residual_sums(model, codes, weights)
    np.testing.assert_allclose(found, distances)
    np.testing.assert_allclose(sums, dense.residual_sums(model, codes, weights)[0], atol=1e-10)
    assert rows.variance == pytest.approx(dense.variance)


def test_the_estimator_equals_scikit_learn_from_one_start():
    start = X[:6].toarray() + np.random.default_rng(0).normal(0, 0.01, (6, 150))
    x = sp.csr_array((X.data, X.indices.astype(np.int32), X.indptr.astype(np.int32)), X.shape)
    ours, theirs = KhatriRaoKMeans(6, init=start).fit(X), KMeans(6, init=start, n_init=1).fit(x)
    np.testing.assert_array_equal(ours.labels_, theirs.labels_)
    np.testing.assert_allclose(ours.transform(X), theirs.transform(x))
    assert ours.score(X) == pytest.approx(theirs.score(x))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"sets": 6}, {"sets": (3, 2)}, {"sets": "auto"}, {"sets": (3, 2), "aggregator": "product"}],
)
def test_the_estimator_finds_the_topics(options):
    model = KhatriRaoKMeans(**options, random_state=0).fit(sp.csc_matrix(X, dtype=np.int8))
    assert adjusted_rand_score(Y, model.labels_) > 0.95
    np.testing.assert_array_equal(model.predict(X.toarray()), model.labels_)


@pytest.mark.parametrize(
    "options",
    [
        {"sets": "3x2", "scale": "max", "holdout": 0.2},
        {"sets": 6, "secure": True, "prepare": "unit", "codec": "compact"},
        {"sets": 6, "strategy": "fkm", "partition": "dirichlet"},
    ],
)
def test_a_federation_finds_them(options):
    model = fit_federated((X, Y), clients=3, rounds=3, seed=1, **options)
    assert adjusted_rand_score(Y, model.labels_) > 0.95 and model.rounds_.nmi.iloc[-1] > 0.95


def test_sparse_and_dense_sites_agree_on_the_scaling():
    sites = [X[:100], X[100:200].toarray(), X[200:]]
    model = fit_federated(sites, sets=1, scale="standard", rounds=2)
    assert model.inertia_ == pytest.approx(300 * np.count_nonzero(X.toarray().std(axis=0)))
    results = compare(sites, methods="exact,pooled", budgets=6, only_budgets=True, seeds=1)
    assert results.inertia.max() < 1.01 * results.inertia.min()


@pytest.mark.sampled(1)
@pytest.mark.parametrize("sets", [8, "4x4x4", "x".join("4" * 10)])
def test_memory_follows_the_stored_values(sets):
    x = topics(8000, 8000)[0]  # 512 MB as dense
    KhatriRaoKMeans(sets, max_iter=2, n_init=1).fit(x[:100, :200])  # which loads the kernels
    tracemalloc.start()
    KhatriRaoKMeans(sets, max_iter=2, n_init=1).fit(x).predict(x)
    simulate(x, sets=sets, rounds=2, clients=2) if sets == 8 else None
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 150e6


def saved_as(kind):
    if kind == "npz":
        sp.save_npz("x.npz", sp.coo_matrix(X))
    elif kind == "h5ad":
        anndata = pytest.importorskip("anndata")
        with pd.option_context("future.infer_string", False):  # which anndata can't write
            obs = pd.DataFrame({"kind": pd.Categorical(Y)}, [f"=cell{at}" for at in range(300)])
            var = pd.DataFrame(index=[f"g{at}" for at in range(150)])
            cells = anndata.AnnData(sp.csc_matrix(X), obs, var)
            cells.write_h5ad("x.h5ad")
            anndata.AnnData(X.toarray()[:, ::-1], obs, var[::-1]).write_h5ad("dense.h5ad")
            cells[:, ::-1].copy().write_h5ad("turned.h5ad")
    else:
        scipy.io.mmwrite(buffer := io.BytesIO(), X.T, comment="cellranger")
        Path(f"x.{kind}").write_bytes(gzip.compress(buffer.getvalue()))
    return f"x.{kind}"


@pytest.mark.sampled(2)
@pytest.mark.notes("from 10x")
@pytest.mark.parametrize(
    ("kind", "options"),
    [("npz", "--exclude 150"), ("mtx.gz", "--transpose"), ("h5ad", "--label kind")],
)
def test_files_go_through_the_commands(cli, kind, options):
    name = saved_as(kind)
    assert "sparse" in cli(f"inspect {name} {options}").out
    cli(f"fit {name} {options} --sets 3x2")
    cli(f"simulate --data {name} {options} --sets 3x2 --rounds 2 --clients 3 --seed 1 --out run")
    for model, data in (("model.npz", name), ("run", "turned.h5ad" if kind == "h5ad" else name)):
        found = pd.read_csv(io.StringIO(cli(f"predict {model} {data} --details").out))
        assert list(found) == ["row", "cluster", "set_1", "set_2", "distance"]
        assert adjusted_rand_score(Y, found.cluster) > 0.95
    assert adjusted_rand_score(Y, fedkr.load("run").predict(X)) > 0.95
    if kind == "h5ad":
        assert "ari 1.000" in cli("fit dense.h5ad --label kind --exclude g149 --sets 6").out
        assert len(load_sites(Settings(data="dense.h5ad", site="kind", exclude="g149"))) == 6
    if kind == "mtx.gz":
        assert "pass --transpose" in cli(f"fit {name} --sets 2").err


def test_a_site_file_keeps_its_sparse_rows():
    site = load_sites(Settings(data=saved_as("npz"), clients=2, holdout=0.2))[0]
    write_site_file("site.npz", site)
    assert read_file(Path("site.npz"), ReadSettings()).digest() == site.digest()


@pytest.mark.parametrize(
    "options",
    [{"epsilon": 1, "bounds": "0:9"}, {"strategy": "fuzzy"}, {"sets": "2..3"}, {"label": "1"}],
)
def test_what_needs_dense_rows_is_refused(options):
    with pytest.raises(FedkrError, match="is sparse"):
        simulate(X, **{"sets": 2} | options)


def test_bad_files_are_refused(cli):
    good = {
        "format": "csr",
        "shape": (2, 3),
        "data": [1.0, 2],
        "indices": [0, 2],
        "indptr": [0, 1, 2],
    }
    for change, cause in (
        ({"indices": [0, 99]}, "damaged"),
        ({"indptr": [0, 5, 2]}, "damaged"),
        ({"format": "other"}, "damaged"),
        ({"data": [1, np.nan]}, "row 2, column '3'"),
        ({"data": [1j, 2]}, "real numbers"),
        ({"data": np.array([1, None])}, "never unpickles"),
        ({"shape": (2, 10**6)}, "limit of 100,000"),
    ):
        np.savez("bad.npz", **good | change)
        assert cause in cli("fit bad.npz --sets 1", 1).err
    top = "%%MatrixMarket matrix coordinate real general\n"
    for text, cause in (
        (f"{top}2 2 3\n1 1 1\n", "damaged"),
        (f"{top}2 2 1\n3 1 1\n", "damaged"),
        (f"{top}9 9 99999999999\n", "limit"),
        ("1,2\n3,4\n", "no MatrixMarket"),
    ):
        Path("bad.mtx").write_text(text)
        assert cause in cli("fit bad.mtx --sets 1", 1).err


@pytest.mark.parametrize(
    ("kind", "value", "read"),
    [
        *[("real", "1,5", None), ("real", "1.5D+02", None), ("integer", "1.5", None)],
        *[("integer", "1e2", None), ("integer", "3.00", 3), ("real", "-1.5E+02", -150)],
    ],
)
def test_no_value_of_a_matrix_market_file_is_cut_short(kind, value, read):
    banner = f"%%MatrixMarket matrix coordinate {kind} general\n% a comment, with 1,5\n\n"
    (path := Path("m.mtx")).write_text(f"{banner}2 2 2\n1 1 {value}\n2 2 7\n")
    if read is None:
        with pytest.raises(FedkrError, match="among its values"):
            read_file(path, ReadSettings())
    else:
        assert read_file(path, ReadSettings()).x.csr.toarray().tolist() == [[read, 0], [0, 7]]
