import shutil
from pathlib import Path

import pytest


@pytest.fixture(autouse=True)
def released_files(own_folder, tmp_path):
    """A copy of the files that fedkr 0.1.0 wrote, in the test's own folder."""
    shutil.copytree(Path(__file__).parent / "files", tmp_path, dirs_exist_ok=True)
