"""A saved model whose rows are assigned by a plug-in's own code."""

from typing import Any

import numpy as np

from fedkr import registry
from fedkr.core.model import Array
from fedkr.errors import FedkrError
from fedkr.estimators.kmeans import KhatriRaoKMeans
from fedkr.settings import options_of

_ROWS_AT_ONCE = 2**14


class PlugInModel(KhatriRaoKMeans):
    """`fedkr.load` makes one. It predicts with the caller's copy of the plug-in, and no other."""

    _strategy: str | None = None

    def use(self, strategy: str | type | None) -> "PlugInModel":
        """Take this copy of the plug-in, as FILE.py:Class, module:Class or the class."""
        self._strategy = registry.name_for(strategy) if isinstance(strategy, type) else strategy
        return self

    def predict_sets(self, X: Any) -> Array:
        if self._file is None:  # it was fitted anew
            return super().predict_sets(X)
        about, strategy = self._file.details["assignment"], self._strategy or ""
        wanted = about["strategy"]
        task: Any = registry.short_name(strategy) == wanted and registry.task_class(strategy)
        if not getattr(task, "own_assignment", False):
            raise FedkrError(
                f"This model assigns rows by the code of {wanted!r:.80}, and fedkr never loads "
                "code that a file names. Give your copy as --strategy FILE.py:Class, or as the "
                "strategy of fedkr.load."
            )
        rows, parts = self._rows(self._validated(X)), []
        given = self._model, self._file.arrays, options_of(strategy).from_config(about["options"])
        for start in range(0, rows.count, _ROWS_AT_ONCE):
            parts.append(task.on_rows(rows.take(slice(start, start + _ROWS_AT_ONCE)), *given).codes)
        return np.hstack(parts).T
