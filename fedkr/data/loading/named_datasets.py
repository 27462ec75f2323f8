"""The data sets that have a name."""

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

_FEMNIST = "flwrlabs/femnist", "data/train-00000-of-00001.parquet"
_FEMNIST_REVISION = "df739a2b09df2b5cc1ec93107659b9a9a8566487"
FEMNIST_URL = (
    f"https://huggingface.co/datasets/{_FEMNIST[0]}/resolve/{_FEMNIST_REVISION}/{_FEMNIST[1]}"
)


class FemnistDownloadError(FedkrError):
    """FEMNIST is neither in the cache nor within reach."""

    def __init__(self, cause: str) -> None:
        self.cause = cause
        super().__init__(
            f"{cause} Go online, or pass a local copy with --data PATH: an .npz file, LEAF's JSON "
            f"files, or the file at {FEMNIST_URL}"
        )


def digits_table() -> Table:
    """From the file that scikit-learn ships, if it is there: the import takes over a second."""
    package = find_spec("sklearn")
    path = Path(package and package.origin or "").parent / "datasets/data/digits.csv.gz"
    if path.is_file():
        rows = np.loadtxt(path, delimiter=",")
        return Table("digits", rows[:, :-1].astype("uint8"), rows[:, -1].astype(int))
    from sklearn.datasets import load_digits

    x, y = load_digits(return_X_y=True)
    return Table("digits", x.astype("uint8"), y)


def femnist_file() -> Path:
    """All of FEMNIST as an .npz file. It is downloaded and decoded on first use."""
    download = _femnist_download()
    # Hugging Face names the file behind the link by its content.
    decoded = cache_folder("data") / f"femnist-{download.resolve().name[:16]}.npz"
    if decoded.is_file():
        return decoded
    try:
        with open_atomically(decoded) as file:
            _decode(download, file)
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

    where: dict[str, Any] = {"repo_type": "dataset", "revision": _FEMNIST_REVISION}
    cached = try_to_load_from_cache(*_FEMNIST, **where)
    if isinstance(cached, str):
        return Path(cached)
    try:
        return Path(hf_hub_download(*_FEMNIST, **where))
    except Exception as error:  # the hub's and the HTTP client's errors share no base
        cause = (
            f"FEMNIST could not be downloaded from Hugging Face ({type(error).__name__}), and is "
            "not in the cache."
        )
        raise FemnistDownloadError(cause) from None


def _decode(download: Path, file: BinaryIO) -> None:
    from fedkr.data.reader.step2_cells.parquet import read_images

    with progress_bar("Decoding FEMNIST, once: image", time_left=True) as advance:
        table = read_images(download, advance)
    np.savez_compressed(file, x=table.x, y=np.asarray(table.y), writer=np.asarray(table.groups))
