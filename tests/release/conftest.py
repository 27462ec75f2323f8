import shutil
from pathlib import Path

import pytest


@pytest.fixture(autouse=True)
def released_files(own_folder, tmp_path, request):
    """A copy of the files that a release wrote, in the test's own folder. 0.1.0's by default."""
    folder = getattr(request.module, "FILES", "files")
    shutil.copytree(Path(__file__).parent / folder, tmp_path, dirs_exist_ok=True)
