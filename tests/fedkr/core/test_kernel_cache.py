import shutil
from pathlib import Path

from fedkr.core.search.kernels import jit


def test_a_change_in_any_kernel_file_drops_all_compiled_kernels(monkeypatch):
    skipped = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(jit.__file__).parents[2], "core", ignore=skipped)
    monkeypatch.setattr(jit, "__file__", "core/search/kernels/jit.py")
    folder = jit._folder.__wrapped__
    before = folder("")
    assert folder("") == before
    with open("core/search/kernels/lanes.py", "a") as file:
        file.write("\n")
    assert folder("").exists() and not before.exists()
