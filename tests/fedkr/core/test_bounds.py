from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.cluster import KMeans
from threadpoolctl import threadpool_limits

from fedkr import KhatriRaoKMeans
from fedkr.core.lloyd import lloyd
from fedkr.core.model import Model
from fedkr.core.search import bounded
from fedkr.core.search.cpu import CpuRows
from fedkr.core.search.principal_directions import leading_directions
from fedkr.core.search.sketch import Sketcher
from tests.support import blobs, brute_force, random_model


@given(
    sizes=st.sampled_from([(1,), (9,), (33,), (4, 3), (2, 3, 2)]),
    aggregator=st.sampled_from(["sum", "product"]),
    features=st.sampled_from([1, 5, 100, 131]),
    dtype=st.sampled_from([np.float32, np.float64]),
    scale=st.sampled_from([1e-20, 1.0, 1.0, 1e20]),
    apart=st.sampled_from([0, 0, 1e4]),
    seed=st.integers(0, 999),
    kind=st.sampled_from(["leads", "cells", "sketches", "sketches alone"]),
)
def test_every_search_of_a_wandering_model_equals_brute_force(
    sizes, aggregator, features, dtype, scale, apart, seed, kind
):
    """Two groups far `apart` make near ties of most rows."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(150, features)) + apart * rng.integers(2, size=(150, 1))
    x, model = (scale * x).astype(dtype), random_model(rng, sizes, features, aggregator)
    model.sets[0][::2] += apart * (not model.is_product)
    units = np.full((len(model.vectors), 1), scale)
    units[sizes[0] :] = 1 if model.is_product else scale
    model = model.replace(units * model.vectors)
    model.vectors[-1] *= 1e3 ** (seed % 3)  # products often have such far cells
    search = any_search(kind, CpuRows(x), model)
    for step in [0, 0.3, 0.1, 0.01, 0.01, 1e-6, 0, 0.03, 5, 0.01]:
        moves = rng.random((len(units), 1)) < 0.5
        model = model.replace(model.vectors + step * moves * units * rng.normal(size=features))
        expected = brute_force(x, model.centroids())[0]
        np.testing.assert_array_equal(model.labels(search.assign(model)), expected)


def any_search(kind, rows, model):
    if kind == "leads" or (len(model.sizes) > 1 and not model.is_product) or rows.features < 100:
        return bounded.SearchByLead(rows, model)
    sketcher = None if kind == "cells" else Sketcher(rows, leading_directions(rows, 63)[0])
    with patch.object(bounded, "_table_fits", lambda *_: kind != "sketches alone"):
        return bounded.SearchByCell(rows, model, sketcher)


@pytest.mark.parametrize("fits", [True, False])
@pytest.mark.parametrize("dtype", [np.float32, np.uint8])
def test_sketches_spare_the_full_search_and_change_no_label(monkeypatch, fits, dtype):
    rng, searched, search = np.random.default_rng(0), [], bounded.exact.search
    x = rng.normal(size=(4100, 12)) @ rng.normal(size=(12, 200)) + rng.normal(size=(4100, 200))
    x = (128 + 6 * x).clip(0, 255).astype(dtype)
    monkeypatch.setattr(bounded, "_table_fits", lambda *_: fits)
    monkeypatch.setattr(
        bounded.exact, "search", lambda *a: searched.append(len(a[3])) or search(*a)
    )
    ours = KhatriRaoKMeans(200, init=x[:200], tol=0, max_iter=8).fit(x)
    theirs = KMeans(200, init=x[:200], n_init=1, tol=0, max_iter=8).fit(x.astype(float))
    np.testing.assert_array_equal(ours.labels_, theirs.labels_)
    assert sum(searched) < 0.05 * len(x)


@pytest.mark.parametrize("kind", ["leads", "cells", "sketches"])
def test_a_centroid_that_creeps_up_wins_its_row_and_ties_go_to_the_first(kind, features=128):
    x, vectors = np.zeros((40, features), np.float32), np.zeros((12, features))
    x[1:, 0], vectors[:, 0] = 50, [2, -1, *range(45, 55)]
    search = any_search(kind, CpuRows(x), Model.from_sets([vectors]))
    for place in np.arange(2, 0.5, -(2.0**-6)):
        vectors[0, 0] = place
        assert search.assign(Model.from_sets([vectors]))[0, 0] == (place > 1)


@pytest.mark.parametrize("features", [8, 128])
def test_whole_fits_equal_scikit_learns_and_spare_most_rows(features, monkeypatch):
    rng, searched, search = np.random.default_rng(0), [], bounded.exact.search
    x = blobs(20_000, 3)[0] @ rng.normal(size=(3, features))
    monkeypatch.setattr(
        bounded.exact, "search", lambda *a: searched.append(len(a[3])) or search(*a)
    )
    ours = KhatriRaoKMeans(20, init=x[:20], tol=0, max_iter=60).fit(x)
    theirs = KMeans(20, init=x[:20], n_init=1, tol=0, max_iter=60).fit(x)
    np.testing.assert_array_equal(ours.labels_, theirs.labels_)
    assert len(x) < sum(searched) < 0.5 * len(x) * ours.n_iter_


@pytest.mark.parametrize(("sizes", "aggregator"), [((30,), "sum"), ((5, 5), "product")])
def test_no_bit_depends_on_the_threads(sizes, aggregator):
    rng = np.random.default_rng(0)
    x, fits = rng.random((6000, 300), np.float32), []
    start = Model(x[: sum(sizes)].astype(float), sizes, aggregator)
    for threads in (1, 2):
        with threadpool_limits(threads):
            fits.append(lloyd(CpuRows(x), start, 10, 0))
    np.testing.assert_array_equal(fits[0].model.vectors, fits[1].model.vectors)
    assert fits[0].inertia == fits[1].inertia
