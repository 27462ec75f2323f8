"""From a model file to an estimator."""

from fedkr.core.estimator import KhatriRaoKMeans
from fedkr.core.fitted import FittedClusterer
from fedkr.errors import FedkrError
from fedkr.files import PathLike
from fedkr.storage import Stored


def load(path: PathLike) -> FittedClusterer:
    """Open a model file, or a run folder's model, as a fitted estimator.

    It takes rows as they stand in the data file, since the model carries its scaling.
    Its centroids and distances are in scaled units.
    """
    stored = Stored.load(path)
    if not stored.network:
        return KhatriRaoKMeans.restore(stored)
    from fedkr.deep import KhatriRaoDKM, KhatriRaoIDEC

    try:
        return {"dkm": KhatriRaoDKM, "idec": KhatriRaoIDEC}[stored.details["method"]].restore(
            stored
        )
    except (KeyError, TypeError):
        raise FedkrError(f"{path} is a damaged model. Copy it again, or fit it anew.") from None
