"""Scoring a model on all the sites' rows at once, as only a simulation can."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from fedkr.core.metrics import label_scores
from fedkr.core.model import Array
from fedkr.core.sparse_matrix import is_sparse, stack_rows
from fedkr.core.validity import mean_silhouette
from fedkr.data.features.encoding import encode_features
from fedkr.data.loading.for_model import EncodedFeatures
from fedkr.data.table import Table
from fedkr.estimators.loading import restore_estimator
from fedkr.randomness import random_stream
from fedkr.storage.model_file import SavedModel
from fedkr.storage.schema import Schema

_SILHOUETTE_VALUES = 2**25  # of the rows; beyond that it is of a sample


class PooledScorer:
    """For models with the same columns. Only where each site has an `offset` are they apart."""

    def __init__(self, sites: Sequence[Table], schema: Schema, offsets: bool, seed: int) -> None:
        self._sites = [site for site in sites if len(site.x)]
        self._schema, self._offsets, self._seed = schema, offsets, seed

    def silhouette(self, saved: SavedModel, strategy: str | None = None) -> float:
        """Of squared distances, in the scaled features."""
        step = sum(site.x.size for site in self._sites) // _SILHOUETTE_VALUES + 1
        rng, model = random_stream(self._seed, "silhouette"), restore_estimator(saved, strategy)
        parts = self._features([own.x[rng.integers(step) :: step] for own in self._sites])
        labels = np.concatenate([model.predict(EncodedFeatures(x)) for x in parts])
        x = cast(Any, x).csr.toarray() if is_sparse(x := stack_rows(parts)) else x  # a sample's
        x = saved.scaling.transform(x if saved.schema.keeps_gaps else saved.scaling.fill_gaps(x))
        return mean_silhouette(x, labels, rng)

    def round_scores(self, saved: SavedModel) -> dict[str, float]:
        """Those that a federated run has in its rounds."""
        model, found = restore_estimator(saved), dict[str, float]()
        trained = self._features([site.x for site in self._sites])
        held_out = self._features([site.held_out for site in self._sites])
        for prefix, parts in (("", trained), ("holdout_", held_out)):
            if parts:
                found[f"{prefix}inertia"] = -sum(model.score(EncodedFeatures(x)) for x in parts)
                found[f"{prefix}rows"] = sum(map(len, parts))
        labels = np.concatenate([model.predict(EncodedFeatures(x)) for x in trained])
        truth = np.concatenate(
            [np.full(len(s.x), "") if s.y is None else s.y.astype(str) for s in self._sites]
        )
        return found | (label_scores(labels, truth) if (truth != "").any() else {})

    def _features(self, rows: Sequence[Array | None]) -> list[Array]:
        """From some rows of each site."""
        pairs = zip(self._sites, rows, strict=True)
        tables = [replace(site, x=x) for site, x in pairs if x is not None and len(x)]
        parts = [encode_features(table, self._schema) for table in tables]
        return parts if self._offsets or not parts else [stack_rows(parts)]
