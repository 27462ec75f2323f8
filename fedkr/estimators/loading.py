"""From a model file to an estimator."""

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

# TODO37 joined: A saved model whose rows are assigned by a plug-in's own code.

_ROWS_AT_ONCE = 2**14


class PlugInClusterer(KhatriRaoKMeans):
    """`fedkr.load` makes one. It predicts with the caller's copy of the plug-in, and no other."""

    _strategy: str | None = None

    def use_strategy(self, strategy: str | type | None) -> "PlugInClusterer":
        """Take this copy of the plug-in, as FILE.py:Class, module:Class or the class."""
        self._strategy = (
            registry.register_class(strategy) if isinstance(strategy, type) else strategy
        )
        return self

    def predict_sets(self, X: Any) -> Array:
        if self._loaded_model is None:  # it was fitted anew
            return super().predict_sets(X)
        about, strategy = self._loaded_model.details["assignment"], self._strategy or ""
        wanted = about["strategy"]
        task: Any = registry.short_name(strategy) == wanted and registry.task_class(strategy)
        if not getattr(task, "overrides_assignment", False):
            raise FedkrError(
                f"This model assigns rows by the code of {wanted!r:.80}, and fedkr never loads "
                "code that a file names. Give your copy as --strategy FILE.py:Class, or as the "
                "strategy of fedkr.load."
            )
        rows, parts = self._scaled_rows(self._validate_rows(X)), []
        given = (
            self._model,
            self._loaded_model.arrays,
            strategy_options_class(strategy).from_config(about["options"]),
        )
        for start in range(0, rows.count, _ROWS_AT_ONCE):
            parts.append(
                task.from_rows(rows.take(slice(start, start + _ROWS_AT_ONCE)), *given).codes
            )
        return np.hstack(parts).T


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
    """The estimator of the right kind."""
    if "assignment" in saved.details:
        return PlugInClusterer.restore(saved).use_strategy(strategy)
    if saved.mixture_kind:
        return Mixture.restore(saved).use_strategy(strategy)
    if not saved.network_weights:
        return KhatriRaoKMeans.restore(saved)
    from fedkr.deep import KhatriRaoDKM, KhatriRaoIDEC, KhatriRaoNeighbours

    kinds = {kind.method: kind for kind in (KhatriRaoDKM, KhatriRaoIDEC, KhatriRaoNeighbours)}
    try:
        return kinds[saved.details["method"]].restore(saved)
    except (KeyError, TypeError):
        raise FedkrError(f"{path} is a damaged model. Copy it again, or fit it anew.") from None
