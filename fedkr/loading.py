"""From a model file to an estimator."""

from fedkr.core.estimator import KhatriRaoKMeans
from fedkr.core.fitted import FittedClusterer
from fedkr.files import PathLike
from fedkr.storage import Stored


def load(path: PathLike) -> FittedClusterer:
    """Open a model file, or a run folder's model, as a fitted estimator.

    It takes rows as they stand in the data file, since the model carries its scaling.
    Its centroids and distances are in scaled units.
    """
    return KhatriRaoKMeans.restore(Stored.load(path))
