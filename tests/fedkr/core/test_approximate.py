import numpy as np
import pytest

from fedkr import FedkrError, KhatriRaoKMeans
from fedkr.core.lloyd import lloyd
from fedkr.core.search.approximate import search_approximately
from fedkr.core.search.cpu import CpuRows
from tests.support import blobs, brute_force, random_model


@pytest.mark.parametrize(("aggregator", "loss"), [("sum", 1.001), ("product", 1.02)])
def test_close_to_brute_force(aggregator, loss):
    rng = np.random.default_rng(0)
    x, model = rng.normal(size=(200, 12)), random_model(rng, (4,) * 5, 12, aggregator)
    x, model = 1 + 0.4 * x, model.replace(1 + 0.2 * model.vectors)
    model = lloyd(CpuRows(x), model, 3, 0).model
    found = CpuRows(x).inertia(model, search_approximately(CpuRows(x), model))
    assert 1 - 1e-9 <= found / brute_force(x, model.centroids())[1] < loss


@pytest.mark.parametrize("aggregator", ["sum", "product"])
def test_a_row_never_moves_to_a_worse_cell(aggregator):
    rng = np.random.default_rng(0)
    model, cells = (
        random_model(rng, (4,) * 16, 6, aggregator),
        rng.integers(4, size=(16, 50), dtype=np.int32),
    )
    rows = CpuRows(model.compose(cells))
    assert rows.inertia(model, rows.assign(model)) > 1e-12
    assert rows.inertia(model, rows.assign(model, cells)) < 1e-20


def test_four_billion_cells_are_never_listed():
    x = blobs(400, 30)[0]
    many, few = (
        KhatriRaoKMeans((4,) * p, n_init=1, max_iter=5, random_state=0).fit(x) for p in (16, 6)
    )
    assert (many.exact_search_, few.exact_search_) == (False, True)
    assert many.inertia_ < 0.7 * few.inertia_
    np.testing.assert_array_equal(np.unravel_index(many.labels_, (4,) * 16), many.set_labels_.T)
    with pytest.raises(FedkrError, match="4,294,967,296 cells"):
        many.transform(x)
