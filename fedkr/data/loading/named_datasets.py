"""Fetch the data sets that `--data` knows by name: `digits` and `femnist`."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from fedkr.cache import cache_folder
from fedkr.data.table import Table
from fedkr.errors import FedkrError
from fedkr.notes import note
from fedkr.progress import progress_bar
from fedkr.storage.atomic import open_atomically

# FEMNIST on Hugging Face, at a pinned revision.
_FEMNIST_REPOSITORY = "flwrlabs/femnist"
_FEMNIST_FILE = "data/train-00000-of-00001.parquet"
_FEMNIST_REVISION = "df739a2b09df2b5cc1ec93107659b9a9a8566487"
FEMNIST_URL = (
    f"https://huggingface.co/datasets/{_FEMNIST_REPOSITORY}"
    f"/resolve/{_FEMNIST_REVISION}/{_FEMNIST_FILE}"
)


class FemnistDownloadError(FedkrError):
    """FEMNIST is neither in the cache nor within reach. `cause` says so without the advice."""

    def __init__(self, cause: str) -> None:
        self.cause = cause
        super().__init__(
            f"{cause} Go online, or pass a local copy with --data PATH: an .npz file, LEAF's JSON "
            f"files, or the file at {FEMNIST_URL}"
        )


def digits_table() -> Table:
    """Return scikit-learn's digits, with rows of shape (1797, 64) and their labels.

    Importing scikit-learn takes over a second, so the file that it ships is read if it is there.
    """
    package = find_spec("sklearn")
    package_file = package.origin if package else None
    path = Path(package_file or "").parent / "datasets/data/digits.csv.gz"
    if path.is_file():
        rows = np.loadtxt(path, delimiter=",")
        return Table("digits", rows[:, :-1].astype("uint8"), rows[:, -1].astype(int))

    from sklearn.datasets import load_digits

    x, y = load_digits(return_X_y=True)
    return Table("digits", x.astype("uint8"), y)


def femnist_file() -> Path:
    """Return the path of all of FEMNIST as an .npz file, downloaded and decoded on first use.

    If the cache can't keep that file, the path is that of the downloaded parquet file.
    """
    download = _femnist_download()
    # Hugging Face names the file behind the link by its content.
    content_id = download.resolve().name[:16]
    decoded = cache_folder("data") / f"femnist-{content_id}.npz"
    if decoded.is_file():
        return decoded

    try:
        with open_atomically(decoded) as file:
            _decode_to_npz(download, file)
    except OSError as error:
        note(
            f"FEMNIST's images are decoded anew in every run, since {decoded.parent} can't keep "
            f"them ({error}). Set FEDKR_CACHE to a folder with room."
        )
        return download
    return decoded


def _femnist_download() -> Path:
    """Download the parquet file into Hugging Face's cache, unless it is there already."""
    from huggingface_hub import hf_hub_download, try_to_load_from_cache

    options: dict[str, Any] = {"repo_type": "dataset", "revision": _FEMNIST_REVISION}
    cached = try_to_load_from_cache(_FEMNIST_REPOSITORY, _FEMNIST_FILE, **options)
    if isinstance(cached, str):
        return Path(cached)

    try:
        return Path(hf_hub_download(_FEMNIST_REPOSITORY, _FEMNIST_FILE, **options))
    except Exception as error:
        # The errors of the hub and of the HTTP client share no base class.
        cause = (
            f"FEMNIST could not be downloaded from Hugging Face ({type(error).__name__}), and is "
            "not in the cache."
        )
        raise FemnistDownloadError(cause) from None


def _decode_to_npz(download: Path, file: BinaryIO) -> None:
    from fedkr.data.reader.step2_cells.parquet import read_images

    with progress_bar("Decoding FEMNIST, once: image", time_left=True) as advance:
        table = read_images(download, advance)
    np.savez_compressed(file, x=table.x, y=np.asarray(table.y), writer=np.asarray(table.groups))
