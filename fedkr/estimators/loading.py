"""Turn a model file into a fitted estimator of the class that suits it."""

from typing import Any

import numpy as np

from fedkr import registry
from fedkr.core.model import Array
from fedkr.errors import FedkrError
from fedkr.estimators.base import BaseClusterer
from fedkr.estimators.kmeans import KhatriRaoKMeans
from fedkr.estimators.mixture import Mixture
from fedkr.settings import strategy_options_class
from fedkr.storage.atomic import PathLike
from fedkr.storage.model_file import SavedModel

# The rows that a plug-in's task assigns at once. Larger takes fewer calls, and more memory.
_CHUNK_ROWS = 2**14


def load(
    path: PathLike, strategy: str | type | None = None, *, sets: int | str | None = None
) -> BaseClusterer:
    """Open the model file or the run folder at `path` as a fitted estimator.

    It takes rows as they stand in the data file, since the model carries its scaling.
    Its centroids and distances are in scaled units. `strategy` is your copy of the plug-in that
    fitted it, which `predict` needs only if that assigns rows in its own way. `sets` picks
    another size than the chosen one, of a run that has fitted a range.

    >>> KhatriRaoKMeans(sets=2, init=[[0], [9]]).fit([[0], [1], [8], [9]]).save("model.npz")
    >>> load("model.npz").predict([[2], [7]]).tolist()
    [0, 1]
    """
    return restore_estimator(SavedModel.load(path, sets), strategy, path)


def restore_estimator(
    saved: SavedModel, strategy: str | type | None = None, path: PathLike = "The model"
) -> BaseClusterer:
    """Make the fitted estimator of the class that suits a stored model.

    `strategy` is as for `load`. `path` only names the model in an error.
    """
    if "assignment" in saved.details:
        return PlugInClusterer.restore(saved).use_strategy(strategy)
    if saved.mixture_kind:
        return Mixture.restore(saved).use_strategy(strategy)
    if not saved.network_weights:
        return KhatriRaoKMeans.restore(saved)

    from fedkr.deep import KhatriRaoDKM, KhatriRaoIDEC, KhatriRaoNeighbours

    deep_classes = (KhatriRaoDKM, KhatriRaoIDEC, KhatriRaoNeighbours)
    class_by_method = {cls.method: cls for cls in deep_classes}
    try:
        return class_by_method[saved.details["method"]].restore(saved)
    except (KeyError, TypeError):
        raise FedkrError(f"{path} is a damaged model. Copy it again, or fit it anew.") from None


class PlugInClusterer(KhatriRaoKMeans):
    """A plug-in clusterer is a saved model whose rows are assigned by a plug-in's own code.

    `fedkr.load` makes one. It predicts with the caller's copy of the plug-in, and no other.
    """

    _strategy: str | None = None

    def use_strategy(self, strategy: str | type | None) -> "PlugInClusterer":
        """Take this copy of the plug-in, as FILE.py:Class, module:Class or the class."""
        if isinstance(strategy, type):
            strategy = registry.register_class(strategy)
        self._strategy = strategy
        return self

    def predict_sets(self, X: Any) -> Array:
        """Predict each row's index in each set, as the plug-in's task assigns it."""
        saved = self._loaded_model
        if saved is None:  # it was fitted anew
            return super().predict_sets(X)

        saved_plug_in = saved.details["assignment"]
        strategy = self._strategy or ""
        task_class = _assigning_task_class(strategy, saved_plug_in["strategy"])
        rows = self._scaled_rows(self._validate_rows(X))
        options = strategy_options_class(strategy).from_config(saved_plug_in["options"])

        codes_by_chunk = []
        for start in range(0, rows.count, _CHUNK_ROWS):
            chunk = rows.take(slice(start, start + _CHUNK_ROWS))
            codes = task_class.from_rows(chunk, self._model, saved.arrays, options).codes
            codes_by_chunk.append(codes)
        return np.hstack(codes_by_chunk).T


def _assigning_task_class(strategy: str, saved_name: str) -> Any:
    """Return the task class of the caller's `strategy`, if it is the one that the file names."""
    task_class = None
    if registry.short_name(strategy) == saved_name:
        task_class = registry.task_class(strategy)
    if not getattr(task_class, "overrides_assignment", False):
        raise FedkrError(
            f"This model assigns rows by the code of {saved_name!r:.80}, and fedkr never loads "
            "code that a file names. Give your copy as --strategy FILE.py:Class, or as the "
            "strategy of fedkr.load."
        )
    return task_class
