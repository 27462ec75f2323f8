"""Khatri-Rao k-means as a model for EM.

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

_SPLIT = 0.3  # the two halves' distance from the centroid, over its rows'


@dataclass(frozen=True, eq=False)
class KMeansModel(ClusterModel):
    """A row's loss is its squared distance from the nearest centroid."""

    model: Model
    level_columns: Array
    next_set: int = 0  # a product's sets take turns to step

    kinds = ("sum", "product")
    integer_sums = ("wild", "rows", "known", "pairs")
    has_round_clusters = True

    @classmethod
    def of(cls, kind: str, model: Model, origins: Array, arrays: Mapping[str, Array]) -> Self:
        return cls(Model(model.vectors, model.sizes, kind), origins)

    @classmethod
    def sum_shapes(cls, form: ModelDimensions) -> ArrayShapes:
        shapes = super().sum_shapes(form)
        shapes["line_loss"] = shapes["rows"]
        if form.kind == "product":
            return shapes | {"denominators": shapes["sums"]}
        return shapes | {"pairs": (n_protocentroid_pairs(form.sizes), form.features)}

    @property
    def kind(self) -> str:
        return "product" if self.model.is_product else "sum"

    def moved_to(self, model: Model) -> Self:
        return replace(self, model=model)

    def e_step(self, rows: Rows) -> Assignment:
        codes = rows.assign(self.model)
        return Assignment(rows, codes, rows.distances(self.model, codes))

    def sums(self, assignment: Assignment, floor: int) -> NamedSums:
        model, rows, codes = self.model, assignment.rows, assignment.codes
        weights = min_size_weights(rows, model, codes, floor)
        if model.is_product:
            by_set = [
                ClusterSums.from_rows(rows, model, codes, weights, own) for own in model.set_indices
            ]
            part = by_set[0].by_column()
            found = {
                "sums": np.concatenate([own.sums for own in by_set]),
                "denominators": np.concatenate([own.pairs for own in by_set]),
            }
        else:
            part = ClusterSums.from_rows(rows, model, codes, weights).by_column()
            found = {"sums": part.sums, "pairs": part.pairs}
        has_values = weights > 0 if weights.ndim == 1 else weights.any(axis=1)
        losses = assignment.losses * rows.weights * has_values
        found["known"] = part.divisors
        found["rows"] = protocentroid_counts(model.sizes, codes, rows.weights)
        found["line_loss"] = protocentroid_counts(model.sizes, codes, losses)
        return super().sums(assignment, floor) | found

    def m_step(self, total: NamedSums) -> Self:
        model = self.model
        if not model.is_product:
            sums = ClusterSums(total["sums"], total["rows"], total["pairs"], known=total["known"])
            return replace(self, model=update_sum(model, sums))
        which = self.next_set % len(model.sizes)
        span = model.set_slice(which)
        model = update_product(model, which, total["sums"][span], total["denominators"][span])
        return replace(self, model=model, next_set=self.next_set + 1)

    def inertia(self, total: NamedSums) -> float:
        return float(total["loss"])

    def deviance(self, total: NamedSums, values: float) -> float:
        return values * math.log(max(float(total["loss"]) / max(values, 1), 1e-300))

    def bic(self, total: NamedSums) -> float:
        """The total must go by cell, as that of a model with one set does."""
        known = total["known"]
        numbers = known[:, self.is_numeric] if self.is_numeric.any() else known
        means = min(int(np.count_nonzero(known)), self.model.n_free_parameters)
        return k_means_bic(float(total["loss"]), float(numbers.sum()), total["rows"], means)

    def split(self, total: NamedSums, line: int, rng: np.random.Generator) -> Self:
        model = self.model
        variance = divide_or_zero(total["line_loss"], total["known"].sum(axis=1))[line]
        step = _SPLIT * math.sqrt(max(variance, 0)) * rng.normal(size=model.features)
        vectors = model.vectors.copy()
        vectors[line] -= step
        sets = list(model.replace(vectors).sets)
        which = model.set_containing(line)
        sets[which] = np.vstack([sets[which], vectors[line] + 2 * step])
        return replace(self, model=Model.from_sets(sets, model.aggregator))

    def merge(self, total: NamedSums, kept: int, freed: int) -> Self:
        model = self.model
        known = total["known"][[kept, freed]]
        vectors = model.vectors.copy()
        vectors[kept] += divide_or_zero(known[1], known.sum(axis=0)) * (
            vectors[freed] - vectors[kept]
        )
        sets = list(model.replace(vectors).sets)
        which = model.set_containing(kept)
        sets[which] = np.delete(sets[which], freed - model.offsets[which], axis=0)
        return replace(self, model=Model.from_sets(sets, model.aggregator))

    def split_gains(self, total: NamedSums) -> Array:
        return total["line_loss"]
