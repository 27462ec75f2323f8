"""Score a model on all the sites' rows at once, as only a simulation can."""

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

# The values in all the rows, beyond which the silhouette is of a sample. Larger is more exact, and
# takes more time and memory.
_MAX_SILHOUETTE_VALUES = 2**25


class PooledScorer:
    """A scorer rates models with the same columns on the rows of all the sites.

    The sites' rows are pooled. They stay apart only with `site_effects`, where each has an offset.
    """

    def __init__(
        self, sites: Sequence[Table], schema: Schema, site_effects: bool, seed: int
    ) -> None:
        self._sites = [site for site in sites if len(site.x)]
        self._schema = schema
        self._site_effects = site_effects
        self._seed = seed

    def silhouette(self, saved: SavedModel, strategy: str | None = None) -> float:
        """Compute a model's mean silhouette, of squared distances in the scaled features."""
        stride = sum(site.x.size for site in self._sites) // _MAX_SILHOUETTE_VALUES + 1
        rng = random_stream(self._seed, "silhouette")
        estimator = restore_estimator(saved, strategy)

        samples = []
        for site in self._sites:
            first_row = rng.integers(stride)
            samples.append(site.x[first_row::stride])
        parts = self._encode(samples)
        labels = np.concatenate([estimator.predict(EncodedFeatures(part)) for part in parts])

        x = stack_rows(parts)
        if is_sparse(x):
            # These are only the sample's rows.
            x = cast(Any, x).csr.toarray()
        if not saved.schema.keeps_gaps:
            x = saved.scaling.fill_gaps(x)
        return mean_silhouette(saved.scaling.transform(x), labels, rng)

    def round_scores(self, saved: SavedModel) -> dict[str, float]:
        """Compute the scores that a federated run has in its rounds, by their columns' names."""
        estimator = restore_estimator(saved)
        training = self._encode([site.x for site in self._sites])
        held_out = self._encode([site.held_out for site in self._sites])
        scores: dict[str, float] = {}
        for prefix, parts in (("", training), ("holdout_", held_out)):
            if parts:
                inertia = -sum(estimator.score(EncodedFeatures(part)) for part in parts)
                scores[f"{prefix}inertia"] = inertia
                scores[f"{prefix}rows"] = sum(map(len, parts))

        labels = np.concatenate([estimator.predict(EncodedFeatures(part)) for part in training])
        true_labels = np.concatenate([_labels_as_text(site) for site in self._sites])
        if (true_labels != "").any():
            scores |= label_scores(labels, true_labels)
        return scores

    def _encode(self, site_rows: Sequence[Array | None]) -> list[Array]:
        """Encode some rows of each site: as one array, or with site effects as one for each."""
        parts = []
        for site, x in zip(self._sites, site_rows, strict=True):
            if x is not None and len(x):
                parts.append(encode_features(replace(site, x=x), self._schema))
        if self._site_effects or not parts:
            return parts
        return [stack_rows(parts)]


def _labels_as_text(site: Table) -> Array:
    """Return a label for each of a site's rows, which is "" if the site has none."""
    return np.full(len(site.x), "") if site.y is None else site.y.astype(str)
