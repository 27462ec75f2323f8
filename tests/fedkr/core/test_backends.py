import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from llvmlite import binding
from threadpoolctl import ThreadpoolController

import fedkr
from fedkr.core.lloyd import lloyd
from fedkr.core.search import threads
from fedkr.core.search.cpu import CpuRows
from fedkr.core.search.numpy_rows import NumpyRows
from tests.support import random_model


@pytest.mark.parametrize("aggregator", ["sum", "product"])
@pytest.mark.parametrize("sizes", [(7,), (3, 4), (2, 3, 2)])
def test_numpy_takes_the_kernels_steps(sizes, aggregator, as_large_data):
    rng = np.random.default_rng(0)
    given = rng.integers(256, size=(300, 5), dtype=np.uint8), rng.random(300), 100.0, 50.0
    rows, start = NumpyRows(*given), random_model(rng, sizes, 5, aggregator)
    rows.chunk_values = 500
    ours, expected = lloyd(rows, start, 4, 0), lloyd(CpuRows(*given), start, 4, 0)
    np.testing.assert_array_equal(ours.codes, expected.codes)
    np.testing.assert_allclose(ours.model.vectors, expected.model.vectors, atol=1e-10)
    assert ours.inertia == pytest.approx(expected.inertia, rel=1e-10)
    if start.is_product:
        terms = [r.product_terms(start, ours.codes, 0, r.weights) for r in (CpuRows(*given), rows)]
        np.testing.assert_allclose(*terms, atol=1e-8)


@pytest.mark.parametrize("backend", [CpuRows, NumpyRows])
@pytest.mark.parametrize(("sizes", "count"), [((7,), 50), ((3, 4), 20_000), ((2, 3, 2), 50)])
def test_residual_sums_and_distances_in_one_pass(backend, sizes, count):
    rng = np.random.default_rng(0)
    x, model, weights = rng.random((count, 40)), random_model(rng, sizes, 40), rng.random(count)
    codes = model.codes(rng.integers(model.cells, size=count))
    gaps = x - model.compose(codes)
    expected = [
        weights[own == at] @ gaps[own == at]
        for own, size in zip(codes, sizes, strict=True)
        for at in range(size)
    ]
    sums, distances = backend(x).residual_sums(model, codes, weights)
    np.testing.assert_allclose(sums, expected, atol=1e-9)
    np.testing.assert_allclose(distances, (gaps**2).sum(axis=1))


PRODUCTS = """
import numpy as np
from fedkr.core.search.kernels import matmul
rng = np.random.default_rng(0)
for count, features in [(1, 16), (7, 17), (20, 37), (25, 64)]:
    x, factors = rng.random((50, features), np.float32), rng.random((30, 64), np.float32)
    ids, (along, across) = rng.integers(50, size=64), np.zeros((2, 30, 32), np.float32)
    matmul.multiply_along_rows(x, ids, factors, count, along)
    matmul.multiply_across_rows(x[ids[:32]].T.copy(), factors, count, across)
    for found in (along, across):
        np.testing.assert_allclose(found[:count], factors[:count, :features] @ x[ids[:32]].T, 1e-5)
print(matmul.instruction_set())
"""


@pytest.mark.sampled(1)
@pytest.mark.parametrize(
    ("name", "flags"), [("SSE", "+sse2"), ("AVX2", "+avx,+avx2,+fma"), ("AVX-512", "+avx512f")]
)
def test_the_matrix_product_of_each_instruction_set(name, flags):
    if not set(flags.split(",")) <= set(binding.get_host_cpu_features().flatten().split(",")):
        pytest.skip(f"this processor has no {name}")
    env = {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": flags, "NUMBA_CACHE_DIR": "cache"}
    printed = subprocess.check_output([sys.executable, "-c", PRODUCTS], env=os.environ | env)
    assert printed.decode().strip() == name


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, 8),
        ({"OMP_NUM_THREADS": "3"}, 3),
        ({"OMP_NUM_THREADS": "2,1"}, 2),
        ({"OMP_NUM_THREADS": "many"}, 8),
        ({"OMP_NUM_THREADS": "4", "VECLIB_MAXIMUM_THREADS": "1"}, 1),
    ],
)
def test_threads_follow_the_environment_with_a_blas_like_accelerate(
    monkeypatch, variables, expected
):
    monkeypatch.setattr(threads, "_controller", lambda: ThreadpoolController().select(prefix=[]))
    monkeypatch.setattr(os, "cpu_count", lambda: 8)
    monkeypatch.setattr(os, "environ", variables)
    with threads.take_over_blas_threads() as count:
        assert count == expected


@pytest.mark.slow
def test_kernels_are_cached_when_the_install_is_read_only(tmp_path):
    package = shutil.copytree(
        Path(fedkr.__file__).parent, "fedkr", ignore=lambda *_: ["__pycache__"]
    )
    # Root may write anywhere, but nobody can make a folder where a file has its name.
    Path(package, "core/search/kernels/__pycache__").touch()
    code = (
        "import numpy; from fedkr.core.search.kernels.passes import squared_norm as square;"
        "square(numpy.ones(2));"
        "print(len(square.stats.cache_hits), square.stats.cache_path)"
    )
    env = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    runs = [subprocess.check_output([sys.executable, "-c", code], text=True, env=env) for _ in "12"]
    assert [run.split()[0] for run in runs] == ["0", "1"]
    assert str(tmp_path / ".cache") in runs[1]
