import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedkr.core.model import Model
from fedkr.core.search.cpu import CpuRows
from fedkr.core.search.devices import make_rows
from tests.support import all_centroids, brute_force, random_model


def assert_nearest(x, model, rows=None):
    rows = rows or CpuRows(x)
    codes = rows.assign(model)
    labels, inertia = brute_force(x, all_centroids(model.sets, model.aggregator))
    np.testing.assert_array_equal(np.ravel_multi_index(codes, model.sizes), labels)
    assert rows.inertia(model, codes) == pytest.approx(inertia, rel=1e-6)


@given(
    sizes=st.lists(st.integers(1, 7), min_size=1, max_size=4),
    features=st.integers(1, 20),
    count=st.integers(1, 150),
    aggregator=st.sampled_from(["sum", "product"]),
    dtype=st.sampled_from([np.float32, np.float64]),
    seed=st.integers(0, 999),
)
def test_assignment_equals_brute_force(sizes, features, count, aggregator, dtype, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(count, features)).astype(dtype)
    assert_nearest(x, random_model(rng, sizes, features, aggregator))


@pytest.mark.parametrize(("sizes", "aggregator"), [((50, 50), "product"), ((2500,), "sum")])
def test_centroids_in_several_blocks(sizes, aggregator):
    rng = np.random.default_rng(0)
    assert_nearest(rng.normal(size=(200, 3)), random_model(rng, sizes, 3, aggregator))


def test_rows_in_several_tiles_and_threads():
    rng = np.random.default_rng(0)
    assert_nearest(rng.random((3000, 400), np.float32), random_model(rng, (3, 4), 400))


@pytest.mark.parametrize("sizes", [(8,), (4, 3)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_near_ties_that_float32_cannot_tell_apart(sizes, dtype):
    rng = np.random.default_rng(1)
    model = random_model(rng, sizes, 5)
    model.vectors[:] *= 0.01
    model.vectors[::2] += 10_000
    centroids = model.centroids()
    x = centroids[rng.integers(len(centroids), size=400)] + 0.01 * rng.normal(size=(400, 5))
    assert_nearest(x.astype(dtype), model)


@pytest.mark.parametrize("scale", [1e-30, 1e39, 1e90])
def test_any_magnitude(scale):
    rng = np.random.default_rng(2)
    model = random_model(rng, (3, 3), 4)
    assert_nearest(scale * rng.normal(size=(100, 4)), model.replace(scale * model.vectors))


def test_a_tie_goes_to_the_first_cell():
    model = Model.from_sets([np.array([[1.0], [-1.0], [1.0]])])
    assert CpuRows(np.array([[0.0], [1.0]])).assign(model).tolist() == [[0, 0]]


def test_bytes_are_scaled_on_the_fly():
    rng = np.random.default_rng(3)
    raw, shift = rng.integers(256, size=(90, 6), dtype=np.uint8), rng.random(6) * 200
    rows = CpuRows(raw, shift=shift, scale=60.0)
    assert rows.raw.dtype == np.uint8
    assert_nearest((raw - shift) / 60, random_model(rng, (3, 2), 6), rows)


@pytest.mark.parametrize(("features", "centroids"), [(784, 200), (3072, 64), (3072, 20)])
@pytest.mark.parametrize("device", ["cpu", "torch"])
def test_rows_of_equal_values_whose_rounding_errors_all_go_one_way(features, centroids, device):
    if device == "torch":
        pytest.importorskip("torch")
    rng = np.random.default_rng(0)
    levels, centres = rng.random((3000, 1), np.float32), rng.random((centroids, 1))
    rows = make_rows(levels.repeat(features, axis=1), device=device)
    codes = rows.assign(Model.from_sets([centres.repeat(features, axis=1)]))
    np.testing.assert_array_equal(codes[0], brute_force(levels, centres)[0])


def test_a_row_at_the_origin_between_two_centroids_that_nearly_coincide():
    rng = np.random.default_rng(0)
    for _ in range(100):
        x = rng.normal(5, 1, size=(9, 4)).astype(np.float32)
        x[0] = np.median(x[1:8], axis=0)
        x[1:5] = x[0]
        assert_nearest(
            x, Model.from_sets([np.array([x[0] + 1e-9 * rng.normal(size=4), x[0], x[8]])])
        )
