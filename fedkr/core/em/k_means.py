"""Treat Khatri-Rao k-means as a model for EM.

With gaps, its objective is that of k-POD (Chi, Chi and Baraniuk 2016).
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fedkr.core.em.cluster_model import (
    ArrayShapes,
    Assignment,
    ClusterModel,
    ModelDimensions,
    NamedSums,
    divide_or_zero,
)
from fedkr.core.min_cluster_size import min_size_weights
from fedkr.core.model import Array, Model
from fedkr.core.search.rows import Rows
from fedkr.core.statistics import ClusterSums, n_protocentroid_pairs, protocentroid_counts
from fedkr.core.update import update_product, update_sum
from fedkr.core.validity import k_means_bic

# The halves of a split start this far from the protocentroid, as a share of its rows' distance.
_SPLIT_DISTANCE = 0.3
# A perfect fit has this variance, so that its logarithm is finite.
_MIN_VARIANCE = 1e-300


@dataclass(frozen=True, eq=False)
class KMeansModel(ClusterModel):
    """Under k-means, a row's loss is its squared distance from the nearest centroid.

    It has these sums besides those of every `ClusterModel`:

    - "line_loss", of shape (n_protocentroids,), is the loss of each protocentroid's rows.
    - "pairs", for a sum, has shape (n_pairs, n_features). It is the weight of the known values
      that each two protocentroids of different sets share.
    - "denominators", for a product, has shape (n_protocentroids, n_features). "sums" then holds
      the numerators of the update.
    """

    model: Model
    level_columns: Array
    next_set: int = 0  # counts a product's steps, since its sets take turns

    kinds = ("sum", "product")
    integer_sums = ("wild", "rows", "known", "pairs")
    has_round_clusters = True

    @classmethod
    def of(cls, kind: str, model: Model, origins: Array, arrays: Mapping[str, Array]) -> Self:
        """Build a model whose aggregator is `kind`. It needs no further arrays."""
        return cls(Model(model.vectors, model.sizes, kind), origins)

    @classmethod
    def sum_shapes(cls, dimensions: ModelDimensions) -> ArrayShapes:
        """Return the shapes of the sums, which differ between a sum and a product."""
        shapes = super().sum_shapes(dimensions)
        shapes["line_loss"] = shapes["rows"]
        if dimensions.kind == "product":
            return shapes | {"denominators": shapes["sums"]}
        return shapes | {"pairs": (n_protocentroid_pairs(dimensions.sizes), dimensions.features)}

    @property
    def kind(self) -> str:
        """Return the aggregator. A model of one set counts as a sum."""
        return "product" if self.model.is_product else "sum"

    def moved_to(self, model: Model) -> Self:
        """Return a copy with the protocentroids of `model`."""
        return replace(self, model=model)

    def e_step(self, rows: Rows) -> Assignment:
        """Assign each row to its nearest centroid."""
        codes = rows.assign(self.model)
        return Assignment(rows, codes, rows.distances(self.model, codes))

    def sums(self, assignment: Assignment, min_cluster_size: int) -> NamedSums:
        """Sum up assigned rows, without the values whose clusters are under the minimum size."""
        model = self.model
        rows = assignment.rows
        codes = assignment.codes
        # These go by row, or by value if the rows have gaps.
        weights = min_size_weights(rows, model, codes, min_cluster_size)

        sums = self._update_sums(assignment, weights)
        sums["rows"] = protocentroid_counts(model.sizes, codes, rows.weights)

        takes_part = weights > 0 if weights.ndim == 1 else weights.any(axis=1)
        losses = assignment.losses * rows.weights * takes_part
        sums["line_loss"] = protocentroid_counts(model.sizes, codes, losses)
        return super().sums(assignment, min_cluster_size) | sums

    def m_step(self, total: NamedSums) -> Self:
        """Update all the protocentroids of a sum, or the next set of a product."""
        model = self.model
        if not model.is_product:
            sums = ClusterSums(total["sums"], total["rows"], total["pairs"], known=total["known"])
            return replace(self, model=update_sum(model, sums))

        set_index = self.next_set % len(model.sizes)
        span = model.set_slice(set_index)
        updated = update_product(model, set_index, total["sums"][span], total["denominators"][span])
        return replace(self, model=updated, next_set=self.next_set + 1)

    def inertia(self, total: NamedSums) -> float:
        """Return the rows' inertia, which is the loss."""
        return float(total["loss"])

    def deviance(self, total: NamedSums, n_values: float) -> float:
        """Return the deviance under round Gaussians that share one variance."""
        variance = float(total["loss"]) / max(n_values, 1)
        return n_values * math.log(max(variance, _MIN_VARIANCE))

    def bic(self, total: NamedSums) -> float:
        """Return the BIC under round Gaussians that share one variance.

        The total must go by cell, as that of a model with one set does.
        """
        known = total["known"]
        counted = known[:, self.is_numeric] if self.is_numeric.any() else known
        n_free_means = min(int(np.count_nonzero(known)), self.model.n_free_parameters)
        return k_means_bic(float(total["loss"]), float(counted.sum()), total["rows"], n_free_means)

    def split(self, total: NamedSums, protocentroid: int, rng: np.random.Generator) -> Self:
        """Split a protocentroid along a random direction, by a share of its rows' deviation."""
        model = self.model
        variances = divide_or_zero(total["line_loss"], total["known"].sum(axis=1))
        std = math.sqrt(max(variances[protocentroid], 0))
        step = _SPLIT_DISTANCE * std * rng.normal(size=model.features)

        vectors = model.vectors.copy()
        vectors[protocentroid] -= step
        other_half = vectors[protocentroid] + 2 * step

        sets = list(model.replace(vectors).sets)
        set_index = model.set_containing(protocentroid)
        sets[set_index] = np.vstack([sets[set_index], other_half])
        return replace(self, model=Model.from_sets(sets, model.aggregator))

    def merge(self, total: NamedSums, kept: int, removed: int) -> Self:
        """Merge two protocentroids into their mean, weighted by each feature's known values."""
        model = self.model
        known = total["known"][[kept, removed]]
        removed_share = divide_or_zero(known[1], known.sum(axis=0))

        vectors = model.vectors.copy()
        vectors[kept] += removed_share * (vectors[removed] - vectors[kept])

        sets = list(model.replace(vectors).sets)
        set_index = model.set_containing(kept)
        sets[set_index] = np.delete(sets[set_index], removed - model.offsets[set_index], axis=0)
        return replace(self, model=Model.from_sets(sets, model.aggregator))

    def split_gains(self, total: NamedSums) -> Array:
        """Estimate the gain of splitting each protocentroid by the loss of its rows."""
        return total["line_loss"]

    def _update_sums(self, assignment: Assignment, weights: Array) -> NamedSums:
        """Return the sums that the update of the protocentroids divides or solves."""
        model = self.model
        rows = assignment.rows
        codes = assignment.codes
        if not model.is_product:
            sums = ClusterSums.from_rows(rows, model, codes, weights).by_column()
            return {"sums": sums.sums, "pairs": sums.pairs, "known": sums.divisors}

        sums_by_set = [
            ClusterSums.from_rows(rows, model, codes, weights, set_index)
            for set_index in model.set_indices
        ]
        return {
            "sums": np.concatenate([sums.sums for sums in sums_by_set]),
            "denominators": np.concatenate([sums.pairs for sums in sums_by_set]),
            "known": sums_by_set[0].by_column().divisors,
        }
