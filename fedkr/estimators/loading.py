"""From a model file to an estimator."""

from fedkr.errors import FedkrError
from fedkr.estimators.base import FittedClusterer
from fedkr.estimators.kmeans import KhatriRaoKMeans
from fedkr.estimators.mixture import Mixture
from fedkr.estimators.plug_in import PlugInModel
from fedkr.storage.atomic import PathLike
from fedkr.storage.model_file import SavedModel


def load(
    path: PathLike, strategy: str | type | None = None, *, sets: int | str | None = None
) -> FittedClusterer:
    """Open the model file or the run folder at `path` as a fitted estimator.

    It takes rows as they stand in the data file, since the model carries its scaling.
    Its centroids and distances are in scaled units. `strategy` is your copy of the plug-in that
    fitted it, which `predict` needs only if that assigns rows in its own way. `sets` picks
    another size than the chosen one, of a run that has fitted a range.

    >>> KhatriRaoKMeans(sets=2, init=[[0], [9]]).fit([[0], [1], [8], [9]]).save("model.npz")
    >>> load("model.npz").predict([[2], [7]]).tolist()
    [0, 1]
    """
    return restored(SavedModel.load(path, sets), strategy, path)


def restored(
    saved: SavedModel, strategy: str | type | None = None, path: PathLike = "The model"
) -> FittedClusterer:
    """The estimator of the right kind."""
    if "assignment" in saved.details:
        return PlugInModel.restore(saved).use(strategy)
    if saved.mixture_kind:
        return Mixture.restore(saved).use(strategy)
    if not saved.network:
        return KhatriRaoKMeans.restore(saved)
    from fedkr.deep import KhatriRaoDKM, KhatriRaoIDEC, KhatriRaoNeighbours

    kinds = {kind.method: kind for kind in (KhatriRaoDKM, KhatriRaoIDEC, KhatriRaoNeighbours)}
    try:
        return kinds[saved.details["method"]].restore(saved)
    except (KeyError, TypeError):
        raise FedkrError(f"{path} is a damaged model. Copy it again, or fit it anew.") from None
