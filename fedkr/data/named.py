"""The data sets that have a name."""

from pathlib import Path

from fedkr.data.table import Table
from fedkr.errors import FedkrError

_FEMNIST = "flwrlabs/femnist", "data/train-00000-of-00001.parquet"


def digits() -> Table:
    from sklearn.datasets import load_digits

    x, y = load_digits(return_X_y=True)
    return Table("digits", x.astype("uint8"), y)


def femnist_file() -> Path:
    """Download FEMNIST into Hugging Face's cache, unless it is there already."""
    from huggingface_hub import hf_hub_download, try_to_load_from_cache

    cached = try_to_load_from_cache(*_FEMNIST, repo_type="dataset")
    try:
        if isinstance(cached, str):
            return Path(cached)
        return Path(hf_hub_download(*_FEMNIST, repo_type="dataset"))
    except Exception as error:  # the hub's and the HTTP client's errors share no base
        raise FedkrError(
            f"FEMNIST could not be downloaded from Hugging Face ({type(error).__name__}), and is "
            "not in the cache. Go online, or pass a local copy with --data PATH: an .npz file, "
            f"LEAF's JSON files, or the parquet file of {_FEMNIST[0]}."
        ) from None
