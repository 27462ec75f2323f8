import shutil
from pathlib import Path

import numpy as np
import pytest

from fedkr import load
from fedkr.core.search.kernels import jit
from fedkr.core.search.rows import Rows
from tests.support import blobs


def test_a_change_in_any_kernel_file_drops_all_compiled_kernels(monkeypatch):
    skipped = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(jit.__file__).parents[2], "core", ignore=skipped)
    monkeypatch.setattr(jit, "__file__", "core/search/kernels/jit.py")
    folder = jit._kernel_cache_folder.__wrapped__
    before = folder("")
    assert folder("") == before
    with open("core/search/kernels/lanes.py", "a") as file:
        file.write("\n")
    assert folder("").exists() and not before.exists()


@pytest.mark.notes("differ greatly", "decides the clusters")
@pytest.mark.parametrize("sets", ["3", "4x3"])
def test_a_small_first_fit_does_without_kernels_and_ends_alike(sets, cli, monkeypatch):
    np.save("rows.npy", blobs(100)[0])
    rows_of, made = Rows.__init__, set()

    def watched(rows, *given):
        made.add(type(rows).__name__)
        rows_of(rows, *given)

    monkeypatch.setattr(Rows, "__init__", watched)
    centres = []
    for compiled in (False, True):
        monkeypatch.setattr("fedkr.core.search.kernels.jit.any_compiled", lambda _, c=compiled: c)
        cli(f"fit rows.npy --sets {sets} --n-init 3")
        assert ("CpuRows" in made) == compiled
        centres.append(load("model.npz").cluster_centers_)
    np.testing.assert_allclose(*centres, atol=1e-9)
